//! A batch's readings and inputs, checked and put as the kernels take them.

use super::routine::{Routine, plain_sds};
use super::{Filter, Problem, support};
use crate::backend::ReadingSet;
use crate::error::{Error, Result};
use crate::model::{Anchor, Censoring, Place, Reading};
use crate::observations::Batch;
use crate::ranks::ExactSum;

pub struct Intake {
    pub readings: ReadingSet,
    /// How many more lie outside the grid.
    pub outside: usize,
    /// What turns the log density of these readings into that of the readings as given: ln y has slope 1/y.
    pub ln_jacobian: f64,
}

impl Filter {
    /// On one of several ranks, the batch has the readings in that rank's slabs.
    pub(super) fn take_in(&mut self, batch: &Batch) -> Result<Intake> {
        let (readings, outside) = self.own_readings(batch)?;
        let Problem { model, share, .. } = &self.engine.problem;
        let mut ln_jacobian = 0.0;
        if model.channels.iter().any(|channel| channel.log_transform) {
            let is_log =
                |r: &&Reading| model.channels[r.channel as usize].log_transform && r.censoring == Censoring::None;
            let own = ExactSum::of(readings.iter().filter(is_log).map(|reading| -reading.value));
            ln_jacobian = share.ranks.add_up(vec![own])?[0].value();
        }
        let readings = readings.among(&share.ranks, model)?;
        Ok(Intake { readings, outside, ln_jacobian })
    }

    /// This rank's readings, and how many more lie outside the grid.
    fn own_readings(&mut self, batch: &Batch) -> Result<(ReadingSet, usize)> {
        let mut readings = std::mem::take(&mut self.last.readings);
        if self.last.routine.as_ref().is_some_and(|routine| routine.renew(&mut readings, &batch.readings)) {
            return Ok((ReadingSet::again(readings, &self.last.layout), 0));
        }
        self.last.routine = None;
        let outside = self.resolve(batch, &mut readings)?;
        let Problem { model, share, .. } = &self.engine.problem;
        if let first @ 1.. = share.sites(model).start as u32 {
            readings.iter_mut().for_each(|reading| reading.site -= first);
        }
        let before = self.last.layout.clone();
        let readings = ReadingSet::new(readings, &mut self.last.layout);
        // Places that have come twice are likely to come again.
        if self.last.layout.is(&before) {
            self.last.routine = Routine::of(&batch.readings, model);
        }
        Ok((readings, outside))
    }

    /// Leaves the readings that are there, in order. Returns how many more lie outside the grid.
    fn resolve(&self, batch: &Batch, readings: &mut Vec<Reading>) -> Result<usize> {
        let model = &self.engine.problem.model;
        let plain_sds = plain_sds(model);
        readings.clear();
        readings.reserve_exact(batch.readings.len());
        let mut scratch = Vec::new();
        let mut outside = 0;
        // Whether each needs no more than its sd, and comes after the one before. That is the rule on a large grid.
        let mut are_ready = true;
        let mut last = None;
        for reading in batch.readings.iter() {
            let is_plain = reading.value.is_finite()
                && reading.sd.is_nan()
                && reading.censoring == Censoring::None
                && (reading.site as usize) < model.sites;
            let here = Some(u64::from(reading.site) << 32 | u64::from(reading.channel));
            are_ready &= std::mem::replace(&mut last, here) < here;
            if let Some(&Some(sd)) = plain_sds.get(reading.channel as usize).filter(|_| is_plain) {
                readings.push(Reading { sd, ..reading });
                continue;
            }
            are_ready = false;
            if !reading.value.is_nan() && reading.site == Place::OUTSIDE.site {
                outside += 1;
            } else if !reading.value.is_nan() {
                readings.push(self.resolve_one(reading, batch.time, &mut scratch)?);
            }
        }
        if !are_ready {
            readings.retain(|reading| !reading.value.is_nan());
            let is_anchored = |r: &Reading| model.channels[r.channel as usize].anchor != Anchor::Nowhere;
            let place = |r: &Reading| (is_anchored(r), r.site, r.channel, r.place().bits());
            // Ties go by value, so that the order of a table's rows never matters.
            readings.sort_unstable_by(|a, b| {
                place(a).cmp(&place(b)).then_with(|| a.value.total_cmp(&b.value).then(a.sd.total_cmp(&b.sd)))
            });
        }
        Ok(outside)
    }

