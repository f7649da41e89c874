//! A tuned backend, with its clock and its peaks.

use std::sync::Arc;
use std::time::Instant;

use serde::Serialize;

use crate::backend::cpu::Cpu;
#[cfg(feature = "gpu")]
use crate::backend::gpu::Gpu;
use crate::backend::{Backend, BackendKind, Request};
use crate::error::Result;
use crate::model::Model;

pub enum Device {
    Cpu(Box<Cpu>),
    #[cfg(feature = "gpu")]
    Gpu(Box<Gpu>),
}

/// A device, and the most that it was seen to do.
#[derive(Clone, Debug, Serialize)]
pub struct Description {
    pub backend: &'static str,
    pub device: String,
    /// Whether a CPU stands in for the GPU.
    pub software: bool,
    pub peak_gflops: f64,
    pub peak_gbytes_per_second: f64,
}

/// The seconds of some work.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    pub wall: f64,
    /// Between timestamp queries.
    pub device: Option<f64>,
}

impl Device {
    pub fn open(kind: BackendKind, model: &Arc<Model>, threads: usize) -> Result<Self> {
        if kind == BackendKind::Gpu {
            let request = Request { threads, ..Request::new(kind, model.clone()) };
            #[cfg(feature = "gpu")]
            return Ok(Self::Gpu(Box::new(Gpu::open(&request)?)));
            // This build has no shaders, and `open` says so.
            #[cfg(not(feature = "gpu"))]
            crate::backend::open(&request)?;
        }
        Ok(Self::Cpu(Box::new(Cpu::new(model.clone(), threads)?)))
    }

    pub fn backend(&mut self) -> &mut dyn Backend {
        match self {
            Self::Cpu(cpu) => &mut **cpu,
            #[cfg(feature = "gpu")]
            Self::Gpu(gpu) => &mut **gpu,
        }
    }

    /// Measures the peaks.
    pub fn describe(&mut self) -> Result<Description> {
        let (backend, flops, bytes) = match self {
            Self::Cpu(cpu) => ("cpu", cpu.peak_flops(), cpu.peak_bytes()),
            #[cfg(feature = "gpu")]
            Self::Gpu(gpu) => gpu.peak().map(|peak| ("gpu", peak.flops, peak.bytes))?,
        };
        let info = self.backend().info();
        Ok(Description {
            backend,
            device: info.device,
            software: info.software,
            peak_gflops: flops / 1e9,
            peak_gbytes_per_second: bytes / 1e9,
        })
    }

    /// Times `work` from an idle device to an idle device.
    pub fn timed(&mut self, work: impl FnOnce(&mut dyn Backend) -> Result<()>) -> Result<Timing> {
        match self {
            Self::Cpu(cpu) => Timing::of(|| work(&mut **cpu)),
            #[cfg(feature = "gpu")]
            Self::Gpu(gpu) => {
                gpu.timed(|gpu| work(gpu)).map(|timing| Timing { wall: timing.wall, device: timing.device })
            }
        }
    }
}

impl Timing {
    /// Of work that is over when it returns.
    pub fn of(work: impl FnOnce() -> Result<()>) -> Result<Self> {
        let start = Instant::now();
        work()?;
        Ok(Self { wall: start.elapsed().as_secs_f64(), device: None })
    }
}
