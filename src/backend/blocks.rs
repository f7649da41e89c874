//! The kernels of an analysis in blocks. They know no model and no grid: only members, readings and weights.
//!
//! [`Kernels::solve`] finds the ensemble transform of a node from the readings near it (Hunt, Kostelich and Szunyogh
//! 2007). [`Kernels::apply`] takes a block of cells through a blend of such transforms (Yang, Kalnay, Hunt and Bowler
//! 2009), or through the steps of a serial sweep. `reference/blocks.rs` is their specification.

use std::ops::{Add, Mul, Sub};

#[cfg(feature = "gpu")]
use super::gpu::blocks::GpuBlocks;
use super::{BackendKind, Info, cpu, reference};
use crate::error::{Error, Result};

/// The columns of cells that share a list of [`Term`]s.
pub const TILE: usize = 16;

/// A node whose readings have more information than this, as the trace of G, is solved in f64. In f32 the error of
/// (I + G)⁻¹ is about 6·10⁻⁸ times the trace.
const SHARPEST_SINGLE: f64 = 3e4;

/// The type of a block's values.
pub trait Real:
    bytemuck::Pod + Into<f64> + PartialOrd + Add<Output = Self> + Sub<Output = Self> + Mul<Output = Self> + Send + Sync
{
    fn of(value: f64) -> Self;
}

impl Real for f32 {
    #[inline(always)]
    fn of(value: f64) -> Self {
        value as f32
    }
}

impl Real for f64 {
    #[inline(always)]
    fn of(value: f64) -> Self {
        value
    }
}

/// A reading at a node.
#[derive(Clone, Copy)]
pub struct Near<'a> {
    /// The J anomalies s of its prediction and its innovation d, both over sd·√(J − 1), and last |s|².
    pub row: &'a [f64],
    /// The taper ρ.
    pub weight: f32,
}

/// What to find at each node.
///
/// With G = Σρssᵀ, the Kalman filter leaves the variance zKzᵀ in anomalies z, where K = (I + G)⁻¹. The update is a
/// ridge regression over the members, so its error on a member that is left out has a closed form as well. By
/// generalised cross-validation (Golub, Heath and Wahba 1979) it is zLzᵀ, where L = K(c²I + Σρ²ssᵀ)K and c is one over
/// the mean eigenvalue of K among anomalies. The variance that is kept is M = K + widening·(L − K).
#[derive(Clone, Copy)]
pub struct Solve {
    pub members: usize,
    pub widening: f64,
    /// Whether to give the symmetric root of M in its place.
    pub root: bool,
}

/// An item that acts on a tile, with its weight in each column.
pub struct Term<'a, R> {
    pub item: &'a [R],
    pub weights: [f32; TILE],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Each item is a J × J matrix W, and z += Σ weight·zW.
    Transform,
    /// Each item is a regressor r and increments u, J of each, and in turn z += weight·(z·r)u.
    Replay,
}

/// A block's values run by tile, layer, member and column, the last fastest.
pub struct Apply<'a, R> {
    pub action: Action,
    pub members: usize,
    pub layers: usize,
    pub tiles: &'a [Vec<Term<'a, R>>],
}

/// The three backends. Values in f64 always go to the reference.
pub enum Kernels {
    Reference,
    Cpu(cpu::blocks::Isa),
    #[cfg(feature = "gpu")]
    Gpu(Box<GpuBlocks>),
}

/// The trace of G.
pub fn information(node: &[Near], members: usize) -> f64 {
    node.iter().map(|near| f64::from(near.weight) * near.row[members + 1]).sum()
}

/// The factors α of the Newton-Schulz steps x ← αx(3 − α²x²)/2, which take every x from `least` to 1 towards 1.
///
/// Chen and Chow's (2014) α lifts the least x fastest. It is held to 1.6, or the greatest would fall near 0 and lose
/// its digits.
pub fn root_steps(mut least: f32) -> impl Iterator<Item = f32> {
    std::iter::from_fn(move || {
        let alpha = (3.0 / (1.0 + least + least * least)).sqrt().min(1.6);
        let step = |x: f32| alpha * x * (3.0 - alpha * alpha * x * x) / 2.0;
        let is_done = least > 1.0 - 1e-6;
        least = step(least).min(step(1.0));
        (!is_done).then_some(alpha)
    })
}