    #[inline(never)]
    fn resolve_one(&self, raw: Reading, time: f64, scratch: &mut Vec<f64>) -> Result<Reading> {
        let Problem { model, axis, .. } = &self.engine.problem;
        let refuse = |what: String| Error::Input(format!("at time {}: {what}", axis.label(time)));
        let channel = model.channels.get(raw.channel as usize);
        let channel = channel.ok_or_else(|| refuse("a reading is of another experiment's channel".into()))?;
        if raw.censoring != Censoring::None {
            let what = format!("the censored reading of `{}` at time {}", channel.name, axis.label(time));
            support::need(&self.engine.problem, support::Feature::Censoring, &what)?;
        }
        let site = match channel.anchor {
            Anchor::Nowhere => 0,
            Anchor::Fixed(site) => site,
            Anchor::Indexed if (raw.site as usize) < model.sites => raw.site,
            Anchor::Indexed => {
                let last = model.sites - 1;
                return Err(refuse(format!("`{}` has no index {}; its last is {last}", channel.name, raw.site)));
            }
        };
        channel.resolve(Reading { site, ..raw }, time, scratch).map_err(refuse)
    }

    /// The known inputs from the batch's time on.
    pub(super) fn inputs_from(&self, batch: &Batch) -> Result<Vec<f64>> {
        let Problem { model, axis, .. } = &self.engine.problem;
        let value = |(n, name): (usize, &String)| {
            let value = batch.inputs.get(n).copied().filter(|given| !given.is_nan()).unwrap_or(self.inputs[n]);
            let missing =
                || Error::Input(format!("at time {}: the input `{name}` needs a finite value", axis.label(batch.time)));
            value.is_finite().then_some(value).ok_or_else(missing)
        };
        model.inputs.iter().enumerate().map(value).collect()
    }
}

#[cfg(test)]
mod tests {
    use crate::{Experiment, Filter, Options};

    /// Each change comes after a routine has formed, and is held against a filter that has seen nothing.
    #[test]
    fn a_routine_changes_no_reading() {
        let text = "model.equations = 'next x[i] = x[i]'\nstate.x = { size = 4, mean = 0, sd = 1 }\n\
            observations.channels = { a = { of = 'x[i]', sd = 1 }, b = { of = '2 * x[i]', sd = 3 } }";
        let new = || Filter::new(&Experiment::from_toml(text).unwrap(), &Options::default()).unwrap();
        let (nan, infinity) = (f64::NAN, f64::INFINITY);
        let usual = [(3, 1.0, nan), (0, 2.0, nan), (1, nan, nan)];
        let changes = [
            usual,
            [(3, 1.0, nan), (0, nan, nan), (1, 2.0, nan)],
            [(3, 1.0, nan), (0, 2.0, nan), (1, 5.0, nan)],
            [(3, 1.0, nan), (0, 2.0, 0.5), (1, nan, nan)],
            [(2, 1.0, nan), (0, 2.0, nan), (1, nan, nan)],
            [(3, 1.0, nan), (3, 2.0, nan), (1, nan, nan)],
            [(3, infinity, nan), (0, 2.0, nan), (1, nan, nan)],
        ];
        let mut filter = new();
        let mut sign = 1.0;
        for change in changes {
            for (n, rows) in [usual, usual, usual, change, change, change].into_iter().enumerate() {
                sign *= -1.1;
                let own = rows.map(|(index, value, sd)| (index, sign * value, sd));
                let batch =
                    filter.batch(1.0).field("b", [(2, sign), (0, 0.0)]).field_with_sd("a", own).build().unwrap();
                let [found, expected] = [&mut filter, &mut new()].map(|filter| {
                    filter.take_in(&batch).map(|intake| intake.readings.into_readings()).map_err(|e| e.to_string())
                });
                assert_eq!(found, expected, "{rows:?}");
                filter.last.readings = found.unwrap_or_default();
                assert!(n != 2 || filter.last.routine.is_some());
            }
        }
    }
}
