//! A parameter's prior, and the state's given the parameters.

mod family;
mod form;
mod joint;

use std::borrow::Cow;

use super::Problem;
use crate::backend::leaves;
use crate::model::special::{ln_normal_cdf, ln_normal_density, normal_cdf, normal_quantile};
use crate::model::{Scale, Variable};
pub use family::Family;
pub use form::{BadKey, Conditional, Domain, Form, Key};
pub use joint::{JointPrior, LEAST_SHARE, Rejection};

/// A normal's probability below −1, 0 and 1 sds.
const CENTRAL: [f64; 3] = [0.1587, 0.5, 0.8413];

/// A normal this many times as wide as its bounds is flat between them, to a part in 10⁷.
const FLAT: f64 = 1e3;

/// A prior cut at its bounds, which are infinite where there are none. All of it is on the sampled scale.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ParameterPrior {
    pub mean: f64,
    /// Far wider than the bounds for a uniform prior: [`Self::spread`] is the size of a typical miss.
    pub sd: f64,
    pub min: f64,
    pub max: f64,
    /// The sd of its random walk per square root of time.
    pub drift: f64,
    pub scale: Scale,
    /// Its family unless that is normal, and the log of the mass that the bounds leave of it. `mean` and `sd` are
    /// then its median and half of its central 68%.
    pub family: Option<(Family, f64)>,
}

impl ParameterPrior {
    pub fn normal(mean: f64, sd: f64) -> Self {
        Self { mean, sd, min: f64::NEG_INFINITY, max: f64::INFINITY, drift: 0.0, scale: Scale::Linear, family: None }
    }

    /// That of a field's cell, which is cut at the field's bounds.
    pub fn of_cell(field: &Variable, mean: f64, sd: f64) -> Self {
        Self { min: field.min, max: field.max, ..Self::normal(mean, sd) }
    }

    pub fn uniform(min: f64, max: f64) -> Self {
        Self { min, max, ..Self::normal(min.midpoint(max), FLAT * (max - min)) }
    }

    /// With a family's `mean` and `sd` filled in.
    pub fn centred(self) -> Self {
        let Some((family, _)) = self.family else { return self };
        let [low, mean, high] = CENTRAL.map(|share| family.quantile(share, [self.min, self.max], self.scale));
        Self { mean, sd: ((high - low) / 2.0).max(f64::MIN_POSITIVE), ..self }
    }

    pub fn is_uniform(&self) -> bool {
        self.max > self.min && self.sd >= FLAT * (self.max - self.min)
    }

    /// `sd`, or a uniform prior's true one.
    pub fn spread(&self) -> f64 {
        if self.is_uniform() { (self.max - self.min) / 12_f64.sqrt() } else { self.sd }
    }

    /// A sampled value as the user knows it.
    pub fn natural(&self, x: f64) -> f64 {
        self.scale.natural(x)
    }

    /// The value at the quantile at which a standard normal is `z`. Correlated cells are cut this way.
    pub fn at_score(&self, z: f64) -> f64 {
        let low = (self.min - self.mean) / self.sd;
        let high = (self.max - self.mean) / self.sd;
        // Mirrored into the lower tail, where Φ keeps its digits.
        let (sign, low, high) = if low > -high { (-1.0, -high, -low) } else { (1.0, low, high) };
        let below = normal_cdf(low);
        let within = normal_cdf(high) - below;
        let cut = if within == 1.0 { z } else { sign * normal_quantile(below + within * normal_cdf(sign * z)) };
        Some(self.mean + self.sd * cut).filter(|x| x.is_finite()).unwrap_or(self.mean).clamp(self.min, self.max)
    }

    /// Of a sampled value, constants included. A prior that is one point has 0 there.
    pub fn log_density(&self, x: f64) -> f64 {
        if self.sd == 0.0 || self.min == self.max {
            return if x == self.mean.clamp(self.min, self.max) { 0.0 } else { f64::NEG_INFINITY };
        }
        if !(self.min..=self.max).contains(&x) {
            return f64::NEG_INFINITY;
        }
        if let Some((family, ln_mass)) = self.family {
            return family.log_density(x, self.scale) - ln_mass;
        }
        let standard = |x: f64| (x - self.mean) / self.sd;
        // Mirrored into the lower tail, where Φ keeps its digits.
        let low = standard(self.min).min(-standard(self.max));
        let high = standard(self.max).min(-standard(self.min));
        let ln_mass = ln_normal_cdf(high) + (-(ln_normal_cdf(low) - ln_normal_cdf(high)).exp_m1()).ln();
        ln_normal_density(standard(x)) - self.sd.ln() - ln_mass
    }
}

impl Problem {
    /// Equally weighted draws from the parameters' joint prior.
    pub fn prior_draws(&self, count: usize, rng: &mut impl rand::Rng) -> super::Particles {
        self.joint.draw(&self.parameters, count, rng)
    }

