//! An experiment, and a Python function as its model.

use std::path::PathBuf;
use std::sync::Arc;

use pyo3::prelude::*;
use pyo3::types::{PyByteArray, PyBytes};
use unifilter::{Draft, Dynamics, Step};

use crate::errors::{InputError, exception};

#[pyclass(frozen, module = "unifilter._native")]
pub struct Experiment(pub unifilter::Experiment);

#[pymethods]
impl Experiment {
    /// Reads the file or example `name`, or else `text`, and checks it once every change is made.
    #[new]
    fn new(
        py: Python<'_>,
        name: Option<PathBuf>,
        text: &str,
        overrides: Vec<(String, String)>,
        table: Option<&[u8]>,
        advance: Option<Py<PyAny>>,
    ) -> PyResult<Self> {
        let check = || {
            let mut draft = name.map_or_else(|| Draft::from_toml(text), Draft::load)?;
            overrides.iter().try_for_each(|(key, value)| draft.set(key, value))?;
            table.map_or(Ok(()), |table| draft.set_table("dataframe.csv", table))?;
            if let Some(advance) = advance {
                draft.set_dynamics(Arc::new(Function(advance)));
            }
            draft.check()
        };
        py.detach(check).map(Self).map_err(exception)
    }

    fn title(&self) -> &str {
        self.0.title()
    }

    fn to_toml(&self) -> String {
        self.0.to_toml()
    }

    /// Each variable's name, its first row, and the names and sizes of its axes.
    fn variables(&self) -> Vec<(String, usize, Vec<String>, Vec<usize>)> {
        self.0.variables().into_iter().map(|v| (v.name, v.range.start, v.dims, v.shape)).collect()
    }

    fn coordinates(&self, axis: &str) -> Vec<f64> {
        self.0.coordinates(axis).unwrap_or_default()
    }

    fn parameters(&self) -> Vec<String> {
        self.0.parameter_names().to_vec()
    }

    fn inputs(&self) -> Vec<String> {
        self.0.input_names().to_vec()
    }

    /// Model times as dates, if the experiment has dates.
    fn dates(&self, times: Vec<f64>) -> Option<Vec<String>> {
        self.0.uses_dates().then(|| times.into_iter().map(|time| self.0.format_time(time)).collect())
    }
}

struct Function(Py<PyAny>);

impl Dynamics for Function {
    fn advance(&self, step: Step<'_>) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        Python::attach(|py| {
            let [states, parameters] =
                [step.states, step.parameters].map(|values| PyByteArray::new(py, bytemuck::cast_slice(values)));
            let moved = self.0.bind(py).call1((step.time, step.dt, step.members, states, parameters, step.inputs))?;
            let moved = moved.cast::<PyBytes>()?.as_bytes();
            let states = bytemuck::cast_slice_mut(step.states);
            if moved.len() != states.len() {
                return Err(InputError::new_err("the model returned another number of values than it was given"));
            }
            states.copy_from_slice(moved);
            Ok(())
        })
        .map_err(Into::into)
    }
}
