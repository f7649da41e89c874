//! The keys that `analyse` takes.

use crate::error::{Error, Result, suggestion};

const KEYS: [&str; 4] =
    ["filter.localization", "filter.vertical_localization", "filter.inflation", "filter.gross_error"];

/// A reading is left out if it is further than this many sds from the members' prediction.
const GROSS_ERROR: f64 = 5.0;

/// What is left `None` is chosen from the ensemble. "none" is infinite.
pub struct Settings {
    pub localization: Option<f64>,
    pub vertical_localization: Option<f64>,
    pub inflation: Option<f64>,
    pub gross_error: f64,
    pub bounds: Vec<Bound>,
}

/// `state.NAME.min`, or the like.
pub struct Bound {
    pub variable: String,
    pub is_max: bool,
    pub value: f64,
}

impl Settings {
    pub fn read(pairs: &[(String, String)]) -> Result<Self> {
        let mut settings = Self {
            localization: None,
            vertical_localization: None,
            inflation: None,
            gross_error: GROSS_ERROR,
            bounds: Vec::new(),
        };
        pairs.iter().try_for_each(|(key, value)| settings.set(key, value)).map_err(Error::Input)?;
        Ok(settings)
    }

    fn set(&mut self, key: &str, text: &str) -> Result<(), String> {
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
            ("filter.localization", _) => self.localization = Some(above_zero("a half-width")?),
            ("filter.vertical_localization", _) => self.vertical_localization = Some(above_zero("a number of levels")?),
            ("filter.gross_error", _) => self.gross_error = above_zero("a number of sds")?,
            ("filter.inflation", _) => {
                self.inflation = Some(must_be((1.0..=100.0).contains(&value), "a factor from 1 to 100")?);
            }
            (_, Some((variable, end @ ("min" | "max")))) => {
                let value = must_be(value.is_finite(), "a number")?;
                self.bounds.push(Bound { variable: variable.into(), is_max: end == "max", value });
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
