//! Runs a model whose grid is not a line: the whole grid at once, for as many columns as fit a window.
//!
//! Sums and correlated noise then need nothing from another shard, and there are no halos.

use std::ops::Range;

use bytemuck::Zeroable;
use wgpu::Buffer;

use super::super::array;
use super::super::emit::{Equations, Layout};
use super::super::matrix::{DeviceMatrix, chunks, cut};
use super::super::queue::{Queue, Slot, floats};
use super::super::shader::{Shader, args, shader};
use super::super::sum::{Terms, Total};
use super::super::tuning::ITERATIONS;
use super::squares::Squares;
use super::{Pass, PropagateArgs};
use crate::backend::Precision;
use crate::backend::kernels::{Propagate, Weigh};
use crate::error::Result;
use crate::model::Model;
use crate::model::correlation::Correlation;
use crate::model::program::Program;

args!(ColumnsArgs { at: u32, first_row: u32, rows: u32, columns: u32, first_column: u32, width: u32 });
args!(KnotsArgs {
    key: u32,
    step: u32,
    to_at: u32,
    count: u32,
    columns: u32,
    first_column: u32,
    origin: u32,
    second: u32,
    third: u32,
    distinct_first: u32,
    distinct_second: u32,
    distinct_third: u32,
});
args!(BandArgs { from_at: u32, to_at: u32, count: u32, band: u32, taps: u32, knots: u32, cells: u32, inner: u32 });

#[derive(Clone, Copy)]
pub struct Whole<'a> {
    pub model: &'a Model,
    pub equations: &'a Equations,
    pub layout: &'a Layout,
}

