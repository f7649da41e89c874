//! `unifilter._native`: the engine as plain values and bytes. The Python package beside it gives
//! them names and shapes.

mod analyse;
mod errors;
mod experiment;
mod filter;
mod records;
mod run;

use pyo3::prelude::*;

#[pymodule]
mod _native {
    use std::ffi::OsString;

    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::{analyse::analyse, experiment::Experiment, filter::Filter, run::run};

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");

    #[pyfunction]
    fn command_line(py: Python<'_>, arguments: Vec<OsString>) -> u8 {
        py.detach(|| unifilter::command_line(arguments))
    }
}
