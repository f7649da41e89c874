//! A batch's readings and inputs, checked and put as the kernels take them.

use super::{Filter, Problem, support};
use crate::backend::ReadingSet;
use crate::error::{Error, Result};
use crate::model::{Anchor, Censoring, Channel, Place, Reading};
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
        let (mut readings, outside) = self.resolve(batch)?;
        let Problem { model, share, .. } = &self.engine.problem;
        if let first @ 1.. = share.sites(model).start as u32 {
            readings.iter_mut().for_each(|reading| reading.site -= first);
        }
        let mut ln_jacobian = 0.0;
        if model.channels.iter().any(|channel| channel.log_transform) {
            let is_log =
                |r: &&Reading| model.channels[r.channel as usize].log_transform && r.censoring == Censoring::None;
            let own = ExactSum::of(readings.iter().filter(is_log).map(|reading| -reading.value));
            ln_jacobian = share.ranks.add_up(vec![own])?[0].value();
        }
        let readings = ReadingSet::new(readings, &mut self.layout).among(&share.ranks, model)?;
        Ok(Intake { readings, outside, ln_jacobian })
    }

    /// The readings that are there, in order, and how many more lie outside the grid.
    fn resolve(&self, batch: &Batch) -> Result<(Vec<Reading>, usize)> {
        let model = &self.engine.problem.model;
        let plain_sd = |channel: &Channel| channel.plain_sd().filter(|_| channel.anchor == Anchor::Indexed);
        let plain_sds: Vec<Option<f64>> = model.channels.iter().map(plain_sd).collect();
        let mut readings = Vec::with_capacity(batch.readings.len());
        let mut scratch = Vec::new();
        let mut outside = 0;
        // Whether each needs no more than its sd, and comes after the one before. That is the rule on a large grid.
        let mut are_ready = true;
        let mut last = None;
        for reading in &batch.readings {
            let is_plain = reading.value.is_finite()
                && reading.sd.is_nan()
                && reading.censoring == Censoring::None
                && (reading.site as usize) < model.sites;
            let here = Some(u64::from(reading.site) << 32 | u64::from(reading.channel));
            are_ready &= std::mem::replace(&mut last, here) < here;
            if let Some(&Some(sd)) = plain_sds.get(reading.channel as usize).filter(|_| is_plain) {
                readings.push(Reading { sd, ..*reading });
                continue;
            }
            are_ready = false;
            if !reading.value.is_nan() && reading.site == Place::OUTSIDE.site {
                outside += 1;
            } else if !reading.value.is_nan() {
                readings.push(self.resolve_one(*reading, batch.time, &mut scratch)?);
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
        Ok((readings, outside))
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
