//! Stands in for the compiler on other processors than x86-64, where every tape is interpreted.

use fearless_simd::Level;

use super::{Pass, Tape};

pub enum Code {}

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

    pub fn general(&self) -> &Code {
        match self.never {}
    }

    pub fn fixed(&self, _: &Tape, _: &[isize]) -> Option<&Code> {
        None
    }

    /// # Safety
    /// There is no value to call it on.
    pub unsafe fn run(&self, _: &Code, _: *mut f32, _: &[isize], _: usize, _: &Pass) {
        match self.never {}
    }
}
