//! One thread's tile: flat arrays in which a neighbouring site is a constant offset, so that every
//! lane is in use for any number of columns.

use std::iter::repeat_n;
use std::ops::Range;

use fearless_simd::Level;

use super::super::normals::{Cells, count_from, normals};
use super::super::simd::{Aligned, LANES, narrow, padded, simd, spread};
use super::super::tape::{BLOCK, Bound, Pass, QUARTER, Scalars, Slot};
use super::super::workers::lock;
use super::stages::{ARRAYS, Arrays, Role, Stages};
use super::tiling::{Strip, Tiling};
use crate::backend::kernels::Propagate;
use crate::model::{Model, Update};

/// The cells of all variables that go through a whole step together.
const STRETCH: usize = 1024;

/// What all the tiles of a pass share.
pub struct Plan<'a> {
    pub level: Level,
    pub model: &'a Model,
    pub stages: &'a Stages,
    pub run: &'a Propagate<'a>,
    pub steps: Range<u32>,
    /// Of the whole buffer.
    pub columns: usize,
    pub tiling: Tiling,
}

/// Where things are in a tile's arena.
#[derive(Clone, Copy)]
struct Layout {
    /// From one array to the next.
    stride: usize,
    variables: usize,
    /// Those of each variable.
    arrays: usize,
    noisy: usize,
    /// The arrays of each noisy variable's draws.
    draws: usize,
    /// From one parameter to the next.
    period: usize,
}

impl Layout {
    /// A range starts on a quarter of a block, so a little is read before an array's first site.
    fn array(&self, n: usize) -> usize {
        n * self.stride + QUARTER
    }

    fn state(&self, variable: usize, n: usize) -> usize {
        self.array(variable * self.arrays + n)
    }

    fn noise(&self, n: usize) -> usize {
        self.array(self.variables * self.arrays + self.draws * n)
    }

    fn site(&self) -> usize {
        self.noise(self.noisy)
    }

    fn parameter(&self, p: usize) -> usize {
        self.site() + self.stride + p * self.period
    }
}

pub struct Tile<'a> {
    plan: &'a Plan<'a>,
    layout: Layout,
    arena: Aligned,
    /// Each tape, bound for the state being in array 0, and in array 1 if there is a second step.
    tapes: [Vec<Bound<'a>>; 2],
    /// The array that holds the state.
    now: usize,
    /// For the draws: each cell's site in the whole grid and its column, and a scalar's row.
    cell_sites: Aligned<u32>,
    cell_columns: Aligned<u32>,
    zeros: Aligned<u32>,
    /// The first of the columns whose parameters are in place.
    first_column: Option<usize>,
}

impl<'a> Tile<'a> {
    pub fn new(plan: &'a Plan) -> Self {
        let Plan { model, stages, tiling, .. } = *plan;
        let count = stages.times.len();
        // Every tape of a model with draws reads them, as zeros in a column without noise.
        let noisy = if plan.run.noisy_columns > 0 || model.draws > 0 { stages.noisy.len() } else { 0 };
        let layout = Layout {
            stride: padded(tiling.height * tiling.width) + 2 * QUARTER + LANES,
            variables: model.variables.len(),
            arrays: if count == 1 { 2 } else { ARRAYS },
            noisy,
            draws: if plan.steps.end == 1 { 2 } else { 4 },
            period: padded(tiling.width) + BLOCK,
        };
        let used = &stages.tapes[..count + noisy.min(1)];
        let mut scratch = layout.parameter(model.parameters.len());
        let mut arena = lock(&stages.arenas).pop().unwrap_or_default();
        arena.grow(scratch + used.iter().map(|tape| tape.scratch()).sum::<usize>());
        let mut tapes = [(); 2].map(|()| Vec::with_capacity(used.len()));
        for (n, tape) in used.iter().enumerate() {
            for (now, tapes) in tapes.iter_mut().enumerate().take(plan.steps.len().max(1)) {
                tapes.push(tape.bind(scratch, |slot| place(plan, layout, slot, n.min(count - 1), now)).for_long_runs());
            }
            tapes[0][n].set(plan.level, &mut arena, plan.scalars(0.0, &[plan.run.steps.dt]));
            scratch += tape.scratch();
        }
        let cells = |needed: bool| Aligned::new(if needed && noisy > 0 { layout.stride } else { 0 });
        let zeros = cells(model.draws > 0 || model.variables.iter().any(|v| !v.is_field()));
        Self {
            plan,
            layout,
            arena,
            tapes,
            now: 0,
            cell_sites: cells(true),
            cell_columns: cells(true),
            zeros,
            first_column: None,
        }
    }

