//! Fields of several axes as maps, at some times through which the reader steps.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::{Deserialize, Serialize};

use super::chart::{Chart, Ink, Shape};
use super::image::{Map, Palette};
use super::page::{Figure, Page, count};
use super::ticks::Scale;
use super::{Column, Cycle, Sample, State};
use crate::error::Result;
use crate::filter::Problem;
use crate::model::{AXES, Anchor, Channel, Model, Reading, Variable};
use crate::ranks::Ranks;
use crate::readings::Batch;

const MOST_FIELDS: usize = 3;
/// The most cells along a map's side.
const SIDE: usize = 100;
/// The most evenly spaced times, beside the last. It is even.
const FRAMES: usize = 12;
const MOST_STATIONS: usize = 1000;
/// The highest level of a stored pixel.
const TOP: f64 = 255.0;

/// Values at 256 levels between their least and their greatest, which keeps a checkpoint small.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Layer {
    range: [f32; 2],
    levels: String,
}

/// One field at one time.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Frame {
    time: f64,
    mean: Layer,
    sd: Layer,
    increment: Option<Layer>,
    error: Option<Layer>,
    /// Up to [`MOST_STATIONS`] of the places where the field was read, and how many there were.
    stations: Vec<[f32; 2]>,
    readings: usize,
}

/// Evenly spaced cells of a field's first two axes, midway along any third.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Plane {
    variable: usize,
    axes: [usize; 2],
    steps: [usize; 2],
    /// One cycle in `stride` is kept, and the latest.
    frames: Vec<Frame>,
    stride: u64,
    seen: u64,
    /// The earliest time that is smoothed, where smoothing tells most, and the forecast's last.
    #[serde(default)]
    smoothed: Option<Frame>,
    #[serde(skip)]
    forecast: Option<Frame>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Maps(Vec<Plane>);

/// The axes of a variable that have several cells.
fn long_axes(variable: &Variable) -> impl Iterator<Item = usize> + '_ {
    (0..AXES).filter(|&a| variable.shape.0[a] > 1)
}

pub fn is_mapped(variable: &Variable) -> bool {
    long_axes(variable).count() > 1
}

impl Maps {
    pub fn new(model: &Model) -> Self {
        let plane = |(variable, field): (usize, &Variable)| {
            let mut long = long_axes(field);
            let axes = [long.next()?, long.next()?];
            let steps = axes.map(|a| field.shape.0[a].div_ceil(SIDE));
            Some(Plane {
                variable,
                axes,
                steps,
                frames: Vec::new(),
                stride: 1,
                seen: 0,
                smoothed: None,
                forecast: None,
            })
        };
        Self(model.declared().iter().enumerate().filter_map(plane).take(MOST_FIELDS).collect())
    }

    pub fn rows(&self, model: &Model) -> impl Iterator<Item = usize> {
        self.0.iter().flat_map(|plane| plane.rows(model))
    }

    pub fn record(&mut self, cycle: &Cycle, sample: &Sample, ranks: &Ranks) -> Result<()> {
        if self.0.is_empty() {
            return Ok(());
        }
        let forecast = sample.column(&cycle.estimate.forecast)?;
        let stations = self.0.iter().map(|plane| plane.stations(cycle.model, sample.own, ranks));
        let stations = stations.collect::<Result<Vec<_>>>()?;
        self.0.iter_mut().zip(stations).for_each(|(plane, stations)| plane.record(cycle, &forecast, stations));
        Ok(())
    }

    pub fn record_smoothed(&mut self, model: &Model, smoothed: &State) {
        for plane in self.0.iter_mut().filter(|plane| plane.smoothed.is_none()) {
            plane.smoothed = Some(plane.frame(model, smoothed));
        }
    }

    pub fn record_forecast(&mut self, model: &Model, forecast: &State) {
        for plane in &mut self.0 {
            plane.forecast = Some(plane.frame(model, forecast));
        }
    }

