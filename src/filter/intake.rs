//! A batch's readings and inputs, checked and put as the kernels take them.

use super::routine::{Routine, plain_sds};
use super::{Filter, Problem, support};
use crate::backend::ReadingSet;
use crate::error::{Error, Result};
use crate::model::{Anchor, Censoring, Columns, Place, Reading};
use crate::ranks::ExactSum;
use crate::readings::Batch;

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
        let room = std::mem::take(&mut self.last.values);
        let renew = |own: &Routine| own.renew(readings.len(), &batch.readings, room, self.engine.backend.workers());
        if let Some(renewal) = self.last.routine.as_ref().and_then(renew) {
            return Ok((ReadingSet::again(readings, renewal, &self.last.layout), 0));
        }
        self.last.routine = None;
        let are_plain = self.resolve_plain(&batch.readings, &mut readings);
        let outside = if are_plain { 0 } else { self.resolve(batch, &mut readings)? };
        let Problem { model, share, .. } = &self.engine.problem;
        let before = self.last.layout.clone();
        let readings = match share.sites(model).start as u32 {
            0 if are_plain => ReadingSet::plain(readings, batch.readings.places(), &mut self.last.layout),
            0 => ReadingSet::new(readings, &mut self.last.layout),
            first => {
                readings.iter_mut().for_each(|reading| reading.site -= first);
                ReadingSet::new(readings, &mut self.last.layout)
            }
        };
        // Places that have come twice are likely to come again.
        if self.last.layout.is(&before) {
            self.last.routine = Routine::of(&batch.readings, &readings, model);
        }
        Ok((readings, outside))
    }

    /// The rule on a large grid: each reading needs no more than its sd, and comes after the one before. False if not.
    fn resolve_plain(&self, batch: &Columns, readings: &mut Vec<Reading>) -> bool {
        if batch.bare_values().is_none() {
            return false;
        }
        let model = &self.engine.problem.model;
        let plain_sds = plain_sds(model);
        let turn = |reading: Reading| (reading.site, reading.channel);
        let resolve = |first: usize, piece: &mut [Reading]| {
            let mut last = first.checked_sub(1).map(|n| turn(batch.get(n)));
            piece.iter_mut().zip(first..).all(|(reading, n)| {
                let raw = batch.get(n);
                let sd = plain_sds.get(raw.channel as usize).copied().flatten();
                *reading = Reading { sd: sd.unwrap_or_default(), ..raw };
                let follows = last.replace(turn(raw)) < Some(turn(raw));
                follows && sd.is_some() && raw.value.is_finite() && (raw.site as usize) < model.sites
            })
        };
        readings.resize(batch.len(), Reading::new(0, 0, 0.0, 0.0));
        self.engine.backend.workers().fill(readings, resolve)
    }

    /// Leaves the readings that are there, in order. Returns how many more lie outside the grid.
    fn resolve(&self, batch: &Batch, readings: &mut Vec<Reading>) -> Result<usize> {
        let model = &self.engine.problem.model;
        let plain_sds = plain_sds(model);
        readings.clear();
        readings.reserve_exact(batch.readings.len());
        let mut scratch = Vec::new();
        let mut outside = 0;
        for reading in batch.readings.iter() {
            let is_plain = reading.value.is_finite()
                && reading.sd.is_nan()
                && reading.censoring == Censoring::None
                && (reading.site as usize) < model.sites;
            if let Some(&Some(sd)) = plain_sds.get(reading.channel as usize).filter(|_| is_plain) {
                readings.push(Reading { sd, ..reading });
            } else if !reading.value.is_nan() && reading.site == Place::OUTSIDE.site {
                outside += 1;
            } else if !reading.value.is_nan() {
                readings.push(self.resolve_one(reading, batch.time, &mut scratch)?);
            }
        }
        readings.retain(|reading| !reading.value.is_nan());
        let is_anchored = |r: &Reading| model.channels[r.channel as usize].anchor != Anchor::Nowhere;
        let place = |r: &Reading| (is_anchored(r), r.site, r.channel, r.place().bits());
        // Ties go by value, so that the order of a table's rows never matters.
        readings.sort_unstable_by(|a, b| {
            place(a).cmp(&place(b)).then_with(|| a.value.total_cmp(&b.value).then(a.sd.total_cmp(&b.sd)))
        });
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
                    filter.take_in(&batch).map(|intake| intake.readings.to_vec()).map_err(|e| e.to_string())
                });
                assert_eq!(found, expected, "{rows:?}");
                filter.last.readings = found.unwrap_or_default();
                assert!(n != 2 || filter.last.routine.is_some());
            }
        }
    }

    fn ring(size: usize, options: Options) -> crate::Result<Filter> {
        let text = format!(
            "model.equations = 'next x[i] = x[i]'\nstate.x = {{ size = {size}, mean = 0, sd = 1 }}\n\
            observations.channels.a = {{ of = 'x[i]', sd = 2 }}\nfilter = {{ members = 4, localization = 1 }}"
        );
        Filter::new(&Experiment::from_toml(&text)?, &options)
    }

    /// Threads take a large batch in pieces of 2¹⁴. Each change is at the edge of one.
    #[test]
    fn pieces_change_no_reading() {
        const EDGE: usize = 1 << 17;
        let mut filter = ring(2 * EDGE, Options { threads: 3, ..Options::default() }).unwrap();
        let usual: Vec<(usize, f64)> = (0..EDGE + 100).map(|n| (n, n as f64)).collect();
        type Change = fn(&mut [(usize, f64)]);
        let changes: [Change; 3] =
            [|all| all.swap(EDGE - 1, EDGE), |all| all[EDGE].1 = f64::NAN, |all| all[EDGE + 99].0 += 1];
        for change in changes {
            let mut changed = usual.clone();
            change(&mut changed);
            for given in [&usual, &usual, &usual, &changed, &changed, &changed] {
                let batch = filter.batch(1.0).field("a", given.iter().copied()).build().unwrap();
                filter.last.readings = filter.take_in(&batch).unwrap().readings.to_vec();
                let mut expected: Vec<_> =
                    given.iter().filter(|own| !own.1.is_nan()).map(|own| (own.0, own.1, 2.0)).collect();
                expected.sort_by_key(|own| own.0);
                assert!(filter.last.readings.iter().map(|r| (r.site as usize, r.value, r.sd)).eq(expected));
            }
        }
    }

    #[cfg(feature = "gpu")]
    #[test]
    fn a_device_takes_a_routine_as_its_values_alone() {
        let on = |backend| ring(5000, Options { backend, ..Options::default() });
        let Some(gpu) = crate::backend::tests::unless_missing(on(crate::BackendKind::Gpu)) else { return };
        let [(written, expected), (unwritten, found)] =
            [on(crate::BackendKind::Cpu).unwrap(), gpu].map(|mut filter| {
                for cycle in 1..=4 {
                    let values = (0..5000).map(|n| (n, 0.1 * f64::from(cycle)));
                    filter.step(&filter.batch(cycle.into()).field("a", values).build().unwrap()).unwrap();
                }
                (filter.last.readings[0].value, filter.state().unwrap().0)
            });
        assert_eq!([written, unwritten], [0.4, 0.2]);
        assert!(found.iter().zip(&expected).all(|(a, b)| (a - b).abs() < 1e-4));
    }
}
