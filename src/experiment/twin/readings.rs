//! Reads a true state through the channels.

use rand::{Rng, RngExt};

use super::{Sites, Twin};
use crate::backend::leaves;
use crate::backend::random::Key;
use crate::model::program::Leaf;
use crate::model::{Anchor, Censoring, Reading};

/// One cycle's readings, in the order that the filter sorts them in. The error says what is not finite.
///
/// An `sd` that uses `value` is taken at the noiseless reading, and is not passed on: it would
/// tell the filter the truth.
pub fn take(
    twin: &Twin,
    state: &[f64],
    parameters: &[f64],
    time: f64,
    inputs: &[f64],
    key: Key,
) -> Result<Vec<Reading>, String> {
    let model = &twin.model;
    let mut readings = places(twin, &mut key.child(0).rng());
    let mut scratch = Vec::new();
    let mut rng = key.child(1).rng();
    for reading in &mut readings {
        let channel = &model.channels[reading.channel as usize];
        let site = reading.site as usize;
        let of_truth = leaves(model, (site, time), inputs, |row| state[row], |p| parameters[p]);
        let [exact, scale, shape] = channel.arguments(&mut scratch, &of_truth);
        let leaf = |leaf| if leaf == Leaf::Reading { exact } else { of_truth(leaf) };
        let sd = channel.sd.as_ref().and_then(|sd| sd.constant(0).or_else(|| sd.evaluate(&mut scratch, leaf).next()));
        let noisy = channel.likelihood.distribution.sample(exact, sd.unwrap_or(scale), shape, &mut rng);
        let value = if channel.log_transform { noisy.exp() } else { noisy };
        if !(noisy.is_finite() && value.is_finite()) {
            return Err(format!("its reading of `{}` is not finite; check that channel's `of` and `sd`", channel.name));
        }
        (reading.value, reading.censoring) = match twin.limits[reading.channel as usize] {
            (least, _) if value < least => (least, Censoring::Below),
            (_, most) if value > most => (most, Censoring::Above),
            _ => (value, Censoring::None),
        };
    }
    Ok(readings)
}

/// Readings without values: those that have no site, and then the rest by site and channel.
fn places(twin: &Twin, rng: &mut impl Rng) -> Vec<Reading> {
    let sites = twin.model.sites;
    let blank = |channel: usize, site: usize| Reading::new(channel as u32, site as u32, 0.0, f64::NAN);
    let count = |plan: &Sites| match *plan {
        Sites::Stride { first, stride } => (sites - first).div_ceil(stride),
        Sites::Drawn(count) => count,
    };
    let mut readings = Vec::with_capacity(twin.sites.iter().map(count).sum());
    let (nowhere, mut placed): (Vec<_>, Vec<_>) =
        twin.sites.iter().copied().enumerate().partition(|&(c, _)| twin.model.channels[c].anchor == Anchor::Nowhere);
    readings.extend(nowhere.iter().map(|&(channel, _)| blank(channel, 0)));
    let draws = placed.iter().any(|(_, plan)| matches!(plan, Sites::Drawn(_)));
    for site in 0..sites {
        // Each site left takes one of as many tickets, of which each channel holds those it still needs.
        let mut ticket = if draws { rng.random_range(0..(sites - site) as u32) as usize } else { 0 };
        for (channel, plan) in &mut placed {
            match plan {
                Sites::Stride { first, stride } if *first == site => *first += *stride,
                Sites::Drawn(needed) if ticket < *needed => (*needed, ticket) = (*needed - 1, usize::MAX),
                Sites::Drawn(needed) => {
                    ticket -= *needed;
                    continue;
                }
                Sites::Stride { .. } => continue,
            }
            readings.push(blank(*channel, site));
        }
    }
    readings
}