    pub fn render(&self, page: &mut Page, problem: &Problem) {
        let Some(first) = self.0.first() else { return };
        page.section(
            "Maps",
            "Pick a time, and then step with the arrow keys. The increment is what that time's readings did to the \
             mean. Each map has its own colours, which leave out the most extreme 1% of its values at either end.",
        );
        type FramesOf = fn(&Plane) -> Vec<&Frame>;
        let kinds: [(&str, FramesOf); 3] = [
            ("", |plane| plane.frames.iter().collect()),
            ("smoothed ", |plane| plane.smoothed.iter().collect()),
            ("forecast ", |plane| plane.forecast.iter().collect()),
        ];
        let mut steps = Vec::new();
        for (kind, frames) in kinds {
            for (n, frame) in frames(first).into_iter().enumerate() {
                let figures = self.0.iter().flat_map(|plane| plane.figures(problem, kind, frames(plane)[n]));
                steps.push((format!("{kind}{}", problem.axis.label(frame.time)), figures.collect()));
            }
        }
        page.steps(steps, first.frames.len().saturating_sub(1));
        page.omitted(self.0.len(), problem.model.declared().iter().filter(|v| is_mapped(v)).count(), "fields");
    }
}

impl Plane {
    fn pixels(&self, model: &Model) -> [usize; 2] {
        [0, 1].map(|n| model.axes[self.axes[n]].size.div_ceil(self.steps[n]))
    }

    /// Column by column.
    fn rows(&self, model: &Model) -> impl Iterator<Item = usize> + use<> {
        let Variable { shape, first_row, .. } = model.variables[self.variable];
        let Self { axes, steps, .. } = *self;
        let [across, up] = self.pixels(model);
        (0..across * up).map(move |pixel| {
            let mut cell = shape.0.map(|size| size / 2);
            cell[axes[0]] = pixel / up * steps[0];
            cell[axes[1]] = pixel % up * steps[1];
            first_row + shape.number(cell)
        })
    }

    fn layer(&self, model: &Model, value: impl Fn(usize) -> f64) -> Layer {
        let narrow = |x: f64| if x.is_nan() { 0.0 } else { (x as f32).clamp(f32::MIN, f32::MAX) };
        let values: Vec<f32> = self.rows(model).map(|row| narrow(value(row))).collect();
        let range = values.iter().fold([f32::MAX, f32::MIN], |[low, high], &x| [low.min(x), high.max(x)]);
        let [low, high] = range.map(f64::from);
        let levels: Vec<u8> = values.iter().map(|&x| (TOP * (f64::from(x) - low) / (high - low) + 0.5) as u8).collect();
        Layer { range, levels: BASE64_STANDARD.encode(levels) }
    }

    fn frame(&self, model: &Model, State { time, mean, sd }: &State) -> Frame {
        let [mean, sd] = [mean, sd].map(|values| self.layer(model, |row| values[row]));
        Frame { time: *time, mean, sd, increment: None, error: None, stations: Vec::new(), readings: 0 }
    }

    /// Some of the places where the ranks' batches read the field, and how many there are.
    fn stations(&self, model: &Model, batch: &Batch, ranks: &Ranks) -> Result<(Vec<[f32; 2]>, usize)> {
        let is_placed = |channel: &Channel| {
            let reads_it = channel.all_taps().iter().any(|tap| tap.variable as usize == self.variable);
            reads_it && channel.anchor != Anchor::Nowhere && self.axes.iter().all(|&a| model.located(channel)[a])
        };
        let placed: Vec<bool> = model.channels.iter().map(is_placed).collect();
        let own = || batch.readings.iter().filter(|r| placed[r.channel as usize] && !r.value.is_nan());
        let [before, readings] = ranks.before(own().count())?;
        let station = |reading: Reading| {
            let indices = reading.place().indices(model.shape());
            self.axes.map(|a| model.axes[a].coordinate(indices[a]) as f32)
        };
        let step = readings.div_ceil(MOST_STATIONS).max(1);
        let shown = own().skip(before.next_multiple_of(step) - before).step_by(step);
        Ok((ranks.concat(shown.map(station).collect())?, readings))
    }

