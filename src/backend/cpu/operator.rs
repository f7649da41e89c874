//! Evaluates the channels' programs on rows that lie anywhere.

use std::ops::Range;

use fearless_simd::Level;

use super::simd::spread;
use super::tape::{Frame, Graph, Scalars, Slot, Tape};
use crate::backend::kernels::Observed;
use crate::model::program::Program;
use crate::model::{Model, Place};

/// A tape that writes output n to `Slot::Array(n)`.
pub fn compile(level: Level, program: &Program) -> Tape {
    let graph = Graph::new(level);
    let outputs = graph.inline(program, |_| None).into_iter().enumerate();
    graph.compile(&outputs.map(|(n, value)| (Slot::Array(n), value)).collect::<Vec<_>>())
}

/// A frame for each channel, made when it is first used.
pub struct Frames<'t> {
    level: Level,
    scalars: Scalars<'t>,
    capacity: usize,
    frames: Vec<Option<Frame<'t>>>,
}

impl<'t> Frames<'t> {
    pub fn new(level: Level, observed: &Observed<'t>, capacity: usize) -> Self {
        let scalars = Scalars { time: observed.time, inputs: observed.inputs, arguments: &[] };
        Self { level, scalars, capacity, frames: Vec::new() }
    }

    /// The frame numbered `n`, whose tape is always the same.
    pub fn get(&mut self, n: usize, tape: &'t Tape) -> &mut Frame<'t> {
        self.get_with(n, tape, &[])
    }

    /// The same for a tape that takes arguments, which are always the same too.
    pub fn get_with(&mut self, n: usize, tape: &'t Tape, arguments: &[f64]) -> &mut Frame<'t> {
        if self.frames.len() <= n {
            self.frames.resize_with(n + 1, || None);
        }
        let scalars = Scalars { arguments, ..self.scalars };
        self.frames[n].get_or_insert_with(|| Frame::new(self.level, tape, self.capacity, scalars))
    }
}

/// What an operator reads, beside its site.
pub enum Source {
    Row(usize),
    Parameter(usize),
}

/// Puts all that an operator reads at a place in some lanes of its frame. `fetch` fills in one value
/// a lane. Lanes must be filled in rising order.
#[inline]
pub fn gather(
    model: &Model,
    frame: &mut Frame,
    place: Place,
    lanes: Range<usize>,
    mut fetch: impl FnMut(Source, &mut [f32]),
) {
    let mut corner = Vec::new();
    for &slot in frame.tape().slots() {
        let to = &mut frame.array(slot)[lanes.start..];
        match slot {
            Slot::State(tap) if place.is_between() => {
                spread(0.0, lanes.len(), to);
                corner.resize(lanes.len(), 0.0);
                for (row, weight) in model.rows_read(tap, place) {
                    fetch(Source::Row(row), &mut corner);
                    to.iter_mut().zip(&corner).for_each(|(to, x)| *to += weight as f32 * x);
                }
            }
            Slot::State(tap) => match model.row(tap, place.site as usize) {
                Some(row) => fetch(Source::Row(row), &mut to[..lanes.len()]),
                None => spread(0.0, lanes.len(), to),
            },
            Slot::Parameter(p) => fetch(Source::Parameter(p as usize), &mut to[..lanes.len()]),
            Slot::Site(axis) => spread(model.indices(place)[axis] as f32, lanes.len(), to),
            Slot::Noise(_) | Slot::Array(_) => {}
        }
    }
}
