//! Reads the parameters' priors, and `model.require`.

use toml::Value;

use super::fault::Checked;
use super::model::MAX_NAMES;
use super::section::{Section, Takes, as_number};
use crate::filter::ParameterPrior;
use crate::filter::prior::{BadKey, Conditional, Domain, Form, JointPrior, Key, LEAST_SHARE, Rejection};
use crate::model::Scale;
use crate::model::language::{Meaning, Scope};

const KEYS: &[&str] = &[
    "mean",
    "sd",
    "distribution",
    "median",
    "log_sd",
    "logit_sd",
    "shape",
    "rate",
    "a",
    "b",
    "location",
    "scale",
    "df",
    "min",
    "max",
    "size",
    "drift",
];

/// An unknown number: a scalar parameter, or one element of a vector.
pub struct Unknown<'a> {
    pub name: String,
    pub scale: Scale,
    section: Section<'a>,
    form: Form,
    /// Its index, and its vector's size.
    element: Option<(usize, usize)>,
}

/// Declares a parameter, and adds it or its elements to the `unknowns`.
pub fn declare<'a>(
    parameters: &Section<'a>,
    name: &str,
    scope: &mut Scope,
    unknowns: &mut Vec<Unknown<'a>>,
) -> Checked<()> {
    if parameters.get(name).and_then(as_number).is_some() {
        let what = "a prior, as in `{ mean = …, sd = … }`; a known value goes in `model.constants`";
        return Err(parameters.must_be(name, what));
    }
    let section = parameters.section_of(name, KEYS)?;
    let form = form(&section)?;
    let scale = form.scale(section.number("min", Takes::Bound).ok().flatten().unwrap_or(f64::NEG_INFINITY));
    let size = section.count("size", 1..=MAX_NAMES)?;
    let first = unknowns.len() as u32;
    let meaning = size.map_or(Meaning::Parameter(first), |size| Meaning::Vector(first, size as u32));
    scope.declare(name, meaning).map_err(|message| parameters.fault(name, message))?;
    for n in 0..size.unwrap_or(1) {
        let name = if size.is_some() { format!("{name}[{n}]") } else { name.into() };
        unknowns.push(Unknown { name, scale, section: section.clone(), form, element: size.map(|size| (n, size)) });
    }
    if unknowns.len() > MAX_NAMES {
        return parameters.refuse(name, format!("with `{name}` there are over {MAX_NAMES} parameters, the limit"));
    }
    Ok(())
}

/// Each parameter's own prior, and what ties them together. The scope has the model's helpers.
pub fn priors(
    model: &Section,
    unknowns: &[Unknown],
    scope: &mut Scope,
    notices: &mut Vec<String>,
) -> Checked<(Vec<ParameterPrior>, JointPrior)> {
    let mut priors = Vec::new();
    let mut conditionals = Vec::new();
    for (n, unknown @ Unknown { section, .. }) in unknowns.iter().enumerate() {
        let conditional = unknown.conditional(scope)?;
        priors.push(match conditional.parents().count() {
            0 => conditional.given(&[]).map_err(|BadKey(key, what)| section.must_be(key, &what))?.centred(),
            _ => conditional.outline(),
        });
        conditionals.extend((conditional.parents().count() > 0).then_some((n, conditional)));
    }
    let require = model.compile("require", |text| scope.of_parameters(text))?;
    let conditionals = in_order(conditionals, unknowns)?;
    let cuts = |n: usize, key| format!("`{}` is often a number that it cannot be", unknowns[n].section.dotted(key));
    let (joint, bad_key) = JointPrior::new(conditionals, require, &mut priors).map_err(|why| match why {
        Rejection::Key(n, key) => unknowns[n].section.fault(key, cuts(n, key) + "; bound the parameters that it reads"),
        Rejection::Required => model.fault(
            "require",
            format!(
                "`model.require` holds for under {}% of the priors' draws; narrow the priors, or write it as a `min` \
                 or a `max` that reads other parameters",
                100.0 * LEAST_SHARE
            ),
        ),
    })?;
    if let Some(Rejection::Key(n, key)) = bad_key {
        let key = unknowns[n].section.dotted(key);
        notices
            .push(format!("`{key}` is not always a number that it can be, and the joint prior is cut where it is not"));
    }
    if let Some(n) = (0..priors.len()).find(|&n| priors[n].drift > 0.0 && joint.touches(n)) {
        let why = "a parameter that is tied to others, by a prior's key or by `model.require`, cannot drift";
        return unknowns[n].section.refuse("drift", format!("{why}; make it a state variable with `noise`"));
    }
    Ok((priors, joint))
}

