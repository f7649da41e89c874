//! Whether the filter's uncertainty can be trusted, in charts and in plain sentences.

use std::f64::consts::TAU;

use serde::{Deserialize, Serialize};

use super::chart::{Chart, Ink, Shape, steps};
use super::page::{Figure, Page, count};
use super::series::Averaged;
use super::ticks::{Scale, brief};
use crate::filter::Estimate;
use crate::readings::TimeAxis;

/// A ratio that should be 1 is remarked on beyond this factor.
const TOLERANCE: f64 = 1.5;

/// An effective sample size is remarked on below this share.
const FEW_PARTICLES: f64 = 0.1;

/// The residuals' histogram has so many bins, which reach so far either side of 0.
const BINS: usize = 20;
const REACH: f64 = 5.0;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Health {
    /// Mean squares, weighted by their number of readings.
    innovation: Averaged,
    spread: Averaged,
    error: Averaged,
    effective_share: Averaged,
    inflation: Averaged,
    localization: Averaged,
    /// How many residuals lie in each of `BINS` bins. Those beyond the ends count in the outermost.
    #[serde(default)]
    residuals: [u64; BINS],
}

impl Health {
    pub fn record(&mut self, estimate: &Estimate, error: Option<f64>) {
        let health = estimate.health;
        if let Some(innovation) = health.innovation.filter(|_| estimate.readings > 0) {
            self.innovation.push(estimate.time, innovation * innovation, estimate.readings as f64);
        }
        for &residual in &estimate.residuals {
            let place = (f64::from(residual) + REACH) / (2.0 * REACH);
            self.residuals[((place * BINS as f64) as usize).min(BINS - 1)] += 1;
        }
        for (series, value) in [
            (&mut self.spread, Some(estimate.spread)),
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

    /// A sentence for each sign of trouble in the second half of the run, in a state of `rows` values.
    /// Residuals that are too large are among the summary's doubts.
    pub fn findings(&self, rows: usize) -> Vec<String> {
        let mut findings = Vec::new();
        // The logarithm of the size of n honest innovations has an sd near 1 / sqrt(2 n).
        let too_small = |&(size, n): &(f64, f64)| n >= 5.0 && -size.ln() > TOLERANCE.ln().max(3.0 / (2.0 * n).sqrt());
        if let Some((size, _)) = self.misses().filter(too_small) {
            findings.push(format!(
                "The readings miss their forecasts by only {} of what the filter expects, so its intervals may be \
                 wider than they need be. A channel's `sd` or a variable's `noise` may be too large.",
                brief(size)
            ));
        }
        if let (Some(error), Some(spread)) = (self.error.second_half(), self.spread.second_half())
            && error.weight >= 5.0
        {
            let ratio = error.mean() / spread.mean();
            let error = brief(error.mean());
            let spread = brief(spread.mean());
            // An error may last the whole run, so chance is judged by the number of values alone.
            let rows = rows as f64;
            if ratio > TOLERANCE.max(1.0 + 2.0 / rows.sqrt()) {
                findings.push(format!(
                    "The state's error, {error}, is well above its spread, {spread}: the filter is overconfident. \
                     More `filter.members` may help."
                ));
            } else if ratio < TOLERANCE.powf(-2.0 - 8.0 / rows) {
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
        self.misses().filter(|&(size, _)| size < 2.0 * TOLERANCE).map(|(size, _)| {
            format!(
                "The residuals look healthy: in the second half of the run the readings miss their forecasts by \
                 {size:.2} times what the filter expects; 1 is ideal."
            )
        })
    }

    fn histogram(&self) -> Option<Figure> {
        let total = self.residuals.iter().sum::<u64>();
        let width = 2.0 * REACH / BINS as f64;
        let outline = steps(-REACH, width, self.residuals.iter().map(|&count| count as f64 / total as f64 / width));
        let normal = (-50..=50).map(|n| f64::from(n) * REACH / 50.0).map(|z| [z, (-z * z / 2.0).exp() / TAU.sqrt()]);
        let chart = Chart::new("Residuals", &format!("of {} readings", count(total)), Scale::Linear, Scale::Linear)
            .ungraded()
            .mark(Ink::Estimate, Shape::Band, "", outline.iter().copied())
            .mark(Ink::Estimate, Shape::Line, "", outline)
            .mark(Ink::Guide, Shape::Line, "standard normal", normal);
        (total > 0).then(|| chart.figure())
    }

    pub fn render(&self, page: &mut Page, axis: &TimeAxis, checks: impl Iterator<Item = Figure>) {
        page.section(
            "Health",
            "A residual is a reading's quantile in its forecast, as a normal score; for a count or a censored reading \
             the quantile is drawn within its range. When the uncertainty is honest they are standard normal, with a \
             root mean square of 1. A twin's error should follow the spread. A long run's cycles are averaged in groups. \
             The calibration should follow the diagonal, and an autocorrelation be near 0: chance keeps 95% of their points \
             in the grey bands.",
        );
        let chart = |title, detail, scale| Chart::new(title, detail, Scale::Time(axis), scale);
        let plain = |chart: Chart<'_>, points| chart.mark(Ink::Estimate, Shape::Line, "", points).unless_empty();
        let innovations = chart("Residuals", "root mean square", Scale::Linear);
        let spread = chart("Spread of the state", "root mean square", Scale::Log)
            .mark(Ink::Estimate, Shape::Line, "spread", self.spread.points(f64::log10))
            .mark(Ink::Reading, Shape::Line, "error", self.error.points(f64::log10));
        let share = chart("Effective sample size", "% of the particles", Scale::Linear);
        let figures = [
            plain(innovations.horizontal(Ink::Guide, 1.0), self.innovation.points(f64::sqrt)),
            self.histogram(),
            spread.unless_empty(),
            plain(share.horizontal(Ink::Guide, 100.0 * FEW_PARTICLES), self.effective_share.points(|x| 100.0 * x)),
            plain(chart("Inflation", "factor on the spread", Scale::Linear), self.inflation.points(|x| x)),
            plain(chart("Localisation", "half-width", Scale::Linear), self.localization.points(|x| x)),
        ];
        page.figures(figures.into_iter().flatten().chain(checks));
    }
}
