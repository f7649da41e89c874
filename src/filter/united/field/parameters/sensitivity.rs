//! How far apart the probes stand, and how far they are believed.
//!
//! In a chaotic model, two runs part whatever their parameters, until they differ as two members
//! do. Narrow probes would take that for a huge sensitivity. So there the probes stand wide enough
//! for the parameter's effect to exceed the members' spread. What chaos still adds shows as a bend
//! in their parabola, and the slope is discounted by it.

use std::sync::Arc;

use super::probes::Probes;
use super::space::Space;
use crate::analysis::RECENT;
use crate::error::Result;
use crate::filter::archive::Archive;
use crate::filter::united::gaussian::{Gaussian, deviations};

/// The least step, as a share of the parameter, that f32 arithmetic resolves well.
const FINEST_STEP: f64 = 1e-4;

/// Fitted on the built-in examples. Halving or doubling one changes only runs whose readings are far apart for their
/// chaos, and those by as much as another seed does.
struct Constants {
    /// How far a wide probe shifts the predicted readings, in sds of the members.
    wide_shift: f64,
    /// The squared slope that chaos adds, over the squared bend that it adds. It is 1/3 if the three
    /// probes stray independently, and more if they part along one direction.
    false_slope: f64,
    /// The share that is too small to judge by: of a bend in the shift, of a shift in the members' sd, and of a step in
    /// the prior's width.
    slight: f64,
    /// A replica's step is this many sds at least. Its square is at least the second times the sd and
    /// the parameter's size, which keeps the quadratic's error to a small share of the sd.
    replica_sds: f64,
    replica_square: f64,
}

const STEPS: Constants =
    Constants { wide_shift: 1.5, false_slope: 0.75, slight: 0.125, replica_sds: 1.5, replica_square: 0.16 };

/// Sums over recent readings, in units of their predicted variance.
#[derive(Clone)]
pub struct Sensitivity {
    pub may_be_chaotic: bool,
    /// The members' variance.
    spread: f64,
    /// For each parameter, the squared shift and bend at its probes, over their squared step.
    shifts: Vec<f64>,
    bends: Vec<f64>,
    /// For each parameter, 1 if its probes stand wide, and else 0.
    wide: Vec<f64>,
    /// Whether each parameter's probes were straight in the latest pass. It is not carried between cycles.
    straight: Vec<bool>,
}

/// What decides the steps of a pass, beside the belief.
#[derive(Clone, Copy)]
pub struct Spacing {
    pub readings: usize,
    /// From 1, halved by each overflow.
    pub scale: f64,
}

impl Spacing {
    pub fn new(readings: usize) -> Self {
        Self { readings, scale: 1.0 }
    }

    /// The probes' least steps in sds. Many readings pin the parameters more finely than one state
    /// value can show in f32.
    fn widening(self) -> f64 {
        (self.readings as f64 / 100.0).sqrt().max(1.0)
    }
}

impl Sensitivity {
    /// A parameter that the equations are not linear in stands wide only once chaos has shown itself.
    pub fn new(space: &Space, may_be_chaotic: bool) -> Self {
        let p = space.priors.len();
        let wide = space.coefficients.linear.iter().map(|&linear| f64::from(linear && may_be_chaotic)).collect();
        Self { may_be_chaotic, spread: 0.0, shifts: vec![0.0; p], bends: vec![0.0; p], wide, straight: vec![false; p] }
    }

