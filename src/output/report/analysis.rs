//! The report of one analysis of an outside ensemble.

use serde_json::Value;

use super::chart::{Chart, Ink, Shape, steps};
use super::image::{Map, Palette};
use super::page::{Figure, Page, Tone, count};
use super::ticks::Scale;
use crate::model::special::Z90;

/// A slice of a field, before and after.
#[derive(Default)]
pub struct Picture {
    pub name: String,
    pub detail: String,
    /// The coordinates at its edges.
    pub extent: [[f64; 2]; 2],
    /// Its pixels across and up. A field of one axis has none up.
    pub size: [usize; 2],
    /// Each pixel's mean and sd, column by column; NaN where it is masked.
    pub prior: Vec<[f64; 2]>,
    pub posterior: Vec<[f64; 2]>,
    /// Where the stations are.
    pub used: Vec<[f64; 2]>,
    pub left_out: Vec<[f64; 2]>,
}

/// `summary` is that of `summary.json`, and `pictures` has the [figures](Picture::figures) of each.
pub fn analysis(title: &str, summary: &Value, pictures: Vec<Vec<Figure>>) -> String {
    let mut page = Page::new(title);
    let whole = |key: &str| count(summary[key].as_u64().unwrap_or(0));
    let width = |key: &str, unit: &str| summary[key].as_f64().map(|width| format!("{width}{unit}"));
    let half_width = width("localization", if summary["sphere"] == true { " km" } else { "" });
    let facts = [
        ("Members", whole("members")),
        ("Readings used", format!("{} of {}", whole("used"), whole("readings"))),
        ("Median half-width", half_width.unwrap_or("no taper".into())),
    ];
    page.facts(facts.into_iter().chain(width("vertical_localization", " levels").map(|w| ("Vertical half-width", w))));
    for warning in summary["warnings"].as_array().into_iter().flatten().filter_map(Value::as_str) {
        page.notice(Tone::Warning, warning);
    }
    let tables = [
        ("parameters", "Parameters", "The members' mean and sd."),
        ("variables", "Fields", "Means over the cells, and root mean squares of the sd and of the mean's increment."),
    ];
    for (key, heading, explanation) in tables {
        let Some(all) = summary[key].as_object().filter(|all| !all.is_empty()) else { continue };
        let row = |(name, change): (&String, &Value)| {
            let figures = ["prior_mean", "prior_sd", "mean", "sd", "increment"].map(|key| short(&change[key]));
            std::iter::once(name.clone()).chain(figures).collect()
        };
        page.section(heading, explanation);
        page.table(&["", "mean before", "sd before", "mean after", "sd after", "increment"], all.iter().map(row));
    }
    innovations(&mut page, &summary["innovations"]);
    let shown = pictures.len();
    pictures.into_iter().for_each(|figures| page.figures(figures));
    page.omitted(shown, summary["variables"].as_object().map_or(0, |all| all.len()), "fields");
    page.finish()
}

/// The most bars in a rank histogram, and the most histograms.
const BARS: usize = 16;
const MOST_HISTOGRAMS: usize = 12;

