//! What ties the parameters' priors together: keys that read other parameters, and `model.require`.

use rand::Rng;

use super::{Conditional, ParameterPrior};
use crate::backend::legs::transposed;
use crate::backend::random::{Key, Purpose};
use crate::filter::Particles;
use crate::model::program::{Leaf, Program};

/// The share that a cut leaves is measured on so many kept draws: its log is then within 1/√4000 = 0.016.
const KEPT: usize = 4000;
/// Draws are made by rejection, so a cut must leave this share.
pub const LEAST_SHARE: f64 = 1e-3;
/// A cut that leaves less is found within so many draws.
const PATIENCE: f64 = 2e4;

/// Its methods take each parameter's own prior too, which holds unless there is a conditional one here.
/// By default the parameters are independent.
#[derive(Clone, Debug, Default)]
pub struct JointPrior {
    /// With the parameter of each, after those that it reads.
    conditionals: Vec<(usize, Conditional)>,
    /// One output, above 0 where the parameters are allowed.
    require: Option<Program>,
    /// The log of the share of the draws that are allowed.
    ln_mass: f64,
}

/// Why a draw is not allowed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rejection {
    Required,
    /// This key of this parameter's prior had a number that it cannot take.
    Key(usize, &'static str),
}

impl JointPrior {
    /// Measures what the cut leaves, and puts each conditional prior's marginal moments into `priors`. With it comes
    /// a key that cut some draws, if one did. The error is the last reason, if too few draws are allowed.
    pub fn new(
        conditionals: Vec<(usize, Conditional)>,
        require: Option<Program>,
        priors: &mut [ParameterPrior],
    ) -> Result<(Self, Option<Rejection>), Rejection> {
        let mut joint = Self { conditionals, require, ln_mass: 0.0 };
        if joint.is_independent() {
            return Ok((joint, None));
        }
        let mut rng = Key::new(0, Purpose::Parameters, 0).rng();
        let mut kept = Vec::new();
        let mut bad_key = None;
        let mut tries = 0.0;
        while kept.len() < KEPT {
            tries += 1.0;
            match joint.try_draw(priors, &mut rng) {
                Ok(x) => kept.push(x),
                Err(why) if tries > PATIENCE && (kept.len() as f64) < LEAST_SHARE * tries => return Err(why),
                Err(why) => bad_key = bad_key.or((why != Rejection::Required).then_some(why)),
            }
        }
        joint.ln_mass = (KEPT as f64 / tries).ln();
        for &(n, _) in &joint.conditionals {
            let mut values: Vec<f64> = kept.iter().map(|x| x[n]).collect();
            values.sort_by(f64::total_cmp);
            let [low, median, high] = super::CENTRAL.map(|share| values[(share * KEPT as f64) as usize]);
            (priors[n].mean, priors[n].sd) = (median, ((high - low) / 2.0).max(f64::MIN_POSITIVE));
        }
        Ok((joint, bad_key))
    }

    pub fn is_independent(&self) -> bool {
        self.conditionals.is_empty() && self.require.is_none()
    }

    pub fn conditional(&self, parameter: usize) -> Option<&Conditional> {
        self.conditionals.iter().find(|own| own.0 == parameter).map(|own| &own.1)
    }

    /// The parameters that a key or the requirement reads.
    pub fn parents(&self) -> impl Iterator<Item = usize> {
        let of_keys = self.conditionals.iter().flat_map(|own| own.1.parents());
        of_keys.chain(self.require.iter().flat_map(Program::parameters))
    }

    /// Whether a parameter's marginal prior may differ from its own.
    pub fn touches(&self, parameter: usize) -> bool {
        self.conditional(parameter).is_some() || self.parents().any(|n| n == parameter)
    }

    /// Whether these sampled values meet the requirement.
    fn allows(&self, x: &[f64]) -> bool {
        let leaf = |leaf| if let Leaf::Parameter(n) = leaf { x[n as usize] } else { f64::NAN };
        self.require.as_ref().is_none_or(|require| require.evaluate(&mut Vec::new(), leaf).all(|holds| holds > 0.0))
    }

    /// A parameter's prior given the others, which must have a spread.
    fn given((n, conditional): &(usize, Conditional), x: &[f64]) -> Result<ParameterPrior, Rejection> {
        match conditional.given(x) {
            Ok(prior) if prior.sd > 0.0 && prior.min < prior.max => Ok(prior),
            Ok(_) => Err(Rejection::Key(*n, conditional.form.keys[conditional.form.keys.len() - 1].0)),
            Err(bad) => Err(Rejection::Key(*n, bad.0)),
        }
    }

    fn try_draw(&self, priors: &[ParameterPrior], rng: &mut impl Rng) -> Result<Vec<f64>, Rejection> {
        let mut x: Vec<f64> = priors.iter().map(|prior| prior.draw(rng)).collect();
        for conditional in &self.conditionals {
            x[conditional.0] = Self::given(conditional, &x)?.draw(rng);
        }
        if self.allows(&x) { Ok(x) } else { Err(Rejection::Required) }
    }

    /// `priors` may go on past the model's parameters, with independent ones.
    pub fn draw(&self, priors: &[ParameterPrior], count: usize, rng: &mut impl Rng) -> Particles {
        if self.is_independent() {
            return Particles::from_prior(priors, count, rng);
        }
        let draws = std::iter::repeat_with(|| self.try_draw(priors, rng)).flatten().take(count);
        Particles::even(transposed(&draws.flatten().collect::<Vec<_>>(), priors.len()), count)
    }

    /// Of sampled values, constants included.
    pub fn log_density(&self, priors: &[ParameterPrior], x: &[f64]) -> f64 {
        if !self.allows(x) {
            return f64::NEG_INFINITY;
        }
        let mut terms: Vec<f64> = priors.iter().zip(x).map(|(prior, &x)| prior.log_density(x)).collect();
        for conditional @ &(n, _) in &self.conditionals {
            terms[n] = Self::given(conditional, x).map_or(f64::NEG_INFINITY, |prior| prior.log_density(x[n]));
        }
        terms.iter().sum::<f64>() - self.ln_mass
    }
}
