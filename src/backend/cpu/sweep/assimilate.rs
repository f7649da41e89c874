//! What a reading does to the variable that it measures, for several readings of one channel.

use std::f64::consts::FRAC_PI_2;

use fearless_simd::Level;
use fearless_simd::prelude::*;

use super::super::operator::{Frames, Source, gather};
use super::super::simd::{Aligned, anomalies, first_lanes, load, narrow, padded, simd, splat, spread, store, vectors};
use super::super::tape::{Expr, Graph, Slot, Tape};
use super::Said;
use super::window::{Moved, Window};
use crate::backend::sweep::{FLOW_STEPS, Sweep};
use crate::model::program::{Leaf, Node, Tap};
use crate::model::{self, Model};

// The arrays of the tapes. Values of the variable are offsets from MEAN, the prior's.
const MEAN: Slot = Slot::Array(0);
const VARIANCE: Slot = Slot::Array(1);
const VALUE: Slot = Slot::Array(2);
const NOISE: Slot = Slot::Array(3);
const CENTRE: Slot = Slot::Array(4);
const SLOPE: Slot = Slot::Array(5);
const MISS: Slot = Slot::Array(6);
const KEPT: Slot = Slot::Array(7);
const SD: Slot = Slot::Array(8);
const SCORE: Slot = Slot::Array(9);

/// How a channel's readings are taken.
pub enum Channel {
    /// The operator is one state value.
    Direct(Tap),
    /// Its prediction is treated as one more variable, which the reading measures directly.
    Predicted(Tape),
    /// A curved function of one state value: a tape with a lane for each reading, and one with a
    /// lane for each of their members.
    Curved { tap: Tap, operator: Tape, mode: Tape, flow: Tape },
}

impl Channel {
    pub fn new(channel: &model::Channel) -> Self {
        let operator = super::super::operator::compile(&channel.operator);
        match channel.operator.nodes[..] {
            [Node::Leaf(Leaf::State(tap))] => Self::Direct(tap),
            _ if channel.is_pointwise() && !channel.is_linear() => {
                Self::Curved { tap: channel.taps[0], operator, mode: mode(channel), flow: flow(channel) }
            }
            _ => Self::Predicted(operator),
        }
    }
}

/// Two Gauss-Newton steps towards the mode of N(m, v) times the likelihood. They give the mode,
/// the last slope, and the reading's miss from m along it.
fn linearise<'g>(graph: &'g Graph, channel: &model::Channel, m: Expr<'g>, v: Expr<'g>) -> [Expr<'g>; 3] {
    let [origin, y, r] = [MEAN, VALUE, NOISE].map(|slot| graph.slot(slot));
    let [mut mode, mut slope, mut miss] = [m; 3];
    for step in 0..2 {
        let state = origin + mode;
        let g = graph.inline(&channel.gradient, |leaf| matches!(leaf, Leaf::State(_)).then_some(state));
        // Outside the operator's domain the reading says nothing.
        let test = g[0] + g[1];
        slope = g[1].if_finite(test);
        miss = (y - g[0]).if_finite(test);
        if step > 0 {
            miss = miss + slope * (mode - m);
        }
        let gain = v * slope;
        mode = gain / (gain * slope + r) * miss + m;
    }
    [mode, slope, miss]
}

fn mode(channel: &model::Channel) -> Tape {
    let graph = Graph::default();
    let [centre, slope, miss] = linearise(&graph, channel, graph.constant(0.0), graph.slot(VARIANCE));
    graph.compile(&[(CENTRE, centre), (SLOPE, slope), (MISS, miss)])
}