impl Whole<'_> {
    /// `widened` keeps an f32 twin for each shape of half-precision matrix that takes several turns. Packing a row
    /// whose members are partly moved would round them by a share of that move, and not of their spread.
    pub fn propagate(
        self,
        q: &mut Queue,
        x: &DeviceMatrix,
        widened: &mut Vec<DeviceMatrix>,
        run: &Propagate,
    ) -> Result<()> {
        let rows = 0..self.model.rows();
        let width = self.width(q, x.columns);
        if x.is_packed() && width < x.columns {
            let known = widened.iter().position(|twin| twin.columns == x.columns);
            let n = known.unwrap_or(widened.len());
            if known.is_none() {
                widened.push(DeviceMatrix::new(q, rows.len(), x.columns, Precision::F32)?);
            }
            widened[n].copy_rows(q, x, rows.clone(), 0)?;
            self.propagate(q, &widened[n], &mut Vec::new(), run)?;
            return x.copy_rows(q, &widened[n], rows, 0);
        }
        for columns in cut(0..x.columns, width) {
            let mut turn = Turn::new(q, self, run, columns, x.columns, 0)?;
            turn.transfer(q, x, false)?;
            turn.cells(q, &self.equations.shader(&Pass::Bounds, false, false), turn.args)?;
            turn.integrate(q)?;
            turn.transfer(q, x, true)?;
        }
        Ok(())
    }

    pub fn weigh(self, q: &mut Queue, weigh: &Weigh) -> Result<Vec<f64>> {
        let rows = self.model.rows();
        let total = Total::zeros(weigh.particles);
        for columns in cut(0..weigh.particles, self.width(q, weigh.particles)) {
            let threads = self.model.sites.div_ceil(self.strip(q, columns.len()));
            let misfits = Terms { at: 0, rows: threads, width: columns.len() };
            // In `work`, the start and the target follow the misfits.
            let start = misfits.end();
            let mut turn = Turn::new(q, self, &weigh.run, columns.clone(), weigh.particles, start + 2 * rows)?;
            let work = q.reserve(Slot::Work, 0)?;
            array::gather(q, weigh.start, 0..rows, &work, start)?;
            array::gather(q, weigh.target, 0..rows, &work, start + rows)?;
            let args = PropagateArgs { start: start as u32, aim: (start + rows) as u32, ..turn.args };
            turn.cells(q, &self.equations.shader(&Pass::Bounds, true, false), args)?;
            turn.integrate(q)?;
            let [weights] = q.stage([&floats(weigh.precision)])?;
            turn.cells(q, &self.equations.shader(&Pass::Bounds, false, true), PropagateArgs { weights, ..args })?;
            misfits.add_to(q, &total, columns.start)?;
        }
        total.wait(q)
    }

    /// The columns of a turn.
    fn width(self, q: &Queue, columns: usize) -> usize {
        let rows = self.model.rows().max(self.model.sites).max((self.layout.rows + 2 * self.scratch_rows()) / 3);
        let fitting = (q.tuning.window.min(q.tuning.binding / 4) / rows).max(1);
        columns.div_ceil(columns.div_ceil(fitting).max(1)).max(1)
    }

    /// The sites that a thread takes. With a long strip, a GPU's neighbouring threads would read far apart.
    fn strip(self, q: &Queue, columns: usize) -> usize {
        let longest = if q.tuning.software { 16 } else { 2 };
        (self.model.sites * columns / q.tuning.threads()).min(ITERATIONS / self.effort()).clamp(1, longest)
    }

    /// The loop iterations of any pass at one site. Finding a site's neighbours counts as three.
    fn effort(self) -> usize {
        3 + self.equations.effort.max(self.equations.effort_of_others)
    }

    /// Of each of two places for values on their way: the parts of a sum, or knots.
    fn scratch_rows(self) -> usize {
        let Self { model, layout, .. } = self;
        let of_sum = |&n: &usize| self.parts(n, 0, 1).end();
        let correlations = layout.noises.keys().filter_map(|&v| model.variables[v].noise_correlation.as_deref());
        let shapes = correlations.flat_map(|own| own.passes().map(|(_, shape)| shape).chain([own.knots()]));
        layout.sums.keys().map(of_sum).chain(shapes.map(|shape| shape.cells())).max().unwrap_or(0)
    }

    /// The terms of a sum that a thread adds.
    fn summed(self) -> usize {
        (ITERATIONS / self.effort()).clamp(1, 64)
    }

    fn parts(self, sum: usize, at: usize, columns: usize) -> Terms {
        let sum = &self.model.sums[sum];
        Terms {
            at,
            rows: sum.cells.len().div_ceil(self.summed()),
            width: self.model.shape().only(sum.axes).cells() * columns,
        }
    }
}

/// Some columns on their way through a forecast.
struct Turn<'a> {
    whole: Whole<'a>,
    run: &'a Propagate<'a>,
    columns: Range<usize>,
    parameters: Vec<u32>,
    squares: Option<Squares<'a>>,
    /// Those that hold throughout.
    args: PropagateArgs,
    /// The state, where a pass puts the next one, and the stages' planes.
    buffers: [Buffer; 3],
    /// In `work`: the layout's rows, and the two places for values on their way.
    first_row: usize,
    scratch: [usize; 2],
}

impl<'a> Turn<'a> {
    /// Of `all` columns. It uses `work` from `tables` on.
    fn new(
        q: &mut Queue,
        whole: Whole<'a>,
        run: &'a Propagate,
        columns: Range<usize>,
        all: usize,
        tables: usize,
    ) -> Result<Self> {
        let Whole { model, layout, equations } = whole;
        let plane = model.rows() * columns.len();
        let first_row = tables + layout.tables.len();
        let [first, second, end] =
            [0, 1, 2].map(|n| first_row + (layout.rows + n * whole.scratch_rows()) * columns.len());
        let work = q.reserve(Slot::Work, end)?;
        if layout.tables.len() > 0 {
            array::gather(q, &layout.tables, 0..layout.tables.len(), &work, tables)?;
        }
        let squares = Squares::new(model, equations, &q.tuning, columns.len());
        let planes = if equations.stages > 1 && squares.is_none() { 3 * plane } else { 1 };
        let buffers = [q.reserve(Slot::A, plane)?, q.reserve(Slot::B, plane)?, q.reserve(Slot::C, planes)?];
        let args = PropagateArgs {
            sites: model.sites as i32,
            span: model.sites as i32,
            count: model.sites as i32,
            strip: whole.strip(q, columns.len()) as i32,
            columns: columns.len() as u32,
            first_column: columns.start as u32,
            noisy_columns: run.noisy_columns as u32,
            dt: run.steps.dt as f32,
            root_dt: run.steps.dt.sqrt() as f32,
            plane: plane as u32,
            tables: tables as u32,
            ..Zeroable::zeroed()
        };
        let parameters = floats(run.parameters.chunks(all).flat_map(|row| &row[columns.clone()]));
        Ok(Self { whole, run, columns, parameters, squares, args, buffers, first_row, scratch: [first, second] })
    }

