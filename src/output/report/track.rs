//! One quantity over time: its estimate, interval, truth, readings and forecast.

use serde::{Deserialize, Serialize};

use super::chart::{Chart, Ink, Shape};
use super::page::{Figure, count};
use super::series::{RECENT, Thinned, finite};
use super::ticks::Scale;
use crate::filter::ChannelForecast;
use crate::model::Variable;
use crate::model::special::Z90;
use crate::readings::TimeAxis;

/// About as many points as a chart is wide.
const POINTS: usize = 512;

/// An estimate at a time or a cell: the position, the mean, the ends of its 90% interval, and
/// the truth.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Point(pub f64, pub f64, pub [f64; 2], pub Option<f64>);

impl Point {
    pub fn new(position: f64, mean: f64, interval: [f64; 2], truth: Option<f64>) -> Self {
        Self(position, finite(mean), interval.map(finite), truth.filter(|x| x.is_finite()))
    }

    /// A normal's mean, with a band that keeps within a variable's bounds.
    pub fn of_variable(position: f64, variable: &Variable, mean: f64, sd: f64, truth: Option<f64>) -> Self {
        Self::new(position, mean, [-Z90, Z90].map(|z| variable.clamp(mean + z * sd)), truth)
    }
}

/// Draws the points' band, mean and truth.
pub fn draw<'a>(chart: Chart<'a>, ink: Ink, label: &str, points: &[&Point]) -> Chart<'a> {
    let spans: Vec<_> = points.iter().map(|&&Point(x, _, [low, high], _)| [x, low, high]).collect();
    chart.band(ink, &spans).mark(ink, Shape::Line, label, points.iter().map(|p| [p.0, p.1])).mark(
        Ink::Truth,
        Shape::Line,
        "truth",
        points.iter().filter_map(|p| Some([p.0, p.3?])),
    )
}

/// "one cycle in 8", or nothing when every one is drawn.
pub fn thinning(stride: u64) -> String {
    if stride == 1 { String::new() } else { format!("one cycle in {}", count(stride)) }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Track {
    pub estimates: Thinned<Point, POINTS>,
    #[serde(default)]
    pub smoothed: Thinned<Point, { POINTS / 2 }>,
    readings: Thinned<[f64; 2], POINTS>,
    /// A resumed run makes its own.
    #[serde(skip)]
    pub forecast: Thinned<Point, POINTS>,
    /// The forecast of the readings: times, and the ends of their 90% intervals.
    #[serde(skip)]
    coming: Thinned<[f64; 3], POINTS>,
}

impl Track {
    pub fn read(&mut self, time: f64, value: f64) {
        if value.is_finite() {
            self.readings.push([time, value]);
        }
    }

    /// Adds what a channel will read at one of its cells.
    pub fn expect(&mut self, time: f64, channel: &ChannelForecast, index: usize) {
        let cell = if channel.is_field { index } else { 0 };
        self.coming.push([time, channel.q05[cell], channel.q95[cell]]);
    }

    /// The whole run; and its end in full, if the whole is too dense to read.
    pub fn figures(&self, title: &str, axis: &TimeAxis) -> Vec<Figure> {
        let chart = |detail: &str, estimates: &[&Point], smoothed: &[&Point], readings: Vec<&[f64; 2]>| {
            let chart = Chart::new(title, detail, Scale::Time(axis), Scale::Linear);
            let mut forecast = self.forecast.whole();
            let start =
                estimates.last().filter(|_| !forecast.is_empty()).map(|&&last| Point(last.0, last.1, last.2, None));
            forecast.splice(0..0, &start);
            let chart = draw(chart, Ink::Estimate, "estimate", estimates);
            let chart = draw(chart, Ink::Smoothed, "smoothed", smoothed);
            let chart = chart.band(Ink::Reading, &self.coming.whole().into_iter().copied().collect::<Vec<_>>());
            let chart = draw(chart, Ink::Forecast, "forecast", &forecast);
            chart.mark(Ink::Reading, Shape::Dots, "readings", readings.into_iter().copied()).figure()
        };
        let whole = self.estimates.whole();
        let recent = self.estimates.recent();
        let mut figures =
            vec![chart(&thinning(self.estimates.stride()), &whole, &self.smoothed.whole(), self.readings.whole())];
        if whole.len() > 2 * RECENT {
            let readings = self.readings.recent().into_iter().filter(|reading| reading[0] >= recent[0].0).collect();
            figures.push(chart(&format!("last {RECENT} cycles"), &recent, &self.smoothed.recent(), readings));
        }
        figures
    }
}
