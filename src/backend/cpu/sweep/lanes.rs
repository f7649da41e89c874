//! The readings of a batch side by side, and their way into a tape's lanes.

use fearless_simd::prelude::*;

use super::super::simd::{load, load_part, splat, spread, store, vectors};
use super::super::tape::{Frame, Slot};
use super::flow;

/// The numbers of one reading in a batch.
#[derive(Clone, Copy, Default)]
pub struct Lane {
    pub has_row: bool,
    /// The prior's mean is their sum.
    pub first: f32,
    pub offset: f32,
    pub variance: f32,
    /// The reading, its noise's variance and its site.
    pub value: f32,
    pub noise: f32,
    pub site: f32,
    /// The likeliest member's anomaly.
    pub start: f32,
    /// The posterior's mode less the prior's mean.
    pub centre: f32,
    pub slope: f32,
    pub miss: f32,
    /// The share of the variance that is left, and the sd.
    pub kept: f32,
    pub sd: f32,
}

/// Gives `width` lanes of a frame to each reading, and fills in those of its numbers that are read.
#[inline(always)]
pub fn put_lanes(frame: &mut Frame, lanes: &[Lane], width: usize) {
    macro_rules! put {
        ($($slot:expr => $lane:ident $number:expr),*) => {$(
            if let Some(to) = frame.used($slot) {
                for (k, $lane) in lanes.iter().enumerate() {
                    if width == 1 { to[k] = $number } else { spread($number, width, &mut to[k * width..]) }
                }
            }
        )*};
    }
    put!(
        flow::MEAN => lane lane.first + lane.offset,
        flow::VARIANCE => lane lane.variance,
        flow::VALUE => lane lane.value,
        flow::RATIO => lane lane.variance / lane.noise,
        flow::NOISE => lane lane.noise,
        Slot::Site => lane lane.site,
        flow::CENTRE => lane lane.centre,
        flow::KEPT => lane lane.kept,
        flow::SD => lane lane.sd
    );
}

/// Fills in the members' anomalies as the points, with a factor for each reading.
#[inline(always)]
pub fn put_members<S: Simd>(
    s: S,
    frame: &mut Frame,
    anomalies: &[f32],
    stride: usize,
    members: usize,
    factors: impl Iterator<Item = f32>,
) {
    let to = frame.array(flow::POINT);
    for (k, (a, factor)) in anomalies.chunks_exact(stride).zip(factors).enumerate() {
        for c in vectors(members) {
            store(load(s, &a[c..]) * factor, &mut to[k * members + c..]);
        }
    }
}

/// The position of the first of the least values.
#[inline(always)]
pub fn first_least<S: Simd>(s: S, values: &[f32]) -> usize {
    let most = splat(s, f32::INFINITY);
    let mut least = most;
    for c in vectors(values.len()) {
        least = least.min(load_part(s, &values[c..], most));
    }
    let least = least.reduce_min();
    for c in vectors(values.len()) {
        let found = load_part(s, &values[c..], most).simd_eq(least).to_bitmask();
        if found != 0 {
            return c + found.trailing_zeros() as usize;
        }
    }
    0
}
