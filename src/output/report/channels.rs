//! The channels that do not read a variable as it is, in the units of their readings.

use serde::{Deserialize, Serialize};

use super::gauge::{self, Gauges};
use super::page::Page;
use super::track::{Point, Track};
use super::{Column, Cycle, Outlook};
use crate::backend::leaves;
use crate::filter::Problem;
use crate::model::program::{Program, Tap};
use crate::model::{Anchor, Channel, Model};
use crate::readings::Batch;

const MOST: usize = 12;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Sensor {
    channel: usize,
    /// Of the sites that the channel first reads, the nearest to the middle.
    site: Option<usize>,
    track: Track,
}

impl Sensor {
    /// The sites and values of its channel's readings, but for those between cells.
    fn readings<'a>(&self, model: &'a Model, batch: &'a Batch) -> impl Iterator<Item = (usize, f64)> + use<'a> {
        let n = self.channel;
        let own = batch.readings.iter().filter(move |r| r.channel as usize == n && !r.value.is_nan());
        let own = own.filter(|reading| !reading.place().is_between());
        own.map(move |reading| (gauge::site(&model.channels[n], &reading), reading.value))
    }

    fn site_after(&self, model: &Model, batch: &Batch) -> Option<usize> {
        let read = self.readings(model, batch).map(|reading| reading.0);
        self.site.or_else(|| read.min_by_key(|&site| (site.abs_diff(model.sites / 2), site)))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Channels {
    sensors: Vec<Sensor>,
    /// How many there would be without a limit.
    all: usize,
    /// The latest values of the known inputs, and of the parameters' means.
    inputs: Vec<f64>,
    parameters: Vec<f64>,
}

/// What a channel would read without noise, at one site and time.
struct Operator<'a> {
    model: &'a Model,
    channel: &'a Channel,
    site: usize,
    time: f64,
    inputs: &'a [f64],
}

impl Operator<'_> {
    fn at(&self, state: impl Fn(usize) -> f64, parameters: &[f64], scratch: &mut Vec<f64>) -> f64 {
        let Self { model, channel, site, time, .. } = *self;
        let leaf = leaves(model, (site, time), self.inputs, state, |p| model.scales[p].sampled(parameters[p]));
        let [of, _, shape] = channel.arguments(scratch, leaf);
        let value = channel.likelihood.distribution.mean_and_variance(of, 1.0, shape).0;
        if self.channel.log_transform { value.exp() } else { value }
    }

    /// The operator at the state's mean, with the values it takes over `interval(variable, row)`.
    /// One that reads several values gets no band: that would need their correlations.
    fn point(
        &self,
        mean: impl Fn(usize) -> f64,
        parameters: &[f64],
        interval: impl Fn(usize, usize) -> [f64; 2],
        truth: Option<(&Column, &[f64])>,
    ) -> Option<Point> {
        let scratch = &mut Vec::with_capacity(self.channel.operator.nodes.len());
        let centre = self.at(mean, parameters, scratch);
        let mut band = [centre; 2];
        if let Some(&tap) = self.channel.taps.first().filter(|_| self.channel.is_pointwise())
            && let Some(row) = self.model.row(tap, self.site)
        {
            let [low, high] = interval(tap.variable as usize, row);
            for step in 0..=6 {
                let value = self.at(|_| low + (high - low) * f64::from(step) / 6.0, parameters, scratch);
                if value.is_finite() {
                    band = [band[0].min(value), band[1].max(value)];
                }
            }
        }
        let truth = truth.map(|(state, parameters)| self.at(|row| state[row], parameters, scratch));
        centre.is_finite().then(|| Point::new(self.time, centre, band, truth))
    }
}

impl Channels {
    pub fn new(model: &Model, gauges: &Gauges) -> Self {
        let indirect = || (0..model.channels.len()).filter(|&channel| !gauges.is_direct(model, channel));
        let sensor = |channel: usize| {
            let site = match model.channels[channel].anchor {
                Anchor::Nowhere => Some(0),
                Anchor::Fixed(site) => Some(site as usize),
                Anchor::Indexed => None,
            };
            Sensor { channel, site, track: Track::default() }
        };
        let inputs = vec![0.0; model.inputs.len()];
        let parameters = vec![0.0; model.parameters.len()];
        Self { sensors: indirect().take(MOST).map(sensor).collect(), all: indirect().count(), inputs, parameters }
    }

