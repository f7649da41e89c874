//! What readings of one channel do to the variables that they measure.
//!
//! A row holds each column for `WIDTH` readings side by side, which is 1 or a whole vector. A
//! number that a reading has once is a vector too: with a lane for each reading, or all alike.

use std::sync::OnceLock;

use fearless_simd::prelude::*;
use fearless_simd::{Level, mask32x16};

use super::super::operator::{self, Frames};
use super::super::simd::{
    Aligned, LANES, V, first_lanes, load, load_part, narrow, simd, splat, store, sums_about_first, vectors,
};
use super::super::tape::{Slot, Tape};
use super::Plan;
use super::adjust::Adjuster;
use super::flow::{self, Fitted, Flow, Given};
use super::report::Report;
use crate::model::likelihood::adjustment::{Adjustment, Treatment};
use crate::model::program::{Leaf, Node, Program, Tap};
use crate::model::{self, AXES};

/// The frames of a channel: its operator's, the flow's three, and its adjuster's.
pub const FRAMES: usize = 5;

/// How a channel's readings are taken.
pub struct Channel {
    operator: Tape,
    /// The state value that a reading moves. Without one, and beyond a zero boundary, the
    /// operator's prediction is treated as one more variable, which the reading measures directly.
    tap: Option<Tap>,
    /// For an operator that is a curved function of that value, and not the value itself.
    flow: Option<Flow>,
    /// Every state value that it reads, and whether it reads its own place.
    pub(super) taps: Vec<Tap>,
    reads_indices: bool,
    /// For each [`Treatment`], compiled when it is first needed.
    adjusters: [OnceLock<Option<Adjuster>>; 3],
}

impl Channel {
    pub fn new(level: Level, channel: &model::Channel) -> Self {
        let direct = matches!(channel.operator.nodes[..], [Node::Leaf(Leaf::State(_))]);
        let curved = channel.is_pointwise() && !channel.is_linear();
        Self {
            operator: operator::compile(level, &channel.operator),
            tap: (direct || curved).then(|| channel.taps[0]),
            flow: curved.then(|| Flow::new(level, channel)),
            taps: channel.all_taps(),
            reads_indices: channel.programs().flat_map(Program::leaves).any(|leaf| matches!(leaf, Leaf::Site(_))),
            adjusters: Default::default(),
        }
    }

    pub fn adjuster(&self, level: Level, channel: &model::Channel, treatment: Treatment) -> Option<&Adjuster> {
        let compile = || Adjustment::new(channel, treatment).map(|adjustment| Adjuster::new(level, adjustment));
        self.adjusters[treatment as usize].get_or_init(compile).as_ref()
    }
}

/// Readings that go together.
pub struct Batch<'a, const WIDTH: usize> {
    pub channel: usize,
    /// A bit for each lane that has a reading.
    pub lanes: u32,
    /// Their positions. The other lanes may hold any position.
    pub readings: &'a [usize; WIDTH],
    /// Whether the other lanes keep what the batch before did, or else do nothing.
    pub joins: bool,
}

/// The values of a state variable, each the sum of its reading's origin and an offset.
pub struct Row<'a> {
    pub origins: &'a [f32; LANES],
    pub offsets: &'a [f32],
}

/// What readings did to the variables that they measure, in rows of whole vectors.
pub struct Effects {
    /// The members' anomalies over their sum of squares.
    pub regressor: Aligned,
    pub increments: Aligned,
}

impl Effects {
    pub fn new(length: usize) -> Self {
        Self { regressor: Aligned::new(length), increments: Aligned::new(length) }
    }
}

/// The posterior for an operator that is taken as a straight line.
struct Line<S: Simd> {
    /// Its mode less the prior's mean.
    centre: V<S>,
    slope: V<S>,
    miss: V<S>,
}

pub struct Assimilator<'a, const WIDTH: usize> {
    pub(super) plan: &'a Plan<'a>,
    pub(super) frames: Frames<'a>,
    /// Each is one row.
    pub(super) values: Aligned,
    pub(super) anomalies: Aligned,
    pub(super) shifts: Aligned,
    /// Of the latest batch.
    pub effects: Effects,
}

impl<'a, const WIDTH: usize> Assimilator<'a, WIDTH> {
    pub fn new(plan: &'a Plan<'a>) -> Self {
        let [values, anomalies, shifts] = [(); 3].map(|()| Aligned::new(plan.columns * WIDTH));
        let frames = Frames::new(plan.level, &plan.sweep.observed, plan.columns * WIDTH);
        Self { plan, frames, values, anomalies, shifts, effects: Effects::new(plan.columns * WIDTH) }
    }

