//! The kernels in f32, with SIMD chosen at run time and threads.
//!
//! Each kernel has the file name of its twin in `reference/`. Equations and operators run as tapes.

pub mod blocks;
mod combine;
mod dense;
mod draw;
mod lags;
mod map;
mod math;
mod matrix;
mod mix;
mod moments;
mod normals;
mod operator;
mod paired;
mod product;
mod propagate;
mod replay;
mod reverse_step;
mod score;
mod simd;
mod sweep;
mod tape;
#[cfg(test)]
pub mod tests;
mod transpose;
pub(super) mod workers;
mod yardsticks;

use std::cell::OnceCell;
use std::ops::Range;
use std::sync::Arc;

use fearless_simd::Level;

use super::formula::{Map, Mapped};
use super::kernels::{
    Affine, Covariance, Diffusion, Draw, Linearise, Linearised, Mix, Moments, Observed, Propagate, Weigh,
};
use super::replay::{Lanes, Replay};
use super::sweep::{Lags, Stage, Sweep, Swept};
use super::tally::Innovations;
use super::{Backend, BackendKind, Buffer, Info, Pending, Precision, Stored, Vector, reference};
use crate::error::{Error, Result};
use crate::model::Model;
use crate::ranks::ExactSum;
pub use lags::{Pairs, pairs_in_lines};
use matrix::CpuMatrix;
pub use propagate::forecast_bytes;
use propagate::{Stages, Whole};
use tape::Tape;
use workers::Workers;

pub struct Cpu {
    model: Arc<Model>,
    workers: Workers,
    buffers: Vec<CpuMatrix>,
    stages: Stages,
    /// Unless the model is a line.
    whole: Option<Whole>,
    /// For each channel, compiled when a method first asks.
    operators: OnceCell<Vec<Tape>>,
    gradients: OnceCell<Vec<Tape>>,
    channels: OnceCell<Vec<sweep::Channel>>,
    pseudo_steps: paired::Tapes,
    routines: replay::Compiled,
}

/// The name of the widest that this processor has.
pub fn instruction_set() -> &'static str {
    simd::name(Level::new())
}

impl Cpu {
    /// `threads` is 0 for every core.
    pub fn new(model: Arc<Model>, threads: usize) -> Result<Self> {
        Self::with_level(model, threads, Level::new())
    }

    pub fn with_level(model: Arc<Model>, threads: usize, level: Level) -> Result<Self> {
        let stages = Stages::new(level, &model);
        Ok(Self {
            workers: Workers::new(level, threads)?,
            buffers: Vec::new(),
            whole: (!model.is_line()).then(|| Whole::new(level, &model, &stages)),
            stages,
            operators: OnceCell::new(),
            gradients: OnceCell::new(),
            channels: OnceCell::new(),
            pseudo_steps: paired::Tapes::default(),
            routines: replay::Compiled::default(),
            model,
        })
    }

    /// Runs a kernel that changes `x`, and may read the other buffers.
    fn change<T>(&mut self, x: Buffer, kernel: impl FnOnce(&mut Self, &mut CpuMatrix) -> T) -> Result<T> {
        let mut matrix = std::mem::take(&mut self.buffers[x.id]);
        let result = kernel(self, &mut matrix);
        self.buffers[x.id] = matrix;
        Ok(result)
    }
}

impl Backend for Cpu {
    fn workers(&self) -> &Workers {
        &self.workers
    }

    fn info(&self) -> Info {
        let threads = self.workers.threads;
        let device =
            format!("{threads} thread{}, {}", if threads == 1 { "" } else { "s" }, simd::name(self.workers.level));
        Info { kind: BackendKind::Cpu, device, software: false }
    }

    fn allocate(&mut self, rows: usize, columns: usize, precision: Precision) -> Result<Buffer> {
        self.buffers.push(CpuMatrix::zeros(rows, columns, precision).ok_or_else(|| {
            let gibibytes = CpuMatrix::bytes(rows, columns, precision) / f64::from(1 << 30);
            Error::Device(format!(
                "out of memory: {columns} members of {rows} values need {gibibytes:.1} GiB; \
                lower `filter.members` or the state's size"
            ))
        })?);
        Ok(Buffer { id: self.buffers.len() - 1, rows, columns })
    }