    /// Takes its columns from a matrix, or puts them `back`. Only all the columns of a packed one can be taken.
    fn transfer(&self, q: &mut Queue, x: &DeviceMatrix, back: bool) -> Result<()> {
        let all = 0..self.whole.model.rows();
        let state = &self.buffers[0];
        if self.columns.len() == x.columns {
            return if back { x.scatter(q, all, state, 0) } else { x.gather(q, all, state, 0) };
        }
        for rows in chunks(all, &[x]) {
            let view = x.view(q, &rows, Slot::A)?;
            let args = ColumnsArgs {
                at: view.at,
                first_row: rows.start as u32,
                rows: rows.len() as u32,
                columns: x.columns as u32,
                first_column: self.args.first_column,
                width: self.args.columns,
            };
            let shader = shader!("propagate/columns").flag("BACK", back);
            q.dispatch(&shader, &args, &[&view.buffer, state], rows.len() * self.columns.len())?;
        }
        Ok(())
    }

    fn dispatch(&self, q: &mut Queue, shader: &Shader, args: PropagateArgs, jobs: usize) -> Result<()> {
        let shader = shader.clone().effort(self.whole.effort() * args.strip as usize);
        q.dispatch(&shader, &args, &self.buffers.each_ref(), jobs * self.columns.len())
    }

    fn sites(&self, q: &mut Queue, shader: &Shader, args: PropagateArgs) -> Result<()> {
        self.dispatch(q, shader, args, self.whole.model.sites.div_ceil(args.strip as usize))
    }

    /// A pass that makes a new state.
    fn cells(&mut self, q: &mut Queue, shader: &Shader, args: PropagateArgs) -> Result<()> {
        self.sites(q, shader, args)?;
        self.buffers.swap(0, 1);
        Ok(())
    }

    /// Stages what a step's passes take from the host.
    fn step_args(&self, q: &mut Queue, step: usize) -> Result<PropagateArgs> {
        let given = self.whole.equations.given(self.run, step..step + 1);
        let [key, parameters, given] = q.stage([&self.run.key.0, &self.parameters, &given])?;
        Ok(PropagateArgs { key, parameters, given, first_step: step as u32, steps: 1, ..self.args })
    }

    /// Takes the steps, and sets the derived variables.
    fn integrate(&mut self, q: &mut Queue) -> Result<()> {
        let Whole { model, equations, layout } = self.whole;
        let count = self.run.steps.count as usize;
        for step in self.run.first_step as usize..count {
            for &variable in layout.noises.keys().filter(|_| self.columns.start < self.run.noisy_columns) {
                self.correlate(q, variable, step)?;
            }
            let args = self.step_args(q, step)?;
            match &self.squares {
                Some(Squares { shader, threads }) => q.dispatch(shader, &args, &self.buffers.each_ref(), *threads)?,
                None => self.stages(q, step, args)?,
            }
            self.buffers.swap(0, 1);
        }
        if model.derived.outputs.is_empty() {
            return Ok(());
        }
        let args = self.step_args(q, count)?;
        self.add_up(q, &model.derived, args)?;
        let shader =
            shader!("shared/math", "shared/random", "propagate/cells", "propagate/planes", "propagate/derived");
        self.cells(q, &equations.with_sums(shader, args.stage), args)
    }

