//! Reads a true state through the channels.

use std::ops::Range;

use rand::{Rng, RngExt};

use super::units::{Unit, quota};
use super::{Sites, Twin};
use crate::backend::leaves_at;
use crate::backend::random::Key;
use crate::model::program::Leaf;
use crate::model::{AXES, Anchor, Censoring, Channel, Model, Place, Reading};

/// Stations lie on a lattice this much finer than the grid, so that a written table gives their places back.
const FINENESS: usize = 1024;

/// The truth in some slabs, and as far around them as the channels read.
pub struct Scene<'a> {
    pub model: &'a Model,
    /// The whole grid's number of that model's first site, which round a ring may be below 0.
    pub first_site: isize,
    pub state: &'a [f64],
    pub parameters: &'a [f64],
    pub time: f64,
    pub inputs: &'a [f64],
}

/// One cycle's readings in a unit, in the order that the filter sorts them in. The error says what is not finite.
///
/// An `sd` that uses `value` is taken at the noiseless reading, and is not passed on: it would
/// tell the filter the truth. The first key is the cycle's, and the second the same in every cycle.
pub fn take(twin: &Twin, scene: &Scene, unit: &Unit, [key, lasting]: [Key; 2]) -> Result<Vec<Reading>, String> {
    let &Scene { model, first_site, state, parameters, time, inputs } = scene;
    let mut readings = places(twin, unit, key, lasting);
    let mut scratch = Vec::new();
    let mut rng = unit.rng(key.child(1));
    for reading in &mut readings {
        let channel = &model.channels[reading.channel as usize];
        let place = Place { site: (reading.site as isize - first_site) as u32, ..reading.place() };
        let of_truth = leaves_at(model, (place, time), inputs, |row| state[row], |p| parameters[p]);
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
fn places(twin: &Twin, unit: &Unit, key: Key, lasting: Key) -> Vec<Reading> {
    let model = &twin.model;
    let sites = unit.part(model, model.sites, true);
    let mut readings = Vec::new();
    let mut on_cells: Vec<(u32, Sites)> = Vec::new();
    for ((n, channel), &plan) in (0..).zip(&model.channels).zip(&twin.sites) {
        let at = |site: u32| sites.contains(&(site as usize)).then(|| blank(n, Place::at(site)));
        match (channel.anchor, plan) {
            (Anchor::Nowhere, _) => readings.extend(at(0)),
            (Anchor::Fixed(site), _) => readings.extend(at(site)),
            (_, Sites::Stations { count, moving }) => {
                let key = if moving { key } else { lasting }.child(2 + u64::from(n));
                readings.extend(stations(model, channel, count, unit, key).map(|place| blank(n, place)));
            }
            _ => on_cells.push((n, plan)),
        }
    }
    let axes = |&(n, _): &(u32, Sites)| model.channels[n as usize].axes;
    on_cells.sort_by_key(axes);
    let mut rng = unit.rng(key.child(0));
    for plans in on_cells.chunk_by_mut(|a, b| axes(a) == axes(b)) {
        let like = &model.channels[plans[0].0 as usize];
        let cells = unit.part(model, like.shape().cells(), like.axes[0]);
        narrow(plans, cells.clone(), like.shape().cells(), key.child(0).child(0));
        choose_cells(like, cells, plans, &mut rng, &mut readings);
    }
    readings.sort_by_key(|r| (model.channels[r.channel as usize].anchor != Anchor::Nowhere, r.site, r.channel));
    readings
}

fn blank(channel: u32, place: Place) -> Reading {
    Reading::placed(channel, place, 0.0, f64::NAN)
}

/// A unit's part of so many points, which are drawn evenly from all of the grid.
fn stations(model: &Model, channel: &Channel, count: usize, unit: &Unit, key: Key) -> impl Iterator<Item = Place> {
    let gaps = |a: usize| model.axes[a].size - usize::from(!model.wraps(a) || model.axes[a].size == 1);
    let own_gaps = unit.slabs.start..unit.slabs.end.min(gaps(0));
    let own = match channel.axes[0] && gaps(0) > 0 {
        true => quota(&own_gaps, count, gaps(0), key.child(0)),
        false => unit.part(model, count, false),
    };
    let mut rng = unit.rng(key);
    own.map(move |_| {
        let mut fine = [0; AXES];
        for a in channel.placing_axes() {
            let Range { start, end } = if a == 0 { own_gaps.clone() } else { 0..gaps(a) };
            fine[a] = rng.random_range((start * FINENESS) as u64..(end * FINENESS).max(1) as u64) as usize;
        }
        let site = model.shape().number(fine.map(|fine| fine / FINENESS)) as u32;
        Place { site, between: fine.map(|fine| (fine % FINENESS) as f32 / FINENESS as f32) }
    })
}

/// Turns the plans for `all` the cells into those for some.
fn narrow(plans: &mut [(u32, Sites)], cells: Range<usize>, mut all: usize, key: Key) {
    // These cells, counted among those that no channel so far has drawn.
    let mut free = cells.clone();
    for (channel, plan) in plans {
        match plan {
            Sites::Stride { first, stride } => *first += cells.start.saturating_sub(*first).next_multiple_of(*stride),
            Sites::Drawn(needed) => {
                let own = quota(&free, *needed, all, key.child((*channel).into()));
                free = free.start - own.start..free.end - own.end;
                all -= std::mem::replace(needed, own.len());
            }
            Sites::Stations { .. } => {}
        }
    }
}

/// Adds the readings at some cells of channels that have the cells of this one.
fn choose_cells(
    like: &Channel,
    cells: Range<usize>,
    plans: &mut [(u32, Sites)],
    rng: &mut impl Rng,
    readings: &mut Vec<Reading>,
) {
    let draws = plans.iter().any(|(_, plan)| matches!(plan, Sites::Drawn(_)));
    let most = |(_, plan): &(u32, Sites)| match *plan {
        Sites::Stride { stride, .. } => cells.len().div_ceil(stride),
        Sites::Drawn(needed) => needed,
        Sites::Stations { .. } => 0,
    };
    readings.reserve(plans.iter().map(most).sum());
    for cell in cells.clone() {
        // Each cell left takes one of as many tickets, of which each channel holds those it still needs.
        let mut ticket = if draws { rng.random_range(0..(cells.end - cell) as u32) as usize } else { 0 };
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
