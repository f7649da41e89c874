//! Inflation that learns from the innovations, one number t for each variable.
//!
//! At t = 0 the spread is the error on a member that is left out, which is right when the truth is drawn as the
//! members are. Above 0 the prior's variance is multiplied by eᵗ, for a model's own error. Below 0 the spread goes
//! back towards the Kalman filter's: in a cycle the members are not independent draws, and leaving one out overstates
//! the error.
//!
//! The constants are fitted, on Lorenz-96 with 20 members and a right or a wrong forcing, and checked on a
//! quasi-geostrophic ocean.

use std::collections::BTreeMap;

use super::Analysis;
use super::learned::Learned;
use super::readings::{Fate, Readings};

/// The share of a Fisher scoring step that one analysis takes.
const RATE: f64 = 0.02;
/// Added to the information, so that a few readings make a short step.
const CAUTION: f64 = 2.0;
/// The bounds of a step. A variance can be too small by any factor, but too large only by all of it.
const STEPS: [f64; 2] = [-1.0, 3.0];
/// The bounds of t: a quarter of the widening, and three times the sd.
const RANGE: [f64; 2] = [-0.075, 2.2];
/// The widening that goes with a unit of t below 0.
const NARROWING: f64 = 10.0;
/// The share of the widening that a pass of an iterative smoother takes, since those of all its passes add up. It is
/// fitted, on two aquifers.
const IN_PASSES: f64 = 0.4;

pub struct Inflation {
    logs: Vec<f64>,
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
        let log = |name: &String| previous.inflation.get(name).map_or(0.0, |t| t.clamp(RANGE[0], RANGE[1]));
        let logs: Vec<f64> = analysis.variables.iter().map(|variable| log(&variable.name)).collect();
        let set = analysis.settings.inflation;
        // The passes after the first have no new forecast to inflate.
        let factor = |t: &f64| if analysis.settings.pass.0 > 1 { 1.0 } else { set.unwrap_or((t.max(0.0) / 2.0).exp()) };
        let factors = logs.iter().map(factor).collect();
        // All the variables of a column share one transform, so the widening is pooled over those that are read.
        let read = |variable: &usize| readings.quantities.iter().any(|quantity| quantity.variables.contains(variable));
        let below: Vec<f64> = (0..logs.len()).filter(read).map(|variable| logs[variable].min(0.0)).collect();
        let pooled = below.iter().sum::<f64>() / below.len().max(1) as f64;
        let fitted_widening = 1.0 + NARROWING * pooled / 2.0;
        let share = if analysis.settings.pass.1 > 1 { IN_PASSES } else { 1.0 };
        let widening = if set.is_some() { 0.0 } else { share * (1.0 + NARROWING * pooled) };
        Self { logs, factors, widening, fitted_widening, is_set: set.is_some() }
    }

    /// Each variable's t for the next analysis.
    ///
    /// With gain g and miss z, a reading's log likelihood has the slope g(z² − 1)/2 in t, and the information g²/2.
    /// A field that is not read follows all the readings. A parameter that is not read is never inflated.
    pub fn learn(&self, analysis: &Analysis, readings: &Readings, order: &[usize]) -> BTreeMap<String, f64> {
        let mut by_quantity = vec![[0.0; 2]; readings.quantities.len()];
        for &n in order.iter().filter(|&&n| readings.fate[n] == Fate::Used) {
            let gain = readings.gain(n);
            let [slope, information] = &mut by_quantity[readings.quantity[n]];
            *slope += gain * (readings.miss(n).powi(2) - 1.0) / 2.0;
            *information += gain * gain / 2.0;
        }
        let step = |counts: &dyn Fn(&[usize]) -> bool| {
            let own = || readings.quantities.iter().zip(&by_quantity).filter(|pair| counts(&pair.0.variables));
            let [slope, information] = [0, 1].map(|n| crate::ranks::ExactSum::of(own().map(|pair| pair.1[n])).value());
            (information > 0.0).then(|| (slope / (information + CAUTION)).clamp(STEPS[0], STEPS[1]))
        };
        let mut learned = BTreeMap::new();
        for (n, (variable, t)) in analysis.variables.iter().zip(&self.logs).enumerate() {
            let step = step(&|read| read.contains(&n)).or_else(|| step(&|_| !variable.is_parameter()));
            let step =
                step.filter(|step| step.is_finite() && !self.is_set && analysis.settings.pass.0 == 1).unwrap_or(0.0);
            learned.insert(variable.name.clone(), (t + RATE * step).clamp(RANGE[0], RANGE[1]));
        }
        learned
    }
}
