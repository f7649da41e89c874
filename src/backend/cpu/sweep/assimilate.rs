//! What a reading does to the variable that it measures, for several readings of one channel.

use fearless_simd::prelude::*;
use fearless_simd::{Level, f64x8};

use super::super::operator::{Frames, Source, gather};
use super::super::simd::{Aligned, anomalies, first_lanes, load, narrow, padded, simd, splat, store, vectors};
use super::super::tape::{Slot, Tape};
use super::Said;
use super::flow::{self, Flow};
use super::lanes::{Lane, first_least, put_lanes, put_members};
use super::window::{Moved, Window};
use crate::backend::sweep::Sweep;
use crate::model::program::{Leaf, Node, Tap};
use crate::model::{self, Model};

/// How a channel's readings are taken.
pub enum Channel {
    /// The operator is one state value.
    Direct(Tap),
    /// Its prediction is treated as one more variable, which the reading measures directly.
    Predicted(Tape),
    /// A curved function of one state value, which the flow follows.
    Curved { tap: Tap, operator: Tape, flow: Box<Flow> },
}

impl Channel {
    pub fn new(level: Level, channel: &model::Channel) -> Self {
        let operator = super::super::operator::compile(level, &channel.operator);
        match channel.operator.nodes[..] {
            [Node::Leaf(Leaf::State(tap))] => Self::Direct(tap),
            _ if channel.is_pointwise() && !channel.is_linear() => {
                Self::Curved { tap: channel.taps[0], operator, flow: Box::new(Flow::new(level, channel)) }
            }
            _ => Self::Predicted(operator),
        }
    }
}

pub struct Assimilator<'a> {
    level: Level,
    model: &'a Model,
    channels: &'a [Channel],
    sweep: &'a Sweep<'a>,
    columns: usize,
    /// Four for each channel.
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
            residuals: vec![0.0; (columns - sweep.members).next_multiple_of(8)],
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

    /// `batch` holds each reading's window and position. `gram` is in strips of eight columns.
    pub fn assimilate(
        &mut self,
        windows: &[Window],
        batch: &[(usize, usize)],
        said: &mut Vec<Said>,
        gram: &mut [[f64; 8]],
    ) {
        let (readings, channels) = (self.sweep.observed.readings, self.channels);
        let channel = readings[batch[0].1].channel as usize;
        simd!(self.level, s => {
            match &channels[channel] {
                Channel::Direct(tap) | Channel::Curved { tap, .. } => self.copy_rows(s, windows, batch, *tap),
                Channel::Predicted(operator) => self.predict(windows, batch, operator, 0..batch.len()),
            }
            // Beyond a zero boundary there is no row to follow.
            if let Channel::Curved { operator, .. } = &channels[channel] {
                for k in 0..batch.len() {
                    if !self.lanes[k].has_row {
                        self.predict(windows, batch, operator, k..k + 1);
                    }
                }
            }
            self.describe(s, batch);
            if let Channel::Curved { flow, .. } = &channels[channel] {
                self.find_modes(s, batch, flow);
            }
            self.record(s, batch, said, gram);
            let flow = if let Channel::Curved { flow, .. } = &channels[channel] { Some(&flow.flow) } else { None };
            self.transport(s, batch, flow);
        });
    }

    #[inline(always)]
    fn copy_rows<S: Simd>(&mut self, s: S, windows: &[Window], batch: &[(usize, usize)], tap: Tap) {
        for ((&(window, n), lane), to) in
            batch.iter().zip(&mut self.lanes).zip(self.values.chunks_exact_mut(padded(self.columns)))
        {
            let row =
                self.model.row(tap, self.sweep.observed.readings[n].site as usize).map(|row| windows[window].row(row));
            lane.has_row = row.is_some();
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
        let frame = self.frames.get(4 * sweep.observed.readings[batch[0].1].channel as usize, operator);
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
            let (value, noise, site) = (reading.value as f32, (reading.sd * reading.sd) as f32, reading.site as f32);
            let centre = variance / (variance + noise) * miss;
            *lane = Lane { first: values[0], offset, variance, value, noise, site, centre, slope: 1.0, miss, ..*lane };
        }
    }

    #[inline(always)]
    fn find_modes<S: Simd>(&mut self, s: S, batch: &[(usize, usize)], tapes: &'a Flow) {
        let (members, stride) = (self.sweep.members, padded(self.columns));
        let (lanes, channel) =
            (&mut self.lanes[..batch.len()], self.sweep.observed.readings[batch[0].1].channel as usize);
        let frame = self.frames.get(4 * channel + 1, &tapes.costs);
        put_lanes(frame, lanes, members);
        put_members(s, frame, &self.regressors, stride, members, lanes.iter().map(|_| 1.0));
        frame.run(lanes.len() * members, 0);
        let costs = frame.array(flow::COST).chunks_exact(members);
        for ((lane, costs), a) in lanes.iter_mut().zip(costs).zip(self.regressors.chunks_exact(stride)) {
            lane.start = a[first_least(s, costs)];
        }

        let frame = self.frames.get(4 * channel + 2, &tapes.mode);
        put_lanes(frame, lanes, 1);
        frame.array(flow::POINT).iter_mut().zip(&*lanes).for_each(|(to, lane)| *to = lane.start);
        frame.run(lanes.len(), 0);
        let [centres, slopes, misses] = [flow::CENTRE, flow::SLOPE, flow::MISS].map(|slot| frame.result(slot));
        for (k, lane) in lanes.iter_mut().enumerate().filter(|(_, lane)| lane.has_row) {
            (lane.centre, lane.slope, lane.miss) = (centres[k], slopes[k], misses[k]);
        }
    }

    /// Finishes the linearised posteriors, and adds what the readings said.
    #[inline(always)]
    fn record<S: Simd>(&mut self, s: S, batch: &[(usize, usize)], said: &mut Vec<Said>, gram: &mut [[f64; 8]]) {
        for ((lane, &(_, n)), values) in
            self.lanes.iter_mut().zip(batch).zip(self.values.chunks_exact(padded(self.columns)))
        {
            let r = lane.noise;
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
            for (sums, b) in gram.chunks_exact_mut(probes.len()).zip(self.residuals.as_chunks::<8>().0) {
                for (sum, &a) in sums.iter_mut().zip(&self.residuals) {
                    f64x8::load_array_ref(s, b).mul_add(a, *sum).store_array(sum);
                }
            }
        }
    }

    /// Makes the increments, and the regressors from the anomalies.
    #[inline(always)]
    fn transport<S: Simd>(&mut self, s: S, batch: &[(usize, usize)], flow: Option<&'a Tape>) {
        let (readings, members, stride) = (self.sweep.observed.readings, self.sweep.members, padded(self.columns));
        let mut scores = None;
        if let Some(flow) = flow {
            let frame = self.frames.get(4 * readings[batch[0].1].channel as usize + 3, flow);
            let lanes = &self.lanes[..batch.len()];
            put_lanes(frame, lanes, members);
            put_members(
                s,
                frame,
                &self.regressors,
                stride,
                members,
                lanes.iter().map(|lane| 1.0 / lane.variance.sqrt()),
            );
            frame.run(batch.len() * members, 0);
            scores = Some(frame.result(flow::POINT));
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
                    store(if spread { a * squares.recip() } else { zero }, &mut regressor[c..]);
                }
                store(increment, &mut increments[c..]);
            }
        }
    }
}
