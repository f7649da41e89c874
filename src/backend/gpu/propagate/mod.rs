//! Runs the model forward, and weighs particles by where it takes them: a line a window of sites at a time,
//! and any other grid [`Whole`].

mod squares;
mod whole;

use std::ops::Range;

use bytemuck::Zeroable;
use wgpu::Buffer;

use super::emit::{Equations, Stencil};
use super::matrix::{DeviceMatrix, cut};
use super::queue::{Queue, Slot, floats};
use super::shader::{Shader, args, shader};
use super::sum::{Terms, Total};
use super::tuning::ITERATIONS;
use super::window::{self, Window, positions};
use crate::backend::kernels::{Propagate, Weigh};
use crate::error::Result;
use crate::model::Model;
pub use whole::Whole;

/// The most steps whose times and inputs are staged together.
const STAGED_STEPS: usize = 4096;

/// The most positions that a thread takes.
const LONGEST_STRIP: usize = 256;

args!(PropagateArgs {
    key: u32,
    sites: i32,
    origin: i32,
    span: i32,
    first: i32,
    count: i32,
    strip: i32,
    scalar_position: i32,
    columns: u32,
    first_column: u32,
    noisy_columns: u32,
    first_step: u32,
    steps: u32,
    stage: u32,
    dt: f32,
    root_dt: f32,
    plane: u32,
    parameters: u32,
    given: u32,
    start: u32,
    aim: u32,
    weights: u32,
    tables: u32,
    sum: u32,
    cells: u32,
    parts: u32,
});

pub fn propagate(q: &mut Queue, model: &Model, equations: &Equations, x: &DeviceMatrix, run: &Propagate) -> Result<()> {
    let count = run.steps.count as usize;
    let room = positions(model, x.window, x.columns);
    // Halos are exchanged once they have used up an eighth of a window.
    let at_a_time = match equations.reach.total() {
        halos if halos > 0 && model.sites > room => (room / 8 / halos).max(1),
        _ => count.max(1),
    };
    let parameters = floats(run.parameters);
    for steps in at_least_one(cut(run.first_step as usize..count, at_a_time)) {
        window::update(q, model, x, equations.reach.times(steps.len()), |q, window, loaded| {
            let integration =
                Integration { model, equations, run, window, columns: 0..x.columns, parameters: &parameters };
            integration.integrate(q, steps.clone(), Ends::DeviceMatrix(loaded))
        })?;
    }
    Ok(())
}

/// Particles go through the steps a window at a time, so the memory used does not grow with K×d,
/// and a forecast of one pass stores no state at all. Every halo is known from the start.
pub fn weigh(q: &mut Queue, model: &Model, equations: &Equations, weigh: &Weigh) -> Result<Vec<f64>> {
    let run = &weigh.run;
    let count = weigh.run.steps.count as usize;
    let reach = equations.reach.times(count);
    // As many particles at a time as leave the halos a small part of a window.
    let shortest = model.sites.min(8 * reach.total().max(128));
    let width = (q.tuning.window / (shortest * model.variables.len())).clamp(1, weigh.particles.max(1));
    let misfits = Total::zeros(weigh.particles);
    for columns in cut(0..weigh.particles, width) {
        let parameters = floats(run.parameters.chunks(weigh.particles).flat_map(|row| &row[columns.clone()]));
        for window in &Window::cover(model, positions(model, q.tuning.window, width), reach) {
            let integration =
                Integration { model, equations, run, window, columns: columns.clone(), parameters: &parameters };
            integration.integrate(q, 0..count, Ends::Misfits(weigh, &misfits))?;
        }
    }
    misfits.wait(q)
}

/// With no step to take there are still the bounds to apply.
fn at_least_one(parts: impl Iterator<Item = Range<usize>>) -> Vec<Range<usize>> {
    let mut parts: Vec<_> = parts.collect();
    parts.resize(parts.len().max(1), 0..0);
    parts
}

