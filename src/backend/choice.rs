//! Opens the backend that was asked for, or the one that suits the problem.

use super::cpu::Cpu;
#[cfg(feature = "gpu")]
use super::gpu::Gpu;
use super::reference::Reference;
use super::split::Split;
use super::{Backend, BackendKind, Request};
use crate::error::{Error, Result};

/// The values that can be worked on at once from which `Auto` looks for a GPU. A cycle on an H100 takes a
/// millisecond at least, as 16 cores do for 200,000 values, and its shaders take about a second to compile.
#[cfg(feature = "gpu")]
pub const GPU_ELEMENTS: usize = 1_000_000;

/// The most bytes that a GPU's scratch and staging buffers take, beside an ensemble of so many.
pub fn scratch_bytes(kind: BackendKind, ensemble_bytes: u64) -> u64 {
    /// Three windows, the kernels' work, the uploads and the read-back, of 32 MiB each; and 64 MiB of staging.
    /// A card's windows are larger, but are in its own memory.
    const MOST: u64 = 256 << 20;
    if kind == BackendKind::Gpu { ensemble_bytes.saturating_mul(8).min(MOST) } else { 0 }
}

pub struct Chosen {
    pub backend: Box<dyn Backend>,
    /// Why `Auto` passed over a GPU.
    pub notice: Option<String>,
}

impl Chosen {
    fn plainly(backend: impl Backend + 'static) -> Self {
        Self { backend: Box::new(backend), notice: None }
    }
}

pub fn choose(request: &Request) -> Result<Chosen> {
    if request.share.is_split() {
        return Split::open(request);
    }
    let cpu = || Cpu::new(request.model.clone(), request.threads).map(Chosen::plainly);
    match request.kind {
        BackendKind::Reference => Ok(Chosen::plainly(Reference::new(request.model.clone()))),
        #[cfg(feature = "gpu")]
        BackendKind::Gpu => Gpu::open(request).map(Chosen::plainly),
        #[cfg(not(feature = "gpu"))]
        BackendKind::Gpu => Err(no_gpu()),
        #[cfg(feature = "gpu")]
        BackendKind::Auto if request.elements >= GPU_ELEMENTS => match Gpu::on_hardware(request) {
            Ok(Some(gpu)) => Ok(Chosen::plainly(gpu)),
            Ok(None) => cpu(),
            Err(Error::Device(cause)) => Ok(Chosen { notice: Some(passed_over(&cause)), ..cpu()? }),
            Err(other) => Err(other),
        },
        BackendKind::Auto | BackendKind::Cpu => cpu(),
    }
}

#[cfg(feature = "gpu")]
fn passed_over(cause: &str) -> String {
    format!("`--backend auto` runs on the CPU in place of the GPU: {cause}")
}

pub fn no_gpu() -> Error {
    Error::Device(match cfg!(feature = "gpu") {
        true => "no GPU adapter was found".into(),
        false => "this build has no `gpu` feature; use `--backend cpu`".into(),
    })
}

/// [`choose`], without the notice.
pub fn open(request: &Request) -> Result<Box<dyn Backend>> {
    choose(request).map(|chosen| chosen.backend)
}