    /// Each sensor's channel and site, once this batch is in.
    pub fn places(&self, model: &Model, batch: &Batch) -> Vec<(usize, usize)> {
        self.sensors.iter().filter_map(|sensor| Some((sensor.channel, sensor.site_after(model, batch)?))).collect()
    }

    /// The rows of the state that the cycle of this batch is drawn from.
    pub fn rows(&self, model: &Model, batch: &Batch) -> Vec<usize> {
        let rows = |(channel, site): (usize, usize)| {
            model.channels[channel].programs().flat_map(Program::taps).filter_map(move |tap| model.row(tap, site))
        };
        self.places(model, batch).into_iter().flat_map(rows).collect()
    }

    pub fn record(&mut self, cycle: &Cycle) {
        let Cycle { model, batch, estimate, state, truth, .. } = *cycle;
        for (last, &given) in self.inputs.iter_mut().zip(&batch.inputs).filter(|(_, given)| given.is_finite()) {
            *last = given;
        }
        for (last, parameter) in self.parameters.iter_mut().zip(&estimate.parameters) {
            *last = parameter.mean;
        }
        let inputs = &model.inputs_at(batch.time, &self.inputs);
        for sensor in &mut self.sensors {
            sensor.site = sensor.site_after(model, batch);
            let Some(site) = sensor.site else { continue };
            let channel = &model.channels[sensor.channel];
            let own = sensor.readings(model, batch).filter(|reading| reading.0 == site);
            let track = &mut sensor.track;
            own.for_each(|reading| track.read(batch.time, reading.1));
            // By now `last` holds this time's readings, so the operator would be that of the next.
            let is_kept =
                |tap: Tap| model.memory.readings.iter().any(|own| own.variables.contains(&(tap.variable as usize)));
            if channel.operator.taps().any(is_kept) {
                continue;
            }
            let operator = Operator { model, channel, site, time: batch.time, inputs };
            let interval = |variable, row| cycle.point(batch.time, variable, row).2;
            let truth = truth.filter(|_| !model.reads_derived(channel));
            if let Some(point) = operator.point(|row| state.mean[row], &self.parameters, interval, truth) {
                track.estimates.push(point);
            }
        }
    }

    pub fn record_forecast(&mut self, model: &Model, forecast: &Outlook) {
        let inputs = &model.inputs_at(forecast.state.time, &self.inputs);
        for Sensor { channel: n, site, track } in &mut self.sensors {
            let Some(site) = *site else { continue };
            let channel = &model.channels[*n];
            if let Some(readings) = forecast.readings.iter().find(|readings| readings.position == *n) {
                track.expect(forecast.state.time, readings, channel.index_of(site as u32));
            }
            if model.reads_derived(channel) {
                continue;
            }
            let operator = Operator { model, channel, site, time: forecast.state.time, inputs };
            let interval = |_, row: usize| forecast.interval(row);
            if let Some(point) = operator.point(|row| forecast.state.mean[row], &self.parameters, interval, None) {
                track.forecast.push(point);
            }
        }
    }

    pub fn render(&self, page: &mut Page, Problem { model, axis, .. }: &Problem) {
        if self.sensors.iter().all(|sensor| sensor.site.is_none()) {
            return;
        }
        page.section(
            "Readings",
            "Channels in the units of their readings, beside what the estimate says they would read without noise. \
             A channel of one variable and no parameter has that variable's 90% band. An orange band holds 90% of \
             the readings to come.",
        );
        page.figures(self.sensors.iter().flat_map(|sensor| {
            let channel @ Channel { name, anchor, .. } = &model.channels[sensor.channel];
            match (sensor.site, anchor) {
                (None, _) => Vec::new(),
                (Some(site), Anchor::Indexed) => {
                    sensor.track.figures(&format!("{name}[{}]", channel.index_of(site as u32)), axis)
                }
                _ => sensor.track.figures(name, axis),
            }
        }));
        page.omitted(self.sensors.len(), self.all, "such channels");
    }
}
