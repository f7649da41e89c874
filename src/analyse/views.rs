//! Chooses what the report shows of a field: the slice that has the most readings, thinned to a picture's pixels.

use std::collections::BTreeMap;

use rayon::prelude::*;

use crate::analysis::Updated;
use crate::analysis::members::Variable;
use crate::analysis::readings::{Fate, Readings};
use crate::geometry::grid::{Axis, Role};
use crate::output::report::Picture;

/// The most pixels across and up, and the most stations that are marked.
const PIXELS: [usize; 2] = [432, 216];
const MOST_STATIONS: usize = 3000;

pub struct View {
    /// Each pixel's, column by column.
    cells: Vec<usize>,
    picture: Picture,
}

impl View {
    pub fn new(n: usize, variable: &Variable, units: &str, readings: &Readings) -> Self {
        let mut axes: Vec<&Axis> = variable.grid.axes.iter().collect();
        axes.sort_by_key(|axis| match axis.role {
            Role::Longitude => 5,
            Role::Latitude => 4,
            Role::Mesh | Role::Space(_) => 3,
            Role::Level => 2,
            Role::Other => 1,
        });
        // The axis across the picture, and the one up it. The rest choose the slice.
        let shown: Vec<&Axis> = std::iter::from_fn(|| axes.pop()).take(2).collect();
        let slice = |cell: usize| axes.iter().map(|axis| axis.index(cell) * axis.stride).sum::<usize>();
        let nearest = |reading: usize| {
            let taps = readings.taps(reading).iter().filter(|tap| tap.variable == n);
            Some((taps.max_by(|a, b| a.weight.total_cmp(&b.weight))?.cell, reading))
        };
        let own: Vec<_> =
            (0..readings.count()).filter(|&r| readings.fate[r] != Fate::Missing).filter_map(nearest).collect();
        let mut counts = BTreeMap::<usize, usize>::new();
        own.iter().for_each(|(cell, _)| *counts.entry(slice(*cell)).or_default() += 1);
        let first = counts.into_iter().rev().max_by_key(|count| count.1).map_or(0, |count| count.0);

        let mut picture = Picture { name: variable.name.clone(), extent: [[0.0, 1.0]; 2], ..Picture::default() };
        let mut cells = vec![first];
        for (side, axis) in shown.iter().enumerate() {
            let (extent, indices) = pixels(axis, PIXELS[side]);
            picture.extent[side] = extent;
            picture.size[side] = indices.len();
            cells = cells.iter().flat_map(|cell| indices.iter().map(move |index| cell + index * axis.stride)).collect();
        }
        let fixed = axes.iter().map(|axis| format!("{} {}", axis.name, axis.values[axis.index(first)] as f32));
        let along = shown.iter().zip(["across", "up"]).map(|(axis, way)| format!("{} {way}", axis.name));
        let units = Some(units.to_owned()).filter(|units| !units.is_empty());
        picture.detail = units.into_iter().chain(along).chain(fixed).collect::<Vec<_>>().join(", ");
        let here: Vec<_> = own.into_iter().filter(|(cell, _)| slice(*cell) == first).collect();
        for (used, stations) in [(true, &mut picture.used), (false, &mut picture.left_out)] {
            let these: Vec<_> =
                here.iter().filter(|(_, reading)| (readings.fate[*reading] == Fate::Used) == used).collect();
            // On a line, a station stands at its value.
            let at = |&&(cell, reading): &&(usize, usize)| {
                [0, 1].map(|side| shown.get(side).map_or(readings.value[reading], |axis| axis.values[axis.index(cell)]))
            };
            stations.extend(these.iter().step_by(these.len().div_ceil(MOST_STATIONS).max(1)).map(at));
        }
        Self { cells, picture }
    }

    /// Its cells, in order and each once.
    pub fn watched(&self) -> Vec<usize> {
        let mut cells = self.cells.clone();
        cells.par_sort_unstable();
        cells.dedup();
        cells
    }

    pub fn picture(mut self, Updated { watched, .. }: &Updated) -> Picture {
        let moments = |cell: &usize| <(_, _)>::from(watched[watched.partition_point(|other| other.0 < *cell)].1);
        (self.picture.prior, self.picture.posterior) = self.cells.par_iter().map(moments).unzip();
        self.picture
    }
}

/// The coordinates at the picture's edges, and the nearest position to each pixel between them.
fn pixels(axis: &Axis, most: usize) -> ([f64; 2], Vec<usize>) {
    let last = axis.values.len() - 1;
    let low = axis.values[0].min(axis.values[last]);
    let high = axis.values[0].max(axis.values[last]);
    let count = most.min(last + 1);
    let spacing = (high - low) / (count - 1) as f64;
    let nearest = |pixel: usize| {
        let around = axis.bracket(low + spacing * pixel as f64).unwrap_or_default();
        around.into_iter().max_by(|a, b| a.1.total_cmp(&b.1)).map_or(0, |found| found.0)
    };
    ([low - spacing / 2.0, high + spacing / 2.0], (0..count).map(nearest).collect())
}
