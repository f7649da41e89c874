//! Stands in for the compiler on other processors than x86-64, where every routine is interpreted.

use fearless_simd::Level;

use super::code::Code;
use crate::backend::replay::Block;

pub enum Native {}

pub fn compile(_: Level, code: &mut Code) {
    code.uneven.clear();
}

impl Native {
    pub fn run(&self, _: &mut [Block], _: [usize; 3], _: usize) {
        match *self {}
    }
}
