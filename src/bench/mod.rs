//! Measures the tuned backends on this machine: each kernel and whole cycles, beside the peaks.

pub mod agreement;
mod case;
mod cycle;
mod device;
mod kernel;
mod profile;
mod transform;

use clap::ValueEnum;
use serde::Serialize;

use crate::backend::traffic::Traffic;
use crate::backend::{BackendKind, Precision};
use crate::error::Result;
use case::Nominal;
pub use device::Description;
use device::{Device, Timing};
use profile::Stage;

/// What can be timed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Work {
    /// Ten Runge-Kutta steps of Lorenz-96
    Propagate,
    /// The same steps for J particles, reduced to their misfits
    Weigh,
    /// The J×M score, with M = J
    Score,
    /// One pseudo-step of the reverse SDE, with arctan readings
    ReverseStep,
    /// Forty such steps, fused
    Paired,
    /// The local score analysis of an arctan reading at every site
    Sweep,
    /// Inflation and three reflections
    Mix,
    /// Means and variances
    Moments,
    /// Correlations at 16 distances
    Lags,
    /// Normal draws
    Draw,
    /// The ensemble transforms of `analyse`, solved and applied, with the copies to and from a device
    Transform,
    /// A whole cycle of `united` on lorenz96-arctan
    Cycle,
    /// A whole cycle of `united` on paper-lorenz96, with 1,000 parameter particles
    CycleParameters,
    /// The same with the parameters known
    CycleKnown,
    /// A whole cycle of `united` on lorenz96-sakov
    CycleRing,
    /// A whole cycle of `united` on ginzburg-landau, with a station for every ten cells
    CyclePlane,
    /// `propagate`, with the model typed as equations
    Typed,
    /// `propagate` as hand-written SIMD on one CPU thread
    ByHand,
}

impl Work {
    /// What is timed unless more is asked for.
    pub fn usual() -> Vec<Self> {
        Self::value_variants().iter().copied().take_while(|&work| work != Self::CycleParameters).collect()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Size {
    pub d: usize,
    pub members: usize,
}

pub struct Settings {
    pub threads: usize,
    pub precision: Precision,
    /// How long each measurement is repeated for, and how often at least.
    pub seconds: f64,
    pub repeats: usize,
}

/// A backend that can be measured.
pub struct Entrant {
    kind: BackendKind,
    pub description: Description,
}

/// What passes between the host and a device in a cycle, on average.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct CycleTraffic {
    pub submissions: f64,
    pub dispatches: f64,
    pub workgroups: f64,
    /// How often the host blocks on the device.
    pub waits: f64,
    pub bytes_sent: f64,
    pub bytes_read_back: f64,
    /// The share of the time in which the host is not blocked.
    pub host_share: f64,
    /// The same in seconds.
    pub host_seconds: f64,
}

impl CycleTraffic {
    fn new(total: Traffic, timings: &[Timing]) -> Self {
        let each = |count: u64| count as f64 / timings.len() as f64;
        let seconds: f64 = timings.iter().map(|timing| timing.wall).sum();
        Self {
            submissions: each(total.submissions),
            dispatches: each(total.dispatches),
            workgroups: each(total.workgroups),
            waits: each(total.waits),
            bytes_sent: each(total.bytes_sent),
            bytes_read_back: each(total.bytes_read_back),
            host_share: 1.0 - total.seconds_waiting / seconds,
            host_seconds: (seconds - total.seconds_waiting) / timings.len() as f64,
        }
    }
}

struct Figures {
    timing: Timing,
    nominal: Option<Nominal>,
    traffic: Option<CycleTraffic>,
    stages: Vec<Stage>,
    error: f64,
}

#[derive(Clone, Debug, Serialize)]
pub struct Measurement {
    pub kernel: Work,
    #[serde(flatten)]
    pub size: Size,
    pub backend: &'static str,
    /// A kernel's fastest run, or the median cycle.
    pub seconds: f64,
    /// The same run by the device's timestamps.
    pub device_seconds: Option<f64>,
    /// Values times steps. A cycle is one step.
    pub element_steps_per_second: f64,
    pub gflops: Option<f64>,
    pub share_of_peak_flops: Option<f64>,
    pub gbytes_per_second: Option<f64>,
    pub share_of_peak_bandwidth: Option<f64>,
    /// Relative: a kernel's from the reference, and a filter's from the truth.
    pub error: f64,
    /// Of a whole cycle on a device.
    pub traffic: Option<CycleTraffic>,
    /// Of a whole cycle.
    pub stages: Vec<Stage>,
}

impl Settings {
    pub const MOST_REPEATS: usize = 1000;

    /// Fastest first.
    fn repeat(&self, mut time: impl FnMut() -> Result<Timing>) -> Result<Vec<Timing>> {
        let mut timings: Vec<Timing> = Vec::new();
        let spent = |timings: &[Timing]| timings.iter().map(|timing| timing.wall).sum::<f64>();
        while timings.len() < self.repeats || (timings.len() < Self::MOST_REPEATS && spent(&timings) < self.seconds) {
            timings.push(time()?);
        }
        timings.sort_by(|a, b| a.wall.total_cmp(&b.wall));
        Ok(timings)
    }
}

impl Entrant {
    /// Opens a backend and measures its peaks.
    pub fn new(kind: BackendKind, settings: &Settings) -> Result<Self> {
        let description = Device::open(kind, &case::model(Work::Propagate, 4)?, settings.threads)?.describe()?;
        Ok(Self { kind, description })
    }

    pub fn runs(&self, work: Work) -> bool {
        work != Work::ByHand || self.kind == BackendKind::Cpu
    }

    /// Fails, and times nothing, if the result is wrong.
    pub fn measure(&self, work: Work, size: Size, settings: &Settings) -> Result<Measurement> {
        let Figures { timing, nominal, traffic, stages, error } = match work {
            Work::Cycle | Work::CycleParameters | Work::CycleKnown | Work::CycleRing | Work::CyclePlane => {
                cycle::measure(work, size, self, settings)?
            }
            Work::Transform => transform::measure(size, self.kind, settings)?,
            _ => kernel::measure(work, size, self.kind, settings)?,
        };
        let rate = size.d as f64 * size.members as f64 / timing.wall;
        let (gflops, gbytes) =
            nominal.map(|each| (rate * each.steps * each.flops / 1e9, rate * each.bytes / 1e9)).unzip();
        Ok(Measurement {
            kernel: work,
            size,
            backend: self.description.backend,
            seconds: timing.wall,
            device_seconds: timing.device,
            element_steps_per_second: rate * nominal.map_or(1.0, |each| each.steps),
            gflops,
            share_of_peak_flops: gflops.map(|gflops| gflops / self.description.peak_gflops),
            gbytes_per_second: gbytes,
            share_of_peak_bandwidth: gbytes.map(|gbytes| gbytes / self.description.peak_gbytes_per_second),
            error,
            traffic,
            stages,
        })
    }
}