    /// A step, with a pass for each stage.
    fn stages(&self, q: &mut Queue, step: usize, args: PropagateArgs) -> Result<()> {
        let Whole { model, equations, .. } = self.whole;
        (0..equations.stages).try_for_each(|stage| {
            let args = PropagateArgs { stage: stage as u32, ..args };
            self.add_up(q, &model.dynamics, args)?;
            self.sites(q, &equations.shader(&Pass::Stage(step, stage), false, false), args)
        })
    }

    /// Works out the sums that a program reads.
    fn add_up(&self, q: &mut Queue, program: &Program, args: PropagateArgs) -> Result<()> {
        let Whole { model, equations, layout } = self.whole;
        let shader = shader!("shared/math", "shared/random", "propagate/cells", "propagate/planes", "propagate/sums");
        let shader = equations.with_sums(shader, args.stage);
        let width = self.columns.len();
        for n in model.sums_of(program) {
            let parts = self.whole.parts(n, self.scratch[0], width);
            let result = self.first_row + layout.sums[&n] * width;
            let args = PropagateArgs {
                sum: n as u32,
                first: model.sums[n].cells.start as i32,
                count: model.sums[n].cells.len() as i32,
                strip: self.whole.summed() as i32,
                cells: (parts.width / width) as u32,
                parts: if parts.rows == 1 { result } else { parts.at } as u32,
                ..args
            };
            self.dispatch(q, &shader, args, parts.rows * parts.width / width)?;
            if parts.rows > 1 {
                parts.sum_on_device(q, result, false)?;
            }
        }
        Ok(())
    }

    /// Draws a variable's correlated noise for a step.
    fn correlate(&self, q: &mut Queue, variable: usize, step: usize) -> Result<()> {
        let Some(correlation) = self.whole.model.variables[variable].noise_correlation.as_deref() else {
            return Ok(());
        };
        let (row, bands) = self.whole.layout.noises[&variable];
        let width = self.columns.len();
        let passes = correlation.passes().count();
        let place =
            |pass: usize| if pass == passes { self.first_row + row * width } else { self.scratch[pass % 2] } as u32;
        self.draw_knots(q, correlation, variable, step, place(0))?;
        for (pass, (axis, shape)) in correlation.passes().enumerate() {
            let band = &correlation.bands()[axis];
            let args = BandArgs {
                from_at: place(pass),
                to_at: place(pass + 1),
                count: (shape.cells() * width) as u32,
                band: self.args.tables + bands[axis] as u32,
                taps: band.taps as u32,
                knots: band.knots as u32,
                cells: shape.0[axis] as u32,
                inner: (shape.0[axis + 1..].iter().product::<usize>() * width) as u32,
            };
            q.dispatch(&shader!("propagate/band"), &args, &[], args.count as usize)?;
        }
        Ok(())
    }

    fn draw_knots(
        &self,
        q: &mut Queue,
        correlation: &Correlation,
        variable: usize,
        step: usize,
        to_at: u32,
    ) -> Result<()> {
        let [key] = q.stage([&self.run.key.of_knots(variable).0])?;
        let [first, second, third] = correlation.bands();
        let args = KnotsArgs {
            key,
            step: step as u32,
            to_at,
            count: (correlation.knots().cells() * self.columns.len()) as u32,
            columns: self.args.columns,
            first_column: self.args.first_column,
            origin: first.origin as u32,
            second: second.knots as u32,
            third: third.knots as u32,
            distinct_first: first.distinct as u32,
            distinct_second: second.distinct as u32,
            distinct_third: third.distinct as u32,
        };
        q.dispatch(&shader!("shared/math", "shared/random", "propagate/knots"), &args, &[], args.count as usize)
    }
}
