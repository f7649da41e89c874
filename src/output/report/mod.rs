//! `report.html`: one page that needs no network and no script.
//!
//! Each section records what it will draw as the cycles pass, in bounded space. The page holds no
//! timings, so a resumed run's is that of an unbroken one.

mod analysis;
mod channels;
mod chart;
mod checks;
mod comparison;
mod derived;
mod fields;
mod gauge;
mod health;
mod image;
mod maps;
mod page;
mod parameters;
mod posterior;
mod prior;
mod sample;
mod series;
mod states;
#[cfg(test)]
mod tests;
mod ticks;
mod track;

use std::borrow::Cow;

pub use analysis::{Picture, analysis};
pub use comparison::comparison;
pub use page::Figure;
use page::{Page, Tone, count};
pub use sample::Sample;
use sample::{Column, State};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use track::Point;

use crate::error::Result;
use crate::filter::{ChannelForecast, Estimate, Forecast, Particles, Problem, Smoothed};
use crate::model::{Model, Reading};
use crate::readings::Batch;

const MOST_WARNINGS: usize = 30;

/// What the page shows of a run so far. A checkpoint stores it, all but the forecast, so a field
/// that is added to any part of it needs `#[serde(default)]`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    /// The times of the first and the last cycle.
    times: Option<[f64; 2]>,
    gauges: gauge::Gauges,
    parameters: parameters::Parameters,
    #[serde(default)]
    derived: derived::Derived,
    states: states::States,
    channels: channels::Channels,
    fields: fields::Fields,
    #[serde(default)]
    maps: maps::Maps,
    health: health::Health,
    #[serde(default)]
    checks: checks::Checks,
}

/// What a twin knows of a cycle.
#[derive(Clone, Copy)]
pub struct Known<'a> {
    /// This rank's rows of the true state.
    pub state: &'a [f64],
    pub parameters: &'a [f64],
    /// The root mean square of the estimate's error, over all the rows.
    pub error: f64,
}

/// All that is known after one cycle.
#[derive(Clone, Copy)]
struct Cycle<'a> {
    model: &'a Model,
    gauges: &'a gauge::Gauges,
    batch: &'a Batch,
    estimate: &'a Estimate,
    state: &'a State<'a>,
    /// The true state and parameters.
    truth: Option<(&'a Column<'a>, &'a [f64])>,
}

impl Cycle<'_> {
    /// One state value, with a band that keeps within its variable's bounds.
    fn point(&self, position: f64, variable: usize, row: usize) -> Point {
        let truth = self.truth.and_then(|truth| truth.0.get(row).copied());
        Point::of_variable(position, &self.model.variables[variable], self.state.mean[row], self.state.sd[row], truth)
    }
}

/// One time of a forecast.
struct Outlook<'a> {
    state: State<'a>,
    interval: [Column<'a>; 2],
    readings: &'a [ChannelForecast],
}

impl Outlook<'_> {
    fn interval(&self, row: usize) -> [f64; 2] {
        self.interval.each_ref().map(|end| end[row])
    }
}

impl Report {
    pub fn new(problem: &Problem) -> Self {
        let model = &problem.model;
        let gauges = gauge::Gauges::new(&problem.model);
        Self {
            times: None,
            parameters: parameters::Parameters::new(problem),
            derived: derived::Derived::new(problem),
            states: states::States::new(model),
            channels: channels::Channels::new(model, &gauges),
            fields: fields::Fields::new(model),
            maps: maps::Maps::new(model),
            health: health::Health::default(),
            checks: checks::Checks::default(),
            gauges,
        }
    }