impl Kernels {
    pub fn cpu() -> Self {
        Self::Cpu(cpu::blocks::Isa::best())
    }

    /// For an ensemble of so many `values`. `device` counts the GPUs.
    ///
    /// `Auto` takes no GPU: the members would go there and back, and on an H100 that was slower than the CPU.
    pub fn open(kind: BackendKind, values: usize, device: usize) -> Result<Self> {
        /// So few values take the reference a few milliseconds.
        const FEW: usize = 20_000;
        #[cfg(feature = "gpu")]
        if kind == BackendKind::Gpu {
            return Ok(Self::Gpu(Box::new(GpuBlocks::open(device)?)));
        }
        _ = device;
        match kind {
            BackendKind::Gpu => Err(super::choice::no_gpu()),
            BackendKind::Reference => Ok(Self::Reference),
            BackendKind::Auto if values <= FEW => Ok(Self::Reference),
            BackendKind::Auto | BackendKind::Cpu => Ok(Self::cpu()),
        }
    }

    pub fn info(&self) -> Info {
        match self {
            Self::Reference => Info { kind: BackendKind::Reference, device: "f64".into(), software: false },
            Self::Cpu(isa) => Info { kind: BackendKind::Cpu, device: isa.name().into(), software: false },
            #[cfg(feature = "gpu")]
            Self::Gpu(gpu) => gpu.info(),
        }
    }

    /// The fewest values that it likes in a block, and the most: what a core's cache holds, or what fills a device.
    pub fn block_values(&self) -> [usize; 2] {
        if self.is_device() { [1 << 20, 1 << 23] } else { [1, 1 << 16] }
    }

    /// The nodes that it likes to solve at once: enough to repay a workspace, or all that a device is given.
    pub fn block_nodes(&self, members: usize) -> usize {
        if self.is_device() { usize::MAX } else { ((1 << 13) / (members * members)).max(1) }
    }

    fn is_device(&self) -> bool {
        !matches!(self, Self::Reference | Self::Cpu(_))
    }

    /// For each node, J rows of M or its root, and a row with the mean's weights KΣρsd.
    ///
    /// Only what M does to anomalies is specified: its eigenvalue along the ones is any positive number.
    pub fn solve<R: Real>(&self, solve: Solve, nodes: &[Vec<Near>]) -> Result<Vec<Vec<R>>> {
        let is_mild = |node: &[Near]| size_of::<R>() == 4 && information(node, solve.members) <= SHARPEST_SINGLE;
        let mild: Vec<bool> = nodes.iter().map(|node| is_mild(node)).collect();
        let singles: Vec<&[Near]> = nodes.iter().zip(&mild).filter(|pair| *pair.1).map(|pair| &pair.0[..]).collect();
        let mut singles = match self {
            Self::Reference => Vec::new(),
            Self::Cpu(isa) => cpu::blocks::solve(*isa, solve, &singles),
            #[cfg(feature = "gpu")]
            Self::Gpu(gpu) => gpu.solve(solve, &singles)?,
        }
        .into_iter();
        let solved = |(node, mild): (&Vec<Near>, bool)| match mild.then(|| singles.next()).flatten() {
            Some(single) => Ok(bytemuck::cast_vec(single)),
            None => Ok(reference::blocks::solve(solve, node)
                .ok_or_else(|| overflow("the analysis"))?
                .into_iter()
                .map(R::of)
                .collect()),
        };
        nodes.iter().zip(mild).map(solved).collect()
    }

    pub fn apply<R: Real>(&self, apply: &Apply<R>, block: &mut [R]) -> Result<()> {
        match self {
            Self::Cpu(isa) if size_of::<R>() == 4 => cpu::blocks::apply(*isa, apply, bytemuck::cast_slice_mut(block)),
            #[cfg(feature = "gpu")]
            Self::Gpu(gpu) if size_of::<R>() == 4 => gpu.apply(apply, bytemuck::cast_slice_mut(block))?,
            _ => reference::blocks::apply(apply, block),
        }
        Ok(())
    }
}

pub fn overflow(what: &str) -> Error {
    Error::Input(format!(
        "{what} overflows; look for huge values in the members or the readings, and give a mask a `_FillValue`"
    ))
}
