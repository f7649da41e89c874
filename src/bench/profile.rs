//! Where a cycle's time goes: a backend that times the kernels of another, and counts their work.

use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

use serde::Serialize;

use super::Description;
use crate::backend::formula::{Map, Mapped, Operand};
use crate::backend::kernels::{
    Affine, Covariance, Diffusion, Draw, Linearise, Linearised, Mix, Moments, Observed, Propagate, Weigh,
};
use crate::backend::replay::{Lanes, Replay};
use crate::backend::sweep::{self, Lags, Sweep, Swept};
use crate::backend::tally::Innovations;
use crate::backend::traffic::Traffic;
use crate::backend::{Backend, Buffer, Info, Pending, Precision, Stored, Vector, Workers, pass_on};
use crate::error::Result;
use crate::model::{Integrator, Model};
use crate::ranks::ExactSum;

/// One kernel's part of a cycle, on average.
#[derive(Clone, Debug, Serialize)]
pub struct Stage {
    pub name: &'static str,
    pub seconds: f64,
    pub share_of_cycle: f64,
    pub share_of_peak_flops: Option<f64>,
    pub share_of_peak_bandwidth: Option<f64>,
}

/// For each kernel that has run: its seconds, its operations and its bytes. `None` while nothing is timed.
#[derive(Clone, Default)]
pub struct Ledger(Arc<Mutex<Option<Vec<Entry>>>>);

