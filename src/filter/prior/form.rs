//! Priors as they are written: a distribution's name, and keys that may read other parameters.

use super::{Family, ParameterPrior};
use crate::model::Scale;
use crate::model::program::{Leaf, Program};

/// A normal may peak outside its bounds, but not by more sds than this. Next to none of it would be left.
const FURTHEST_PEAK: f64 = 30.0;
/// Of another family, the bounds must leave this much.
const LEAST_MASS: f64 = 1e-200;

/// The numbers that a key takes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Domain {
    /// Those that a parameter on this scale can have.
    Of(Scale),
    /// 0 or more.
    Spread,
}

impl Domain {
    pub fn holds(self, x: f64) -> bool {
        match self {
            Self::Of(scale) => x.is_finite() && scale.sampled(x).is_finite(),
            Self::Spread => x.is_finite() && x >= 0.0,
        }
    }

    pub fn words(self) -> &'static str {
        match self {
            Self::Of(Scale::Linear) => "a finite number",
            Self::Of(Scale::Log) => "a finite number above 0",
            Self::Of(Scale::Logit) => "a number above 0 and below 1",
            Self::Spread => "a finite number, 0 or more",
        }
    }
}

const ANY: Domain = Domain::Of(Scale::Linear);
const POSITIVE: Domain = Domain::Of(Scale::Log);

#[derive(Clone, Copy, Debug)]
enum Shape {
    /// On the sampled scale, from a centre and a spread.
    Normal,
    /// On the sampled scale, between the bounds.
    Flat,
    Other(fn(&[f64]) -> Family),
}

#[derive(Clone, Copy, Debug)]
pub struct Form {
    pub name: &'static str,
    pub keys: &'static [(&'static str, Domain)],
    scale: Scale,
    shape: Shape,
}