/// Takes the prior's standard scores, at angle π/2, to the posterior's at 0.
fn flow(channel: &model::Channel) -> Tape {
    let graph = Graph::default();
    let [centre, kept, sd, mut z] = [CENTRE, KEPT, SD, SCORE].map(|slot| graph.slot(slot));
    let velocity = |z, angle: f64| {
        let (alpha, beta) = (angle.cos(), angle.sin());
        let given = 1.0 / (kept * (beta * beta) + alpha * alpha);
        let mean = (sd * alpha * z - kept * centre * (beta * beta)) * given + centre;
        let denoised = linearise(&graph, channel, mean, sd * sd * (beta * beta) * given)[0];
        (z * alpha - (denoised - centre) * (1.0 / sd)) / beta
    };
    let h = FRAC_PI_2 / FLOW_STEPS as f64;
    for step in 0..FLOW_STEPS {
        let angle = FRAC_PI_2 - step as f64 * h;
        let half = z - velocity(z, angle) * (h / 2.0);
        z = z - velocity(half, angle - h / 2.0) * h;
    }
    graph.compile(&[(SCORE, z)])
}

/// The numbers of one reading in a batch.
#[derive(Clone, Copy, Default)]
struct Lane {
    /// The prior's mean is their sum.
    first: f32,
    offset: f32,
    variance: f32,
    /// The posterior's mode less the prior's mean.
    centre: f32,
    slope: f32,
    miss: f32,
    /// The share of the variance that is left, and the sd.
    kept: f32,
    sd: f32,
}

pub struct Assimilator<'a> {
    level: Level,
    model: &'a Model,
    channels: &'a [Channel],
    sweep: &'a Sweep<'a>,
    columns: usize,
    /// Three for each channel.
    frames: Frames<'a>,
    lanes: Vec<Lane>,
    /// Each has a padded row for each reading of the batch.
    values: Aligned,
    regressors: Aligned,
    increments: Aligned,
    residuals: Vec<f64>,
}

impl<'a> Assimilator<'a> {
    pub fn new(
        level: Level,
        model: &'a Model,
        channels: &'a [Channel],
        sweep: &'a Sweep,
        columns: usize,
        together: usize,
    ) -> Self {
        let rows = || Aligned::new(together * padded(columns));
        Self {
            level,
            model,
            channels,
            sweep,
            columns,
            frames: Frames::new(level, &sweep.observed, together * columns),
            lanes: vec![Lane::default(); together],
            values: rows(),
            regressors: rows(),
            increments: rows(),
            residuals: vec![0.0; columns - sweep.members],
        }
    }

