//! The kernels of an analysis in blocks. Each call takes one thread, since the caller shares out the blocks.

mod apply;
mod solve;
mod square;
mod wide;

pub use apply::apply;
pub use solve::solve;
pub use wide::Isa;
use wide::wide;

pub use super::simd::prefetch;

/// Compiles plain loops for the widest instruction set. The closure and all that it calls must be `#[inline(always)]`.
#[inline(always)]
pub fn vectorised<T>(work: impl FnOnce() -> T) -> T {
    wide!(Isa::best(), _w => work())
}