const fn form(name: &'static str, scale: Scale, shape: Shape, keys: &'static [(&'static str, Domain)]) -> Form {
    Form { name, keys, scale, shape }
}

impl Form {
    pub const ALL: [Self; 10] = {
        use Family::{Beta, Gamma, Student};
        use Scale::{Linear, Log, Logit};
        use Shape::{Flat, Normal, Other};
        [
            form("normal", Linear, Normal, &[("mean", ANY), ("sd", Domain::Spread)]),
            form("log-normal", Log, Normal, &[("median", POSITIVE), ("log_sd", Domain::Spread)]),
            form("logit-normal", Logit, Normal, &[("median", Domain::Of(Logit)), ("logit_sd", Domain::Spread)]),
            form("uniform", Linear, Flat, &[("min", ANY), ("max", ANY)]),
            form("log-uniform", Log, Flat, &[("min", POSITIVE), ("max", POSITIVE)]),
            form("exponential", Log, Other(|k| Gamma { shape: 1.0, rate: k[0] }), &[("rate", POSITIVE)]),
            form(
                "gamma",
                Log,
                Other(|k| Gamma { shape: k[0], rate: k[1] }),
                &[("shape", POSITIVE), ("rate", POSITIVE)],
            ),
            form("beta", Logit, Other(|k| Beta { a: k[0], b: k[1] }), &[("a", POSITIVE), ("b", POSITIVE)]),
            form(
                "cauchy",
                Linear,
                Other(|k| Student { location: k[0], scale: k[1], df: 1.0 }),
                &[("location", ANY), ("scale", POSITIVE)],
            ),
            form(
                "student",
                Linear,
                Other(|k| Student { location: k[0], scale: k[1], df: k[2] }),
                &[("location", ANY), ("scale", POSITIVE), ("df", POSITIVE)],
            ),
        ]
    };

    /// The scale on which it is sampled, if it is never below `min`. A logarithm tames a half Student's long tail.
    pub fn scale(&self, min: f64) -> Scale {
        match (self.shape, self.scale) {
            (Shape::Other(_), Scale::Linear) if min >= 0.0 => Scale::Log,
            _ => self.scale,
        }
    }
}

#[derive(Clone, Debug)]
pub enum Key {
    Number(f64),
    /// One output, in other parameters.
    Formula(Program),
}

/// A key whose number makes no prior, and what it must be.
pub struct BadKey(pub &'static str, pub String);

/// One parameter's prior, given the others.
#[derive(Clone, Debug)]
pub struct Conditional {
    pub form: Form,
    pub scale: Scale,
    pub drift: f64,
    /// Those of the form, and then `min` and `max`.
    pub keys: Vec<Key>,
}

impl Conditional {
    /// The parameters that it depends on.
    pub fn parents(&self) -> impl Iterator<Item = usize> {
        let formulas = self.keys.iter().filter_map(|key| if let Key::Formula(own) = key { Some(own) } else { None });
        formulas.flat_map(Program::parameters)
    }

    /// What holds whatever the others are: its scale, and the bounds that are plain numbers.
    pub fn outline(&self) -> ParameterPrior {
        let bound = |from_end: usize, none: f64| match self.keys[self.keys.len() - from_end] {
            Key::Number(x) => self.scale.sampled(x),
            Key::Formula(_) => none,
        };
        let [min, max] = [bound(2, f64::NEG_INFINITY), bound(1, f64::INFINITY)];
        let standard = ParameterPrior::normal(0.0_f64.max(min).min(max), 1.0);
        ParameterPrior { min: min.min(max), max, drift: self.drift, scale: self.scale, ..standard }
    }

    /// The prior at these sampled values. That of a [`Family`] lacks its mean and sd: see [`ParameterPrior::centred`].
    pub fn given(&self, parameters: &[f64]) -> Result<ParameterPrior, BadKey> {
        let leaf = |leaf| if let Leaf::Parameter(n) = leaf { parameters[n as usize] } else { f64::NAN };
        let value = |key: &Key| match key {
            Key::Number(x) => *x,
            Key::Formula(program) => program.evaluate(&mut Vec::new(), leaf).sum(),
        };
        let values: Vec<f64> = self.keys.iter().map(value).collect();
        let Self { form, scale, drift, .. } = *self;
        if let Some((&(key, domain), _)) = form.keys.iter().zip(&values).find(|(key, x)| !key.1.holds(**x)) {
            return Err(BadKey(key, domain.words().into()));
        }
        let [least, most] = [values[values.len() - 2], values[values.len() - 1]];
        if least.partial_cmp(&most).is_none_or(|order| order.is_gt()) {
            return Err(BadKey("min", format!("at most `max`, {most}")));
        }
        let [min, max] = [least, most].map(|bound| scale.sampled(bound));
        let bounded = ParameterPrior { min, max, drift, scale, ..ParameterPrior::normal(0.0, 1.0) };
        match form.shape {
            Shape::Normal => {
                let (mean, sd) = (scale.sampled(values[0]), values[1]);
                let outside = || BadKey(form.keys[0].0, format!("within the bounds, {least} to {most}"));
                let is_near = (mean - mean.clamp(min, max)).abs() <= FURTHEST_PEAK * sd;
                is_near.then_some(ParameterPrior { mean, sd, ..bounded }).ok_or_else(outside)
            }
            Shape::Flat => {
                let prior = ParameterPrior { drift, scale, ..ParameterPrior::uniform(min, max) };
                prior.sd.is_finite().then_some(prior).ok_or_else(|| BadKey("max", "nearer to `min`".into()))
            }
            Shape::Other(family) => {
                let family = family(&values);
                let mass = family.mass(min, max, scale);
                let empty = || {
                    BadKey(if least.is_finite() { "min" } else { "max" }, "where it leaves some of the prior".into())
                };
                (mass > LEAST_MASS)
                    .then(|| ParameterPrior { family: Some((family, mass.ln())), ..bounded })
                    .ok_or_else(empty)
            }
        }
    }
}