    /// A variable's values from the tile's first site on, a row of the tiling's width for each.
    pub fn state(&mut self, variable: usize) -> &mut [f32] {
        &mut self.arena[self.layout.state(variable, self.now)..]
    }

    /// Makes way for another state.
    pub fn rewind(&mut self) {
        self.now = 0;
    }

    /// Takes the pass's steps from the state that was loaded.
    pub fn advance(&mut self, strip: &Strip, columns: Range<usize>) {
        let Plan { model, stages, run, .. } = *self.plan;
        let width = self.plan.tiling.width;
        let count = stages.times.len();
        let noisy = self.layout.noisy > 0 && (columns.start < run.noisy_columns || model.draws > 0);
        self.prepare(strip, columns, noisy);
        // The cells still worth computing after so many stages.
        let worth = |done: usize| {
            let spent = |ghost: bool, reach: usize| if ghost { reach } else { done * reach };
            let left = spent(strip.ghosts.0, stages.reach.0);
            let right = spent(strip.ghosts.1, stages.reach.1);
            left * width / QUARTER * QUARTER..(strip.height() - right) * width
        };
        // The stages follow each other down the tile, each just out of reach of the one before, so
        // that a step stays in the first cache. Ghost cells need each stage to finish first.
        let has_ghosts = strip.ghosts.0 || strip.ghosts.1;
        let lag = (stages.reach.0.max(stages.reach.1) * width).next_multiple_of(QUARTER);
        let end = strip.height() * width + count * lag;
        let stretch =
            if has_ghosts { end } else { (STRETCH / model.variables.len()).next_multiple_of(BLOCK).max(BLOCK) };
        for (n, step) in self.plan.steps.clone().enumerate() {
            if noisy && (n == 0 || step % 4 == 0) {
                self.draw(step, worth((n + 1) * count));
            }
            let level = self.plan.level;
            let shift = step as usize % 4 * self.layout.stride;
            let tape = |stage: usize| stage + usize::from(noisy && stage + 1 == count);
            for (stage, fraction) in
                stages.times.iter().enumerate().filter(|&(stage, _)| stages.tapes[tape(stage)].reads_time())
            {
                let arguments = [run.steps.dt];
                self.tapes[0][tape(stage)].set(
                    level,
                    &mut self.arena,
                    self.plan.scalars(f64::from(step) + fraction, &arguments),
                );
            }
            for front in (stretch..end + stretch).step_by(stretch) {
                for stage in 0..count {
                    if has_ghosts {
                        for (v, variable) in model.variables.iter().enumerate() {
                            if stage == 0 || variable.update == Update::Rate {
                                self.fill_ghosts(strip, v, Arrays::of_stage(stage, count, self.now).read);
                            }
                        }
                    }
                    let all = worth(n * count + stage + 1);
                    let front = front.saturating_sub(stage * lag);
                    let range = all.start.max(front.saturating_sub(stretch))..all.end.min(front);
                    if !range.is_empty() {
                        self.tapes[self.now][tape(stage)].run(
                            level,
                            &mut self.arena,
                            Pass { range, period: width, shift },
                        );
                    }
                }
            }
            self.now = 1 - self.now;
        }
    }

    /// Applies the bounds, and fills in the arrays that depend on where the tile is.
    fn prepare(&mut self, strip: &Strip, columns: Range<usize>, noisy: bool) {
        let Plan { level, model, stages, run, tiling, .. } = *self.plan;
        let width = tiling.width;
        for (v, variable) in model.variables.iter().enumerate().filter(|(_, v)| v.min.is_finite() || v.max.is_finite())
        {
            let low = variable.min as f32;
            let high = variable.max as f32;
            let values = &mut self.state(v)[..strip.height() * width];
            simd!(level, _s => for x in values {
                *x = if x.is_finite() { x.max(low).min(high) } else { *x };
            });
        }
        if self.first_column.replace(columns.start) != Some(columns.start) {
            for (p, values) in run.parameters.chunks(self.plan.columns).enumerate().take(model.parameters.len()) {
                let to = &mut self.arena[self.layout.parameter(p)..][..self.layout.period];
                narrow(&values[columns.clone()], to);
                repeat(to, width);
            }
            if noisy {
                count_from(columns.start, width, &mut self.cell_columns);
                repeat(&mut self.cell_columns, width);
            }
        }
        let reads_site = stages.tapes.iter().any(|tape| tape.slots().binary_search(&Slot::Site(0)).is_ok());
        let cell_sites = &mut self.cell_sites[..];
        let site_values = &mut self.arena[self.layout.site()..];
        simd!(level, _s => for (first, sites) in strip.runs().into_iter().filter(|_| noisy || reads_site) {
            for (at, site) in (first..).zip(sites.map(|site| model.whole_site(site))) {
                if noisy {
                    spread(site as u32, width, &mut cell_sites[at * width..]);
                }
                if reads_site {
                    spread(site as f32, width, &mut site_values[at * width..]);
                }
            }
        });
    }