    /// `row` gives what a tap reads from the readings' sites.
    pub fn assimilate<'w>(&mut self, batch: &Batch<WIDTH>, row: impl Fn(Tap) -> Option<Row<'w>>, report: &mut Report) {
        if let Some(adjuster) = self.plan.adjusters[batch.channel] {
            return self.adjust(adjuster, batch, &row, report);
        }
        let channel = &self.plan.channels[batch.channel];
        let readings = self.plan.readings;
        let own = channel.tap.and_then(&row);
        let flow = channel.flow.as_ref().filter(|_| own.is_some());
        simd!(self.plan.level, s => {
            let mut wide = [[0.0_f64; WIDTH]; 2];
            for (lane, &n) in batch.readings.iter().enumerate() {
                wide[0][lane] = readings[n].value;
                wide[1][lane] = readings[n].sd;
            }
            // A value is in two parts, so that its miss keeps the digits of an f64.
            let mut numbers = [[0.0; WIDTH]; 3];
            for (lane, (&value, &sd)) in wide[0].iter().zip(&wide[1]).enumerate() {
                numbers[0][lane] = value as f32;
                numbers[1][lane] = (value - f64::from(value as f32)) as f32;
                numbers[2][lane] = (sd * sd) as f32;
            }
            let value = Self::column(s, &numbers[0], 0);
            let rest = Self::column(s, &numbers[1], 0);
            let noise = Self::column(s, &numbers[2], 0);
            let site = self.indices(s, batch);

            let origin = if let Some(own) = &own {
                Self::copy(s, own.offsets, &mut self.values);
                load(s, own.origins)
            } else {
                self.predict(s, batch.channel, site, &row);
                splat(s, 0.0)
            };
            let first = Self::column(s, &self.values, 0);
            let (offset, variance) = self.describe(s);
            let given = Given { value, site, origin: origin + (first + offset), variance, noise, ratio: variance / noise };
            let line = if let Some(flow) = flow {
                self.find_mode(s, batch.channel, flow, &given)
            } else {
                let miss = value - origin - first + rest - offset;
                Line { centre: variance / (variance + noise) * miss, slope: splat(s, 1.0), miss }
            };
            let total = (variance * line.slope).mul_add(line.slope, noise);
            let kept = noise / total;
            self.record(s, batch, &line, total.sqrt(), splat(s, 1.0) - kept, report);
            self.keep_shifts(s);
            self.transport(s, batch, flow.map(|flow| (flow, given)), variance, line.centre, kept, kept - 1.0);
        });
    }

    /// The readings' indices along each axis, if their channel has a use for them.
    #[inline(always)]
    pub(super) fn indices<S: Simd>(&self, s: S, batch: &Batch<WIDTH>) -> [V<S>; AXES] {
        let mut indices = [[0.0; WIDTH]; AXES];
        if self.plan.channels[batch.channel].reads_indices {
            for (lane, &n) in batch.readings.iter().enumerate() {
                let own = self.plan.model.indices(self.plan.readings[n].place());
                indices.iter_mut().zip(own).for_each(|(all, index)| all[lane] = index as f32);
            }
        }
        [Self::column(s, &indices[0], 0), Self::column(s, &indices[1], 0), Self::column(s, &indices[2], 0)]
    }

    /// One column of a row.
    #[inline(always)]
    pub(super) fn column<S: Simd>(s: S, row: &[f32], column: usize) -> V<S> {
        if WIDTH == 1 { splat(s, row[column]) } else { load(s, &row[column * WIDTH..]) }
    }

    /// For each reading, the sum of its lanes.
    #[inline(always)]
    pub(super) fn total<S: Simd>(v: V<S>) -> V<S> {
        if WIDTH == 1 { splat(v.simd, v.reduce_sum()) } else { v }
    }

    /// `inside` in the lanes of a vector that has `rest` values left of a row, and else `outside`.
    #[inline(always)]
    pub(super) fn within<S: Simd>(rest: usize, inside: V<S>, outside: V<S>) -> V<S> {
        if WIDTH == 1 { first_lanes(inside.simd, rest).select(inside, outside) } else { inside }
    }

    /// As many whole vectors as both have.
    #[inline(always)]
    pub(super) fn copy<S: Simd>(s: S, from: &[f32], to: &mut [f32]) {
        for (from, to) in from.as_chunks::<LANES>().0.iter().zip(to.as_chunks_mut::<LANES>().0) {
            store(load(s, from), to);
        }
    }

    /// Makes the values the operator's.
    #[inline(always)]
    pub(super) fn predict<'w, S: Simd>(
        &mut self,
        s: S,
        channel: usize,
        site: [V<S>; AXES],
        row: &impl Fn(Tap) -> Option<Row<'w>>,
    ) {
        let Plan { channels, sweep, columns, .. } = *self.plan;
        let frame = self.frames.get(FRAMES * channel, &channels[channel].operator);
        for &slot in frame.tape().slots() {
            let to = &mut frame.array(slot)[..self.values.len()];
            let row = if let Slot::State(tap) = slot { row(tap) } else { None };
            match (slot, row) {
                (Slot::Parameter(p), _) if WIDTH == 1 => narrow(&sweep.parameters[p as usize * columns..], to),
                (Slot::Parameter(p), _) => {
                    for (to, &value) in to.chunks_exact_mut(WIDTH).zip(&sweep.parameters[p as usize * columns..]) {
                        to.fill(value as f32);
                    }
                }
                (_, Some(row)) => {
                    for at in vectors(to.len()) {
                        store(load(s, &row.offsets[at..]) + load(s, row.origins), &mut to[at..]);
                    }
                }
                (_, None) => {
                    for at in vectors(to.len()) {
                        store(if let Slot::Site(axis) = slot { site[axis] } else { splat(s, 0.0) }, &mut to[at..]);
                    }
                }
            }
        }
        frame.run(columns * WIDTH, 0);
        Self::copy(s, frame.result(Slot::Array(0)), &mut self.values);
    }

    /// Makes the anomalies. Returns the members' mean less the first of them, and their variance.
    #[inline(always)]
    pub(super) fn describe<S: Simd>(&mut self, s: S) -> (V<S>, V<S>) {
        let members = self.plan.sweep.members;
        let zero = splat(s, 0.0);
        let length = members * WIDTH;
        let first = Self::column(s, &self.values, 0);
        let values = &self.values.as_chunks::<LANES>().0[..length.div_ceil(LANES)];
        // One pass gives both, so the variance does not wait for the mean.
        let [mut sum, mut squares] = [zero; 2];
        if WIDTH == 1 {
            for (n, x) in values.iter().enumerate() {
                let offsets = Self::within(length - n * LANES, load(s, x) - first, zero);
                sum += offsets;
                squares = offsets.mul_add(offsets, squares);
            }
        } else {
            [sum, squares] = sums_about_first(s, values);
        }
        let sum = Self::total(sum);
        let offset = sum * (1.0 / members as f32);
        for (n, (x, to)) in values.iter().zip(self.anomalies.as_chunks_mut::<LANES>().0).enumerate() {
            store(Self::within(length - n * LANES, load(s, x) - first - offset, zero), to);
        }
        (offset, (-sum).mul_add(offset, Self::total(squares)).abs() * (1.0 / (members - 1) as f32))
    }

    /// The line at the mode, which is sought from the likeliest member.
    #[inline(always)]
    fn find_mode<S: Simd>(&mut self, s: S, channel: usize, tapes: &'a Flow, given: &Given<V<S>>) -> Line<S> {
        let length = self.plan.sweep.members * WIDTH;
        let frame = self.frames.get(FRAMES * channel + 1, &tapes.costs);
        Self::copy(s, &self.anomalies, frame.array(flow::POINT));
        frame.run_with(length, &given.parameters());
        let costs = &frame.result(flow::COST)[..length];
        let mut start = Self::column(s, &self.anomalies, if WIDTH == 1 { first_least(s, costs) } else { 0 });
        if WIDTH == LANES {
            let mut least = splat(s, f32::INFINITY);
            for (cost, a) in costs.as_chunks::<LANES>().0.iter().zip(self.anomalies.as_chunks::<LANES>().0) {
                start = load(s, cost).simd_lt(least).select(load(s, a), start);
                least = least.min(load(s, cost));
            }
        }

        let frame = self.frames.get(FRAMES * channel + 2, &tapes.mode);
        store(start, frame.array(flow::POINT));
        frame.run_with(LANES, &given.parameters());
        Line {
            centre: load(s, frame.result(flow::CENTRE)),
            slope: load(s, frame.result(flow::SLOPE)),
            miss: load(s, frame.result(flow::MISS)),
        }
    }

    /// Adds the readings' innovations. `scale` is the sd that was predicted for each.
    #[inline(always)]
    fn record<S: Simd>(
        &self,
        s: S,
        batch: &Batch<WIDTH>,
        line: &Line<S>,
        scale: V<S>,
        gain: V<S>,
        report: &mut Report,
    ) {
        let innovations = line.miss / scale;
        report.put(batch, [innovations.to_array(), scale.to_array(), gain.to_array()]);
        let columns = self.values.as_chunks::<WIDTH>().0;
        if let Some((first, later)) = columns[self.plan.sweep.members..self.plan.columns].split_first() {
            let factors = line.slope / scale;
            for lane in lanes(batch.lanes) {
                let shifts = later.iter().map(|probe| factors[lane] * (probe[lane] - first[lane]));
                report.gram.add(s, std::iter::once(innovations[lane]).chain(shifts));
            }
        }
    }

    /// Keeps how far each probe's value is from the first probe's.
    #[inline(always)]
    pub(super) fn keep_shifts<S: Simd>(&mut self, s: S) {
        let members = self.plan.sweep.members;
        let columns = self.plan.columns;
        if columns > members {
            let first = Self::column(s, &self.values, members);
            for at in (members * WIDTH / LANES * LANES..columns * WIDTH).step_by(LANES) {
                store(load(s, &self.values[at..]) - first, &mut self.shifts[at..]);
            }
        }
    }

    /// Makes the increments and the regressor. `kept` is the share of the variance that is left, and
    /// `response` a probe's increment over its shift.
    #[allow(clippy::too_many_arguments)]
    #[inline(always)]
    pub(super) fn transport<S: Simd>(
        &mut self,
        s: S,
        batch: &Batch<WIDTH>,
        flow: Option<(&'a Flow, Given<V<S>>)>,
        variance: V<S>,
        centre: V<S>,
        kept: V<S>,
        response: V<S>,
    ) {
        let members = self.plan.sweep.members;
        let columns = self.plan.columns;
        let zero = splat(s, 0.0);
        let length = members * WIDTH;
        let mut scores = None;
        if let Some((tapes, given)) = flow {
            let sd = (variance * kept).sqrt();
            let frame = self.frames.get(FRAMES * batch.channel + 3, &tapes.flow);
            let whiten = splat(s, 1.0) / variance.sqrt();
            let points = frame.array(flow::POINT);
            for at in vectors(length) {
                store(load(s, &self.anomalies[at..]) * whiten, &mut points[at..]);
            }
            let fitted = Fitted { kept, sd, pull: kept * centre / sd, scale: sd / given.noise };
            frame.run_with(length, &Given { origin: given.origin + centre, ..given }.parameters_with(&fitted));
            scores = Some((frame.result(flow::POINT), sd));
        }

        let active = mask32x16::from_bitmask(s, if WIDTH == 1 { u64::MAX } else { batch.lanes.into() });
        // The reciprocal of a smaller variance overflows.
        let spread = active & variance.simd_ge(f32::MIN_POSITIVE);
        let shrink = kept.sqrt() - 1.0;
        let weight = splat(s, 1.0) / (variance * (members - 1) as f32);
        let count = (columns * WIDTH).div_ceil(LANES);
        let regressors = &mut self.effects.regressor.as_chunks_mut::<LANES>().0[..count];
        let increments = &mut self.effects.increments.as_chunks_mut::<LANES>().0[..count];
        let anomalies = &self.anomalies.as_chunks::<LANES>().0[..count];
        // The usual case has a loop of its own, without branches: vectors of members that move in a straight line.
        let plain = if scores.is_none() && !batch.joins { length / LANES } else { 0 };
        for ((a, increment), regressor) in anomalies[..plain].iter().zip(&mut *increments).zip(&mut *regressors) {
            store(spread.select(load(s, a).mul_add(shrink, centre), zero), increment);
            store(spread.select(load(s, a) * weight, zero), regressor);
        }
        for n in plain..count {
            let at = n * LANES;
            let mut increment = zero;
            let mut regressor = zero;
            if at + LANES > length && columns > members {
                let shift = active.select(load(s, &self.shifts[at..]) * response, zero);
                increment = Self::within(columns * WIDTH - at, shift, zero);
            }
            if at < length {
                let a = load(s, &anomalies[n]);
                let moved = match scores {
                    Some((z, sd)) => load(s, &z[at..]).mul_add(sd, centre) - a,
                    None => a.mul_add(shrink, centre),
                };
                increment = Self::within(length - at, spread.select(moved, zero), increment);
                regressor = spread.select(a * weight, zero);
            }
            if batch.joins {
                increment += load(s, &increments[n]);
                regressor += load(s, &regressors[n]);
            }
            store(increment, &mut increments[n]);
            store(regressor, &mut regressors[n]);
        }
    }
}

/// The lanes whose bits are set.
#[inline(always)]
pub fn lanes(mut bits: u32) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lane = (bits != 0).then(|| bits.trailing_zeros() as usize % LANES);
        bits &= bits.wrapping_sub(1);
        lane
    })
}

/// The position of the first of the least values.
#[inline(always)]
fn first_least<S: Simd>(s: S, values: &[f32]) -> usize {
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
