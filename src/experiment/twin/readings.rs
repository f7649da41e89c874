//! Reads a true state through the channels.

use rand::{Rng, RngExt};

use super::{Sites, Twin};
use crate::backend::leaves_at;
use crate::backend::random::Key;
use crate::model::program::Leaf;
use crate::model::{AXES, Anchor, Censoring, Channel, Model, Place, Reading};

/// Stations lie on a lattice this much finer than the grid, so that a written table gives their places back.
const FINENESS: usize = 1024;

/// One cycle's readings, in the order that the filter sorts them in. The error says what is not finite.
///
/// An `sd` that uses `value` is taken at the noiseless reading, and is not passed on: it would
/// tell the filter the truth. The first key is the cycle's, and the second the same in every cycle.
pub fn take(
    twin: &Twin,
    state: &[f64],
    parameters: &[f64],
    time: f64,
    inputs: &[f64],
    [key, lasting]: [Key; 2],
) -> Result<Vec<Reading>, String> {
    let model = &twin.model;
    let mut readings = places(twin, key, lasting);
    let mut scratch = Vec::new();
    let mut rng = key.child(1).rng();
    for reading in &mut readings {
        let channel = &model.channels[reading.channel as usize];
        let of_truth = leaves_at(model, (reading.place(), time), inputs, |row| state[row], |p| parameters[p]);
        let [exact, scale, shape] = channel.arguments(&mut scratch, &of_truth);
        let leaf = |leaf| if leaf == Leaf::Reading { exact } else { of_truth(leaf) };
        let sd = channel.sd.as_ref().and_then(|sd| sd.constant(0).or_else(|| sd.evaluate(&mut scratch, leaf).next()));
        let noisy = channel.likelihood.distribution.sample(exact, sd.unwrap_or(scale), shape, &mut rng);
        // The compiler would otherwise take every reading's exponential, and then choose.
        let value = if channel.log_transform { std::hint::black_box(noisy).exp() } else { noisy };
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
fn places(twin: &Twin, key: Key, lasting: Key) -> Vec<Reading> {
    let model = &twin.model;
    let mut readings = Vec::new();
    let mut on_cells: Vec<(u32, Sites)> = Vec::new();
    for ((n, channel), &plan) in (0..).zip(&model.channels).zip(&twin.sites) {
        match (channel.anchor, plan) {
            (Anchor::Nowhere, _) => readings.push(blank(n, Place::at(0))),
            (Anchor::Fixed(site), _) => readings.push(blank(n, Place::at(site))),
            (_, Sites::Stations { count, moving }) => {
                let mut rng = if moving { key } else { lasting }.child(2 + u64::from(n)).rng();
                readings.extend((0..count).map(|_| blank(n, station(model, channel, &mut rng))));
            }
            _ => on_cells.push((n, plan)),
        }
    }
    let axes = |&(n, _): &(u32, Sites)| model.channels[n as usize].axes;
    on_cells.sort_by_key(axes);
    let mut rng = key.child(0).rng();
    for plans in on_cells.chunk_by_mut(|a, b| axes(a) == axes(b)) {
        choose_cells(&model.channels[plans[0].0 as usize], plans, &mut rng, &mut readings);
    }
    readings.sort_by_key(|r| (model.channels[r.channel as usize].anchor != Anchor::Nowhere, r.site, r.channel));
    readings
}

fn blank(channel: u32, place: Place) -> Reading {
    Reading::placed(channel, place, 0.0, f64::NAN)
}

/// A point drawn evenly from all of the grid.
fn station(model: &Model, channel: &Channel, rng: &mut impl Rng) -> Place {
    let mut fine = [0; AXES];
    for a in channel.placing_axes() {
        let gaps = model.axes[a].size - usize::from(!model.wraps(a) || model.axes[a].size == 1);
        fine[a] = rng.random_range(0..(gaps * FINENESS).max(1) as u64) as usize;
    }
    let site = model.shape().number(fine.map(|fine| fine / FINENESS)) as u32;
    Place { site, between: fine.map(|fine| (fine % FINENESS) as f32 / FINENESS as f32) }
}

/// Adds the readings of channels that have the cells of this one.
fn choose_cells(like: &Channel, plans: &mut [(u32, Sites)], rng: &mut impl Rng, readings: &mut Vec<Reading>) {
    let cells = like.shape().cells();
    let draws = plans.iter().any(|(_, plan)| matches!(plan, Sites::Drawn(_)));
    for cell in 0..cells {
        // Each cell left takes one of as many tickets, of which each channel holds those it still needs.
        let mut ticket = if draws { rng.random_range(0..(cells - cell) as u32) as usize } else { 0 };
        for (channel, plan) in &mut *plans {
            match plan {
                Sites::Stride { first, stride } if *first == cell => *first += *stride,
                Sites::Drawn(needed) if ticket < *needed => (*needed, ticket) = (*needed - 1, usize::MAX),
                Sites::Drawn(needed) => {
                    ticket -= *needed;
                    continue;
                }
                Sites::Stride { .. } | Sites::Stations { .. } => continue,
            }
            readings.push(blank(*channel, Place::at(like.site_of(cell))));
        }
    }
}