impl Unknown<'_> {
    fn conditional(&self, scope: &mut Scope) -> Checked<Conditional> {
        let Self { section, form, scale, .. } = self;
        let mut keys = Vec::new();
        for &(key, domain) in form.keys {
            keys.push(self.key(key, domain.words(), scope)?.ok_or_else(|| section.must_be(key, domain.words()))?);
        }
        for (key, none) in [("min", f64::NEG_INFINITY), ("max", f64::INFINITY)] {
            keys.push(self.key(key, "a number", scope)?.unwrap_or(Key::Number(none)));
        }
        match keys[keys.len() - 2..] {
            [Key::Number(f64::INFINITY), _] => return Err(section.must_be("min", "below infinity")),
            [_, Key::Number(f64::NEG_INFINITY)] => return Err(section.must_be("max", "above minus infinity")),
            _ => {}
        }
        let drift = section.number("drift", Takes::AtLeast(0.0))?.unwrap_or(0.0);
        Ok(Conditional { form: *form, scale: *scale, drift, keys })
    }

    /// A number or an expression, or for a vector an array with a number for each element.
    fn key(&self, key: &str, what: &str, scope: &mut Scope) -> Checked<Option<Key>> {
        let section = &self.section;
        match (section.get(key), self.element) {
            (None, _) => Ok(None),
            (Some(Value::String(_)), _) => {
                let program = section.compile(key, |text| scope.of_parameters(text))?;
                Ok(program.map(|program| program.constant(0).map_or(Key::Formula(program), Key::Number)))
            }
            (Some(Value::Array(_)), Some((n, size))) => {
                let all = section.numbers(key, Takes::Bound).filter(|all| all.len() == size);
                let all = all.ok_or_else(|| section.must_be(key, &format!("{what}, or an array of {size}")))?;
                Ok(Some(Key::Number(all[n])))
            }
            (Some(value), _) => {
                let number = as_number(value).filter(|x| !x.is_nan()).ok_or_else(|| section.must_be(key, what))?;
                Ok(Some(Key::Number(number)))
            }
        }
    }
}

/// Puts each conditional prior after those that it reads.
fn in_order(mut waiting: Vec<(usize, Conditional)>, unknowns: &[Unknown]) -> Checked<Vec<(usize, Conditional)>> {
    let mut ordered = Vec::new();
    while let Some(&(first, _)) = waiting.first() {
        let pending: Vec<usize> = waiting.iter().map(|own| own.0).collect();
        let (ready, rest): (Vec<_>, Vec<_>) =
            waiting.into_iter().partition(|own| own.1.parents().all(|n| pending.binary_search(&n).is_err()));
        if ready.is_empty() {
            let Unknown { name, section, form, .. } = &unknowns[first];
            let advice = "a condition on both belongs in `model.require`";
            let why = format!("the prior of `{name}` depends on priors that depend on themselves; {advice}");
            return section.refuse(form.keys[0].0, why);
        }
        ordered.extend(ready);
        waiting = rest;
    }
    Ok(ordered)
}

/// Refuses the keys that belong to another form.
fn form(section: &Section) -> Checked<Form> {
    let chosen = section.choice("distribution", &Form::ALL.map(|form| (form.name, form)))?.unwrap_or(Form::ALL[0]);
    let is_own = |key: &str| ["min", "max"].contains(&key) || chosen.keys.iter().any(|own| own.0 == key);
    let mut all = Form::ALL.iter().flat_map(|form| form.keys).map(|key| key.0);
    let Some(key) = all.find(|key| section.has(key) && !is_own(key)) else { return Ok(chosen) };
    let own = chosen.keys.iter().map(|key| format!("`{}`", key.0)).collect::<Vec<_>>().join(" and ");
    let name = chosen.name;
    let article = if name.starts_with('e') { "an" } else { "a" };
    section.refuse(key, format!("{article} {name} prior takes {own}, and no `{key}`; `distribution` chooses another"))
}

/// A parameter's name as a table of true values has it, and its index if it is of a vector.
pub fn split_name(name: &str) -> (&str, Option<usize>) {
    name.split_once('[').map_or((name, None), |(vector, rest)| (vector, rest.trim_end_matches(']').parse().ok()))
}

/// The value that a table gives one of the parameters `names`, which it must be able to take.
pub fn value(section: &Section, names: &[String], n: usize, scale: Scale) -> Checked<Option<f64>> {
    let (key, index) = split_name(&names[n]);
    let domain = Domain::Of(scale);
    let found = match index.filter(|_| section.get(key).is_some_and(Value::is_array)) {
        Some(index) => {
            let size = names.iter().filter(|name| split_name(name).0 == key).count();
            let all = section.numbers(key, Takes::Finite).filter(|all| all.len() == size);
            Some(all.ok_or_else(|| section.must_be(key, &format!("an array of {size} numbers")))?[index])
        }
        None => section.number(key, Takes::Finite)?,
    };
    if found.is_none_or(|x| domain.holds(x)) { Ok(found) } else { Err(section.must_be(key, domain.words())) }
}
