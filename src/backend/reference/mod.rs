//! The kernels as plain f64 loops: their specification, and the tests' oracle.

mod adjust;
pub mod blocks;
mod dense;
mod draw;
pub mod flow;
mod fold;
mod lags;
mod linearise;
mod map;
mod mix;
mod moments;
mod propagate;
mod replay;
mod reverse_step;
mod score;
mod sweep;

use std::ops::{Index, IndexMut, Range};
use std::sync::Arc;

use super::formula::{Map, Mapped};
use super::kernels::{
    Affine, Covariance, Diffusion, Draw, Linearise, Linearised, Mix, Moments, Observed, Propagate, Weigh,
};
use super::replay::{Lanes, Replay};
use super::sweep::{Lags, Stage, Sweep, Swept};
use super::tally::Innovations;
use super::{Backend, BackendKind, Buffer, Info, Pending, Precision, Stored, Vector};
use crate::error::Result;
use crate::model::program::Leaf;
use crate::model::{Model, Place};
use crate::ranks::ExactSum;
pub use fold::fold;
pub use linearise::{linearise, misses};
pub use map::download;

/// A row-major matrix; `x[row]` is a row.
#[derive(Clone, Default)]
struct PlainMatrix {
    columns: usize,
    values: Vec<f64>,
}

impl Index<usize> for PlainMatrix {
    type Output = [f64];
    fn index(&self, row: usize) -> &[f64] {
        &self.values[row * self.columns..][..self.columns]
    }
}

impl IndexMut<usize> for PlainMatrix {
    fn index_mut(&mut self, row: usize) -> &mut [f64] {
        &mut self.values[row * self.columns..][..self.columns]
    }
}

fn mean(x: &[f64]) -> f64 {
    x[0] + x.iter().map(|v| v - x[0]).sum::<f64>() / x.len() as f64
}

fn anomalies(x: &[f64]) -> Vec<f64> {
    let centre = mean(x);
    x.iter().map(|v| v - centre).collect()
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// The values of an expression's leaves at one site and time. [`Model::at_sites`] adds the sums.
pub fn leaves<'a>(
    model: &'a Model,
    (site, time): (usize, f64),
    inputs: &'a [f64],
    state: impl Fn(usize) -> f64 + 'a,
    parameter: impl Fn(usize) -> f64 + 'a,
) -> impl Fn(Leaf) -> f64 + 'a {
    let cell = model.shape().cell(site);
    move |leaf| match leaf {
        Leaf::Time => time,
        Leaf::Site(axis) => model.whole_cell(cell)[axis] as f64,
        Leaf::State(tap) => model.row_from(tap, cell).map_or(0.0, &state),
        Leaf::Parameter(p) => parameter(p as usize),
        Leaf::Input(n) => inputs[n as usize],
        Leaf::Array(n) => model.arrays[n as usize].at(model.whole_cell(cell)),
        Leaf::Reading | Leaf::Sum(_) => f64::NAN,
        Leaf::Draw(_) => 0.0,
    }
}

/// As [`leaves`], at a reading's place. Between cells each field is interpolated.
pub fn leaves_at<'a>(
    model: &'a Model,
    (place, time): (Place, f64),
    inputs: &'a [f64],
    state: impl Fn(usize) -> f64 + 'a,
    parameter: impl Fn(usize) -> f64 + 'a,
) -> impl Fn(Leaf) -> f64 + 'a {
    let others = leaves(model, (place.site as usize, time), inputs, |_| f64::NAN, parameter);
    move |leaf| match leaf {
        Leaf::State(tap) if !place.is_between() => model.row(tap, place.site as usize).map_or(0.0, &state),
        Leaf::State(tap) => model.rows_read(tap, place).map(|(row, weight)| weight * state(row)).sum(),
        Leaf::Site(axis) => model.indices(place)[axis],
        _ => others(leaf),
    }
}

pub struct Reference {
    model: Arc<Model>,
    buffers: Vec<PlainMatrix>,
}

impl Reference {
    pub fn new(model: Arc<Model>) -> Self {
        Self { model, buffers: Vec::new() }
    }

    /// Runs a kernel that changes `x`, and may read the other buffers.
    fn change<T>(
        &mut self,
        x: Buffer,
        kernel: impl FnOnce(&Model, &mut PlainMatrix, &[PlainMatrix]) -> T,
    ) -> Result<T> {
        let mut matrix = std::mem::take(&mut self.buffers[x.id]);
        let result = kernel(&self.model, &mut matrix, &self.buffers);
        self.buffers[x.id] = matrix;
        Ok(result)
    }
}

impl Backend for Reference {
    fn info(&self) -> Info {
        Info { kind: BackendKind::Reference, device: "one thread, f64".into(), software: false }
    }

    fn allocate(&mut self, rows: usize, columns: usize, _: Precision) -> Result<Buffer> {
        self.buffers.push(PlainMatrix { columns, values: vec![0.0; rows * columns] });
        Ok(Buffer { id: self.buffers.len() - 1, rows, columns })
    }

    fn write(&mut self, x: Buffer, first_row: usize, values: &[f64]) -> Result<()> {
        self.buffers[x.id].values[first_row * x.columns..][..values.len()].copy_from_slice(values);
        Ok(())
    }

    fn read(&mut self, x: Buffer, rows: Range<usize>) -> Result<Vec<f64>> {
        Ok(self.buffers[x.id].values[rows.start * x.columns..rows.end * x.columns].to_vec())
    }

