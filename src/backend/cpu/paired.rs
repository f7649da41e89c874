//! Pseudo-steps for operators that each read one state value, so that every cell is on its own.
//!
//! Rows read by the same channels share a tape for one whole step. A run of their cells is
//! gathered once, and stays in the first cache through all the steps.

use std::collections::HashMap;
use std::ops::Range;

use fearless_simd::Level;
use fearless_simd::prelude::*;

use super::matrix::CpuMatrix;
use super::normals::{Cells, count_from, normals};
use super::simd::{Aligned, LANES, copy, padded, simd, spread};
use super::tape::{BLOCK, Frame, Graph, Scalars, Slot, Tape};
use super::workers::Workers;
use crate::backend::kernels::{Diffusion, Scheme};
use crate::error::Result;
use crate::model::Model;
use crate::model::program::Leaf;

/// The cells in a run.
const RUN: usize = 2 * BLOCK;

const Z: Slot = Slot::Array(0);
const DENOISED: Slot = Slot::Array(1);
const CENTRE: Slot = Slot::Array(2);
const NOISE: Slot = Slot::Noise(0);

/// The value, the precision and the site of a row's `n`th reading.
fn reading_slots(n: usize) -> [Slot; 3] {
    [3, 4, 5].map(|first| Slot::Array(first + 3 * n))
}

/// Whether the scheme is exact, and whether any row has a centre other than 0.
type Form = (bool, bool);

/// The tapes made so far, by their form and by the channels that read a row.
#[derive(Default)]
pub struct Tapes(HashMap<(Form, Vec<u32>), Tape>);

/// A tape's arguments are these numbers, and then the parameters.
const COEFFICIENTS: usize = 7;

fn coefficients(diffusion: &Diffusion, step: usize) -> [f64; COEFFICIENTS] {
    let step = &diffusion.steps[step];
    let clip = if let Scheme::Euler { clip } = diffusion.scheme { clip } else { 0.0 };
    [step.alpha, step.beta2, step.keep, step.pull, step.noise, step.likelihood, clip]
}

fn compile(level: Level, model: &Model, (exact, centred): Form, channels: &[u32]) -> Tape {
    let graph = Graph::new(level);
    let [alpha, beta2, keep, pull, noise, likelihood, clip] = std::array::from_fn(|n| graph.argument(n));
    let [mut z, denoised, centre, xi] = [Z, DENOISED, CENTRE, NOISE].map(|slot| graph.slot(slot));
    if exact {
        z = keep * z + pull * denoised + noise * xi;
    }
    let mut force = graph.constant(0.0);
    let mut stiffness = graph.constant(0.0);
    for (n, &channel) in channels.iter().enumerate() {
        let [value, precision, site] = reading_slots(n).map(|slot| graph.slot(slot));
        let state = if centred { centre + z } else { z };
        let g = graph.inline(&model.channels[channel as usize].gradient, |leaf| match leaf {
            Leaf::State(_) => Some(state),
            Leaf::Site(_) => Some(site),
            Leaf::Parameter(p) => Some(graph.argument(COEFFICIENTS + p as usize)),
            _ => None,
        });
        let weight = g[1] * precision;
        let push = (value - g[0]) * weight;
        // A sample outside the operator's domain feels no pull. A lone reading is tested below.
        if exact && channels.len() == 1 {
            force = push;
            stiffness = weight * g[1];
        } else {
            force = force + push.if_finite(push);
            stiffness = stiffness + (weight * g[1]).if_finite(push);
        }
    }
    if !exact {
        // The score times β², which spares a product.
        let score = likelihood * beta2 * force + (alpha * denoised - z);
        z = pull / beta2 * score.limit(clip * beta2) + (keep * z + noise * xi);
    } else if !channels.is_empty() {
        let shift = force / (stiffness + 1.0 / likelihood);
        z = z + shift.if_finite(shift);
    }
    graph.compile(&[(Z, z)])
}

/// The readings, by the row that they read.
struct Index {
    /// Where each row's part of `readings` starts, and where the last one ends.
    starts: Vec<u32>,
    readings: Vec<u32>,
    /// For each row, the position of its channels in `kinds`.
    kind_of: Vec<u32>,
    kinds: Vec<Vec<u32>>,
}

