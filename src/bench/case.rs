//! One kernel at one size: its model, its inputs and its nominal work.
//!
//! Every case is the example `lorenz96-arctan`: Lorenz-96, with each site read through arctan.

use std::sync::Arc;

use super::{Size, Work};
use crate::backend::kernels::{Diffusion, Draw, MIRRORS, Mix, Observed, Propagate, PseudoStep, Scheme, Weigh};
use crate::backend::random::{Key, Purpose};
use crate::backend::sweep::{Lags, Sweep};
use crate::backend::{Backend, Buffer, Precision, ReadingSet, Vector};
use crate::error::Result;
use crate::experiment::Experiment;
use crate::filter::authors_schedule;
use crate::geometry::regular::half_widths::HalfWidths;
use crate::geometry::regular::taper::Taper;
use crate::model::{Model, Reading, Steps};

/// One interval between readings.
pub const STEPS: Steps = Steps { start: 0.0, dt: 0.01, count: 10 };

/// The pseudo-steps of `paired`.
const PSEUDO_STEPS: usize = 40;

/// The taper's half-width in `sweep`, and the distances in `lags`.
const HALF_WIDTH: f64 = 7.0;
const LAGS: usize = 16;

/// The operations that a transcendental function, or a normal draw, is counted as.
const FUNCTION: f64 = 20.0;

/// What is counted for each value and step.
#[derive(Clone, Copy, Debug)]
pub struct Nominal {
    pub steps: f64,
    /// The arithmetic of the formulas.
    pub flops: f64,
    /// For all the steps: each buffer read or written once.
    pub bytes: f64,
}

pub struct Case {
    work: Work,
    size: Size,
    pub model: Arc<Model>,
    readings: ReadingSet,
    /// A number for each row.
    means: Vector,
    sds: Vector,
    taper: Taper,
    mirrors: Vec<f64>,
    scheme: Scheme,
    pseudo_steps: Vec<PseudoStep>,
}

pub fn model(work: Work, sites: usize) -> Result<Arc<Model>> {
    let definition = match work {
        Work::Typed => "equations = \"dx[i]/dt = (x[i+1] - x[i-2]) * x[i-1] - x[i] + 8\"",
        _ => "builtin = \"lorenz96\"\nconstants = { lambda = 1, gamma = 1, F = 8 }",
    };
    let toml = format!(
        "[model]\n{definition}\ndt = 0.01\n[state.x]\nsize = {sites}\nboundary = \"periodic\"\nmean = 0\nsd = 1\n\
        [observations.channels.arctan]\nof = \"atan(x[i])\"\nsd = 0.05"
    );
    Ok(Experiment::from_toml(&toml)?.model().clone())
}

fn key(n: u64) -> Key {
    Key::new(1, Purpose::Analysis, n)
}

impl Case {
    pub fn new(work: Work, size: Size) -> Result<Self> {
        let model = model(work, size.d)?;
        let Size { d, members } = size;
        // The score's members are centred, and so close that its weights do not fall on one of them.
        let (height, sd) = if work == Work::Score { (0.0, (d as f64).powf(-0.25)) } else { (3.0, 0.3) };
        let means: Vec<f64> = (0..d).map(|i| height * (0.9 * i as f64).sin()).collect();
        let reading = |i: usize| Reading::new(0, i as u32, (means[i] + 0.2 * (i as f64).cos()).atan(), 0.05);
        // Each swaps two members.
        let mirror = |n: usize| {
            (0..members)
                .map(move |j| (f64::from(j == n % members) - f64::from(j == (n + 1) % members)) * 0.5_f64.sqrt())
        };
        let plan = authors_schedule(200);
        Ok(Self {
            readings: (0..d).map(reading).collect::<Vec<_>>().into(),
            sds: vec![sd; d].into(),
            taper: HalfWidths::of(&model.axes, HALF_WIDTH).table(model.grid()),
            mirrors: (0..MIRRORS).flat_map(mirror).collect(),
            work,
            size,
            model,
            means: means.into(),
            scheme: plan.scheme,
            pseudo_steps: plan.steps,
        })
    }

