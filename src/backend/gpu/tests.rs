//! Devices for the kernel tests in `backend::tests`, and what those tests need to see of one.

use std::sync::{Arc, OnceLock};

use wgpu::{Backends, Features};

use super::adapters;
use super::blocks::GpuBlocks;
use super::device::Device;
pub use super::fault::Fault;
use super::{Gpu, Tuning};
use crate::backend::{BackendKind, Request};
use crate::error::{Error, Result};
use crate::model::Model;

/// What a queue has done.
#[derive(Clone, Default)]
pub struct Log {
    /// Each source, with the names and offsets of the host's arguments.
    pub shaders: Vec<(String, &'static [(&'static str, usize)])>,
    pub allocations: usize,
}

/// A way to set the backend up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setup {
    /// As a user gets it.
    Usual,
    /// The same, with tiny shards and windows.
    Sharded,
    /// The workgroup shapes of a hardware GPU, whatever the adapter.
    Hardware,
    /// Those shapes without subgroups, within WebGPU's default limits.
    Plain,
    /// The same, through OpenGL.
    Gl,
}

/// A device with no optional feature, and default limits on buffers and workgroups.
fn plain(backends: Backends, fault: Option<Fault>) -> Result<Arc<Device>> {
    let all = adapters::adapters(backends);
    let adapter = adapters::choose(&all, 0)?;
    let limits = wgpu::Limits::default().or_worse_values_from(&adapter.limits());
    Device::open(adapter, Features::empty(), limits, fault)
}

impl Setup {
    pub fn open(self, model: &Arc<Model>) -> Result<Gpu> {
        let (device, tuning) = self.device()?;
        Gpu::on(device, tuning, &Request::new(BackendKind::Gpu, model.clone()))
    }

    /// Where work is sharded, nodes are solved a few at a time.
    pub fn blocks(self) -> Result<GpuBlocks> {
        let (device, tuning) = self.device()?;
        GpuBlocks::on(&device, tuning)
    }

    fn device(self) -> Result<(Arc<Device>, Tuning)> {
        type Kept = OnceLock<Result<Arc<Device>, String>>;
        static PLAIN: Kept = OnceLock::new();
        static GL: Kept = OnceLock::new();
        let kept =
            |kept: &Kept, backends| kept.get_or_init(|| plain(backends, None).map_err(|e| e.to_string())).clone();
        let device = match self {
            Self::Usual | Self::Sharded | Self::Hardware => Device::shared(true, 0)?.unwrap(),
            Self::Plain => kept(&PLAIN, adapters::drivers()).map_err(Error::Device)?,
            Self::Gl => kept(&GL, Backends::GL).map_err(Error::Device)?,
        };
        let tuning = match self {
            Self::Usual => device.tuning(),
            Self::Sharded => Tuning { shard: 1 << 12, window: 1 << 11, ..device.tuning() },
            Self::Hardware | Self::Plain | Self::Gl => Tuning { software: false, ..device.tuning() },
        };
        Ok((device, tuning))
    }
}

pub fn self_test(gpu: &mut Gpu) -> Result<()> {
    super::self_test::run(&mut gpu.queue)
}

impl Gpu {
    /// On a device that no other test shares, with submissions of one length whatever its kind.
    pub fn alone(model: &Arc<Model>, fault: Option<Fault>) -> Result<Self> {
        let device = plain(adapters::drivers(), fault)?;
        let tuning = Tuning { most_work: super::tuning::SMALL_WORK, ..device.tuning() };
        Self::on(device, tuning, &Request::new(BackendKind::Gpu, model.clone()))
    }

    pub fn lose_device(&self) {
        self.queue.device.gpu.destroy();
    }

    pub fn log(&self) -> Log {
        self.queue.log.clone()
    }

    pub fn bytes_held(&self) -> u64 {
        self.queue.bytes_held()
    }
}

#[test]
fn a_workgroup_fills_the_lanes_that_a_device_really_has() {
    let sizes = |reported| {
        let tuning = Tuning::new(&wgpu::Limits::default(), wgpu::DeviceType::IntegratedGpu, reported);
        [tuning.subgroup, tuning.lanes]
    };
    let reported = [Some([4, 64]), Some([8, 8]), Some([8, 32]), Some([64, 64]), None];
    assert_eq!(reported.map(sizes), [[4, 32], [8, 8], [8, 32], [64, 64], [1, 32]]);
}