/// Where an integration starts and ends.
enum Ends<'a> {
    DeviceMatrix(Buffer),
    Misfits(&'a Weigh<'a>, &'a Total),
}

/// One dispatch.
enum Pass {
    Bounds,
    Local(Range<usize>),
    Stream(usize),
    Stage(usize, usize),
}

impl Equations {
    fn shader(&self, pass: &Pass, from_start: bool, to_misfit: bool) -> Shader<'_> {
        let Equations { cells, local, stencil_code, .. } = self;
        let shader = match pass {
            Pass::Bounds | Pass::Local(_) => {
                shader!("shared/math", "shared/random", "propagate/cells", "propagate/local")
                    .with(local)
                    .flag("STEPPING", self.stencil == Stencil::None)
            }
            Pass::Stream(_) => {
                shader!("shared/math", "shared/random", "propagate/cells", "propagate/stream").with(stencil_code)
            }
            &Pass::Stage(_, stage) => {
                shader!("shared/math", "shared/random", "propagate/cells", "propagate/planes", "propagate/staged")
                    .with(stencil_code)
                    .flag("FIRST_STAGE", stage == 0)
                    .flag("LAST_STAGE", stage + 1 == self.stages)
            }
        };
        shader.with(cells).flag("FROM_START", from_start).flag("TO_MISFIT", to_misfit)
    }

    /// Completes a shader of the sums or of the derived variables.
    fn with_sums<'a>(&'a self, shader: Shader<'a>, stage: u32) -> Shader<'a> {
        let shader = shader.with(&self.cells).with(&self.sums_code).flag("FIRST_STAGE", stage == 0);
        shader.flag("FROM_START", false).flag("TO_MISFIT", false)
    }
}

/// The model run forward for some columns of one window.
struct Integration<'a> {
    model: &'a Model,
    equations: &'a Equations,
    run: &'a Propagate<'a>,
    window: &'a Window<'a>,
    columns: Range<usize>,
    parameters: &'a [u32],
}

