//! A channel: what one kind of reading measures, and how noisily.

use super::likelihood::Support;
use super::program::{Leaf, Program, Tap};
use super::{AXES, Censoring, Likelihood, Model, Reading, Shape};

/// Where a channel's readings sit on the model's sites.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Anchor {
    /// The operator reads no field. Its readings have site 0.
    Nowhere,
    /// The operator uses `i`, which each reading's index gives.
    Indexed,
    /// The operator reads fixed cells, such as `u[5]`. Its taps are relative to this site.
    Fixed(u32),
}

#[derive(Clone, Debug)]
pub struct Channel {
    pub name: String,
    pub anchor: Anchor,
    /// The grid's axes along which its readings are placed. Along the others they are at cell 0.
    pub axes: [bool; AXES],
    /// The whole grid, in which a reading's site counts.
    pub grid: Shape,
    /// The distinct state values that the operator reads.
    pub taps: Vec<Tap>,
    /// One output: the operator g.
    pub operator: Program,
    /// g, then its derivative by each of `taps`.
    pub gradient: Program,
    /// One output, in `Reading`, `Time` and `Site`. `None` when every reading brings its own,
    /// and when the likelihood has a scale or needs none.
    pub sd: Option<Program>,
    pub likelihood: Likelihood,
    /// Whether the logarithm of each reading is taken first.
    pub log_transform: bool,
}

impl Channel {
    /// All that a reading's density takes from the model: g, and the likelihood's scale and shape.
    pub fn programs(&self) -> impl Iterator<Item = &Program> {
        [&self.operator].into_iter().chain(&self.likelihood.scale).chain(&self.likelihood.shape)
    }

    /// `taps`, and then the other state values that the likelihood reads.
    pub fn all_taps(&self) -> Vec<Tap> {
        let mut all = self.taps.clone();
        for tap in self.programs().skip(1).flat_map(Program::taps) {
            if !all.contains(&tap) {
                all.push(tap);
            }
        }
        all
    }

    /// Whether g is a function of one state value and of no parameter.
    pub fn is_pointwise(&self) -> bool {
        self.taps.len() == 1 && !self.operator.leaves().any(|l| matches!(l, Leaf::Parameter(_)))
    }

    /// Whether no derivative of g depends on the state.
    pub fn is_linear(&self) -> bool {
        self.gradient.has_fixed_slopes()
    }

    /// Whether each reading must bring an sd of its own.
    pub fn lacks_sd(&self) -> bool {
        self.sd.is_none() && self.likelihood.scale.is_none() && self.likelihood.distribution.takes_sd()
    }

    /// g, the scale and the shape, as a [`Distribution`](super::Distribution) takes them. The scale is NaN unless the likelihood has one.
    pub fn arguments(&self, scratch: &mut Vec<f64>, leaf: impl Fn(Leaf) -> f64) -> [f64; 3] {
        let programs = [Some(&self.operator), self.likelihood.scale.as_ref(), self.likelihood.shape.as_ref()];
        programs.map(|program| program.and_then(|program| program.evaluate(scratch, &leaf).next()).unwrap_or(f64::NAN))
    }

    /// The sd, if [`Self::resolve`] has nothing to do for a finite reading but to fill it in.
    pub fn plain_sd(&self) -> Option<f64> {
        self.sd.as_ref()?.constant(0).filter(|&sd| sd > 0.0 && !self.log_transform)
    }

