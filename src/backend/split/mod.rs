//! A backend whose rows are shared among ranks. Each rank has a plain backend for its own slabs.
//!
//! A kernel that takes each row by itself runs there as it is, and its sums are added up over the
//! ranks. One that reads neighbours runs there on the inner slabs, and near a cut in a [`window`].
//! On the CPU, every result is to the bit that of one process.

mod lags;
mod score;
mod stencil;
mod sweep;
mod window;

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use super::choice::{Chosen, choose};
use super::formula::{Map, Mapped};
use super::kernels::{
    Affine, Covariance, Diffusion, Draw, Linearise, Linearised, Mix, Moments, Observed, Propagate, Weigh,
};
use super::replay::{Lanes, Replay};
use super::sweep::{Lags, Stage, Sweep, Swept};
use super::tally::Innovations;
use super::traffic::Traffic;
use super::{Backend, Buffer, Info, Pending, Precision, Request, Stored, Vector, Workers, cpu, pass_on};
use crate::error::{Error, Result};
use crate::model::Model;
use crate::ranks::ExactSum;
use crate::share::Share;
use window::Windows;

pub struct Split {
    share: Share,
    whole: Arc<Model>,
    /// This rank's slabs, and their backend.
    own: Arc<Model>,
    inner: Box<dyn Backend>,
    /// Of each of its buffers.
    precisions: Vec<Precision>,
    windows: Windows,
    /// The widest that a forecast has needed so far.
    forecast_halo: usize,
    /// Buffers in which scattered rows are gathered, by their columns.
    gathered: HashMap<usize, Buffer>,
}

impl Split {
    pub fn open(request: &Request) -> Result<Chosen> {
        let Request { share, model, .. } = request.clone();
        let own = share.cut(&model);
        let plain = Request {
            model: own.clone(),
            share: Share::whole(&own),
            device: share.ranks.node().rank,
            elements: request.elements / share.ranks.count(),
            ..*request
        };
        let Chosen { backend: inner, notice } = choose(&plain)?;
        let kind = inner.info().kind;

        // Every rank takes the same decisions from the same sums, which needs the same rounding.
        let means = format!("the backend {kind:?} beside {}", cpu::instruction_set());
        let merge = |[first, other]: &mut [String; 2], next: [String; 2]| {
            next.into_iter().filter(|next| next != first).for_each(|next| *other = next);
        };
        let [first, other] = share.ranks.reduce([means.clone(), means], merge)?;
        if first != other {
            return Err(Error::Input(format!(
                "rank 0 has {first}, and another has {other}; run on machines of one kind, and give `--backend`"
            )));
        }

        let windows = Windows::new(model.clone(), Request { kind, ..plain });
        let (precisions, gathered) = Default::default();
        let split = Self { share, whole: model, own, inner, precisions, windows, forecast_halo: 0, gathered };
        Ok(Chosen { backend: Box::new(split), notice })
    }
}

/// Those of methods that are refused before they start.
macro_rules! not_split {
    ($($name:ident($($type:ty),*) -> $result:ty;)*) => {$(
        fn $name(&mut self, $(_: $type),*) -> Result<$result> {
            Err(Error::Input(format!("the kernel `{}` is not split among ranks; run on one", stringify!($name))))
        }
    )*};
}

impl Backend for Split {
    fn info(&self) -> Info {
        self.inner.info()
    }

    fn traffic(&self) -> Traffic {
        self.inner.traffic()
    }

    fn workers(&self) -> &Workers {
        self.inner.workers()
    }

    fn allocate(&mut self, rows: usize, columns: usize, precision: Precision) -> Result<Buffer> {
        let buffer = self.inner.allocate(rows, columns, precision)?;
        self.precisions.push(precision);
        Ok(buffer)
    }

    fn map(&mut self, map: &Map) -> Result<Mapped> {
        let Mapped { vectors, sums } = self.inner.map(map)?;
        let terms = map.formula.summed().len();
        if terms == 0 {
            return Ok(Mapped { vectors, sums });
        }
        let mut sums = self.inner.wait(sums)?;
        for (sums, variable) in sums.chunks_mut(terms).zip(self.own.variables.iter().cycle()) {
            if map.segments.len() > 1 && !self.share.counts(variable) {
                sums.fill(ExactSum::default());
            }
        }
        Ok(Mapped { vectors, sums: Pending::ready(self.share.ranks.add_up(sums)?) })
    }

    fn propagate(&mut self, x: Buffer, run: &Propagate) -> Result<()> {
        self.forecast(x, run)
    }

    fn linearise(&mut self, given: &Linearise) -> Result<Linearised> {
        self.linearise_with_halo(given)
    }

    fn reverse_step(&mut self, z: Buffer, denoised: Buffer, diffusion: &Diffusion, step: usize) -> Result<()> {
        self.coupled_step(z, denoised, diffusion, step)
    }

    fn sweep(&mut self, x: Buffer, sweep: &Sweep) -> Result<Swept> {
        self.sweep_in_stages(x, sweep)
    }

    fn lags(&mut self, x: Buffer, lags: &Lags) -> Result<Pending<Vec<f64>>> {
        self.correlations(x, lags).map(Pending::ready)
    }

    // These need no other rank.
    pass_on! {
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
        mix(from: Buffer, to: Buffer, mix: &Mix) -> ();
        moments(x: Buffer, members: usize, loadings: &[f64]) -> Moments;
        paired(u: Buffer, z: Buffer, diffusion: &Diffusion) -> ();
    }

    not_split! {
        weigh(&Weigh) -> Vec<f64>;
        score(Buffer, Buffer, Buffer, usize, f64, f64) -> ();
        sweep_stage(Buffer, &Sweep, Option<&Stage>, &mut Innovations) -> Vec<ExactSum>;
        observe(Buffer, &Observed, usize) -> ();
        covariance(Buffer, usize, &[f64]) -> Covariance;
        affine(Buffer, Buffer, &[u32], &Affine) -> ();
        distances(Buffer, &Affine) -> Vec<f64>;
        replay(&mut Lanes, &Replay) -> ();
    }
}
