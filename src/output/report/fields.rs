//! Fields of one axis as space-time maps, and cell by cell at the last time.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::chart::{Chart, Ink, Shape, span};
use super::image::{Map, Palette};
use super::maps;
use super::page::{Figure, Page, count};
use super::series::{RECENT, Thinned};
use super::ticks::Scale;
use super::track::{self, Point};
use super::{Column, Cycle, State};
use crate::filter::Problem;
use crate::model::{Model, Variable};

const MOST_VIEWS: usize = 6;
/// The most cells and times of a map.
const CELLS: usize = 200;
const TIMES: usize = 256;
/// The cells of a larger field's close-up.
const CLOSE_UP: usize = 80;
/// A map's width in pixels.
const PIXELS: usize = 432;

/// A view's cells at one time.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Slice {
    time: f64,
    mean: Vec<f32>,
    sd: Vec<f32>,
    /// Empty unless the truth is known.
    error: Vec<f32>,
}

/// Evenly spaced cells of a field.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct View {
    variable: usize,
    first: usize,
    step: usize,
    cells: usize,
    slices: Thinned<Slice, TIMES>,
    #[serde(default)]
    smoothed: Thinned<Slice, { TIMES / 2 }>,
    #[serde(skip)]
    forecast: Thinned<Slice, TIMES>,
    /// The last cycle: each cell's estimate, and the readings of a view that skips no cell.
    profile: Vec<Point>,
    readings: Vec<[f64; 2]>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Fields(Vec<View>);

fn is_drawn(variable: &Variable) -> bool {
    variable.is_field() && !maps::is_mapped(variable)
}

impl Fields {
    pub fn new(model: &Model) -> Self {
        let fields = model.declared().iter().enumerate().filter(|(_, v)| is_drawn(v));
        let views = fields.flat_map(|(variable, field)| {
            let sites = field.size;
            // A step with no small factor does not fall in with a regular pattern of sensors.
            let step = (sites.div_ceil(CELLS)..).find(|step| [2, 3, 5].iter().all(|f| step % f != 0)).unwrap_or(1);
            let view = |first, step, cells| View { variable, first, step, cells, ..View::default() };
            let close_up = (step > 1).then(|| view(sites / 2 - CLOSE_UP / 2, 1, CLOSE_UP));
            [view(0, step, sites.div_ceil(step))].into_iter().chain(close_up)
        });
        Self(views.take(MOST_VIEWS).collect())
    }

    pub fn rows(&self, model: &Model) -> impl Iterator<Item = usize> {
        self.0.iter().flat_map(|view| view.cells().map(|cell| model.variables[view.variable].first_row + cell))
    }

    /// Those whose readings are drawn.
    pub fn whole_rows(&self, model: &Model) -> Vec<Range<usize>> {
        self.0.iter().filter_map(|view| view.whole_rows(model)).collect()
    }

    pub fn record(&mut self, cycle: &Cycle) {
        self.0.iter_mut().for_each(|view| view.record(cycle));
    }

    pub fn record_smoothed(&mut self, model: &Model, smoothed: &State) {
        for view in &mut self.0 {
            view.smoothed.push(view.slice(model, smoothed, None));
        }
    }

    pub fn record_forecast(&mut self, model: &Model, forecast: &State) {
        for view in &mut self.0 {
            view.forecast.push(view.slice(model, forecast, None));
        }
    }

    pub fn render(&self, page: &mut Page, problem: &Problem) {
        let Some(last) = self.0.last() else { return };
        page.section(
            "Fields",
            "Time runs to the right and the cell's index upwards; a forecast follows the dashed line. The colours \
             leave out the most extreme 1% of the values at either end.",
        );
        self.0.iter().for_each(|view| page.figures(view.figures(problem)));
        let fields = |among: usize| problem.model.variables.iter().take(among).filter(|v| is_drawn(v)).count();
        page.omitted(fields(last.variable + 1), fields(usize::MAX), "fields");
    }
}

impl View {
    fn cells(&self) -> impl Iterator<Item = usize> + use<> {
        (self.first..).step_by(self.step).take(self.cells)
    }

    /// Its rows, if it skips no cell.
    fn whole_rows(&self, model: &Model) -> Option<Range<usize>> {
        let first = model.variables[self.variable].first_row + self.first;
        (self.step == 1).then(|| first..first + self.cells)
    }

