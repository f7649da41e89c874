//! The kernels as WGSL shaders, run through wgpu. The shaders are in `shaders/`.
//!
//! `device` and `queue` talk to the driver, and `self_test` and `fault` guard against
//! its faults. `matrix` stores the ensemble in shards, `window` passes halos between them and `sum`
//! adds across them. `array` and `readings` keep vectors and readings on the device. `emit` writes
//! the model as WGSL. The rest is one module a kernel, which cuts its work into dispatches.

mod adapters;
mod array;
pub mod blocks;
mod combine;
mod dense;
mod device;
mod draw;
mod emit;
mod evidence;
mod fault;
mod lags;
mod linearise;
mod map;
mod matrix;
mod measure;
mod mix;
mod moments;
mod propagate;
mod queue;
mod readings;
mod reverse_step;
mod score;
mod self_test;
mod shader;
mod sum;
mod sweep;
#[cfg(test)]
pub mod tests;
mod tuning;
mod window;

use std::ops::Range;
use std::sync::Arc;

use super::cpu::Cpu;
use super::formula::{Map, Mapped};
use super::kernels::{
    Affine, Covariance, Diffusion, Draw, Linearise, Linearised, Mix, Moments, Observed, Propagate, Weigh,
};
use super::replay::{Lanes, Replay};
use super::sweep::{Lags, Stage, Sweep, Swept};
use super::tally::Innovations;
use super::traffic::Traffic;
use super::{Backend, Buffer, Info, Pending, Precision, Request, Stored, Vector, Workers};
use crate::error::{Error, Result};
use crate::model::Model;
use crate::ranks::ExactSum;
pub use adapters::{adapters, choose, drivers, is_software};
use device::Device;
use emit::{Equations, Operators};
use matrix::DeviceMatrix;
use propagate::Whole;
use queue::Queue;
use reverse_step::Reverse;
use tuning::{ITERATIONS, Tuning};

pub struct Gpu {
    queue: Queue,
    model: Arc<Model>,
    equations: Equations,
    operators: Operators,
    matrices: Vec<DeviceMatrix>,
    /// For the forecast of a whole grid in half precision.
    widened: Vec<DeviceMatrix>,
    /// Takes the replay kernel, once that is called. Its filters go to the host and back between calls, and so a
    /// shader of it was no faster at any size on an H100.
    host: Option<Cpu>,
}

impl Gpu {
    /// On the best adapter, even a software one.
    pub fn open(request: &Request) -> Result<Self> {
        Self::on_shared(request, true)?.ok_or_else(super::choice::no_gpu)
    }

    /// `None` if the machine has no hardware GPU. An error if it has one that does not work.
    pub fn on_hardware(request: &Request) -> Result<Option<Self>> {
        Self::on_shared(request, false)
    }

    fn on_shared(request: &Request, software_too: bool) -> Result<Option<Self>> {
        let device = Device::shared(software_too, request.device)?;
        device.map(|device| Self::on(device.clone(), device.tuning(), request)).transpose()
    }

    fn on(device: Arc<Device>, tuning: Tuning, request: &Request) -> Result<Self> {
        let model = emit::with_whole_indices(request.model.clone());
        let equations = Equations::new(&model);
        let operators = Operators::new(&model);
        let queue = Queue::new(device, tuning, request.threads)?;
        Ok(Self { queue, model, equations, operators, matrices: Vec::new(), widened: Vec::new(), host: None })
    }

    fn reverse(&mut self, z: Buffer, denoised: Buffer, diffusion: &Diffusion, steps: Range<usize>) -> Result<()> {
        let z = &self.matrices[z.id];
        let denoised = &self.matrices[denoised.id];
        Reverse { model: &self.model, operators: &self.operators, z, denoised, diffusion }.run(&mut self.queue, steps)
    }
}

/// Refuses work that cannot be cut down to what one thread may do, since a driver may cut it short
/// without a word.
fn bounded_loop(iterations: usize, what: &str) -> Result<()> {
    if iterations > 2 * ITERATIONS {
        return Err(Error::Device(format!("there are too many {what} for the GPU's kernels; use `--backend cpu`")));
    }
    Ok(())
}

impl Backend for Gpu {
    fn info(&self) -> Info {
        self.queue.device.describe()
    }

    fn traffic(&self) -> Traffic {
        self.queue.traffic()
    }

    fn workers(&self) -> &Workers {
        &self.queue.workers
    }

    fn allocate(&mut self, rows: usize, columns: usize, precision: Precision) -> Result<Buffer> {
        self.matrices.push(DeviceMatrix::new(&mut self.queue, rows, columns, precision)?);
        Ok(Buffer { id: self.matrices.len() - 1, rows, columns })
    }

    fn write(&mut self, x: Buffer, first_row: usize, values: &[f64]) -> Result<()> {
        self.matrices[x.id].write(&mut self.queue, first_row, values)
    }

    fn read(&mut self, x: Buffer, rows: Range<usize>) -> Result<Vec<f64>> {
        self.matrices[x.id].read(&mut self.queue, rows)
    }

    fn export(&mut self, x: Buffer, rows: Range<usize>) -> Result<Stored> {
        self.matrices[x.id].export(&mut self.queue, rows)
    }

    fn import(&mut self, x: Buffer, first_row: usize, stored: &Stored) -> Result<()> {
        self.matrices[x.id].import(&mut self.queue, first_row, stored)
    }

    fn copy(&mut self, from: Buffer, to: Buffer) -> Result<()> {
        self.matrices[to.id].copy(&mut self.queue, &self.matrices[from.id])
    }