    /// The draws of the four steps that share this step's hash.
    fn draw(&mut self, step: u32, range: Range<usize>) {
        let Plan { level, model, stages, run, .. } = *self.plan;
        let model = model.whole();
        let draws = (step / 4, self.plan.steps.end - step / 4 * 4);
        for (n, &source) in stages.noisy.iter().enumerate() {
            let lanes = range.start..padded(range.end);
            let drawn_rows: Vec<u32>;
            let (first_row, rows) = match source.checked_sub(model.variables.len()) {
                None if model.variables[source].is_field() => {
                    (model.variables[source].first_row, &self.cell_sites[lanes])
                }
                None => (model.variables[source].first_row, &self.zeros[lanes]),
                Some(draw) => match model.cell_draws.get(&(draw as u32)).map(|cell| cell.offset[0]) {
                    None => (model.draw_row(draw as u32, 0), &self.zeros[lanes]),
                    Some(0) => (model.draw_row(draw as u32, 0), &self.cell_sites[lanes]),
                    Some(_) => {
                        let of_site =
                            |same: &[u32]| repeat_n(model.draw_row(draw as u32, same[0] as usize) as u32, same.len());
                        drawn_rows = self.cell_sites[lanes].chunk_by(|a, b| a == b).flat_map(of_site).collect();
                        (0, &drawn_rows[..])
                    }
                },
            };
            let cells =
                Cells { first_row, rows, columns: &self.cell_columns[range.start..], noisy_columns: run.noisy_columns };
            normals(
                level,
                run.key,
                cells,
                draws,
                &mut self.arena[self.layout.noise(n) + range.start..],
                self.layout.stride,
            );
        }
    }

    fn fill_ghosts(&mut self, strip: &Strip, variable: usize, array: usize) {
        let model = self.plan.model;
        let width = self.plan.tiling.width;
        let Some(boundary) = model.variables[variable].boundaries[0] else { return };
        let values = &mut self.arena[self.layout.state(variable, array)..];
        let first = strip.own.start as i64 - strip.margins.0 as i64;
        let left = 0..if strip.ghosts.0 { strip.margins.0 } else { 0 };
        let right = strip.height() - if strip.ghosts.1 { strip.margins.1 } else { 0 }..strip.height();
        for at in left.chain(right) {
            match boundary.fold(first + at as i64, model.sites).map(|site| (site as i64 - first) as usize) {
                Some(source) => values.copy_within(source * width..(source + 1) * width, at * width),
                None => values[at * width..][..width].fill(0.0),
            }
        }
    }
}

impl Drop for Tile<'_> {
    fn drop(&mut self) {
        lock(&self.plan.stages.arenas).push(std::mem::take(&mut self.arena));
    }
}

impl Plan<'_> {
    /// At this many steps into the run.
    fn scalars<'b>(&'b self, steps: f64, arguments: &'b [f64]) -> Scalars<'b> {
        Scalars { time: self.run.steps.start + steps * self.run.steps.dt, inputs: self.run.inputs, arguments }
    }
}

fn place(plan: &Plan, layout: Layout, slot: Slot, stage: usize, now: usize) -> isize {
    let arrays = Arrays::of_stage(stage, plan.stages.times.len(), now);
    let at = match slot {
        Slot::State(tap) => {
            let v = tap.variable as usize;
            let array = if plan.model.variables[v].update == Update::Rate { arrays.read } else { now };
            return layout.state(v, array) as isize + tap.offset[0] as isize * plan.tiling.width as isize;
        }
        Slot::Parameter(p) => layout.parameter(p as usize),
        Slot::Site(_) => layout.site(),
        Slot::Noise(v) => layout.noise(plan.stages.noisy.partition_point(|&other| other < v)),
        Slot::Array(n) => match Role::decode(n) {
            (Role::Spatial | Role::Output, _) => unreachable!("a line has no sums and no arrays"),
            (role, v) => layout.state(v, arrays.with(role)),
        },
    };
    at as isize
}

/// Fills `values` with copies of its first `period`.
pub fn repeat<T: Copy>(values: &mut [T], period: usize) {
    let mut filled = period;
    while filled < values.len() {
        values.copy_within(..filled.min(values.len() - filled), filled);
        filled *= 2;
    }
}