    /// With one more sweep, from its Gram matrix and its sum of gains.
    pub fn after(&self, probes: &Probes, gram: &[f64], gain: f64) -> Self {
        let mut next = Self { spread: (1.0 - RECENT) * self.spread + gain, ..self.clone() };
        let size = gram.len().isqrt();
        for (i, step) in probes.steps().into_iter().enumerate() {
            let product = |a: usize, b: usize| gram[(1 + 2 * i + a) * size + 1 + 2 * i + b];
            let square = |[a, b]: [f64; 2]| a * a * product(0, 0) + 2.0 * a * b * product(0, 1) + b * b * product(1, 1);
            let [shift, curvature] = probes.parabola(i).map(square);
            let bend = curvature * step * step;
            next.shifts[i] = (1.0 - RECENT) * self.shifts[i] + shift;
            next.bends[i] = (1.0 - RECENT) * self.bends[i] + bend;
            next.straight[i] = bend <= STEPS.slight.powi(2) * shift;
            let is_narrow = step < STEPS.slight * probes.space.priors[i].spread();
            if self.may_be_chaotic && is_narrow && bend > STEPS.slight.powi(2) * shift {
                next.wide[i] = 1.0;
            }
        }
        next
    }

    /// For each parameter, the share of its probes' slope that is its own effect.
    pub fn trust(&self, probes: &Probes) -> Vec<f64> {
        let trust = |(i, step): (usize, f64)| {
            let false_share =
                STEPS.false_slope * self.bends[i] / (self.shifts[i] + self.spread * (STEPS.slight / step).powi(2));
            if self.wide[i] > 0.0 && false_share > 0.0 { (1.0 - false_share).max(0.0) } else { 1.0 }
        };
        probes.steps().into_iter().enumerate().map(trust).collect()
    }

    /// The steps that the belief alone calls for, within the first prior's width.
    fn least_steps(space: &Space, belief: &Gaussian, spacing: Spacing) -> Vec<f64> {
        let step = |(i, sd): (usize, f64)| {
            let wanted = match space.spreading.contains(&i) {
                true => (STEPS.replica_sds * sd).max((STEPS.replica_square * sd * space.size(&belief.mean, i)).sqrt()),
                false => spacing.widening() * sd,
            };
            wanted.min(space.priors[i].spread().max(sd)).max(FINEST_STEP * belief.mean[i].abs())
        };
        deviations(&belief.covariance).into_iter().enumerate().map(step).collect()
    }

    /// The probes about a belief, as [`Space::summarise`] gives it.
    pub fn probes(&self, space: &Arc<Space>, belief: &Gaussian, spacing: Spacing) -> Probes {
        Probes::around(space, &belief.mean, &self.steps(space, belief, spacing))
    }

    fn steps(&self, space: &Space, belief: &Gaussian, spacing: Spacing) -> Vec<f64> {
        let mut steps = Self::least_steps(space, belief, spacing);
        for (i, (prior, centre)) in space.priors.iter().zip(&belief.mean).enumerate() {
            if self.wide[i] > 0.0 && self.shifts[i] > 0.0 && !space.spreading.contains(&i) {
                let room = prior.spread().min((centre - prior.min) / 2.0).min((prior.max - centre) / 2.0);
                let wide = (STEPS.wide_shift * (self.spread / self.shifts[i]).sqrt()).min(room);
                steps[i] = steps[i].max(spacing.scale * wide);
            }
        }
        steps
    }

    /// Whether the probes were near enough, in place and width, to those that the `posterior` calls for.
    pub fn covers(&self, probes: &Probes, posterior: &Gaussian, spacing: Spacing) -> bool {
        let space = &probes.space;
        let shifts = probes.locate(&posterior.mean, 1);
        let least = Self::least_steps(space, posterior, spacing);
        let wanted = self.steps(space, posterior, spacing);
        probes.offsets.iter().enumerate().all(|(i, [a, b])| {
            let step = a.abs().max(b.abs());
            match space.spreading.contains(&i) {
                true => shifts[i].abs() <= 1.5 * least[i] && step <= 2.5 * wanted[i],
                false => shifts[i].abs() <= 3.0 * least[i] && (step <= 4.0 * wanted[i] || self.straight[i]),
            }
        })
    }

    pub fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        archive.number("probe_spread", &mut self.spread)?;
        archive.fixed("probe_shifts", &mut self.shifts)?;
        archive.fixed("probe_bends", &mut self.bends)?;
        archive.fixed("probe_wide", &mut self.wide)
    }
}
