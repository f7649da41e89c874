//! Typed, checked access to one table of the experiment file.

use std::ops::RangeInclusive;

use toml::{Table, Value};

use super::fault::{Checked, Fault, Place};
use crate::error::suggestion;
use crate::model::NOWHERE;
use crate::model::language::{Mistake, Scope};
use crate::readings::{TimeAxis, subject_name};

/// Which numbers a key takes.
#[derive(Clone, Copy)]
pub enum Takes {
    Finite,
    AtLeast(f64),
    Positive,
    /// Above 0, and at most 1.
    Share,
    /// Anything but NaN.
    Bound,
}

impl Takes {
    pub fn allows(self, x: f64) -> bool {
        match self {
            Self::Finite => x.is_finite(),
            Self::AtLeast(least) => x.is_finite() && x >= least,
            Self::Positive => x.is_finite() && x > 0.0,
            Self::Share => x > 0.0 && x <= 1.0,
            Self::Bound => !x.is_nan(),
        }
    }

    pub fn words(self) -> String {
        match self {
            Self::Finite => "a finite number".into(),
            Self::AtLeast(least) => format!("a finite number, {least} or more"),
            Self::Positive => "a finite number above 0".into(),
            Self::Share => "a number above 0 and at most 1".into(),
            Self::Bound => "a number".into(),
        }
    }
}

pub fn as_number(value: &Value) -> Option<f64> {
    value.as_float().or(value.as_integer().map(|n| n as f64))
}

/// A number, or arithmetic in quotes such as "8/3".
fn worked_out(value: &Value) -> Option<f64> {
    as_number(value).or_else(|| Scope::default().known(value.as_str()?, NOWHERE).ok()?.constant(0))
}

/// A time as [`TimeAxis`] takes it, with any arithmetic worked out.
pub fn time_value(value: &Value) -> Value {
    let is_arithmetic = value.as_str().is_some_and(|text| !TimeAxis::is_date(text));
    worked_out(value).filter(|_| is_arithmetic).map_or_else(|| value.clone(), Value::from)
}

/// A table and the key that leads to it. One that is left out reads as empty.
#[derive(Clone)]
pub struct Section<'a> {
    path: Vec<String>,
    table: Option<&'a Table>,
}

impl<'a> Section<'a> {
    pub fn root(table: &'a Table) -> Self {
        Self { path: Vec::new(), table: Some(table) }
    }

