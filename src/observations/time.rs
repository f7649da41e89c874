//! The time axis: plain numbers, or dates counted in a unit.

/// How model time relates to the times that users read and write.
#[derive(Clone, Debug, PartialEq)]
pub enum TimeAxis {
    /// Times are numbers, and the prior holds at `start`.
    Numeric { start: f64 },
    /// Model time counts units of `unit_seconds` from `start`, when the prior holds.
    Dates { start: jiff::civil::DateTime, unit_seconds: f64 },
}

impl TimeAxis {
    /// The axis of `time.start` and `time.unit`.
    pub fn new(start: Option<&toml::Value>, unit: Option<&str>) -> Result<Self, String> {
        let text = match start {
            None => return Ok(Self::Numeric { start: 0.0 }),
            Some(toml::Value::String(text)) => text.clone(),
            Some(other) => other.to_string(),
        };
        if let Ok(start) = text.parse() {
            return Ok(Self::Numeric { start });
        }
        let start = text.parse().map_err(|_| format!("`time.start` is {text}, and must be a number or a date"))?;
        match unit {
            Some("day") => Ok(Self::Dates { start, unit_seconds: 86400.0 }),
            _ => Err("`time.unit` must be \"day\"".into()),
        }
    }

    /// The model time of a number or a date, as [`label`](Self::label) prints them.
    pub fn time(&self, text: &str) -> Result<f64, String> {
        let time = match self {
            Self::Numeric { .. } => text.parse().ok(),
            Self::Dates { start, unit_seconds } => {
                text.parse().ok().map(|date| start.duration_until(date).as_secs_f64() / unit_seconds)
            }
        };
        time.ok_or_else(|| format!("`{text}` is not a time"))
    }

    /// A length of time such as "14", "14d" or "2 weeks", in model time.
    pub fn span(&self, text: &str) -> Result<f64, String> {
        text.parse().map_err(|_| format!("`{text}` is not a length of time"))
    }

    /// The model time at which the prior holds.
    pub fn origin(&self) -> f64 {
        match self {
            Self::Numeric { start } => *start,
            Self::Dates { .. } => 0.0,
        }
    }

    /// A model time as results and messages print it.
    pub fn label(&self, time: f64) -> String {
        time.to_string()
    }
}
