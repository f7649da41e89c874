//! The state at past cycles, given the readings that came after them too.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use super::engine::{Marginals, overflow};
use super::{Filter, ParameterEstimate, memory};
use crate::error::{Error, Result};
use crate::model::special::Z90;

/// How many later readings each cycle's smoothed state uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Smoothing {
    /// Every reading, for every time. The memory grows with the cycles.
    All,
    /// Those of so many cycles after each.
    Lag(u64),
}

impl Smoothing {
    /// The most past cycles that a filter holds.
    pub(crate) fn lag(self) -> u64 {
        match self {
            Self::All => u64::MAX,
            Self::Lag(cycles) => cycles,
        }
    }
}

impl FromStr for Smoothing {
    type Err = Error;

    /// Reads `all`, or a number of cycles.
    fn from_str(text: &str) -> Result<Self> {
        let refuse = |_| Error::Input(format!("cannot smooth over `{text}`: give `all`, or a whole number of cycles"));
        if text.eq_ignore_ascii_case("all") { Ok(Self::All) } else { text.parse().map(Self::Lag).map_err(refuse) }
    }
}

impl fmt::Display for Smoothing {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::All => f.write_str("all"),
            Self::Lag(cycles) => cycles.fmt(f),
        }
    }
}

/// The state at one cycle, given later readings too. Every number in it is finite.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Smoothed {
    /// The cycle, counted from 1.
    pub cycle: u64,
    /// Its time.
    pub time: f64,
    /// The state's mean, ordered as in [`Estimate::mean`](super::Estimate::mean).
    pub mean: Vec<f64>,
    /// Its standard deviation, with what the parameters' uncertainty adds.
    pub sd: Vec<f64>,
    /// The quantities of `[derived]` that read the state, an input or the time, with the interval that a normal would
    /// have. Only the nested form has them for past cycles.
    pub derived: Vec<ParameterEstimate>,
}

impl Filter {
    /// The smoothed state of the cycles that the filter still holds, from the oldest to the last
    /// batch's: every cycle under [`Smoothing::All`], and at least the last N + 1 under a lag of N.
    /// The filter itself stays where it is.
    pub fn smoothed(&mut self) -> Result<Vec<Smoothed>> {
        if self.problem().settings.smoothing.is_none() {
            return Err(Error::Input("this filter keeps no past cycles; make one with the option `smooth`".into()));
        }
        self.smooth(self.oldest_held()..=self.cycle)
    }

    /// The cycle whose lag the last batch has completed.
    pub(crate) fn newly_smoothed(&mut self) -> Result<Vec<Smoothed>> {
        let settled = self.settled_cycles();
        self.smooth(settled.max(1)..=settled)
    }

    /// The cycles that [`newly_smoothed`](Self::newly_smoothed) has not given yet.
    pub(crate) fn smoothed_rest(&mut self) -> Result<Vec<Smoothed>> {
        self.smooth(self.oldest_held().max(self.settled_cycles() + 1)..=self.cycle)
    }

    /// How many cycles the filter holds, the last included.
    pub(crate) fn held_cycles(&self) -> usize {
        self.held_times.len()
    }

    /// Refuses one more cycle if the past ones would then not fit in memory.
    pub(super) fn check_room_to_smooth(&self) -> Result<()> {
        let held = self.problem().settings.smoothing.map_or(0, |smoothing| smoothing.lag().min(self.cycle));
        if held > self.longest_lag {
            Err(memory::too_long_a_lag(self.problem(), held, self.longest_lag))
        } else {
            Ok(())
        }
    }

    /// Notes the time of the cycle just done, and forgets that of a cycle which is no longer held.
    pub(super) fn hold_time(&mut self) {
        if self.problem().settings.smoothing.is_some() {
            self.held_times.push_back(self.time);
        }
        if self.settled_cycles() > 1 {
            self.held_times.pop_front();
        }
    }

    /// How many cycles' smoothed states no later reading will change.
    fn settled_cycles(&self) -> u64 {
        let lag = self.problem().settings.smoothing.map(Smoothing::lag);
        lag.map_or(0, |lag| self.cycle.saturating_sub(lag))
    }

    fn oldest_held(&self) -> u64 {
        self.cycle + 1 - self.held_times.len() as u64
    }

    fn smooth(&mut self, cycles: RangeInclusive<u64>) -> Result<Vec<Smoothed>> {
        let past = *cycles.start()..=self.cycle.saturating_sub(1).min(*cycles.end());
        let mut states = Vec::new();
        if !past.is_empty() {
            states = self.method.smoothed(&mut self.engine, &self.belief, past)?;
        }
        if cycles.contains(&self.cycle) {
            let (mut mean, mut sd) = self.state()?;
            let derived = self.derived()?.of_state;
            for (rows, statistic) in [(&mut mean, 0), (&mut sd, 1)] {
                rows.resize(self.problem().rows(), 0.0);
                rows.extend(derived.iter().map(|belief| [belief.mean, belief.sd][statistic]));
            }
            states.push(Marginals { mean, sd });
        }
        let describe = |(cycle, Marginals { mean, sd }): (u64, Marginals)| {
            let names = &self.problem().model.reported.of_state.names;
            let moments = mean.iter().zip(&sd).skip(self.problem().rows());
            let belief = |(name, (&mean, &sd)): (&String, (&f64, &f64))| ParameterEstimate {
                name: name.clone(),
                mean,
                sd,
                q05: mean - Z90 * sd,
                q95: mean + Z90 * sd,
            };
            let derived = names.iter().zip(moments).map(belief).collect();
            let [mean, sd] = self.declared([mean, sd]);
            let time = self.held_times[(cycle - self.oldest_held()) as usize];
            if !mean.iter().chain(&sd).all(|x| x.is_finite()) {
                return Err(Error::Diverged { cycle, time: self.format_time(time), cause: overflow("the smoother") });
            }
            Ok(Smoothed { cycle, time, mean, sd, derived })
        };
        cycles.zip(states).map(describe).collect()
    }
}
