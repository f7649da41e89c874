//! The keys that `analyse` takes.

use super::layout::Layout;
use crate::analysis::Settings;
use crate::error::{Error, Result, suggestion};
use crate::observations::names::quoted;

const KEYS: [&str; 4] =
    ["filter.localization", "filter.vertical_localization", "filter.inflation", "filter.gross_error"];

struct Keys<'a> {
    settings: Settings,
    layout: &'a mut Layout,
}

/// Gives the variables their bounds, and returns the other settings.
pub fn read(pairs: &[(String, String)], layout: &mut Layout) -> Result<Settings> {
    let settings = Settings::default();
    let mut keys = Keys { settings, layout };
    pairs.iter().try_for_each(|(key, value)| keys.set(key, value)).map_err(Error::Input)?;
    match keys.layout.variables.iter().find(|variable| variable.bounds[0] > variable.bounds[1]) {
        Some(variable) => Err(Error::Input(format!("the `min` of {} is above its `max`", quoted(&variable.name)))),
        None => Ok(keys.settings),
    }
}

impl Keys<'_> {
    fn set(&mut self, key: &str, text: &str) -> Result<(), String> {
        let Self { settings, layout } = self;
        let word = text.trim().trim_matches(['"', '\'']);
        let value = if word == "none" { f64::INFINITY } else { word.parse().unwrap_or(f64::NAN) };
        let must_be = |fits: bool, what: &str| match fits {
            true => Ok(value),
            false => Err(format!("`{key}` is `{text}`, and must be {what}")),
        };
        let above_zero = |what: &str| must_be(value > 0.0, &format!("{what} above 0, or `none`"));
        let named =
            key.strip_prefix("state.").or(key.strip_prefix("parameters.")).and_then(|rest| rest.rsplit_once('.'));
        match (key, named) {
            ("filter.localization", _) => settings.half_width = Some(above_zero("a half-width")?),
            ("filter.vertical_localization", _) => settings.levels = Some(above_zero("a number of levels")?),
            ("filter.gross_error", _) => settings.gross_error = above_zero("a number of sds")?,
            ("filter.inflation", _) => {
                settings.inflation = Some(must_be((1.0..=100.0).contains(&value), "a factor from 1 to 100")?);
            }
            (_, Some((variable, end @ ("min" | "max")))) => {
                let n = layout.names().iter().position(|name| *name == variable);
                let n = n.ok_or_else(|| format!("cannot set a bound: {}", layout.lacks(variable)))?;
                layout.variables[n].bounds[usize::from(end == "max")] = must_be(value.is_finite(), "a number")?;
            }
            _ => {
                return Err(format!(
                    "`analyse` has no key `{key}`; it takes {}, `state.NAME.min` and `state.NAME.max`.{}",
                    KEYS.map(|key| format!("`{key}`")).join(", "),
                    suggestion(key, KEYS)
                ));
            }
        }
        Ok(())
    }
}
