//! Whether the readings fit their forecasts.

use std::ops::Add;

use serde::{Deserialize, Serialize};

use super::listed;
use crate::filter::estimate::Estimate;
use crate::filter::problem::Problem;

/// The residuals' root mean square from which intervals are too narrow to use.
const MOST_MISFIT: f64 = 1.5;

/// An honest filter's residuals reach a size that is called a misfit with a chance under exp(−this).
const BEYOND_CHANCE: f64 = 7.0;

/// Losses of the truth count as a habit from this many, and from this share of the cycles.
const HABIT: (u64, f64) = (3, 0.1);

/// The number of some residuals, and the sum of their squares.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Squares(f64, f64);

impl Add for Squares {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0, self.1 + other.1)
    }
}

impl Squares {
    fn of(count: usize, size: f64) -> Self {
        Self(count as f64, count as f64 * size.abs().min(1e100).powi(2))
    }

    /// Their root mean square, if it is too large, and beyond chance for the worst of so many `tests`.
    fn misfit(self, tests: usize) -> Option<f64> {
        let square = self.1 / self.0;
        // Chernoff's bound on the tail of a chi-squared.
        let surprise = self.0 * (square - 1.0 - square.ln()) / 2.0;
        (square.sqrt() > MOST_MISFIT && surprise > BEYOND_CHANCE + (tests as f64).ln()).then(|| square.sqrt())
    }
}

/// Sums over some cycles.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Stretch {
    cycles: u64,
    /// The cycles in which the truth was lost.
    losses: u64,
    all: Squares,
    /// Each channel's, of the residuals that came to the host.
    channels: Vec<Squares>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Fit {
    /// The cycles up to the last power of two from the one before it, and those since.
    /// Together they are the later half of the run, or up to three quarters.
    later: [Stretch; 2],
    whole: Squares,
}

impl Fit {
    pub fn record(&mut self, problem: &Problem, estimate: &Estimate, lost: bool) {
        let [before, latest] = &mut self.later;
        if (estimate.cycle - 1).is_power_of_two() {
            *before = std::mem::take(latest);
        }
        let own = estimate.health.innovation.map(|size| Squares::of(estimate.readings, size)).unwrap_or_default();
        self.whole = self.whole + own;
        latest.cycles += 1;
        latest.losses += u64::from(lost);
        latest.all = latest.all + own;
        latest.channels.resize(problem.model.channels.len(), Squares::default());
        for (&channel, &residual) in estimate.residual_channels.iter().zip(&estimate.residuals) {
            let sum = &mut latest.channels[channel as usize];
            *sum = *sum + Squares::of(1, residual.into());
        }
    }

    pub fn misfit(&self, problem: &Problem) -> Option<String> {
        let channels = &problem.model.channels;
        let later = |n: usize| {
            self.later.iter().filter_map(|part| part.channels.get(n)).fold(Squares::default(), |a, &b| a + b)
        };
        let astray: Vec<usize> = (0..channels.len()).filter(|&n| later(n).misfit(channels.len()).is_some()).collect();
        let names: Vec<String> = astray.iter().map(|&n| channels[n].name.clone()).collect();
        let named = astray.iter().map(|&n| later(n)).reduce(Add::add).and_then(|sum| sum.misfit(1));
        // A state forgets a wild reading, and a static parameter does not. A field may take cycles to find.
        let remembers = !problem.model.has_fields() && problem.parameters.iter().any(|prior| prior.drift == 0.0);
        let (which, size) = named
            .map(|size| (format!("The later readings of {}", listed(&names)), size))
            .or_else(|| Some(("The later readings".into(), (self.later[0].all + self.later[1].all).misfit(1)?)))
            .or_else(|| Some(("The readings".into(), self.whole.misfit(1).filter(|_| remembers)?)))?;

        let size = if size < 1e4 { format!("{size:.1}") } else { format!("{size:.0e}") };
        let distribution = channels[astray.first().copied().unwrap_or(0)].likelihood.distribution;
        let remedy = distribution.description().remedy;
        Some(format!(
            "{which} miss their forecasts by {size} times what the filter expects, so its intervals are too narrow. \
             Check the model, the priors and the readings; then raise a variable's `noise`{remedy}."
        ))
    }

    pub fn habit_of_losses(&self) -> Option<String> {
        let [a, b] = &self.later;
        let losses = a.losses + b.losses;
        let cycles = a.cycles + b.cycles;
        (losses >= HABIT.0 && losses as f64 >= HABIT.1 * cycles as f64).then(|| {
            format!(
                "The filter lost the truth in {losses} of its last {cycles} cycles, so the model does not explain the \
                 readings. Check the equations, raise a variable's `noise`, or give a parameter some `drift`."
            )
        })
    }
}