    /// The mean and the sd of each row at the start, under these sampled parameters and the inputs `given` first.
    pub fn start_given(&self, parameters: &[f64], given: &[f64]) -> (Cow<'_, [f64]>, Cow<'_, [f64]>) {
        let Some(jump) = self.model.timetable.start else { return (Cow::from(&self.mean), Cow::from(&self.sd)) };
        let model = &*self.share.cut(&self.model);
        let time = self.axis.origin();
        let inputs = model.inputs_at(time, given);
        // The jump is affine in each value, so two points give its shift and its factor.
        let [mean, raised] = [0.0, 1.0].map(|sds: f64| {
            let state = |row: usize| self.mean[row] + sds * self.sd[row];
            let leaves = |site| leaves(model, (site, time), &inputs, state, |p| parameters[p]);
            model.at_rows(&model.jumps[jump as usize], leaves)
        });
        let sd = raised.iter().zip(&mean).map(|(raised, mean)| (raised - mean).abs()).collect();
        (mean.into(), Cow::Owned(sd))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_score_is_taken_to_the_cut_normals_quantile() {
        let cut = |min, max| ParameterPrior { min, max, ..ParameterPrior::normal(1.0, 2.0) };
        assert_eq!(cut(f64::NEG_INFINITY, f64::INFINITY).at_score(-7.0), -13.0);
        // The median of a half normal.
        assert!((cut(1.0, f64::INFINITY).at_score(0.0) - (1.0 + 2.0 * 0.674_489_75)).abs() < 1e-6);
        for prior in [cut(0.0, 9.0), cut(-3.0, 0.0), cut(25.0, 40.0)] {
            let end = prior.at_score(1.0);
            let width = (end - prior.min) / 1e4;
            let below: f64 =
                (0..10_000).map(|n| prior.log_density(end - (f64::from(n) + 0.5) * width).exp() * width).sum();
            assert!((below - normal_cdf(1.0)).abs() < 1e-5, "{prior:?}: {below}");
        }
    }

    #[test]
    fn each_family_is_drawn_as_its_density_says_however_it_is_cut() {
        let far = f64::INFINITY;
        let cases: [(&str, &[f64]); 9] = [
            ("exponential", &[3.0, -far, far]),
            ("gamma", &[0.01, 0.01, -far, far]),
            ("gamma", &[4.0, 2.0, 30.0, far]),
            ("beta", &[0.1, 0.3, -far, far]),
            ("beta", &[20.0, 3.0, 0.1, 0.3]),
            ("cauchy", &[0.0, 2.5, 0.0, far]),
            ("cauchy", &[1.0, 2.5, -far, 3.0]),
            ("student", &[2.0, 0.5, 3.0, -far, far]),
            ("student", &[-9.0, 0.5, 7.0, 0.0, far]),
        ];
        let mut rng = crate::backend::random::Key::new(1, crate::backend::random::Purpose::Parameters, 0).rng();
        for (name, keys) in cases {
            let form = *Form::ALL.iter().find(|form| form.name == name).unwrap();
            let scale = form.scale(keys[keys.len() - 2]);
            let conditional =
                Conditional { form, scale, drift: 0.0, keys: keys.iter().map(|&x| Key::Number(x)).collect() };
            let prior = conditional.given(&[]).ok().unwrap();
            let mut draws: Vec<f64> = (0..4000).map(|_| prior.draw(&mut rng)).collect();
            draws.sort_by(f64::total_cmp);
            for [low, high] in [[200, 1000], [1000, 3000], [3000, 3800]] {
                let width = (draws[high] - draws[low]) / 2000.0;
                let point = |n: i32| draws[low] + (f64::from(n) + 0.5) * width;
                let mass: f64 = (0..2000).map(|n| prior.log_density(point(n)).exp() * width).sum();
                assert!((mass - (high - low) as f64 / 4000.0).abs() < 0.025, "{name} {keys:?}: {mass} from {low}");
            }
        }
    }

    #[test]
    fn densities_integrate_to_one() {
        let cut = |min, max| ParameterPrior { min, max, ..ParameterPrior::normal(1.0, 2.0) };
        for prior in
            [cut(-20.0, f64::INFINITY), cut(25.0, f64::INFINITY), cut(-3.0, 0.0), ParameterPrior::uniform(2.0, 6.0)]
        {
            let total: f64 =
                (0..60_000).map(|n| prior.log_density(-20.0 + (f64::from(n) + 0.5) / 1e3).exp() / 1e3).sum();
            assert!((total - 1.0).abs() < 1e-5, "{prior:?}: {total}");
        }
        assert!((ParameterPrior::uniform(2.0, 6.0).log_density(2.0) + 4_f64.ln()).abs() < 1e-6);
    }
}