    fn copy_rows(&mut self, from: Buffer, rows: Range<usize>, to: Buffer, first_row: usize) -> Result<()> {
        self.matrices[to.id].copy_rows(&mut self.queue, &self.matrices[from.id], rows, first_row)
    }

    fn combine(&mut self, to: Buffer, terms: &[(f64, Buffer)]) -> Result<()> {
        let terms: Vec<_> = terms.iter().map(|&(weight, x)| (weight, &self.matrices[x.id])).collect();
        combine::combine(&mut self.queue, &self.matrices[to.id], &terms)
    }

    fn download(&mut self, vector: &Vector, picks: Option<&[usize]>) -> Result<Pending<Vec<f64>>> {
        array::download(&mut self.queue, vector, picks)
    }

    fn finish(&mut self) -> Result<()> {
        self.queue.finish()
    }

    fn map(&mut self, map: &Map) -> Result<Mapped> {
        map::map(&mut self.queue, &self.model, map)
    }

    fn draw(&mut self, x: Buffer, draw: &Draw) -> Result<()> {
        draw::draw(&mut self.queue, &self.model, &self.matrices[x.id], draw)
    }

    fn propagate(&mut self, x: Buffer, run: &Propagate) -> Result<()> {
        let Self { queue, model, equations, matrices, widened, .. } = self;
        match &equations.layout {
            Some(layout) => Whole { model, equations, layout }.propagate(queue, &matrices[x.id], widened, run),
            None => propagate::propagate(queue, model, equations, &matrices[x.id], run),
        }
    }

    fn weigh(&mut self, weigh: &Weigh) -> Result<Vec<f64>> {
        let Self { queue, model, equations, .. } = self;
        match &equations.layout {
            Some(layout) => Whole { model, equations, layout }.weigh(queue, weigh),
            None => propagate::weigh(queue, model, equations, weigh),
        }
    }

    fn mix(&mut self, from: Buffer, to: Buffer, mix: &Mix) -> Result<()> {
        mix::mix(&mut self.queue, &self.model.stacked(to.rows), &self.matrices[from.id], &self.matrices[to.id], mix)
    }

    fn moments(&mut self, x: Buffer, members: usize, loadings: &[f64]) -> Result<Moments> {
        moments::moments(&mut self.queue, &self.model.stacked(x.rows), &self.matrices[x.id], members, loadings)
    }

    fn linearise(&mut self, given: &Linearise) -> Result<Linearised> {
        linearise::linearise(&mut self.queue, &self.model, &self.operators, given)
    }

    fn score(&mut self, u: Buffer, z: Buffer, denoised: Buffer, batch: usize, alpha: f64, beta2: f64) -> Result<()> {
        let matrices = [u, z, denoised].map(|x| &self.matrices[x.id]);
        score::score(&mut self.queue, self.model.rows(), matrices, batch, alpha, beta2)
    }

    fn reverse_step(&mut self, z: Buffer, denoised: Buffer, diffusion: &Diffusion, step: usize) -> Result<()> {
        self.reverse(z, denoised, diffusion, step..step + 1)
    }

    fn paired(&mut self, u: Buffer, z: Buffer, diffusion: &Diffusion) -> Result<()> {
        self.reverse(z, u, diffusion, 0..diffusion.steps.len())
    }

    fn sweep(&mut self, x: Buffer, sweep: &Sweep) -> Result<Swept> {
        let Self { queue, model, operators, matrices, .. } = self;
        let (innovations, gram) = sweep::sweep(queue, &model.stacked(x.rows), operators, &matrices[x.id], sweep, None)?;
        let evidence = innovations.evidence(queue, model, sweep.observed.readings)?;
        Ok(Swept { evidence, gram: gram.pending(queue, |gram| gram) })
    }

    fn sweep_stage(
        &mut self,
        x: Buffer,
        sweep: &Sweep,
        stage: Option<&Stage>,
        innovations: &mut Innovations,
    ) -> Result<Vec<ExactSum>> {
        let Self { queue, model, operators, matrices, .. } = self;
        let (found, gram) = sweep::sweep(queue, &model.stacked(x.rows), operators, &matrices[x.id], sweep, stage)?;
        found.fill_in(queue, &*sweep.rounds(model, stage)?, innovations)?;
        Ok(gram.wait(queue)?.into_iter().map(ExactSum::from).collect())
    }

    fn lags(&mut self, x: Buffer, lags: &Lags) -> Result<Pending<Vec<f64>>> {
        lags::lags(&mut self.queue, &self.model, &self.matrices[x.id], lags)
    }

    fn observe(&mut self, x: Buffer, observed: &Observed, first_row: usize) -> Result<()> {
        dense::observe(&mut self.queue, (&self.model, &self.operators), &self.matrices[x.id], observed, first_row)
    }

    fn covariance(&mut self, x: Buffer, rows: usize, weights: &[f64]) -> Result<Covariance> {
        dense::covariance(&mut self.queue, &self.matrices[x.id], rows, weights)
    }

    fn affine(&mut self, from: Buffer, to: Buffer, parents: &[u32], map: &Affine) -> Result<()> {
        dense::affine(&mut self.queue, &self.matrices[from.id], &self.matrices[to.id], parents, map)
    }

    fn distances(&mut self, x: Buffer, map: &Affine) -> Result<Vec<f64>> {
        dense::distances(&mut self.queue, &self.matrices[x.id], map)
    }

    fn replay(&mut self, lanes: &mut Lanes, replay: &Replay) -> Result<()> {
        let host = match &mut self.host {
            Some(host) => host,
            none => none.insert(Cpu::new(self.model.clone(), self.queue.workers.threads)?),
        };
        host.replay(lanes, replay)
    }
}
