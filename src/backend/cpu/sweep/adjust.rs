//! Readings that are censored or not normal: their [`Adjustment`] as a tape, with a lane for each reading.

use fearless_simd::Level;
use fearless_simd::prelude::*;

use super::super::simd::{LANES, load, simd, splat, store, vectors};
use super::super::tape::{Graph, Slot, Tape};
use super::assimilate::{Assimilator, Batch, FRAMES, Row, lanes};
use super::report::Report;
use crate::backend::random::residuals_key;
use crate::model::likelihood::adjustment::{Adjustment, OUTPUTS, Outcome, input, side};
use crate::model::program::{Leaf, Tap};

pub struct Adjuster {
    adjustment: Adjustment,
    /// Its arrays are the outputs and then the inputs.
    tape: Tape,
}

fn input(n: usize) -> Slot {
    Slot::Array(OUTPUTS + n)
}

impl Adjuster {
    pub fn new(level: Level, adjustment: Adjustment) -> Self {
        let graph = Graph::new(level);
        let outputs = graph.inline(&adjustment.program, |leaf| match leaf {
            Leaf::Draw(n) => Some(graph.slot(input(n as usize))),
            Leaf::Parameter(p) => Some(graph.argument(p as usize)),
            _ => None,
        });
        let outputs: Vec<_> = outputs.into_iter().enumerate().map(|(n, value)| (Slot::Array(n), value)).collect();
        Self { tape: graph.compile(&outputs), adjustment }
    }
}

impl<'a, const WIDTH: usize> Assimilator<'a, WIDTH> {
    /// As `assimilate`, for a channel that has an adjuster.
    #[inline(never)]
    pub(super) fn adjust<'w>(
        &mut self,
        adjuster: &'a Adjuster,
        batch: &Batch<WIDTH>,
        row: &impl Fn(Tap) -> Option<Row<'w>>,
        report: &mut Report,
    ) {
        let adjustment = &adjuster.adjustment;
        let observed = self.plan.sweep.observed;
        let members = self.plan.sweep.members;
        let columns = self.plan.columns;
        let key = residuals_key(observed.time);
        let mut numbers = [[0.0; WIDTH]; 4];
        for (lane, &n) in batch.readings.iter().enumerate() {
            let reading = &self.plan.readings[n];
            let uniform = key.uniform(self.plan.model.whole_site(reading.site as usize) as u32, reading.channel);
            let own = [reading.value, reading.sd, side(reading), uniform];
            numbers.iter_mut().zip(own).for_each(|(numbers, number)| numbers[lane] = number as f32);
        }
        simd!(self.plan.level, s => {
            let zero = splat(s, 0.0);
            let site = self.indices(s, batch);
            if adjustment.shifts_prediction && columns > members {
                self.predict(s, batch.channel, site, row);
                self.keep_shifts(s);
            }
            let mut origin = zero;
            match adjustment.measured.map(row) {
                Some(Some(own)) => {
                    Self::copy(s, own.offsets, &mut self.values);
                    origin = load(s, own.origins);
                }
                Some(None) => self.values.fill(0.0),
                None => self.predict(s, batch.channel, site, row),
            }
            if !adjustment.shifts_prediction {
                self.keep_shifts(s);
            }
            let (offset, variance) = self.describe(s);
            let mut largest = zero;
            for probe in members..columns {
                largest = largest.max(Self::column(s, &self.shifts, probe).abs());
            }

            let frame = self.frames.get_with(FRAMES * batch.channel + 4, &adjuster.tape, &self.plan.members_parameters);
            for (n, numbers) in [input::VALUE, input::SD, input::SIDE, input::UNIFORM].into_iter().zip(&numbers) {
                store(Self::column(s, numbers, 0), frame.array(input(n)));
            }
            for (axis, &index) in site.iter().enumerate() {
                store(index, frame.array(Slot::Site(axis)));
            }
            store(origin + (Self::column(s, &self.values, 0) + offset), frame.array(input(input::MEAN)));
            store(variance, frame.array(input(input::VARIANCE)));
            store(origin + Self::column(s, &self.values, members.min(columns - 1)), frame.array(input(input::PROBE)));
            store(largest * largest, frame.array(input(input::SHIFT)));
            for (n, &tap) in adjustment.covariates.iter().enumerate() {
                let [mut mean, mut covariance] = [zero; 2];
                if let Some(covariate) = row(tap) {
                    let first = Self::column(s, covariate.offsets, 0);
                    for at in vectors(members * WIDTH) {
                        let difference = Self::within(members * WIDTH - at, load(s, &covariate.offsets[at..]) - first, zero);
                        mean += difference;
                        covariance = difference.mul_add(load(s, &self.anomalies[at..]), covariance);
                    }
                    mean = load(s, covariate.origins) + first + Self::total(mean) / members as f32;
                    covariance = Self::total(covariance) / (members - 1) as f32;
                }
                store(mean, frame.array(input(input::COVARIATES + 2 * n)));
                store(covariance, frame.array(input(input::COVARIATES + 2 * n + 1)));
            }
            frame.run(LANES, 0);
            let mut outputs = [zero; OUTPUTS];
            for (n, output) in outputs.iter_mut().enumerate() {
                *output = load(s, frame.result(Slot::Array(n)));
            }
            let outcome = Outcome::from(outputs);

            let shifts = &self.shifts.as_chunks::<WIDTH>().0[members..columns];
            report.put(batch, [outcome.score.to_array(), outcome.scale.to_array(), outcome.gain.to_array()]);
            if let Some((_, later)) = shifts.split_first() {
                for lane in lanes(batch.lanes) {
                    let residuals = later.iter().map(|shift| outcome.factor[lane] * shift[lane]);
                    report.gram.add(s, std::iter::once(outcome.pull[lane]).chain(residuals));
                }
            }
            self.transport(s, batch, None, variance, outcome.centre, outcome.kept, outcome.response);
        });
    }
}
