//! Whether the filter's uncertainty can be trusted, in charts and in plain sentences.

use serde::{Deserialize, Serialize};

use super::Cycle;
use super::chart::{Chart, Ink, Shape};
use super::page::Page;
use super::series::Averaged;
use super::ticks::{Scale, brief};
use crate::observations::TimeAxis;

/// A ratio that should be 1 is remarked on beyond this factor.
const TOLERANCE: f64 = 1.5;

/// An effective sample size is remarked on below this share.
const FEW_PARTICLES: f64 = 0.1;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Health {
    /// Mean squares, weighted by their number of readings.
    innovation: Averaged,
    spread: Averaged,
    error: Averaged,
    effective_share: Averaged,
    inflation: Averaged,
    localization: Averaged,
}

fn root_mean_square(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    (values.map(|x| x * x).sum::<f64>() / count).sqrt()
}

impl Health {
    pub fn record(&mut self, Cycle { estimate, truth, .. }: &Cycle) {
        let health = estimate.health;
        if let Some(innovation) = health.innovation.filter(|_| estimate.readings > 0) {
            self.innovation.push(estimate.time, innovation * innovation, estimate.readings as f64);
        }
        let error = truth.map(|truth| root_mean_square(estimate.mean.iter().zip(truth.0).map(|(x, truth)| x - truth)));
        for (series, value) in [
            (&mut self.spread, Some(root_mean_square(estimate.sd.iter().copied()))),
            (&mut self.error, error),
            (&mut self.effective_share, health.effective_share),
            (&mut self.inflation, health.inflation),
            (&mut self.localization, health.localization.filter(|width| width.is_finite())),
        ] {
            value.into_iter().for_each(|value| series.push(estimate.time, value, 1.0));
        }
    }

    /// The size of the second half's innovations, and how many there were.
    fn misses(&self) -> Option<(f64, f64)> {
        self.innovation.second_half().map(|half| (half.mean().sqrt(), half.weight))
    }

    /// A sentence for each sign of trouble in the second half of the run.
    pub fn findings(&self) -> Vec<String> {
        let mut findings = Vec::new();
        // The logarithm of the size of n honest innovations has an sd near 1 / sqrt(2 n).
        let beyond_chance = |&(size, n): &(f64, f64)| size.ln().abs() > TOLERANCE.ln().max(3.0 / (2.0 * n).sqrt());
        match self.misses().filter(beyond_chance) {
            Some((size, _)) if size > 1.0 => findings.push(format!(
                "The readings miss their forecasts by {} times what the filter expects, so its intervals are too \
                 narrow. A channel's `sd` or a variable's `noise` may be too small, or the model may lack something.",
                brief(size)
            )),
            Some((size, n)) if n >= 5.0 => findings.push(format!(
                "The readings miss their forecasts by only {} of what the filter expects, so its intervals may be \
                 wider than they need be. A channel's `sd` or a variable's `noise` may be too large.",
                brief(size)
            )),
            _ => {}
        }
        if let (Some(error), Some(spread)) = (self.error.second_half(), self.spread.second_half())
            && error.weight >= 5.0
        {
            let ratio = error.mean() / spread.mean();
            let error = brief(error.mean());
            let spread = brief(spread.mean());
            if ratio > TOLERANCE {
                findings.push(format!(
                    "The state's error, {error}, is well above its spread, {spread}: the filter is overconfident. \
                     More `filter.members` may help."
                ));
            } else if ratio < 1.0 / (TOLERANCE * TOLERANCE) {
                findings.push(format!(
                    "The state's error, {error}, is well below its spread, {spread}: the bands are wider than they \
                     need be."
                ));
            }
        }
        if let Some(half) = self.effective_share.second_half().filter(|half| half.mean() < FEW_PARTICLES) {
            findings.push(format!(
                "Only {}% of the parameter particles carry weight in a typical cycle, so the parameters' intervals \
                 rest on few of them. More `filter.particles` may help.",
                brief(100.0 * half.mean())
            ));
        }
        findings
    }

    /// What to say when there are no findings.
    pub fn reassurance(&self) -> Option<String> {
        self.misses().map(|(size, _)| {
            format!(
                "The innovations look healthy: in the second half of the run the readings miss their forecasts by \
                 {size:.2} times what the filter expects; 1 is ideal."
            )
        })
    }

    pub fn render(&self, page: &mut Page, axis: &TimeAxis) {
        page.section(
            "Health",
            "An innovation is a reading's distance from its forecast, in predicted sds: they average 1 when the \
             uncertainty is honest. A twin's error should follow the spread. A long run's cycles are averaged in groups.",
        );
        let chart = |title, detail, scale| Chart::new(title, detail, Scale::Time(axis), scale);
        let plain = |chart: Chart<'_>, points| chart.mark(Ink::Estimate, Shape::Line, "", points).unless_empty();
        let innovations = chart("Innovations", "root mean square", Scale::Linear);
        let spread = chart("Spread of the state", "root mean square", Scale::Log)
            .mark(Ink::Estimate, Shape::Line, "spread", self.spread.points(f64::log10))
            .mark(Ink::Reading, Shape::Line, "error", self.error.points(f64::log10));
        let share = chart("Effective sample size", "% of the particles", Scale::Linear);
        let figures = [
            plain(innovations.horizontal(Ink::Guide, 1.0), self.innovation.points(f64::sqrt)),
            spread.unless_empty(),
            plain(share.horizontal(Ink::Guide, 100.0 * FEW_PARTICLES), self.effective_share.points(|x| 100.0 * x)),
            plain(chart("Inflation", "factor on the spread", Scale::Linear), self.inflation.points(|x| x)),
            plain(chart("Localisation", "half-width in cells", Scale::Linear), self.localization.points(|x| x)),
        ];
        page.figures(figures.into_iter().flatten());
    }
}