impl Index {
    fn new(model: &Model, diffusion: &Diffusion) -> Self {
        let all = diffusion.observed.readings;
        let row = |n: usize| model.row(*model.channels[all[n].channel as usize].taps.first()?, all[n].site as usize);
        let mut pairs: Vec<(u32, u32)> = (0..all.len()).filter_map(|n| Some((row(n)? as u32, n as u32))).collect();
        pairs.sort();
        let readings = pairs.iter().map(|pair| pair.1).collect();
        let mut index =
            Self { starts: vec![0], readings, kind_of: Vec::with_capacity(model.rows()), kinds: Vec::new() };
        let mut rest = &pairs[..];
        for row in 0..model.rows() as u32 {
            let own;
            (own, rest) = rest.split_at(rest.iter().take_while(|pair| pair.0 == row).count());
            let channels = own.iter().map(|pair| all[pair.1 as usize].channel);
            let kind =
                index.kinds.iter().position(|kind| kind.iter().copied().eq(channels.clone())).unwrap_or_else(|| {
                    index.kinds.push(channels.collect());
                    index.kinds.len() - 1
                });
            index.kind_of.push(kind as u32);
            index.starts.push((pairs.len() - rest.len()) as u32);
        }
        index
    }
}

/// Takes some pseudo-steps on `z`, with `denoised` held.
pub fn paired(
    workers: &Workers,
    model: &Model,
    tapes: &mut Tapes,
    denoised: &CpuMatrix,
    z: &mut CpuMatrix,
    diffusion: &Diffusion,
    steps: Range<usize>,
) -> Result<()> {
    let index = diffusion.observed.readings.layout().keep(0, || Index::new(model, diffusion));
    let form = (diffusion.scheme == Scheme::Exact, diffusion.centre.host().iter().any(|&centre| centre != 0.0));
    // A long table could keep bringing new mixtures of channels.
    if tapes.0.len() > 256 {
        tapes.0.clear();
    }
    for kind in &index.kinds {
        tapes.0.entry((form, kind.clone())).or_insert_with(|| compile(workers.level, model, form, kind));
    }
    let tapes: Vec<&Tape> = index.kinds.iter().map(|kind| &tapes.0[&(form, kind.clone())]).collect();

    let columns = z.columns;
    let rows = model.rows();
    let height = (RUN * (512 / steps.len().max(1)).clamp(2, 16) / columns).max(1);
    let workspace = || {
        let run = Run {
            model,
            diffusion,
            index: &index,
            steps: steps.clone(),
            columns,
            parts: Vec::new(),
            cell_rows: Aligned::new(RUN + LANES),
            cell_columns: Aligned::new(RUN + LANES),
        };
        (run, tapes.iter().map(|_| None).collect::<Vec<_>>(), Vec::new(), Vec::new())
    };
    let blocks = z.rows_mut(0..rows).blocks(height);
    workers.each(
        rows * columns * (1 + steps.len()),
        blocks,
        workspace,
        |(run, steppers, scratch, source), mut block| {
            let range = block.range.clone();
            let denoised = denoised.view(range.clone(), source);
            let z = block.open(scratch);
            for (kind, stepper) in steppers.iter_mut().enumerate() {
                let mut rows =
                    range.clone().filter(|&row| index.kind_of[row] == kind as u32).map(|row| (row, 0..columns));
                let mut left_over = None;
                while run.choose(&mut rows, &mut left_over) {
                    let stepper = stepper
                        .get_or_insert_with(|| Stepper::new(workers.level, tapes[kind], diffusion, steps.clone()));
                    simd!(workers.level, s => run.advance(s, stepper, range.start, denoised, z));
                }
            }
            block.close(scratch);
        },
    );
    Ok(())
}

/// A tape's frame, and its scalars in each step.
struct Stepper<'t> {
    frame: Frame<'t>,
    scalars: Vec<Vec<f32>>,
}