fn innovations(page: &mut Page, all: &Value) {
    let Some(all) = all.as_object().filter(|all| !all.is_empty()) else { return };
    page.section(
        "Innovations",
        "The readings less the members' mean, before the analysis. If the spread is right, the ratio of their size to \
         what is expected is near 1, and the ranks are level. A U means that the ensemble is too narrow, and a slope \
         that it is biased.",
    );
    let row = |(name, own): (&String, &Value)| {
        let figures = ["mean", "rms", "expected", "ratio"].map(|key| short(&own[key]));
        let verdict = if own["too_narrow"] == true { "too narrow" } else { "" };
        let readings = count(own["readings"].as_u64().unwrap_or(0));
        [name.clone(), readings].into_iter().chain(figures).chain([verdict.into()]).collect()
    };
    page.table(&["", "readings", "mean", "rms", "expected", "ratio", ""], all.iter().map(row));
    let histogram = |(name, own): (&String, &Value)| {
        let counts: Vec<f64> =
            own["rank_histogram"].as_array().into_iter().flatten().filter_map(Value::as_f64).collect();
        let level = counts.iter().sum::<f64>() / counts.len() as f64;
        let bars = counts.len().min(BARS);
        let height = |bar: usize| {
            let ranks = &counts[bar * counts.len() / bars..(bar + 1) * counts.len() / bars];
            ranks.iter().sum::<f64>() / ranks.len() as f64 / level
        };
        let outline = steps(0.0, 1.0 / bars as f64, (0..bars).map(height));
        let detail = "share of the members below a reading, against how often; 1 is level";
        let chart = Chart::new(&format!("{name}: rank histogram"), detail, Scale::Linear, Scale::Linear);
        chart
            .mark(Ink::Estimate, Shape::Band, "", outline)
            .mark(Ink::Guide, Shape::Line, "", [[0.0, 1.0], [1.0, 1.0]])
            .figure()
    };
    page.figures(all.iter().take(MOST_HISTOGRAMS).map(histogram));
    page.omitted(MOST_HISTOGRAMS, all.len(), "histograms");
}

/// To five digits.
fn short(number: &Value) -> String {
    let rounded = number.as_f64().and_then(|x| format!("{x:.4e}").parse::<f64>().ok());
    rounded.map_or(String::new(), |x| format!("{x:?}"))
}

impl Picture {
    pub fn figures(&self) -> Vec<Figure> {
        if self.size[1] == 0 { self.lines() } else { self.maps() }
    }

    fn chart(&self, what: &str) -> Chart<'static> {
        Chart::new(&format!("{}: {what}", self.name), &self.detail, Scale::Linear, Scale::Linear)
    }

    fn with_stations<'a>(&self, chart: Chart<'a>) -> Chart<'a> {
        let chart = chart.mark(Ink::Truth, Shape::Dots, "readings", self.used.iter().copied());
        chart.mark(Ink::Reading, Shape::Dots, "left out", self.left_out.iter().copied())
    }

    fn increments(&self) -> impl Iterator<Item = f64> {
        self.prior.iter().zip(&self.posterior).map(|(before, after)| after[0] - before[0])
    }

    fn maps(&self) -> Vec<Figure> {
        let map = |what: &str, values: Vec<f64>, palette| {
            let columns = values.chunks(self.size[1]).map(|column| column.iter().map(|&x| x as f32).collect());
            self.chart(what).sized(540.0, 300.0).map(Map { extent: self.extent, columns: columns.collect(), palette })
        };
        let part = |pixels: &[[f64; 2]], n: usize| pixels.iter().map(|pixel| pixel[n]).collect();
        vec![
            map("mean", part(&self.posterior, 0), Palette::Level).figure(),
            self.with_stations(map("increment", self.increments().collect(), Palette::Signed)).figure(),
            map("spread before", part(&self.prior, 1), Palette::Size).figure(),
            map("spread after", part(&self.posterior, 1), Palette::Size).figure(),
        ]
    }

    fn lines(&self) -> Vec<Figure> {
        let [left, right] = self.extent[0];
        let places = || (0..).map(|pixel| left + (right - left) * (f64::from(pixel) + 0.5) / self.size[0] as f64);
        let mut chart = self.chart("mean and spread");
        for (ink, label, pixels) in [(Ink::Prior, "before", &self.prior), (Ink::Estimate, "after", &self.posterior)] {
            let spans = places().zip(pixels).map(|(x, [mean, sd])| [x, mean - Z90 * sd, mean + Z90 * sd]);
            let means = places().zip(pixels).map(|(x, [mean, _])| [x, *mean]);
            chart = chart.band(ink, &spans.collect::<Vec<_>>()).mark(ink, Shape::Line, label, means);
        }
        let increments = places().zip(self.increments()).map(<[f64; 2]>::from);
        vec![
            self.with_stations(chart).figure(),
            self.chart("increment").mark(Ink::Estimate, Shape::Line, "", increments).figure(),
        ]
    }
}
