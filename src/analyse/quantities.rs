//! What the name of a reading stands for.

use super::expression::Expression;
use super::keys::{Keys, ruling};
use super::layout::Layout;
use crate::analysis::readings::Quantity;
use crate::names::{Fit, Names, quoted};
use crate::readings::standard_names;

pub struct Quantities<'a> {
    layout: &'a Layout,
    keys: &'a Keys,
    variables: Names,
}

impl<'a> Quantities<'a> {
    pub fn new(layout: &'a Layout, keys: &'a Keys) -> Self {
        Self { layout, keys, variables: Names::new(layout.names()) }
    }

    /// What the user's `observations.NAME.of` says, or else a variable or an expression, or else what has one of the
    /// standard names that the name stands for.
    pub fn find(&self, name: &str) -> Result<Quantity, String> {
        let called = |quantity: Quantity| Quantity { name: name.into(), ..quantity };
        let by_standard_name = |standard: &str| {
            let of_model = ruling(&self.layout.model_keys.of, standard, "of");
            let of_model = of_model.and_then(|rule| rule.value.iter().find_map(|text| self.exact(text).ok()));
            of_model
                .or_else(|| Some(self.plain(self.layout.details.iter().position(|own| own.standard_name == standard)?)))
        };
        match ruling(&self.keys.of, name, "of") {
            Some(rule) => {
                let text = rule.value.first().map_or("", String::as_str);
                self.spelled(text)
                    .map(called)
                    .map_err(|why| format!("in {}, {why}", quoted(&format!("observations.{}.of", rule.names))))
            }
            None if name.is_empty() => {
                Err("it names no variable; name one, or give its predictions with `--predicted`".into())
            }
            None => self.spelled(name).or_else(|why| {
                let standard = || std::iter::once(name).chain(standard_names(name));
                let known = standard().find_map(|own| ruling(&self.layout.model_keys.of, own, "of")?.value.first());
                let why = known.map_or(why, |text| {
                    format!("{} is `{text}` in this layout, and the members lack a part of that", quoted(name))
                });
                standard().find_map(by_standard_name).map(called).ok_or(why)
            }),
        }
    }

    fn plain(&self, n: usize) -> Quantity {
        Quantity::new(self.layout.variables[n].name.clone(), vec![n], None)
    }

    fn exact(&self, text: &str) -> Result<Quantity, String> {
        if let Some((n, Fit::Exact)) = self.variables.find(text) {
            return Ok(self.plain(n));
        }
        let formula = Expression::compile(text, &self.layout.names())?.gradient;
        Ok(Quantity::new(text.into(), formula.operands.clone(), Some(formula)))
    }

    /// A variable by its exact name, or else an expression, or else a variable by a looser spelling.
    fn spelled(&self, text: &str) -> Result<Quantity, String> {
        let is_expression = text.contains(['+', '-', '*', '/', '^', '(']);
        match self.variables.find(text) {
            Some((n, _)) if !is_expression => Ok(self.plain(n)),
            Some((n, _)) => Ok(self.exact(text).unwrap_or_else(|_| self.plain(n))),
            None if !is_expression => Err(self.layout.lacks(text)),
            None => self
                .exact(text)
                .map_err(|why| format!("{} is neither a variable nor an expression in them: {why}", quoted(text))),
        }
    }
}
