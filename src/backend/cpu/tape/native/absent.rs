//! Stands in for the compiler on other processors than x86-64, where every tape is interpreted.

use fearless_simd::Level;

use super::{Pass, Tape};

pub struct Native {
    pub spills: usize,
    never: std::convert::Infallible,
}

impl Native {
    pub fn widest(&self) -> usize {
        0
    }

    pub fn compile(_: Level, _: &Tape) -> Option<Self> {
        None
    }

    /// # Safety
    /// There is no value to call it on.
    pub unsafe fn run(&self, _: *mut f32, _: &[isize], _: usize, _: &Pass) {
        match self.never {}
    }
}