    fn slice(&self, model: &Model, State { time, mean, sd }: &State, truth: Option<&Column>) -> Slice {
        let first_row = model.variables[self.variable].first_row;
        let narrow = |x: f64| if x.is_nan() { 0.0 } else { (x as f32).clamp(f32::MIN, f32::MAX) };
        let rows = || self.cells().map(|cell| first_row + cell);
        Slice {
            time: *time,
            mean: rows().map(|row| narrow(mean[row])).collect(),
            sd: rows().map(|row| narrow(sd[row])).collect(),
            error: truth.map_or(Vec::new(), |truth| rows().map(|row| narrow(mean[row] - truth[row])).collect()),
        }
    }

    fn record(&mut self, cycle: &Cycle) {
        let Cycle { model, batch, state, truth, gauges, .. } = *cycle;
        let first_row = model.variables[self.variable].first_row;
        self.slices.push(self.slice(model, state, truth.map(|truth| truth.0)));
        self.profile = self.cells().map(|cell| cycle.point(cell as f64, self.variable, first_row + cell)).collect();
        if let Some(rows) = self.whole_rows(model) {
            let within = gauges.rows(model, batch).filter(|(row, _)| rows.contains(row));
            let points = within.map(|(row, reading)| [(row - first_row) as f64, gauges.value(model, &reading)]);
            self.readings = points.filter(|point| point[1].is_finite()).take(2 * CELLS).collect();
        }
    }

    fn figures(&self, Problem { model, axis, .. }: &Problem) -> Vec<Figure> {
        let Some(last) = self.slices.last() else { return Vec::new() };
        let name = &model.variables[self.variable].name;
        let cells = match self.step {
            1 if self.cells == model.variables[self.variable].size => String::new(),
            1 => "close-up".into(),
            step => format!("one cell in {}", count(step as u64)),
        };
        let detail = |times: &str| [&cells, times].map(str::to_owned).into_iter().filter(|part| !part.is_empty());
        let map = |what: &str, times: &str, slices: &[&Slice], values: fn(&Slice) -> &Vec<f32>, palette| {
            let detail = detail(times).collect::<Vec<_>>().join(", ");
            let forecast = slices.last().is_some_and(|end| end.time > last.time).then_some(last.time);
            Chart::new(&format!("{name}: {what}"), &detail, Scale::Time(axis), Scale::Whole)
                .map(self.map(slices, values, palette))
                .vertical(Ink::Truth, forecast)
                .figure()
        };
        let analyses = self.slices.whole();
        let thinning = track::thinning(self.slices.stride());
        let whole = [analyses.clone(), self.forecast.whole()].concat();
        let mut figures = vec![map("mean", &thinning, &whole, |slice| &slice.mean, Palette::Level)];
        // The page's size allows one or the other.
        if self.smoothed.last().is_some() {
            let thinning = track::thinning(self.smoothed.stride());
            figures.push(map("smoothed mean", &thinning, &self.smoothed.whole(), |slice| &slice.mean, Palette::Level));
        } else if self.slices.stride() > 2 {
            let recent = [self.slices.recent(), self.forecast.whole()].concat();
            figures.push(map("mean", &format!("last {RECENT} cycles"), &recent, |slice| &slice.mean, Palette::Level));
        }
        figures.push(map("sd", &thinning, &whole, |slice| &slice.sd, Palette::Size));
        if analyses.iter().all(|slice| !slice.error.is_empty()) {
            figures.push(map("mean less truth", &thinning, &analyses, |slice| &slice.error, Palette::Signed));
        }
        let chart =
            Chart::new(&format!("{name} at time {}", axis.label(last.time)), &cells, Scale::Whole, Scale::Linear);
        let chart = track::draw(chart, Ink::Estimate, "estimate", &self.profile.iter().collect::<Vec<_>>());
        figures.push(chart.mark(Ink::Reading, Shape::Dots, "readings", self.readings.iter().copied()).figure());
        figures
    }

    /// Each column of pixels shows the slice nearest in time, so uneven times stay in proportion.
    fn map(&self, slices: &[&Slice], values: fn(&Slice) -> &Vec<f32>, palette: Palette) -> Map {
        let [start, end] = span(slices.iter().map(|slice| slice.time));
        let margin = (end - start) / (2 * slices.len()) as f64;
        let [start, end] = [start - margin, end + margin];
        let column = |pixel: usize| {
            let time = start + (end - start) * (pixel as f64 + 0.5) / PIXELS as f64;
            let nearest = slices.windows(2).take_while(|pair| pair[0].time.midpoint(pair[1].time) < time).count();
            values(slices[nearest]).clone()
        };
        let edge = |cell: usize| self.first as f64 + (cell as f64 - 0.5) * self.step as f64;
        Map { extent: [[start, end], [edge(0), edge(self.cells)]], columns: (0..PIXELS).map(column).collect(), palette }
    }
}