    /// A raw reading as the filter uses it: transformed, and with its sd filled in.
    /// The error says what is wrong with it, for the caller to say where.
    pub fn resolve(&self, raw: Reading, time: f64, scratch: &mut Vec<f64>) -> Result<Reading, String> {
        let name = &self.name;
        if !raw.value.is_finite() {
            return Err(format!(
                "the reading {} of `{name}` is not finite; leave it blank if it is missing",
                raw.value
            ));
        }
        if self.log_transform && raw.value <= 0.0 {
            return Err(format!(
                "the reading {} of `{name}` has no logarithm; leave it blank, or drop `transform = \"log\"`",
                raw.value
            ));
        }
        let value = if self.log_transform { raw.value.ln() } else { raw.value };
        if self.likelihood.distribution.is_count() {
            self.check_count(&raw)?;
        }
        let distribution = self.likelihood.distribution;
        if distribution.support() == Support::Positive && value <= 0.0 {
            let law = distribution.name();
            return Err(format!(
                "`{name}` is {law}, and {value} is not above 0; correct it, or write a limit as in `<0.5`"
            ));
        }
        if raw.censoring != Censoring::None && (!distribution.has_tails() || self.likelihood.is_exact()) {
            return Err(format!(
                "the readings of `{name}` cannot be censored, as its noise is written; give the value"
            ));
        }
        let sd = match &self.sd {
            None if !self.lacks_sd() && raw.sd.is_nan() => return Ok(Reading { value, ..raw }),
            None if !self.lacks_sd() => {
                return Err(format!(
                    "the model gives the noise of `{name}`, so its readings take no sd; leave it blank"
                ));
            }
            _ if !raw.sd.is_nan() => raw.sd,
            None => {
                return Err(format!(
                    "the reading of `{name}` has no sd; give the channel an `sd`, or the table an `sd` column"
                ));
            }
            Some(sd) => {
                let leaf = |leaf| match leaf {
                    Leaf::Time => time,
                    Leaf::Site(axis) => raw.place().indices(self.grid)[axis],
                    _ => value,
                };
                sd.evaluate(scratch, leaf).next().unwrap_or(f64::NAN)
            }
        };
        if !(sd.is_finite() && sd > 0.0) {
            return Err(format!(
                "the sd of `{name}` is {sd} for the reading {}, and must be above 0; add a floor, as in `max(0.1, …)`",
                raw.value
            ));
        }
        Ok(Reading { value, sd, ..raw })
    }

    fn check_count(&self, reading: &Reading) -> Result<(), String> {
        let name = &self.name;
        let value = reading.value;
        match reading.censoring {
            Censoring::None if value < 0.0 || value.fract() != 0.0 => Err(format!(
                "`{name}` is a count, and {value} is not a whole number from 0 on; correct it, or leave it blank if it is missing"
            )),
            Censoring::Below if value <= 0.0 => Err(format!("`{name}` is a count, so it cannot be below {value}")),
            _ => self.check_trials(reading, self.likelihood.shape.as_ref().and_then(|shape| shape.constant(0))),
        }
    }

    /// Refuses a binomial reading that its trials rule out, where they are known.
    fn check_trials(&self, reading: &Reading, trials: Option<f64>) -> Result<(), String> {
        let least = match reading.censoring {
            Censoring::None => reading.value,
            Censoring::Below => 0.0,
            Censoring::Above => reading.value.floor() + 1.0,
        };
        match trials.filter(|_| self.likelihood.distribution.support() == Support::Successes) {
            Some(trials) if least > trials.round() => Err(format!(
                "`{}` counts at least {least} of {trials} trials; correct the reading or `trials`",
                self.name
            )),
            _ => Ok(()),
        }
    }
}

impl Model {
    /// Refuses a binomial reading that trials which come from the inputs rule out.
    pub fn check_trials<'a>(
        &self,
        readings: impl Fn() -> &'a [Reading],
        time: f64,
        inputs: impl Fn() -> Vec<f64>,
    ) -> Result<(), String> {
        let has_trials = |channel: &Channel| channel.likelihood.distribution.support() == Support::Successes;
        // The subjects' channels are all alike.
        if !self.population.as_ref().map_or(self, |own| &own.common).channels.iter().any(has_trials) {
            return Ok(());
        }
        let is_known = |trials: &&Program| !trials.leaves().any(|l| matches!(l, Leaf::State(_) | Leaf::Parameter(_)));
        let inputs = inputs();
        let mut scratch = Vec::new();
        for reading in readings() {
            let channel = &self.channels[reading.channel as usize];
            let Some(trials) = channel.likelihood.shape.as_ref().filter(|own| has_trials(channel) && is_known(own))
            else {
                continue;
            };
            let leaf = |leaf| match leaf {
                Leaf::Input(input) => inputs[input as usize],
                Leaf::Site(axis) => self.indices(reading.place())[axis],
                _ => time,
            };
            channel.check_trials(reading, trials.evaluate(&mut scratch, leaf).next())?;
        }
        Ok(())
    }
}