type Entry = (&'static str, [f64; 3]);

impl Ledger {
    fn with<T>(&self, work: impl FnOnce(&mut Option<Vec<Entry>>) -> T) -> T {
        work(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }

    pub fn open(&self) {
        self.with(|entries| *entries = Some(Vec::new()));
    }

    /// Of so many cycles, which took so many seconds in all. The last stage is what the kernels leave.
    pub fn close(&self, cycles: usize, total: f64, device: &Description) -> Vec<Stage> {
        let mut entries = self.with(Option::take).unwrap_or_default();
        entries.push(("the rest", [total - entries.iter().map(|(_, sums)| sums[0]).sum::<f64>(), 0.0, 0.0]));
        let stage = |(name, [seconds, flops, bytes]): Entry| {
            let share = |work: f64, peak: f64| (work > 0.0).then(|| work / seconds / (1e9 * peak));
            Stage {
                name,
                seconds: seconds / cycles as f64,
                share_of_cycle: seconds / total,
                share_of_peak_flops: share(flops, device.peak_gflops),
                share_of_peak_bandwidth: share(bytes, device.peak_gbytes_per_second),
            }
        };
        entries.into_iter().map(stage).collect()
    }
}

pub struct Profiled {
    pub inner: Box<dyn Backend>,
    pub model: Arc<Model>,
    pub ledger: Ledger,
}

impl Profiled {
    /// A device is waited for after each kernel, so that its time is its own.
    fn time<T>(
        &mut self,
        name: &'static str,
        work: [f64; 2],
        run: impl FnOnce(&mut dyn Backend) -> Result<T>,
    ) -> Result<T> {
        if self.ledger.with(|entries| entries.is_none()) {
            return run(self.inner.as_mut());
        }
        let start = Instant::now();
        let result = run(self.inner.as_mut())?;
        self.inner.finish()?;
        let new = [start.elapsed().as_secs_f64(), work[0], work[1]];
        self.ledger.with(|entries| {
            let entries = entries.get_or_insert_default();
            match entries.iter_mut().find(|(known, _)| *known == name) {
                Some((_, sums)) => sums.iter_mut().zip(new).for_each(|(sum, new)| *sum += new),
                None => entries.push((name, new)),
            }
        });
        Ok(result)
    }
}

fn values(x: Buffer) -> f64 {
    (x.rows * x.columns) as f64
}

impl Backend for Profiled {
    fn info(&self) -> Info {
        self.inner.info()
    }

    fn traffic(&self) -> Traffic {
        self.inner.traffic()
    }

    fn workers(&self) -> &Workers {
        self.inner.workers()
    }

    fn map(&mut self, map: &Map) -> Result<Mapped> {
        let length = map.segments.iter().sum::<usize>() as f64;
        let vectors =
            map.operands.iter().filter(|own| matches!(own, Operand::Each(_))).count() + map.formula.stored().len();
        let operations = map.formula.program.nodes.len() - map.formula.program.leaves().count();
        self.time("formulas", [operations as f64 * length, 8.0 * vectors as f64 * length], |inner| inner.map(map))
    }

    fn propagate(&mut self, x: Buffer, run: &Propagate) -> Result<()> {
        let model = &self.model;
        let stages = if model.integrator == Integrator::Rk4 { 4 } else { 1 } * run.steps.count as usize;
        let equations = model.dynamics.nodes.iter().filter(|node| node.operands().next().is_some()).count();
        let flops = (stages * (equations + 3 * model.variables.len()) * model.sites * x.columns) as f64;
        self.time("propagate", [flops, 8.0 * values(x)], |inner| inner.propagate(x, run))
    }

    fn mix(&mut self, from: Buffer, to: Buffer, mix: &Mix) -> Result<()> {
        let each = 6 + 4 * mix.mirrors.len() / mix.members + 2 * mix.blend.len() / to.columns;
        self.time("mix", [each as f64 * values(to), 8.0 * values(to)], |inner| inner.mix(from, to, mix))
    }

    fn moments(&mut self, x: Buffer, members: usize, loadings: &[f64]) -> Result<Moments> {
        self.time("moments", [4.0 * values(x), 4.0 * values(x)], |inner| inner.moments(x, members, loadings))
    }

    fn sweep(&mut self, x: Buffer, sweep: &Sweep) -> Result<Swept> {
        let moved = sweep.taper.cells() * self.model.variables.len() * sweep.observed.readings.len() * x.columns;
        self.time("sweep", [4.0 * moved as f64, 8.0 * values(x)], |inner| inner.sweep(x, sweep))
    }

    fn lags(&mut self, x: Buffer, lags: &Lags) -> Result<Pending<Vec<f64>>> {
        let pairs = values(x) * lags.count as f64 / lags.stride as f64;
        self.time("lags", [2.0 * pairs, 4.0 * pairs.min(values(x))], |inner| inner.lags(x, lags))
    }

    pass_on! {
        allocate(rows: usize, columns: usize, precision: Precision) -> Buffer;
        write(x: Buffer, first_row: usize, values: &[f64]) -> ();
        read(x: Buffer, rows: Range<usize>) -> Vec<f64>;
        export(x: Buffer, rows: Range<usize>) -> Stored;
        import(x: Buffer, first_row: usize, stored: &Stored) -> ();
        copy(from: Buffer, to: Buffer) -> ();
        copy_rows(from: Buffer, rows: Range<usize>, to: Buffer, first_row: usize) -> ();
        combine(to: Buffer, terms: &[(f64, Buffer)]) -> ();
        download(vector: &Vector, picks: Option<&[usize]>) -> Pending<Vec<f64>>;
        finish() -> ();
        draw(x: Buffer, draw: &Draw) -> ();
        weigh(weigh: &Weigh) -> Vec<f64>;
        linearise(given: &Linearise) -> Linearised;
        score(u: Buffer, z: Buffer, denoised: Buffer, batch: usize, alpha: f64, beta2: f64) -> ();
        reverse_step(z: Buffer, denoised: Buffer, diffusion: &Diffusion, step: usize) -> ();
        paired(u: Buffer, z: Buffer, diffusion: &Diffusion) -> ();
        sweep_stage(x: Buffer, sweep: &Sweep, stage: Option<&sweep::Stage>, innovations: &mut Innovations) -> Vec<ExactSum>;
        observe(x: Buffer, observed: &Observed, first_row: usize) -> ();
        covariance(x: Buffer, rows: usize, weights: &[f64]) -> Covariance;
        affine(from: Buffer, to: Buffer, parents: &[u32], map: &Affine) -> ();
        distances(x: Buffer, map: &Affine) -> Vec<f64>;
        replay(lanes: &mut Lanes, replay: &Replay) -> ();
    }
}