    pub fn get(&self, key: &str) -> Option<&'a Value> {
        self.table?.get(key)
    }

    pub fn has(&self, key: &str) -> bool {
        self.get(key).is_some()
    }

    pub fn keys(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.table.into_iter().flat_map(Table::keys).map(String::as_str)
    }

    fn path_to(&self, key: &str) -> Vec<String> {
        self.path.iter().cloned().chain([key.to_owned()]).collect()
    }

    /// The key in full, as messages name it.
    pub fn dotted(&self, key: &str) -> String {
        self.path_to(key).join(".")
    }

    /// A fault that points at a key, or at this table if the key is missing.
    pub fn fault(&self, key: &str, message: impl Into<String>) -> Fault {
        Fault { path: self.path_to(key), place: Place::Key, message: message.into() }
    }

    pub fn refuse<T>(&self, key: &str, message: impl Into<String>) -> Checked<T> {
        Err(self.fault(key, message))
    }

    /// The result of an exchange between ranks. It fails where another rank has, whose own error is the one told.
    pub fn among_ranks<T>(&self, result: crate::error::Result<T>) -> Checked<T> {
        result.map_err(|error| self.fault("state", error.to_string()))
    }

    /// The fault of a value that is not what the key takes.
    pub fn must_be(&self, key: &str, what: &str) -> Fault {
        let found = match self.get(key) {
            None => return self.fault(key, format!("`{}` is missing; give it {what}", self.dotted(key))),
            Some(Value::Table(_)) => "a table".into(),
            Some(Value::Array(items)) => format!("an array of {}", items.len()),
            Some(Value::Float(x)) => format!("{x:?}"),
            Some(other) => other.to_string().chars().take(60).collect(),
        };
        let message = format!("`{}` is {found}, and must be {what}", self.dotted(key));
        Fault { path: self.path_to(key), place: Place::Value, message }
    }

    /// Refuses any key but these.
    pub fn only(&self, known: &[&str]) -> Checked<()> {
        let Some(key) = self.keys().find(|key| !known.contains(key)) else { return Ok(()) };
        let near = suggestion(key, known.iter().copied());
        let advice = match known {
            [] => " This table takes none".into(),
            _ if near.is_empty() => format!(" The keys here are {}", known.join(", ")),
            _ => near,
        };
        self.refuse(key, format!("unknown key `{}`.{advice}", self.dotted(key)))
    }

    pub fn section(&self, key: &str) -> Checked<Self> {
        let table = self.get(key).map(|value| value.as_table().ok_or_else(|| self.must_be(key, "a table")));
        Ok(Self { path: self.path_to(key), table: table.transpose()? })
    }

    /// A table that has none but the `known` keys.
    pub fn section_of(&self, key: &str, known: &[&str]) -> Checked<Self> {
        let example = || known.iter().take(2).map(|key| format!("{key} = …")).collect::<Vec<_>>().join(", ");
        let section =
            self.section(key).map_err(|_| self.must_be(key, &format!("a table, as in `{{ {} }}`", example())))?;
        section.only(known).map(|()| section)
    }

    /// An array of tables that have none but the `known` keys.
    pub fn sections_of(&self, key: &str, known: &[&str]) -> Checked<Vec<Self>> {
        let refused = || self.must_be(key, "an array of tables");
        let items =
            self.get(key).map_or(Some(&[][..]), |value| value.as_array().map(Vec::as_slice)).ok_or_else(refused)?;
        let item = |(n, value): (usize, &'a Value)| {
            let path = [self.path_to(key), vec![n.to_string()]].concat();
            let section = Self { path, table: Some(value.as_table().ok_or_else(refused)?) };
            section.only(known).map(|()| section)
        };
        items.iter().enumerate().map(item).collect()
    }

    pub fn number(&self, key: &str, takes: Takes) -> Checked<Option<f64>> {
        let Some(value) = self.get(key) else { return Ok(None) };
        let advice = match value.as_str() {
            Some(text) if text.contains(',') => ", with a decimal point and no commas",
            _ => "",
        };
        let number = worked_out(value).filter(|&x| takes.allows(x));
        number.map(Some).ok_or_else(|| self.must_be(key, &(takes.words() + advice)))
    }

    /// The items of an array, if all are such numbers.
    pub fn numbers(&self, key: &str, takes: Takes) -> Option<Vec<f64>> {
        self.items(key).iter().map(|item| worked_out(item).filter(|&x| takes.allows(x))).collect()
    }

    pub fn needed_number(&self, key: &str, takes: Takes) -> Checked<f64> {
        self.number(key, takes)?.ok_or_else(|| self.must_be(key, &takes.words()))
    }

    /// A whole number, which may be written as `1e6`.
    pub fn count(&self, key: &str, range: RangeInclusive<usize>) -> Checked<Option<usize>> {
        let Some(value) = self.get(key) else { return Ok(None) };
        let whole = worked_out(value).filter(|x| x.fract() == 0.0 && *x >= 0.0).map(|x| x as usize);
        let what = match *range.end() {
            usize::MAX => format!("a whole number, {} or more", range.start()),
            end => format!("a whole number from {} to {end}", range.start()),
        };
        whole.filter(|n| range.contains(n)).map(Some).ok_or_else(|| self.must_be(key, &what))
    }

    pub fn text(&self, key: &str) -> Checked<Option<&'a str>> {
        self.get(key).map(|value| value.as_str().ok_or_else(|| self.must_be(key, "text in quotes"))).transpose()
    }

    /// The items of an array. Any other value is one item, and a key that is left out has none.
    pub fn items(&self, key: &str) -> &'a [Value] {
        self.get(key).map_or(&[], |value| value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice))
    }

    /// Subjects' names in quotes, or whole numbers that serve as names.
    pub fn names(&self, key: &str) -> Checked<Vec<String>> {
        let name = |item: &Value| item.as_str().map(subject_name).or(item.as_integer().map(|n| n.to_string()));
        let names = self.items(key).iter().map(name).collect::<Option<_>>();
        names.ok_or_else(|| self.must_be(key, "names, as in [\"A\", \"B\"]"))
    }

    /// A length of time, as a number or as in "2 weeks" and "1/3 day".
    pub fn span(&self, key: &str, axis: &TimeAxis) -> Checked<Option<f64>> {
        let text = self.get(key).filter(|value| worked_out(value).is_none()).and_then(Value::as_str);
        let Some(text) = text else { return self.number(key, Takes::AtLeast(0.0)) };
        let (count, unit) = text.split_at(text.trim_end().trim_end_matches(char::is_alphabetic).len());
        let plain = worked_out(&count.into()).map(|count| format!("{count} {unit}"));
        axis.span(plain.as_deref().unwrap_or(text)).map(Some).map_err(|message| self.fault(key, message))
    }

    /// `true` or `false`, which it is if left out.
    pub fn flag(&self, key: &str) -> Checked<bool> {
        self.get(key).map_or(Ok(false), |value| value.as_bool().ok_or_else(|| self.must_be(key, "true or false")))
    }

    /// One of some words, in any letter case.
    pub fn choice<T: Copy>(&self, key: &str, choices: &[(&str, T)]) -> Checked<Option<T>> {
        let Some(value) = self.get(key) else { return Ok(None) };
        let word = value.as_str().unwrap_or("").trim();
        let chosen = choices.iter().find(|choice| choice.0.eq_ignore_ascii_case(word)).map(|choice| choice.1);
        chosen.map(Some).ok_or_else(|| {
            let listed: Vec<String> = choices.iter().map(|choice| format!("\"{}\"", choice.0)).collect();
            let near = suggestion(word, choices.iter().map(|choice| choice.0));
            self.must_be(key, &format!("one of {}.{near}", listed.join(", ")))
        })
    }

    /// `min` and `max`, infinite where they are left out.
    pub fn bounds(&self) -> Checked<(f64, f64)> {
        let min = self.number("min", Takes::Bound)?.unwrap_or(f64::NEG_INFINITY);
        let max = self.number("max", Takes::Bound)?.unwrap_or(f64::INFINITY);
        match (min, max) {
            (f64::INFINITY, _) => Err(self.must_be("min", "below infinity")),
            (_, f64::NEG_INFINITY) => Err(self.must_be("max", "above minus infinity")),
            _ if min > max => Err(self.must_be("min", &format!("at most `max`, {max}"))),
            _ => Ok((min, max)),
        }
    }

    /// Compiles a number, or an expression in quotes.
    pub fn compile<T>(&self, key: &str, compile: impl FnOnce(&str) -> Result<T, Mistake>) -> Checked<Option<T>> {
        let Some(value) = self.get(key) else { return Ok(None) };
        let number = || as_number(value).filter(|x| x.is_finite()).map(|x| format!("{x:?}"));
        let text = value.as_str().map(str::to_owned).or_else(number);
        let text = text.ok_or_else(|| self.must_be(key, "a finite number, or an expression in quotes"))?;
        let compiled = compile(&text).map(Some);
        compiled.map_err(|Mistake { span, message }| Fault {
            path: self.path_to(key),
            place: Place::Within(Box::new((text, span))),
            message,
        })
    }
}
