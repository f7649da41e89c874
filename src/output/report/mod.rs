//! `report.html`: one page that needs no network and no script.
//!
//! Each section records what it will draw as the cycles pass, in bounded space. The page holds no
//! timings, so a resumed run's is that of an unbroken one.

mod analysis;
mod channels;
mod chart;
mod comparison;
mod fields;
mod gauge;
mod health;
mod image;
mod maps;
mod page;
mod parameters;
mod posterior;
mod prior;
mod series;
mod states;
#[cfg(test)]
mod tests;
mod ticks;
mod track;

pub use analysis::{Picture, analysis};
pub use comparison::comparison;
use page::{Page, Tone, count};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use track::Point;

use crate::filter::{Estimate, Forecast, Particles, Problem, Smoothed};
use crate::model::Model;
use crate::observations::Batch;

const MOST_WARNINGS: usize = 30;

/// What the page shows of a run so far. A checkpoint stores it, all but the forecast, so a field
/// that is added to any part of it needs `#[serde(default)]`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    /// The times of the first and the last cycle.
    times: Option<[f64; 2]>,
    gauges: gauge::Gauges,
    parameters: parameters::Parameters,
    states: states::States,
    channels: channels::Channels,
    fields: fields::Fields,
    #[serde(default)]
    maps: maps::Maps,
    health: health::Health,
}

/// All that is known after one cycle.
#[derive(Clone, Copy)]
struct Cycle<'a> {
    model: &'a Model,
    gauges: &'a gauge::Gauges,
    batch: &'a Batch,
    estimate: &'a Estimate,
    truth: Option<(&'a [f64], &'a [f64])>,
}

impl Cycle<'_> {
    /// One state value, with a band that keeps within its variable's bounds.
    fn point(&self, position: f64, variable: usize, row: usize) -> Point {
        let truth = self.truth.and_then(|truth| truth.0.get(row).copied());
        let [mean, sd] = self.estimate.row(row);
        Point::of_variable(position, &self.model.variables[variable], mean, sd, truth)
    }
}

impl Report {
    pub fn new(problem: &Problem) -> Self {
        let model = &problem.model;
        let gauges = gauge::Gauges::new(&problem.model);
        Self {
            times: None,
            parameters: parameters::Parameters::new(problem),
            states: states::States::new(model),
            channels: channels::Channels::new(model, &gauges),
            fields: fields::Fields::new(model),
            maps: maps::Maps::new(model),
            health: health::Health::default(),
            gauges,
        }
    }

    /// The only rows of the estimate's `mean` and `sd` that [`record`](Self::record) reads, without a truth.
    pub fn rows(&self, model: &Model, batch: &Batch) -> Vec<usize> {
        let mut rows = self.channels.rows(model, batch);
        rows.extend(self.states.rows().chain(self.fields.rows(model)).chain(self.maps.rows(model)));
        rows.sort_unstable();
        rows.dedup();
        rows
    }

    /// `truth` is a twin's true state and parameters.
    pub fn record(&mut self, problem: &Problem, batch: &Batch, estimate: &Estimate, truth: Option<(&[f64], &[f64])>) {
        let cycle = Cycle { model: &problem.model, gauges: &self.gauges, batch, estimate, truth };
        self.times = Some([self.times.map_or(estimate.time, |times| times[0]), estimate.time]);
        self.parameters.record(&cycle);
        self.states.record(&cycle);
        self.channels.record(&cycle);
        self.maps.record(&cycle);
        self.fields.record(&cycle);
        self.health.record(&cycle);
    }

    pub fn record_smoothed(&mut self, problem: &Problem, smoothed: &Smoothed) {
        self.states.record_smoothed(&problem.model, smoothed);
        self.maps.record_smoothed(&problem.model, smoothed);
        self.fields.record_smoothed(&problem.model, smoothed);
    }

    pub fn record_forecast(&mut self, problem: &Problem, forecast: &Forecast) {
        self.states.record_forecast(&problem.model, &self.gauges, forecast);
        self.channels.record_forecast(&problem.model, forecast);
        self.maps.record_forecast(&problem.model, forecast);
        self.fields.record_forecast(&problem.model, forecast);
    }

    /// The page. `summary` is that of `summary.json`, with an `error` if the run did not finish.
    pub fn render(&self, problem: &Problem, title: &str, summary: &Value, particles: &Particles) -> String {
        let mut page = Page::new(title);
        let error = summary["error"].as_str();
        if let Some(error) = error {
            page.notice(Tone::Failure, &format!("The run did not finish: {error}"));
        }
        let sentences = |key: &str| summary[key].as_array().into_iter().flatten().flat_map(Value::as_str);
        let doubts: Vec<&str> = sentences("doubts").collect();
        doubts.iter().for_each(|doubt| page.notice(Tone::Failure, doubt));
        page.facts(self.facts(problem, summary));
        let findings = [self.health.findings(problem.model.rows()), self.parameters.findings(problem)].concat();
        if error.is_none() && doubts.is_empty() && findings.is_empty() {
            self.health.reassurance().iter().for_each(|text| page.notice(Tone::Good, text));
        }
        let warnings: Vec<&str> = sentences("warnings").filter(|warning| !doubts.contains(warning)).collect();
        for text in findings.iter().map(String::as_str).chain(warnings.iter().copied().take(MOST_WARNINGS)) {
            page.notice(Tone::Warning, text);
        }
        page.omitted(MOST_WARNINGS, warnings.len(), "warnings");
        if self.times.is_none() {
            page.remark("No cycle was completed, so there is nothing to draw.");
            return page.finish();
        }
        self.parameters.render(&mut page, problem, |name| summary["parameters"][name]["mc_error"].as_f64());
        self.maps.render(&mut page, problem);
        self.fields.render(&mut page, problem);
        self.states.render(&mut page, problem);
        self.channels.render(&mut page, problem);
        // A cycle that failed may have left the particles half updated.
        if error.is_none() {
            posterior::render(&mut page, problem, particles, |n| self.parameters.truth(n));
        }
        self.health.render(&mut page, &problem.axis);
        page.finish()
    }

    fn facts(&self, problem: &Problem, summary: &Value) -> impl Iterator<Item = (&'static str, String)> {
        let text = |key: &str| summary[key].as_str().map(str::to_owned);
        let whole = |key: &str| summary[key].as_u64().map(count);
        let number = |key: &str| summary[key].as_f64().map(ticks::brief);
        let facts = [
            ("method", text("method")),
            ("time", self.times.map(|times| times.map(|time| problem.axis.label(time)).join(" to "))),
            ("cycles", whole("cycles")),
            ("readings", whole("observations")),
            ("state values", Some(count(problem.model.declared_rows() as u64))),
            ("state error", number("state_rmse")),
            ("state spread", number("state_spread")),
            ("smoothed error", number("smoothed_rmse")),
            (
                "log likelihood",
                summary["log_likelihood"].as_f64().map(|x| ticks::to_step(x, 0.1f64.max(x.abs() / 1e6))),
            ),
            ("seed", summary["seed"].as_u64().map(|seed| seed.to_string())),
            ("backend", text("backend").zip(text("device")).map(|(backend, device)| format!("{backend}: {device}"))),
        ];
        facts.into_iter().filter_map(|(label, value)| Some((label, value?)))
    }
}