    fn write(&mut self, x: Buffer, first_row: usize, values: &[f64]) -> Result<()> {
        let at = |row: usize| (row - first_row) * x.columns;
        self.buffers[x.id]
            .write(first_row..first_row + values.len() / x.columns, |rows| &values[at(rows.start)..at(rows.end)]);
        Ok(())
    }

    fn read(&mut self, x: Buffer, rows: Range<usize>) -> Result<Vec<f64>> {
        Ok(self.buffers[x.id].read(rows))
    }

    fn export(&mut self, x: Buffer, rows: Range<usize>) -> Result<Stored> {
        Ok(self.buffers[x.id].export(rows))
    }

    fn import(&mut self, x: Buffer, first_row: usize, stored: &Stored) -> Result<()> {
        self.buffers[x.id].import(first_row, stored);
        Ok(())
    }

    fn copy(&mut self, from: Buffer, to: Buffer) -> Result<()> {
        self.change(to, |cpu, to| to.copy(&cpu.workers, &cpu.buffers[from.id], from.rows))
    }

    fn copy_rows(&mut self, from: Buffer, rows: Range<usize>, to: Buffer, first_row: usize) -> Result<()> {
        self.change(to, |cpu, to| to.copy_rows(&cpu.buffers[from.id], rows, first_row))
    }

    fn combine(&mut self, to: Buffer, terms: &[(f64, Buffer)]) -> Result<()> {
        self.change(to, |cpu, sum| {
            let terms: Vec<_> = terms.iter().map(|&(weight, x)| (weight as f32, &cpu.buffers[x.id])).collect();
            combine::combine(&cpu.workers, sum, to.rows, &terms);
        })
    }

    fn download(&mut self, vector: &Vector, picks: Option<&[usize]>) -> Result<Pending<Vec<f64>>> {
        Ok(reference::download(vector, picks))
    }

    fn finish(&mut self) -> Result<()> {
        Ok(())
    }

    fn map(&mut self, map: &Map) -> Result<Mapped> {
        Ok(map::map(&self.workers, &self.model, map))
    }

    fn draw(&mut self, x: Buffer, draw: &Draw) -> Result<()> {
        self.change(x, |cpu, x| draw::draw(&cpu.workers, &cpu.model, x, draw))
    }

    fn propagate(&mut self, x: Buffer, run: &Propagate) -> Result<()> {
        self.change(x, |cpu, x| match &cpu.whole {
            Some(whole) => whole.propagate(&cpu.workers, &cpu.model, &cpu.stages, x, run),
            None => propagate::propagate(&cpu.workers, &cpu.model, &cpu.stages, x, run),
        })
    }

    fn weigh(&mut self, weigh: &Weigh) -> Result<Vec<f64>> {
        Ok(match &self.whole {
            Some(whole) => whole.weigh(&self.workers, &self.model, &self.stages, weigh),
            None => propagate::weigh(&self.workers, &self.model, &self.stages, weigh),
        })
    }

    fn mix(&mut self, from: Buffer, to: Buffer, mix: &Mix) -> Result<()> {
        self.change(to, |cpu, x| {
            mix::mix(&cpu.workers, &cpu.model.stacked(to.rows), (from != to).then(|| &cpu.buffers[from.id]), x, mix)
        })
    }

    fn moments(&mut self, x: Buffer, members: usize, loadings: &[f64]) -> Result<Moments> {
        Ok(moments::moments(&self.workers, &self.model.stacked(x.rows), &self.buffers[x.id], members, loadings))
    }

    fn linearise(&mut self, given: &Linearise) -> Result<Linearised> {
        Ok(reference::linearise(&self.model, given))
    }

