//! One analysis of an ensemble that is held as arrays.

use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use pyo3::buffer::PyBuffer;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use unifilter::{AnalyseOptions, Ensemble, Learned, Predictions, Progress, ReadingTable};

use crate::errors::{exception, warn};
use crate::filter::backend_named;

const LISTEN_EVERY: Duration = Duration::from_millis(50);

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct Options<'py> {
    member_dim: Option<String>,
    config: Option<PathBuf>,
    settings: Vec<(String, String)>,
    overwrite: bool,
    threads: usize,
    backend: String,
    previous: Option<Given>,
    /// A path, or else an array of doubles.
    predicted: Option<Bound<'py, PyAny>>,
    iteration: Option<(usize, usize)>,
    check: bool,
}

/// A name, its dimensions, its attributes and its values.
type Array<'py> = (String, Vec<String>, Vec<(String, String)>, Bound<'py, PyAny>);

#[derive(FromPyObject)]
pub enum Given {
    Contents(PyBackedBytes),
    Path(PathBuf),
}

/// A copy of an array's values, since other threads of Python may reach the array while the analysis runs.
enum Values {
    Single(PyBuffer<f32>, Vec<f32>),
    Double(PyBuffer<f64>, Vec<f64>),
}

impl Values {
    fn of(array: &Bound<PyAny>) -> PyResult<Self> {
        if let Ok(buffer) = PyBuffer::get(array) {
            return buffer.to_vec(array.py()).map(|values| Self::Single(buffer, values));
        }
        let buffer = PyBuffer::get(array)?;
        buffer.to_vec(array.py()).map(|values| Self::Double(buffer, values))
    }

    fn give_back(self, py: Python) -> PyResult<()> {
        match self {
            Self::Single(buffer, values) => buffer.copy_from_slice(py, &values),
            Self::Double(buffer, values) => buffer.copy_from_slice(py, &values),
        }
    }
}

/// Updates the arrays, and returns the summary as JSON and the readings as CSV.
#[pyfunction]
pub fn analyse(
    py: Python<'_>,
    dimensions: Vec<(String, usize)>,
    arrays: Vec<Array>,
    table: Option<Given>,
    out: Option<PathBuf>,
    given: Options,
) -> PyResult<(String, String)> {
    let is_check = given.check;
    let options = options(given)?;
    let table = table.map(|table| match table {
        Given::Contents(bytes) => ReadingTable::bytes(bytes),
        Given::Path(path) => ReadingTable::file(path),
    });
    let mut copies = arrays.iter().map(|array| Values::of(&array.3)).collect::<PyResult<Vec<_>>>()?;
    let mut ensemble = ensemble(&dimensions, &arrays, &mut copies).map_err(exception)?;
    let (Some(table), false) = (&table, is_check) else {
        let understood = interruptible(py, &options.progress, || ensemble.check(table.as_ref(), &options))?;
        let understood = understood.map_err(exception)?;
        warn(py, understood.warnings())?;
        return Ok((understood.to_json().to_string(), understood.readings_csv()));
    };
    let analysed = interruptible(py, &options.progress, || ensemble.analyse(table, out.as_deref(), &options))?;
    let analysed = analysed.map_err(exception)?;
    copies.into_iter().try_for_each(|values| values.give_back(py))?;
    warn(py, &analysed.summary.warnings)?;
    Ok((analysed.summary.to_json().to_string(), analysed.readings_csv()))
}

fn options(given: Options) -> PyResult<AnalyseOptions> {
    let mut options = AnalyseOptions::default();
    options.member_dim = given.member_dim;
    options.config = given.config;
    options.settings = given.settings;
    options.overwrite = given.overwrite;
    options.threads = given.threads;
    options.iteration = given.iteration;
    options.backend = backend_named(&given.backend)?;
    let predictions = |predicted: Bound<PyAny>| match PyBuffer::<f64>::get(&predicted) {
        Ok(buffer) => buffer.to_vec(predicted.py()).map(|values| Predictions::Values(values.into())),
        Err(_) => predicted.extract().map(Predictions::File),
    };
    options.predicted = given.predicted.map(predictions).transpose()?;
    let learned = |previous| match previous {
        Given::Contents(json) => Learned::from_summary(&String::from_utf8_lossy(&json)),
        Given::Path(folder) => Learned::read(&folder),
    };
    options.previous = given.previous.map(learned).transpose().map_err(exception)?;
    Ok(options)
}

fn ensemble<'a>(
    sizes: &[(String, usize)],
    arrays: &[Array],
    copies: &'a mut [Values],
) -> unifilter::Result<Ensemble<'a>> {
    let mut ensemble = Ensemble::new(&sizes.iter().map(|(name, size)| (name.as_str(), *size)).collect::<Vec<_>>())?;
    for ((name, dimensions, attributes, _), values) in arrays.iter().zip(copies) {
        let dimensions: Vec<&str> = dimensions.iter().map(String::as_str).collect();
        match values {
            Values::Single(_, values) => ensemble.add_f32(name, &dimensions, values)?,
            Values::Double(_, values) => ensemble.add_f64(name, &dimensions, values)?,
        };
        for (attribute, text) in attributes {
            ensemble.set_attribute(name, attribute, text)?;
        }
    }
    Ok(ensemble)
}

/// Python handles signals only on its main thread, so the work goes to another while this one listens.
fn interruptible<T: Send>(py: Python, progress: &Progress, work: impl FnOnce() -> T + Send) -> PyResult<T> {
    py.detach(|| {
        std::thread::scope(|scope| {
            let (working, ended) = mpsc::channel::<()>();
            let worker = scope.spawn(move || {
                let _working = working;
                work()
            });
            while ended.recv_timeout(LISTEN_EVERY) == Err(RecvTimeoutError::Timeout) {
                Python::attach(|py| py.check_signals()).inspect_err(|_| progress.stop())?;
            }
            Ok(worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        })
    })
}