    fn export(&mut self, x: Buffer, rows: Range<usize>) -> Result<Stored> {
        self.read(x, rows).map(Stored::F64)
    }

    fn import(&mut self, x: Buffer, first_row: usize, stored: &Stored) -> Result<()> {
        self.write(x, first_row, &stored.rows(0..stored.len() / x.columns, x.columns))
    }

    fn copy(&mut self, from: Buffer, to: Buffer) -> Result<()> {
        self.buffers[to.id] = self.buffers[from.id].clone();
        Ok(())
    }

    fn copy_rows(&mut self, from: Buffer, rows: Range<usize>, to: Buffer, first_row: usize) -> Result<()> {
        let values = self.read(from, rows)?;
        self.write(to, first_row, &values)
    }

    fn combine(&mut self, to: Buffer, terms: &[(f64, Buffer)]) -> Result<()> {
        let sum = |n: usize| terms.iter().map(|(weight, x)| weight * self.buffers[x.id].values[n]).sum();
        self.buffers[to.id].values = (0..to.rows * to.columns).map(sum).collect();
        Ok(())
    }

    fn download(&mut self, vector: &Vector, picks: Option<&[usize]>) -> Result<Pending<Vec<f64>>> {
        Ok(download(vector, picks))
    }

    fn finish(&mut self) -> Result<()> {
        Ok(())
    }

    fn map(&mut self, map: &Map) -> Result<Mapped> {
        Ok(map::map(&self.model, map))
    }

    fn draw(&mut self, x: Buffer, draw: &Draw) -> Result<()> {
        self.change(x, |model, x, _| draw::draw(model, x, draw))
    }

    fn propagate(&mut self, x: Buffer, run: &Propagate) -> Result<()> {
        self.change(x, |model, x, _| propagate::propagate(model, x, run))
    }

    fn weigh(&mut self, weigh: &Weigh) -> Result<Vec<f64>> {
        Ok(propagate::weigh(&self.model, weigh))
    }

    fn mix(&mut self, from: Buffer, to: Buffer, mix: &Mix) -> Result<()> {
        let from = self.buffers[from.id].clone();
        self.change(to, |model, x, _| mix::mix(&model.stacked(to.rows), &from, x, mix))
    }

    fn moments(&mut self, x: Buffer, members: usize, loadings: &[f64]) -> Result<Moments> {
        Ok(moments::moments(&self.model.stacked(x.rows), &self.buffers[x.id], members, loadings))
    }

    fn linearise(&mut self, given: &Linearise) -> Result<Linearised> {
        Ok(linearise(&self.model, given))
    }

    fn score(&mut self, u: Buffer, z: Buffer, denoised: Buffer, batch: usize, alpha: f64, beta2: f64) -> Result<()> {
        self.change(denoised, |model, denoised, all| {
            score::score(model.rows(), &all[u.id], &all[z.id], denoised, batch, alpha, beta2);
        })
    }

    fn reverse_step(&mut self, z: Buffer, denoised: Buffer, diffusion: &Diffusion, step: usize) -> Result<()> {
        self.change(z, |model, z, all| reverse_step::reverse_step(model, z, &all[denoised.id], diffusion, step))
    }

    fn paired(&mut self, u: Buffer, z: Buffer, diffusion: &Diffusion) -> Result<()> {
        (0..diffusion.steps.len()).try_for_each(|step| self.reverse_step(z, u, diffusion, step))
    }

    fn sweep(&mut self, x: Buffer, sweep: &Sweep) -> Result<Swept> {
        let mut innovations = Innovations::zeros(sweep.observed.readings.len());
        let gram = self.sweep_stage(x, sweep, None, &mut innovations)?;
        Ok(Swept::of(&self.model, innovations.tally(&self.model, sweep.observed.readings), &gram))
    }

    fn sweep_stage(
        &mut self,
        x: Buffer,
        sweep: &Sweep,
        stage: Option<&Stage>,
        innovations: &mut Innovations,
    ) -> Result<Vec<ExactSum>> {
        self.change(x, |model, matrix, _| sweep::sweep(&model.stacked(x.rows), matrix, sweep, stage, innovations))?
    }

    fn lags(&mut self, x: Buffer, lags: &Lags) -> Result<Pending<Vec<f64>>> {
        Ok(Pending::ready(lags::lags(&self.model, &self.buffers[x.id], lags)))
    }

    fn observe(&mut self, x: Buffer, observed: &Observed, first_row: usize) -> Result<()> {
        self.change(x, |model, x, _| dense::observe(model, x, observed, first_row))
    }

    fn covariance(&mut self, x: Buffer, rows: usize, weights: &[f64]) -> Result<Covariance> {
        Ok(dense::covariance(&self.buffers[x.id], rows, weights))
    }

    fn affine(&mut self, from: Buffer, to: Buffer, parents: &[u32], map: &Affine) -> Result<()> {
        self.change(to, |_, to, all| dense::affine(&all[from.id], to, parents, map))
    }

    fn distances(&mut self, x: Buffer, map: &Affine) -> Result<Vec<f64>> {
        Ok(dense::distances(&self.buffers[x.id], map))
    }

    fn replay(&mut self, lanes: &mut Lanes, replay: &Replay) -> Result<()> {
        replay::replay(lanes, replay);
        Ok(())
    }
}