    /// Of the `k`th reading of the last batch.
    #[inline(always)]
    pub fn moved(&self, k: usize) -> Moved<'_> {
        let row = k * padded(self.columns)..(k + 1) * padded(self.columns);
        Moved {
            members: self.sweep.members,
            regressor: &self.regressors[row.clone()],
            increments: &self.increments[row],
        }
    }

    /// `batch` holds each reading's window and position.
    pub fn assimilate(&mut self, windows: &[Window], batch: &[(usize, usize)], said: &mut Vec<Said>, gram: &mut [f64]) {
        let (model, readings, channels) = (self.model, self.sweep.observed.readings, self.channels);
        let channel = readings[batch[0].1].channel as usize;
        let has_row = |tap, &(_, n): &(usize, usize)| model.row(tap, readings[n].site as usize).is_some();
        simd!(self.level, s => {
            match &channels[channel] {
                Channel::Direct(tap) | Channel::Curved { tap, .. } => self.copy_rows(s, windows, batch, *tap),
                Channel::Predicted(operator) => self.predict(windows, batch, operator, 0..batch.len()),
            }
            // Beyond a zero boundary there is no row to follow.
            if let Channel::Curved { tap, operator, .. } = &channels[channel] {
                for k in (0..batch.len()).filter(|&k| !has_row(*tap, &batch[k])) {
                    self.predict(windows, batch, operator, k..k + 1);
                }
            }
            self.describe(s, batch);
            if let Channel::Curved { tap, mode, .. } = &channels[channel] {
                self.find_modes(batch, mode, |reading| has_row(*tap, reading));
            }
            self.record(batch, said, gram);
            let flow = if let Channel::Curved { flow, .. } = &channels[channel] { Some(flow) } else { None };
            self.transport(s, batch, flow);
        });
    }

    #[inline(always)]
    fn copy_rows<S: Simd>(&mut self, s: S, windows: &[Window], batch: &[(usize, usize)], tap: Tap) {
        for (&(window, n), to) in batch.iter().zip(self.values.chunks_exact_mut(padded(self.columns))) {
            let row =
                self.model.row(tap, self.sweep.observed.readings[n].site as usize).map(|row| windows[window].row(row));
            for c in vectors(self.columns) {
                store(if let Some(row) = row { load(s, &row[c..]) } else { splat(s, 0.0) }, &mut to[c..]);
            }
        }
    }

    fn predict(
        &mut self,
        windows: &[Window],
        batch: &[(usize, usize)],
        operator: &'a Tape,
        which: std::ops::Range<usize>,
    ) {
        let (columns, sweep) = (self.columns, self.sweep);
        let frame = self.frames.get(3 * sweep.observed.readings[batch[0].1].channel as usize, operator);
        for (k, &(window, n)) in batch[which.clone()].iter().enumerate() {
            let site = sweep.observed.readings[n].site as usize;
            gather(self.model, frame, site, k * columns..(k + 1) * columns, |source, to| match source {
                Source::Row(row) => to.copy_from_slice(&windows[window].row(row)[..columns]),
                Source::Parameter(p) => narrow(&sweep.parameters[p * columns..], to),
            });
        }
        frame.run(which.len() * columns, 0);
        for (k, from) in which.zip(frame.array(Slot::Array(0)).chunks_exact(columns)) {
            self.values[k * padded(columns)..][..columns].copy_from_slice(from);
        }
    }

    /// The prior, and the posterior for an operator that is the variable itself. Leaves the
    /// anomalies in `regressors`.
    #[inline(always)]
    fn describe<S: Simd>(&mut self, s: S, batch: &[(usize, usize)]) {
        let (members, stride) = (self.sweep.members, padded(self.columns));
        let rows = self.values.chunks_exact(stride).zip(self.regressors.chunks_exact_mut(stride));
        for ((lane, &(_, n)), (values, a)) in self.lanes.iter_mut().zip(batch).zip(rows) {
            let reading = &self.sweep.observed.readings[n];
            let (offset, squares) = anomalies(s, &values[..members], a);
            let variance = squares.reduce_sum() / (members - 1) as f32;
            let miss = (reading.value - f64::from(values[0])) as f32 - offset;
            let centre = variance / (variance + (reading.sd * reading.sd) as f32) * miss;
            *lane = Lane { first: values[0], offset, variance, centre, slope: 1.0, miss, kept: 0.0, sd: 0.0 };
        }
    }

    #[inline(always)]
    fn find_modes(&mut self, batch: &[(usize, usize)], mode: &'a Tape, applies: impl Fn(&(usize, usize)) -> bool) {
        let readings = self.sweep.observed.readings;
        let frame = self.frames.get(3 * readings[batch[0].1].channel as usize + 1, mode);
        for (k, (lane, &(_, n))) in self.lanes.iter().zip(batch).enumerate() {
            let reading = &readings[n];
            frame.array(MEAN)[k] = lane.first + lane.offset;
            frame.array(VARIANCE)[k] = lane.variance;
            frame.array(VALUE)[k] = reading.value as f32;
            frame.array(NOISE)[k] = (reading.sd * reading.sd) as f32;
            frame.array(Slot::Site)[k] = reading.site as f32;
        }
        frame.run(batch.len(), 0);
        for (k, (lane, _)) in self.lanes.iter_mut().zip(batch).enumerate().filter(|(_, (_, reading))| applies(reading))
        {
            (lane.centre, lane.slope, lane.miss) =
                (frame.array(CENTRE)[k], frame.array(SLOPE)[k], frame.array(MISS)[k]);
        }
    }

    /// Finishes the linearised posteriors, and adds what the readings said.
    #[inline(always)]
    fn record(&mut self, batch: &[(usize, usize)], said: &mut Vec<Said>, gram: &mut [f64]) {
        for ((lane, &(_, n)), values) in
            self.lanes.iter_mut().zip(batch).zip(self.values.chunks_exact(padded(self.columns)))
        {
            let r = self.sweep.observed.readings[n].sd.powi(2) as f32;
            let total = lane.variance * lane.slope * lane.slope + r;
            let scale = total.sqrt();
            lane.kept = r / total;
            lane.sd = (lane.variance * lane.kept).sqrt();
            said.push(Said { reading: n as u32, innovation: lane.miss / scale, scale });

            let probes = &values[self.sweep.members..self.columns];
            let Some(first) = probes.first() else { continue };
            let factor = lane.slope / scale;
            self.residuals
                .iter_mut()
                .zip(probes)
                .for_each(|(residual, probe)| *residual = f64::from(factor * (probe - first)));
            self.residuals[0] = f64::from(lane.miss / scale);
            for (sums, a) in gram.chunks_exact_mut(probes.len()).zip(&self.residuals) {
                sums.iter_mut().zip(&self.residuals).for_each(|(sum, b)| *sum += a * b);
            }
        }
    }

    /// Makes the increments, and the regressors from the anomalies.
    #[inline(always)]
    fn transport<S: Simd>(&mut self, s: S, batch: &[(usize, usize)], flow: Option<&'a Tape>) {
        let (readings, members, stride) = (self.sweep.observed.readings, self.sweep.members, padded(self.columns));
        let mut scores = None;
        if let Some(flow) = flow {
            let frame = self.frames.get(3 * readings[batch[0].1].channel as usize + 2, flow);
            for (k, ((lane, &(_, n)), a)) in
                self.lanes.iter().zip(batch).zip(self.regressors.chunks_exact(stride)).enumerate()
            {
                let reading = &readings[n];
                let numbers = [
                    (MEAN, lane.first + lane.offset),
                    (VALUE, reading.value as f32),
                    (NOISE, (reading.sd * reading.sd) as f32),
                    (Slot::Site, reading.site as f32),
                    (CENTRE, lane.centre),
                    (KEPT, lane.kept),
                    (SD, lane.sd),
                ];
                for (slot, number) in numbers {
                    spread(number, members, &mut frame.array(slot)[k * members..]);
                }
                let to = &mut frame.array(SCORE)[k * members..];
                for c in vectors(members) {
                    store(load(s, &a[c..]) * (1.0 / lane.variance.sqrt()), &mut to[c..]);
                }
            }
            frame.run(batch.len() * members, 0);
            scores = Some(&*frame.array(SCORE));
        }
        let rows = self
            .values
            .chunks_exact(stride)
            .zip(self.regressors.chunks_exact_mut(stride).zip(self.increments.chunks_exact_mut(stride)));
        for (k, (lane, (values, (regressor, increments)))) in self.lanes[..batch.len()].iter().zip(rows).enumerate() {
            let (zero, spread) = (splat(s, 0.0), lane.variance > 0.0);
            let (base, squares) = (values[members.min(self.columns - 1)], lane.variance * (members - 1) as f32);
            for c in vectors(self.columns) {
                let mut increment =
                    first_lanes(s, self.columns - c).select((load(s, &values[c..]) - base) * (lane.kept - 1.0), zero);
                if c < members {
                    let a = load(s, &regressor[c..]);
                    let moved = match scores {
                        _ if !spread => zero,
                        Some(z) => load(s, &z[k * members + c..]).mul_add(lane.sd, lane.centre) - a,
                        None => a.mul_add(lane.kept.sqrt() - 1.0, lane.centre),
                    };
                    increment = first_lanes(s, members - c).select(moved, increment);
                    store(if spread { a / squares } else { zero }, &mut regressor[c..]);
                }
                store(increment, &mut increments[c..]);
            }
        }
    }
}
