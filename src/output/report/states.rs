//! The scalar variables, and a few cells of each field, over time.

use serde::{Deserialize, Serialize};

use super::gauge::Gauges;
use super::page::Page;
use super::track::{Point, Track};
use super::{Cycle, Outlook, State};
use crate::filter::{ChannelForecast, Problem};
use crate::model::{Anchor, Model, Variable};

const MOST: usize = 24;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Value {
    variable: usize,
    row: usize,
    track: Track,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct States(Vec<Value>);

/// The rows of a variable that are worth a chart: for a field, those that a fixed sensor reads,
/// and an odd and an even one, since often every other cell is read.
fn rows(model: &Model, variable: &Variable) -> Vec<usize> {
    let sensors = model.channels.iter().filter_map(|channel| match (channel.anchor, &channel.taps[..]) {
        (Anchor::Fixed(site), &[tap]) => model.row(tap, site as usize),
        _ => None,
    });
    let cells = [(variable.size / 4) & !1, ((variable.size / 2) | 1).min(variable.size - 1)];
    let mut rows: Vec<_> = sensors.filter(|row| variable.rows().contains(row)).take(4).collect();
    rows.extend(cells.map(|cell| variable.first_row + cell));
    rows.sort_unstable();
    rows.dedup();
    rows
}

impl States {
    pub fn new(model: &Model) -> Self {
        let values = model.declared().iter().enumerate().flat_map(|(variable, v)| {
            rows(model, v).into_iter().map(move |row| Value { variable, row, track: Track::default() })
        });
        Self(values.take(MOST).collect())
    }

    pub fn rows(&self) -> impl Iterator<Item = usize> {
        self.0.iter().map(|value| value.row)
    }

    pub fn record(&mut self, cycle: &Cycle) {
        let Cycle { model, batch, gauges, .. } = *cycle;
        for Value { variable, row, track } in &mut self.0 {
            track.estimates.push(cycle.point(batch.time, *variable, *row));
        }
        for (row, reading) in gauges.rows(model, batch) {
            if let Some(value) = self.0.iter_mut().find(|value| value.row == row) {
                value.track.read(batch.time, gauges.value(model, &reading));
            }
        }
    }

    pub fn record_smoothed(&mut self, model: &Model, State { time, mean, sd }: &State) {
        for &mut Value { variable, row, ref mut track } in &mut self.0 {
            track.smoothed.push(Point::of_variable(*time, &model.variables[variable], mean[row], sd[row], None));
        }
    }

    pub fn record_forecast(&mut self, model: &Model, gauges: &Gauges, forecast: &Outlook) {
        for &mut Value { variable, row, ref mut track } in &mut self.0 {
            let State { time, ref mean, .. } = forecast.state;
            track.forecast.push(Point::new(time, mean[row], forecast.interval(row), None));
            let cell = row - model.variables[variable].first_row;
            let reads_it = |readings: &&ChannelForecast| {
                let channel = &model.channels[readings.position];
                let site = if let Anchor::Fixed(site) = channel.anchor { site } else { channel.site_of(cell) } as usize;
                let has_cell = !readings.is_field || cell < channel.shape().cells();
                has_cell && gauges.is_direct(model, readings.position) && model.row(channel.taps[0], site) == Some(row)
            };
            forecast.readings.iter().find(reads_it).into_iter().for_each(|readings| track.expect(time, readings, cell));
        }
    }

    pub fn render(&self, page: &mut Page, Problem { model, axis, .. }: &Problem) {
        page.section(
            "State",
            "The estimate after each time's readings, with its 90% band. A smoothed one uses later readings too. \
             Readings that measure one variable are drawn over it, in that variable's units; an \
             orange band holds 90% of the readings to come.",
        );
        page.figures(self.0.iter().flat_map(|value| {
            let variable = &model.variables[value.variable];
            let index =
                if variable.is_field() { format!("[{}]", value.row - variable.first_row) } else { String::new() };
            value.track.figures(&format!("{}{index}", variable.name), axis)
        }));
        page.omitted(self.0.last().map_or(0, |last| last.variable + 1), model.declared().len(), "variables");
    }
}
