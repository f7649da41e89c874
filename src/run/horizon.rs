//! The times of a forecast.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::filter::Problem;
use crate::model::Series;

/// The most inputs that a warning names.
const NAMED: usize = 8;

/// The most times in a forecast.
const MOST: f64 = 1000.0;

/// The most model steps in a forecast. More is a slip in the span or its unit, and would run for hours.
const MAX_STEPS: f64 = 1e6;

/// How many of the latest gaps between readings set the pace.
const GAPS: usize = 15;

/// The length of `--forecast`, in model time.
pub fn span(text: &str, problem: &Problem) -> Result<f64> {
    let refuse = |why: String| Error::Input(format!("cannot forecast for `{text}`: {why}"));
    crate::filter::forecast_readings::check(&problem.model)?;
    match problem.axis.span(text).map_err(refuse)? {
        span if span / problem.model.dt > MAX_STEPS => {
            Err(refuse(format!("that is over {MAX_STEPS} steps of {}; shorten it", problem.model.dt)))
        }
        span if span > 0.0 => Ok(span),
        _ => Err(refuse("give a length of time above 0".into())),
    }
}

/// What to tell the user if a forecast up to `end` holds inputs fixed that have varied. `ranges` has the least and the
/// greatest value of those that come with the readings, where that is known.
pub fn held_inputs(Problem { model, .. }: &Problem, ranges: &[[f64; 2]], end: f64) -> Option<String> {
    let given = model.inputs.iter().enumerate().filter(|&(n, _)| ranges.get(n).is_none_or(|range| range[0] < range[1]));
    let ends_early = |Series { points, .. }: &&Series| {
        points[points.len() - 1].0 < end && points.iter().any(|point| point.1 != points[0].1)
    };
    let names = given.map(|own| own.1).chain(model.timetable.series.iter().filter(ends_early).map(|own| &own.name));
    let names: Vec<String> = names.map(|name| format!("`{name}`")).collect();
    let more = if names.len() > NAMED { " and others" } else { "" };
    (!names.is_empty()).then(|| {
        format!(
            "The forecast holds inputs that have varied at their last values: {}{more}. Give later values in \
             `[inputs]`, or write `last(y)` where an input is a channel's earlier reading.",
            names[..names.len().min(NAMED)].join(", ")
        )
    })
}

/// The latest gaps between readings.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Pace(VecDeque<f64>);

impl Pace {
    pub fn record(&mut self, gap: f64) {
        if gap > 0.0 {
            self.0.truncate(GAPS - 1);
            self.0.push_front(gap);
        }
    }

    /// Times up to `from + span` at the readings' median gap, or at a multiple of it if they would be too many.
    pub fn times(&self, from: f64, span: f64) -> Vec<f64> {
        let mut gaps = Vec::from(self.0.clone());
        gaps.sort_by(f64::total_cmp);
        let gap = gaps.get(gaps.len().saturating_sub(1) / 2).copied().unwrap_or(span / 10.0);
        let whole_steps = |step: f64| (span / step - 1e-6).ceil().max(1.0);
        let step = gap * (whole_steps(gap) / MOST).ceil();
        let inner = (1..whole_steps(step) as u32).map(|n| from + f64::from(n) * step);
        inner.chain([from + span]).map(|time| tidy(time, step.min(span))).collect()
    }
}

/// 0.3 for 0.30000000000000004.
fn tidy(time: f64, step: f64) -> f64 {
    let rounded = format!("{time:.11e}").parse().unwrap_or(time);
    if f64::abs(rounded - time) < 1e-9 * step { rounded } else { time }
}

#[cfg(test)]
mod tests {
    use super::Pace;

    fn pace(gaps: &[f64]) -> Pace {
        let mut pace = Pace::default();
        gaps.iter().for_each(|&gap| pace.record(gap));
        pace
    }

    #[test]
    fn a_forecast_keeps_the_usual_pace_and_ends_on_its_span() {
        assert_eq!(pace(&[0.0, 0.1, 0.3 - 0.2, 7.0]).times(0.2, 0.3), [0.3, 0.4, 0.5]);
        assert_eq!(pace(&[1.0]).times(5.0, 2.5), [6.0, 7.0, 7.5]);
        assert_eq!(pace(&[1.0]).times(5.0, 0.5), [5.5]);
        assert_eq!(pace(&[]).times(0.0, 1.0).len(), 10);
        let many = pace(&[1.0]).times(0.0, 2500.0);
        assert_eq!((many.len(), many[0], many[833]), (834, 3.0, 2500.0));
    }
}