    /// What it will take of the cycle of this batch. If it is `lean`, the estimate has only the rows that it wants.
    pub fn sample<'a>(&self, problem: &Problem, batch: &'a Batch, lean: bool) -> Result<Sample<'a>> {
        let Problem { model, share, .. } = problem;
        let mut drawn = Cow::Borrowed(batch);
        if share.is_split() {
            let readings = share.ranks.concat(self.drawn_readings(model, batch))?.into_iter().collect();
            drawn = Cow::Owned(Batch { time: batch.time, readings, inputs: batch.inputs.clone() });
        }
        Ok(Sample::new(problem, batch, drawn, lean, |batch| {
            let mut rows = self.channels.rows(model, batch);
            rows.extend(self.states.rows().chain(self.fields.rows(model)).chain(self.maps.rows(model)));
            rows.sort_unstable();
            rows.dedup();
            rows
        }))
    }

    /// Those of a rank's readings that a chart may show.
    fn drawn_readings(&self, model: &Model, batch: &Batch) -> Vec<Reading> {
        let rows: Vec<usize> = self.states.rows().collect();
        let close_ups = self.fields.whole_rows(model);
        let is_shown = |row: &usize| rows.contains(row) || close_ups.iter().any(|rows| rows.contains(row));
        let sensors = self.channels.places(model, batch);
        let is_drawn = |reading: &Reading| {
            let channel = reading.channel as usize;
            sensors.contains(&(channel, gauge::site(&model.channels[channel], reading)))
                || self.gauges.row(model, reading).as_ref().is_some_and(is_shown)
        };
        batch.readings.iter().filter(is_drawn).collect()
    }

    pub fn record(
        &mut self,
        problem: &Problem,
        sample: &Sample,
        estimate: &Estimate,
        known: Option<Known>,
    ) -> Result<()> {
        let state = &State::new(sample, estimate.time, &estimate.mean, &estimate.sd)?;
        let true_state = known.map(|known| sample.column(known.state)).transpose()?;
        let truth = true_state.as_ref().zip(known.map(|known| known.parameters));
        let cycle = Cycle { model: &problem.model, gauges: &self.gauges, batch: &sample.drawn, estimate, state, truth };
        self.maps.record(&cycle, sample, &problem.share.ranks)?;
        self.times = Some([self.times.map_or(estimate.time, |times| times[0]), estimate.time]);
        self.parameters.record(&cycle);
        self.derived.record(estimate);
        self.states.record(&cycle);
        self.channels.record(&cycle);
        self.fields.record(&cycle);
        self.checks.record(&problem.model, estimate);
        self.health.record(estimate, known.map(|known| known.error));
        Ok(())
    }

    pub fn record_smoothed(
        &mut self,
        problem: &Problem,
        Smoothed { time, mean, sd, derived, .. }: &Smoothed,
    ) -> Result<()> {
        let none = Batch::default();
        let sample = self.sample(problem, &none, false)?;
        let smoothed = &State::new(&sample, *time, mean, sd)?;
        self.derived.record_smoothed(*time, derived);
        self.states.record_smoothed(&problem.model, smoothed);
        self.maps.record_smoothed(&problem.model, smoothed);
        self.fields.record_smoothed(&problem.model, smoothed);
        Ok(())
    }

    pub fn record_forecast(&mut self, problem: &Problem, forecast: &Forecast) -> Result<()> {
        let Forecast { time, mean, sd, q05, q95, derived, readings } = forecast;
        let none = Batch::default();
        let sample = self.sample(problem, &none, false)?;
        let state = State::new(&sample, *time, mean, sd)?;
        let outlook = Outlook { state, interval: [sample.column(q05)?, sample.column(q95)?], readings };
        self.derived.record_forecast(*time, derived);
        self.states.record_forecast(&problem.model, &self.gauges, &outlook);
        self.channels.record_forecast(&problem.model, &outlook);
        self.maps.record_forecast(&problem.model, &outlook.state);
        self.fields.record_forecast(&problem.model, &outlook.state);
        Ok(())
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
        let findings = [
            self.health.findings(problem.model.rows()),
            self.checks.findings(&problem.model),
            self.parameters.findings(problem),
        ]
        .concat();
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
        self.derived.render(&mut page, problem);
        self.maps.render(&mut page, problem);
        self.fields.render(&mut page, problem);
        self.states.render(&mut page, problem);
        self.channels.render(&mut page, problem);
        // A cycle that failed may have left the particles half updated.
        if error.is_none() {
            posterior::render(&mut page, problem, particles, |n| self.parameters.truth(n));
        }
        self.health.render(&mut page, &problem.axis, self.checks.figures(&problem.model));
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
