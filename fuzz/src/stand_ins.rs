//! The few names that the parsers take from the engine. Nothing here runs a filter.

pub mod backend {
    use std::ops::Range;
    use std::sync::Arc;

    use crate::error::{Error, Result};
    use crate::model::Model;
    pub(crate) use crate::{kernels, random};

    #[derive(Clone, Copy)]
    pub enum BackendKind {
        Cpu,
        Reference,
    }

    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub enum Precision {
        #[default]
        F32,
        F16,
    }

    pub struct Request {
        pub kind: BackendKind,
        pub model: Arc<Model>,
        pub elements: usize,
        pub threads: usize,
    }

    #[derive(Clone, Copy)]
    pub struct Buffer {
        pub rows: usize,
    }

    pub trait Backend: Send {
        fn allocate(&mut self, rows: usize, columns: usize, precision: Precision) -> Result<Buffer>;
        fn write(&mut self, x: Buffer, first_row: usize, values: &[f64]) -> Result<()>;
        fn read(&mut self, x: Buffer, rows: Range<usize>) -> Result<Vec<f64>>;
        fn propagate(&mut self, x: Buffer, run: &kernels::Propagate) -> Result<()>;
    }

    pub fn open(_: &Request) -> Result<Box<dyn Backend>> {
        Err(Error::Device("the fuzz targets have no backend".into()))
    }
}

pub mod filter {
    use super::backend::BackendKind;
    pub use crate::problem::*;

    pub struct Options {
        pub backend: BackendKind,
        pub seed: u64,
        pub threads: usize,
    }

    pub fn sizes(problem: &Problem) -> [Option<usize>; 2] {
        [problem.settings.members, problem.settings.particles]
    }

    pub mod memory {
        pub fn check_rows(_: usize) -> Result<(), String> {
            Ok(())
        }

        pub fn check(_: &super::Problem, _: super::BackendKind) -> crate::error::Result<()> {
            Ok(())
        }
    }
}