impl<'t> Stepper<'t> {
    fn new(level: Level, tape: &'t Tape, diffusion: &Diffusion, steps: Range<usize>) -> Self {
        let time = diffusion.observed.time;
        let inputs = diffusion.observed.inputs;
        let mut arguments = [&[0.0; COEFFICIENTS], diffusion.parameters].concat();
        let mut frame = Frame::new(level, tape, RUN, Scalars { time, inputs, arguments: &arguments });
        let evaluate = |step| {
            arguments[..COEFFICIENTS].copy_from_slice(&coefficients(diffusion, step));
            frame.evaluate(Scalars { time, inputs, arguments: &arguments })
        };
        Self { scalars: steps.map(evaluate).collect(), frame }
    }
}

/// Some columns of a row.
type Part = (usize, Range<usize>);

struct Run<'a> {
    model: &'a Model,
    diffusion: &'a Diffusion<'a>,
    index: &'a Index,
    steps: Range<usize>,
    columns: usize,
    /// Each with its first lane.
    parts: Vec<(usize, Part)>,
    cell_rows: Aligned<u32>,
    cell_columns: Aligned<u32>,
}

impl Run<'_> {
    /// Takes the cells of the next run, if there are any.
    fn choose(&mut self, rows: &mut impl Iterator<Item = Part>, left_over: &mut Option<Part>) -> bool {
        self.parts.clear();
        let mut lane = 0;
        while lane < RUN
            && let Some((row, columns)) = left_over.take().or_else(|| rows.next())
        {
            let end = columns.end.min(columns.start + RUN - lane);
            *left_over = (end < columns.end).then_some((row, end..columns.end));
            self.parts.push((lane, (row, columns.start..end)));
            lane += end - columns.start;
        }
        lane > 0
    }

    /// `denoised` and `z` start at `first_row`.
    #[inline(always)]
    fn advance<S: Simd>(&mut self, s: S, stepper: &mut Stepper, first_row: usize, denoised: &[f32], z: &mut [f32]) {
        let Stepper { frame, scalars } = stepper;
        let diffusion = self.diffusion;
        let index = self.index;
        let mut length = 0;
        for (lane, (row, columns)) in self.parts.iter().cloned() {
            let start = (row - first_row) * self.columns;
            let count = columns.len();
            spread(self.model.whole_row(row) as u32, count, &mut self.cell_rows[lane..]);
            count_from(columns.start, count, &mut self.cell_columns[lane..]);
            copy(s, &z[start..][columns.clone()], &mut frame.array(Z)[lane..]);
            copy(s, &denoised[start..][columns], &mut frame.array(DENOISED)[lane..]);
            spread(diffusion.centre.host()[row] as f32, count, &mut frame.array(CENTRE)[lane..]);
            for (n, &reading) in
                index.readings[index.starts[row] as usize..index.starts[row + 1] as usize].iter().enumerate()
            {
                let reading = &diffusion.observed.readings[reading as usize];
                let site = self.model.whole_site(reading.site as usize);
                let values = [reading.value as f32, ((reading.sd * reading.sd) as f32).recip(), site as f32];
                for (slot, value) in reading_slots(n).into_iter().zip(values) {
                    if let Some(to) = frame.used(slot) {
                        spread(value, count, &mut to[lane..]);
                    }
                }
            }
            length = lane + count;
        }
        self.take_steps(s.level(), frame, scalars, length);
        let result = frame.array(Z);
        for (lane, (row, columns)) in &self.parts {
            copy(s, &result[*lane..lane + columns.len()], &mut z[(row - first_row) * self.columns + columns.start..]);
        }
    }

    fn take_steps(&self, level: Level, frame: &mut Frame, scalars: &[Vec<f32>], length: usize) {
        for (step, scalars) in self.steps.clone().zip(scalars) {
            if step == self.steps.start || step % 4 == 0 {
                let rows = &self.cell_rows[..padded(length)];
                let cells = Cells { first_row: 0, rows, columns: &self.cell_columns, noisy_columns: self.columns };
                let draws = ((step / 4) as u32, (self.steps.end - step / 4 * 4) as u32);
                let stride = frame.stride;
                normals(level, self.diffusion.key, cells, draws, frame.array(NOISE), stride);
            }
            frame.put(scalars);
            frame.run(length, step % 4);
        }
    }
}