    pub fn nominal(&self) -> Nominal {
        let pseudo_step = 16.0 + 2.0 * FUNCTION;
        let (steps, flops, bytes) = match self.work {
            Work::Propagate | Work::Typed | Work::ByHand => (f64::from(STEPS.count), 29.0, 8.0),
            Work::Weigh => (f64::from(STEPS.count), 29.0, 8.0 / self.size.members as f64),
            Work::Score => (1.0, 4.0 * self.size.members as f64, 12.0),
            Work::ReverseStep => (1.0, pseudo_step, 12.0),
            Work::Paired => (PSEUDO_STEPS as f64, pseudo_step, 12.0),
            Work::Sweep => (1.0, 5.0 * (2 * self.taper.weights.len() - 1) as f64 + 4.0 * (20.0 + FUNCTION), 8.0),
            Work::Mix => (1.0, 6.0 + 4.0 * MIRRORS as f64, 8.0),
            Work::Lags => (1.0, 5.0 + 2.0 * LAGS as f64, 4.0),
            Work::Draw => (1.0, 2.0 + FUNCTION, 4.0),
            _ => (1.0, 5.0, 4.0),
        };
        Nominal { steps, flops, bytes }
    }

    /// The buffers. The kernel's result, if it is a buffer, is the last.
    pub fn allocate(&self, backend: &mut dyn Backend, precision: Precision) -> Result<Vec<Buffer>> {
        let count = match self.work {
            Work::Weigh => 0,
            Work::Score => 3,
            Work::ReverseStep | Work::Paired => 2,
            _ => 1,
        };
        (0..count).map(|_| backend.allocate(self.size.d, self.size.members, precision)).collect()
    }

    pub fn fill(&self, backend: &mut dyn Backend, buffers: &[Buffer]) -> Result<()> {
        buffers.iter().zip(0..).try_for_each(|(&x, n)| backend.draw(x, &self.draw(n)))
    }

    fn draw(&self, n: u64) -> Draw<'_> {
        Draw {
            first_row: 0,
            scale: 0.0,
            shift: &self.means,
            sd: Some(&self.sds),
            noisy_columns: self.size.members,
            key: key(n),
        }
    }

    /// Runs the kernel, and returns what it hands to the host.
    pub fn run(&self, backend: &mut dyn Backend, x: &[Buffer]) -> Result<Vec<f64>> {
        let members = self.size.members;
        let observed = Observed { readings: &self.readings, time: 0.0, inputs: &[] };
        let run = Propagate {
            steps: STEPS,
            first_step: 0,
            parameters: &[],
            inputs: &[],
            noisy_columns: members,
            key: key(3),
        };
        let steps = &self.pseudo_steps[..PSEUDO_STEPS];
        let diffusion =
            Diffusion { scheme: self.scheme, steps, centre: &self.sds, observed, parameters: &[], key: key(4) };
        match self.work {
            Work::Weigh => {
                return backend.weigh(&Weigh {
                    start: &self.means,
                    target: &self.sds,
                    precision: &[1.0],
                    particles: members,
                    run,
                });
            }
            Work::Moments => {
                let moments = backend.moments(x[0], members, &[])?;
                return backend.fetch(&moments.variance);
            }
            Work::Lags => {
                let lags = backend
                    .lags(x[0], &Lags { members, axis: 0, count: LAGS.min((self.size.d - 1) / 2), stride: 1 })?;
                return backend.wait(lags);
            }
            Work::Score => backend.score(x[0], x[1], x[2], members, 0.5, 0.25)?,
            Work::ReverseStep => backend.reverse_step(x[1], x[0], &diffusion, PSEUDO_STEPS - 1)?,
            Work::Paired => backend.paired(x[0], x[1], &diffusion)?,
            Work::Sweep => {
                _ = backend.sweep(
                    x[0],
                    &Sweep { observed, members, parameters: &[], taper: &self.taper, moves_scalars: true },
                )?
            }
            Work::Mix => backend.mix(
                x[0],
                x[0],
                &Mix { members, inflation: Some(&self.sds), mirrors: &self.mirrors, blend: &[], clamp: true },
            )?,
            Work::Draw => backend.draw(x[0], &self.draw(5))?,
            _ => backend.propagate(x[0], &run)?,
        }
        Ok(Vec::new())
    }
}