    fn record(&mut self, cycle: &Cycle, forecast: &Column, (stations, readings): (Vec<[f32; 2]>, usize)) {
        let Cycle { model, state, truth, .. } = *cycle;
        let less = |other: &Column| self.layer(model, |row| state.mean[row] - other[row]);
        let frame = Frame {
            increment: (!forecast.is_empty()).then(|| less(forecast)),
            error: truth.map(|truth| less(truth.0)),
            stations,
            readings,
            ..self.frame(model, state)
        };

        if self.seen > 0 && !(self.seen - 1).is_multiple_of(self.stride) {
            self.frames.pop();
        }
        if self.frames.len() == FRAMES && self.seen.is_multiple_of(self.stride) {
            self.frames = self.frames.drain(..).step_by(2).collect();
            self.stride *= 2;
        }
        self.frames.push(frame);
        self.seen += 1;
    }

    fn figures(&self, Problem { model, .. }: &Problem, kind: &str, frame: &Frame) -> Vec<Figure> {
        let field = &model.variables[self.variable];
        let pixels = self.pixels(model);
        let axes = self.axes.map(|a| &model.axes[a]);
        let edges =
            |n: usize| [0, pixels[n]].map(|pixel| axes[n].coordinate((pixel as f64 - 0.5) * self.steps[n] as f64));
        let extent = [0, 1].map(edges);
        let mut detail = format!("{} across, {} up", axes[0].name, axes[1].name);
        if let Some(a) = long_axes(field).nth(2) {
            let axis = &model.axes[a];
            detail += &format!(", at {} = {}", axis.name, axis.coordinate((axis.size / 2) as f64) as f32);
        }
        if self.steps != [1, 1] {
            detail += &format!(", one cell in {}", count(self.steps.iter().product::<usize>() as u64));
        }
        let [width, height] = extent.map(|[low, high]| high - low);
        let chart = |what: &str, layer: &Layer, palette| {
            Chart::new(&format!("{}: {kind}{what}", field.name), &detail, Scale::Linear, Scale::Linear)
                .sized(540.0, 28.0 + (436.0 * height / width).clamp(140.0, 436.0))
                .map(Map { extent, columns: layer.columns(pixels[1]), palette })
        };
        let label = match frame.readings {
            all if all > frame.stations.len() => {
                format!("{} of {} readings", count(frame.stations.len() as u64), count(all as u64))
            }
            _ => "readings".into(),
        };
        // One past the last cell of an axis that wraps is drawn before the first.
        let drawn = |point: &[f32; 2]| {
            [0, 1].map(|n| {
                let x = f64::from(point[n]);
                let is_past = x > axes[n].coordinate(axes[n].size as f64 - 0.5);
                if is_past { x - axes[n].size as f64 * axes[n].spacing } else { x.min(extent[n][1]) }
            })
        };
        let spread = chart("sd", &frame.sd, Palette::Size);
        let spread = spread.mark(Ink::Estimate, Shape::Dots, &label, frame.stations.iter().map(drawn));
        let signed = [("increment", &frame.increment), ("mean less truth", &frame.error)];
        let signed = signed.into_iter().filter_map(|(what, layer)| Some(chart(what, layer.as_ref()?, Palette::Signed)));
        [chart("mean", &frame.mean, Palette::Level), spread].into_iter().chain(signed).map(Chart::figure).collect()
    }
}

impl Layer {
    fn columns(&self, height: usize) -> Vec<Vec<f32>> {
        let [low, high] = self.range.map(f64::from);
        let value = |&level: &u8| (low + (high - low) * f64::from(level) / TOP) as f32;
        let levels =
            BASE64_STANDARD.decode(&self.levels).ok().filter(|levels| !levels.is_empty() && levels.len() % height == 0);
        levels.map_or(vec![vec![f32::NAN]], |levels| {
            levels.chunks(height).map(|column| column.iter().map(value).collect()).collect()
        })
    }
}
