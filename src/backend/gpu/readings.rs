//! A set of readings on the device, in the form of `shaders/shared/readings.wgsl`.

use std::any::Any;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::sync::Arc;

use super::array::Array;
use super::queue::{CHUNK_WORDS, Queue};
use super::shader::NONE;
use super::window::{Window, fields};
use crate::backend::ReadingSet;
use crate::error::Result;
use crate::model::likelihood::adjustment::side;
use crate::model::{AXES, Channel, Model, Places, Reading};

/// The places are uploaded when they change, and the values once a cycle.
pub struct Readings {
    pub places: Arc<Array>,
    pub values: Arc<Array>,
    /// The constants of the shaders that read them.
    pub constants: [(&'static str, usize); 5],
}

/// What each reading has among the places.
#[derive(Clone, Copy)]
pub struct Format {
    /// The words before its rows.
    head: usize,
    /// The most state values that one reads, and the cells from which each is interpolated.
    pub taps: usize,
    pub corners: usize,
}

impl Format {
    pub fn of(model: &Model, set: &ReadingSet) -> Self {
        Self {
            head: if model.axes.len() > 1 || set.lie_between() { 2 + 2 * AXES } else { 2 },
            taps: model.channels.iter().map(|channel| channel.all_taps().len()).fold(1, usize::max),
            corners: if set.lie_between() { 1 << model.axes.len() } else { 1 },
        }
    }
}

impl Readings {
    pub fn of(q: &mut Queue, model: &Model, set: &ReadingSet) -> Result<Self> {
        let format = Format::of(model, set);
        let places = cached(q, set, ("places", model.variables.len()), |q| places(q, model, set.places(), format))?;
        let values = set.on_device().get(q.id, || values(q, set))?;
        let fields = fields(model);
        let constants = [
            ("HEAD_WORDS", format.head),
            ("TAPS", format.taps),
            ("CORNERS", format.corners),
            ("FIELDS", fields),
            ("SCALARS", model.variables.len() - fields),
        ];
        Ok(Self { places, values, constants })
    }
}

/// What `build` works out from the places of a set, kept for as long as they and `key` stay the same.
pub fn cached<T: Any + Send + Sync>(
    q: &mut Queue,
    set: &ReadingSet,
    key: impl Hash,
    build: impl FnOnce(&mut Queue) -> Result<T>,
) -> Result<Arc<T>> {
    let key = BuildHasherDefault::<DefaultHasher>::new().hash_one((q.id, key));
    set.layout().get(key, || build(q))
}

/// The variables with the scalars first, as rows are numbered by site.
pub fn in_order_of_site(model: &Model) -> Vec<usize> {
    let mut order: Vec<usize> = (0..model.variables.len()).collect();
    order.sort_by_key(|&v| model.variables[v].is_field());
    order
}

/// The table from which `window_row` finds a window's rows.
pub fn first_rows(model: &Model, window: &Window) -> Vec<u32> {
    in_order_of_site(model).into_iter().map(|v| window.first_rows[v] as u32).collect()
}

fn values(q: &mut Queue, set: &ReadingSet) -> Result<Array> {
    // What is recorded can run while the host is at this.
    if set.len() > CHUNK_WORDS {
        q.submit()?;
    }
    let count = set.len();
    let sides = if set.censored_channels().is_empty() { 0 } else { count };
    Array::made(q, count + sides, 2, |items, words| {
        let [own, beyond] = [items.start.min(count)..items.end.min(count), items.start.max(count)..items.end];
        words.resize(2 * own.len(), 0);
        set.narrow(own, bytemuck::cast_slice_mut(words));
        words.extend(beyond.flat_map(|n| [(side(&set[n - count]) as f32).to_bits(), 0]));
    })
}

fn places(q: &mut Queue, model: &Model, readings: &Places, format: Format) -> Result<Array> {
    let words = format.head + format.taps * format.corners;
    let grid = model.shape();
    let fields = fields(model);
    let mut at_site_0 = vec![0; model.variables.len()];
    in_order_of_site(model).into_iter().enumerate().for_each(|(row, v)| at_site_0[v] = row);

    let taps: Vec<_> = model.channels.iter().map(Channel::all_taps).collect();
    let fill = |place: &mut [u32], reading: &Reading| {
        place[0] = reading.channel;
        place[1] = reading.site;
        let (head, rows) = place.split_at_mut(format.head);
        if head.len() > 2 {
            let cell = grid.cell(reading.site as usize).map(|index| index as u32);
            head[2..].copy_from_slice([cell, reading.place().bits()].as_flattened());
        }
        for (words, &tap) in rows.chunks_exact_mut(format.corners).zip(&taps[reading.channel as usize]) {
            let v = tap.variable as usize;
            for (corner, word) in words.iter_mut().enumerate() {
                if let Some(row) = reading.place().corner(grid, corner).and_then(|(site, _)| model.row(tap, site)) {
                    *word = (at_site_0[v] + (row - model.variables[v].first_row) * fields) as u32;
                }
            }
        }
    };
    Array::made(q, readings.len(), words, |items, places| {
        places.resize(words * items.len(), NONE);
        places.chunks_exact_mut(words).zip(items).for_each(|(place, n)| fill(place, &readings.blank(n)));
    })
}
