//! Inflation that learns from the innovations. Every analysis of a field has one number for it, the [`Level`] t.
//!
//! At t = 0 the spread is the Kalman filter's, widened by all that the members' chance correlations take from it. That
//! is right when the truth is drawn as the members are. Above 0 the variance is multiplied by eᵗ too, for a model's own
//! error. Below 0 the widening fades: in a cycle the members are not independent draws, and it overstates the error.
//!
//! The constants are fitted, on Lorenz-96 with 20 members and a right or a wrong forcing. They are checked on a
//! quasi-geostrophic ocean, and on the study of `docs/accuracy.md`.

use std::collections::BTreeMap;
use std::ops::{Add, Div};

use super::Analysis;
use super::learned::Learned;
use super::readings::{Fate, Readings};
use crate::backend::evidence::Sums;
use crate::ranks::ExactSum;

/// The share of a Fisher scoring step that one analysis takes.
const RATE: f64 = 0.02;
/// Of one analysis's shortfall. It makes a few readings take a short step.
const PRIOR_VARIANCE: f64 = 0.5;
/// The bounds of a step. A variance can be too small by any factor, but too large only by all of it.
const STEPS: [f64; 2] = [-1.0, 3.0];
/// The bounds of t: a quarter of the widening, and three times the sd.
const RANGE: [f64; 2] = [-0.075, 2.2];
/// The widening that goes with a unit of t below 0.
const NARROWING: f64 = 10.0;
/// The factor eᵗ holds in full in a cell once the readings remove this share of its variance. Where they remove none,
/// none of it does, or it would grow from cycle to cycle unchecked. It is a choice: 0.5 costs a wrong model 4%.
pub const WELL_READ: f64 = 0.2;
/// The share of the widening that a pass of an iterative smoother takes, since those of all its passes add up. It is
/// fitted, on two aquifers.
const IN_PASSES: f64 = 0.4;

/// The share λ by which the members' variance is short, from the `score` Σ g(z² − 1) and the `information` Σ g².
///
/// A reading with the gain g and the miss z has E z² = 1 + gλ. The log likelihood of λ then has the slope
/// Σ g(z² − 1)/2 and the information Σ g²/2 (Anderson 2009). This is one step of Fisher scoring under a normal prior.
pub fn shortfall<T: Add<f64, Output = T> + Div<Output = T>>(score: T, information: T, prior_variance: f64) -> T {
    score / (information + 2.0 / prior_variance)
}

/// t.
#[derive(Clone, Copy, Default)]
pub struct Level(pub f64);

impl Level {
    /// After some more readings, with these sums of [`shortfall`].
    pub fn after(self, score: f64, information: f64) -> Self {
        let step = Some(shortfall(score, information, PRIOR_VARIANCE).clamp(STEPS[0], STEPS[1]));
        Self((self.0 + RATE * step.filter(|step| step.is_finite()).unwrap_or(0.0)).clamp(RANGE[0], RANGE[1]))
    }

    /// On the anomalies of a cell that is [well read](WELL_READ).
    pub fn factor(self) -> f64 {
        (self.0.max(0.0) / 2.0).exp()
    }

    /// The share of the widening for chance correlations that is applied.
    fn widening(self) -> f64 {
        1.0 + NARROWING * self.0.min(0.0)
    }
}

/// The most noise that is added, as a multiple of the ensemble's variance.
pub const MOST_MISSING: f64 = 100.0;

/// The multiple of the ensemble's variance that, if added, would explain the misses.
pub fn missing_variance(sums: &Sums) -> f64 {
    (sums.whole_excess / sums.gain.max(1e-9)).clamp(0.0, MOST_MISSING)
}

/// That of [`Analysis::run`], where each variable has a level.
pub struct Inflation {
    levels: Vec<Level>,
    /// On each variable's prior anomalies.
    pub factors: Vec<f64>,
    /// How far the spread goes from the Kalman filter's to the left-out error.
    pub widening: f64,
    /// The same for the variance to which the half-widths are fitted. It falls half as far, since the Kalman filter's
    /// own variance always favours a wider taper.
    pub fitted_widening: f64,
    /// Whether the user set it.
    pub is_set: bool,
}

impl Inflation {
    pub fn new(analysis: &Analysis, readings: &Readings, previous: &Learned) -> Self {
        let level = |name: &String| Level(previous.inflation.get(name).map_or(0.0, |t| t.clamp(RANGE[0], RANGE[1])));
        let levels: Vec<Level> = analysis.variables.iter().map(|variable| level(&variable.name)).collect();
        let set = analysis.settings.inflation;
        // The passes after the first have no new forecast to inflate.
        let factor = |level: &Level| if analysis.settings.pass.0 > 1 { 1.0 } else { set.unwrap_or(level.factor()) };
        let factors = levels.iter().map(factor).collect();
        // All the variables of a column share one transform, so the widening is pooled over those that are read.
        let read = |variable: &usize| readings.quantities.iter().any(|quantity| quantity.variables.contains(variable));
        let below: Vec<f64> = (0..levels.len()).filter(read).map(|variable| levels[variable].0.min(0.0)).collect();
        let pooled = below.iter().sum::<f64>() / below.len().max(1) as f64;
        let fitted_widening = Level(pooled / 2.0).widening();
        let share = if analysis.settings.pass.1 > 1 { IN_PASSES } else { 1.0 };
        let widening = if set.is_some() { 0.0 } else { share * Level(pooled).widening() };
        Self { levels, factors, widening, fitted_widening, is_set: set.is_some() }
    }

    /// Each variable's t for the next analysis.
    ///
    /// A field that is not read follows all the readings. A parameter that is not read is never inflated.
    pub fn learn(&self, analysis: &Analysis, readings: &Readings, order: &[usize]) -> BTreeMap<String, f64> {
        let mut by_quantity = vec![[0.0; 2]; readings.quantities.len()];
        for &n in order.iter().filter(|&&n| readings.fate[n] == Fate::Used) {
            let gain = readings.gain(n);
            let [score, information] = &mut by_quantity[readings.quantity[n]];
            *score += gain * (readings.miss(n).powi(2) - 1.0);
            *information += gain * gain;
        }
        let sums = |counts: &dyn Fn(&[usize]) -> bool| {
            let own = || readings.quantities.iter().zip(&by_quantity).filter(|pair| counts(&pair.0.variables));
            Some([0, 1].map(|n| ExactSum::of(own().map(|pair| pair.1[n])).value())).filter(|sums| sums[1] > 0.0)
        };
        let learns = !self.is_set && analysis.settings.pass.0 == 1;
        let mut learned = BTreeMap::new();
        for (n, (variable, &level)) in analysis.variables.iter().zip(&self.levels).enumerate() {
            let sums = sums(&|read| read.contains(&n)).or_else(|| sums(&|_| !variable.is_parameter()));
            let next = sums.filter(|_| learns).map_or(level, |[score, information]| level.after(score, information));
            learned.insert(variable.name.clone(), next.0);
        }
        learned
    }
}