impl Integration<'_> {
    /// The positions that a thread takes: few enough to fill the device, and for a stencil enough
    /// to repay the sites that it has to work through before its first.
    fn strip(&self, q: &Queue) -> usize {
        let filling = (self.window.span * self.columns.len() / q.tuning.threads()).max(1);
        let wanted = match self.equations.stencil {
            Stencil::Narrow => filling.max(self.equations.reach.total()).min(LONGEST_STRIP),
            Stencil::None | Stencil::Wide => filling.min(16),
        };
        wanted.min((ITERATIONS / (self.equations.stages * self.equations.effort)).max(1))
    }

    /// A thread's loop iterations for one step of a strip.
    fn effort_of_step(&self, strip: usize) -> usize {
        let Equations { stencil, stages, effort, reach, .. } = self.equations;
        let before_the_first = if *stencil == Stencil::Narrow { reach.total() } else { 0 };
        (strip + before_the_first) * stages * effort
    }

    fn passes(&self, q: &Queue, steps: Range<usize>, strip: usize, weighing: bool) -> Vec<Pass> {
        match self.equations.stencil {
            _ if steps.is_empty() => vec![Pass::Bounds],
            Stencil::None => {
                let threads = self.window.span.div_ceil(strip) * self.columns.len();
                let together = ITERATIONS.min(q.tuning.most_work / threads.max(1)) / self.effort_of_step(strip);
                cut(steps, together.max(1)).map(Pass::Local).collect()
            }
            Stencil::Narrow => steps.map(Pass::Stream).collect(),
            Stencil::Wide => {
                let stages = steps.flat_map(|step| (0..self.equations.stages).map(move |n| Pass::Stage(step, n)));
                [Pass::Bounds].into_iter().chain(stages).chain(weighing.then_some(Pass::Bounds)).collect()
            }
        }
    }

    /// Returns the buffer that the last pass wrote.
    fn integrate(&self, q: &mut Queue, steps: Range<usize>, ends: Ends) -> Result<Buffer> {
        let window = self.window;
        let run = self.run;
        let columns = self.columns.len();
        let strip = self.strip(q);
        let plane = window.rows() * columns;
        let own = window.own_positions();
        let misfits = Terms { at: 0, rows: own.len().div_ceil(strip), width: columns };
        let weighing = matches!(ends, Ends::Misfits(..));
        let fused = weighing && steps.len() <= STAGED_STEPS && self.passes(q, steps.clone(), strip, true).len() == 1;
        let stored = if fused { 1 } else { plane };
        // In `work`, the start and the target follow the misfits.
        let start = misfits.end();
        let aim = start + window.rows();
        let (mut from, weights) = match &ends {
            Ends::DeviceMatrix(loaded) => (loaded.clone(), Default::default()),
            Ends::Misfits(weigh, _) => {
                let work = q.reserve(Slot::Work, aim + window.rows())?;
                window.gather(q, weigh.start, &work, start)?;
                window.gather(q, weigh.target, &work, aim)?;
                (q.reserve(Slot::A, stored)?, floats(weigh.precision))
            }
        };
        let mut to = q.reserve(Slot::B, stored)?;
        let planes = q.reserve(Slot::C, if self.equations.stencil == Stencil::Wide { 3 * plane } else { 1 })?;

        let parts = at_least_one(cut(steps, STAGED_STEPS));
        for (part_number, part) in parts.iter().enumerate() {
            let given = self.equations.given(run, part.clone());
            let given_of_step = given.len() / part.len().max(1);
            let [key, parameters, given, weights] = q.stage([&run.key.0, self.parameters, &given, &weights])?;
            let passes = self.passes(q, part.clone(), strip, weighing);
            for (n, pass) in passes.iter().enumerate() {
                let first = part_number + n == 0;
                let last = part_number + 1 == parts.len() && n + 1 == passes.len();
                let (steps, stage) = match *pass {
                    Pass::Bounds => (part.start..part.start, None),
                    Pass::Local(ref steps) => (steps.clone(), None),
                    Pass::Stream(step) => (step..step + 1, None),
                    Pass::Stage(step, stage) => (step..step + 1, Some(stage)),
                };
                let made = if last { own.clone() } else { 0..window.span };
                let counted_elsewhere = weighing && last && !window.is_last();
                let args = PropagateArgs {
                    key,
                    sites: self.model.sites as i32,
                    origin: window.origin as i32,
                    span: window.span as i32,
                    first: made.start as i32,
                    count: made.len() as i32,
                    strip: strip as i32,
                    scalar_position: if counted_elsewhere { -1 } else { own.start as i32 },
                    columns: columns as u32,
                    first_column: self.columns.start as u32,
                    noisy_columns: run.noisy_columns as u32,
                    first_step: steps.start as u32,
                    steps: steps.len() as u32,
                    stage: stage.unwrap_or(0) as u32,
                    dt: run.steps.dt as f32,
                    root_dt: run.steps.dt.sqrt() as f32,
                    plane: plane as u32,
                    parameters,
                    given: given + ((steps.start - part.start) * given_of_step) as u32,
                    start: start as u32,
                    aim: aim as u32,
                    weights,
                    ..Zeroable::zeroed()
                };
                let shader = self.equations.shader(pass, weighing && first, weighing && last);
                let shader = shader.effort(steps.len().max(1) * self.effort_of_step(strip));
                q.dispatch(&shader, &args, &[&from, &to, &planes], made.len().div_ceil(strip) * columns)?;
                if stage.is_none_or(|stage| stage + 1 == self.equations.stages) {
                    std::mem::swap(&mut from, &mut to);
                }
            }
        }
        if let Ends::Misfits(_, totals) = ends {
            misfits.add_to(q, totals, self.columns.start)?;
        }
        Ok(from)
    }
}