    fn score(&mut self, u: Buffer, z: Buffer, denoised: Buffer, batch: usize, alpha: f64, beta2: f64) -> Result<()> {
        self.change(denoised, |cpu, denoised| {
            let given = [&cpu.buffers[u.id], &cpu.buffers[z.id]];
            score::score(&cpu.workers, cpu.model.rows(), given, denoised, batch, alpha, beta2);
        })
    }

    fn reverse_step(&mut self, z: Buffer, denoised: Buffer, diffusion: &Diffusion, step: usize) -> Result<()> {
        self.change(z, |cpu, z| {
            let Self { workers, model, gradients, pseudo_steps, buffers, .. } = cpu;
            let gradients = gradients
                .get_or_init(|| model.channels.iter().map(|c| operator::compile(workers.level, &c.gradient)).collect());
            let coupled = reverse_step::Coupled { workers, model, gradients, diffusion };
            if !diffusion.observed.readings.are_pointwise(model) {
                coupled.step(pseudo_steps, &buffers[denoised.id], z, step)
            } else {
                paired::paired(workers, model, pseudo_steps, &buffers[denoised.id], z, diffusion, step..step + 1)
            }
        })?
    }

    fn paired(&mut self, u: Buffer, z: Buffer, diffusion: &Diffusion) -> Result<()> {
        self.change(z, |cpu, z| {
            let steps = 0..diffusion.steps.len();
            paired::paired(&cpu.workers, &cpu.model, &mut cpu.pseudo_steps, &cpu.buffers[u.id], z, diffusion, steps)
        })?
    }

    fn sweep(&mut self, x: Buffer, sweep: &Sweep) -> Result<Swept> {
        let mut innovations = Innovations::zeros(sweep.observed.readings.len());
        let gram = self.sweep_stage(x, sweep, None, &mut innovations)?;
        let readings = sweep.observed.readings;
        let tallied = innovations.tally_by(&self.model, readings, |count, piece| {
            self.workers.map(5 * readings.len(), count, || (), |(), n| piece(n))
        });
        Ok(Swept::of(&self.model, tallied, &gram))
    }

    fn sweep_stage(
        &mut self,
        x: Buffer,
        sweep: &Sweep,
        stage: Option<&Stage>,
        innovations: &mut Innovations,
    ) -> Result<Vec<ExactSum>> {
        let rows = x.rows;
        self.change(x, |cpu, x| {
            let channels = cpu
                .channels
                .get_or_init(|| cpu.model.channels.iter().map(|c| sweep::Channel::new(cpu.workers.level, c)).collect());
            sweep::sweep(&cpu.workers, &cpu.model.stacked(rows), channels, x, sweep, stage, innovations)
        })?
    }

    fn lags(&mut self, x: Buffer, lags: &Lags) -> Result<Pending<Vec<f64>>> {
        Ok(Pending::ready(lags::lags(&self.workers, &self.model, &self.buffers[x.id], lags)))
    }

    fn observe(&mut self, x: Buffer, observed: &Observed, first_row: usize) -> Result<()> {
        self.change(x, |cpu, x| {
            let operators = cpu.operators.get_or_init(|| {
                cpu.model.channels.iter().map(|c| operator::compile(cpu.workers.level, &c.operator)).collect()
            });
            dense::observe(&cpu.workers, &cpu.model, operators, x, observed, first_row);
        })
    }

    fn covariance(&mut self, x: Buffer, rows: usize, weights: &[f64]) -> Result<Covariance> {
        Ok(dense::covariance(&self.workers, &self.buffers[x.id], rows, weights))
    }

    fn affine(&mut self, from: Buffer, to: Buffer, parents: &[u32], map: &Affine) -> Result<()> {
        self.change(to, |cpu, to| dense::affine(&cpu.workers, &cpu.buffers[from.id], to, parents, map))
    }

    fn distances(&mut self, x: Buffer, map: &Affine) -> Result<Vec<f64>> {
        Ok(dense::distances(&self.workers, &self.buffers[x.id], map))
    }

    fn replay(&mut self, lanes: &mut Lanes, replay: &Replay) -> Result<()> {
        replay::replay(&self.workers, &mut self.routines, lanes, replay);
        Ok(())
    }
}
