//! A filter that is fed one batch at a time.

use std::sync::Mutex;

use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3::types::PyByteArray;
use unifilter::{BackendKind, BatchBuilder, Error, Options};

use crate::errors::{InputError, UnifilterError, exception, warn};
use crate::experiment::Experiment;
use crate::records::{Numbers, Records, draws, particles};

/// A backend's name, the seed, the threads and the smoothing.
pub type Engine = (String, u64, usize, Option<String>);

/// The fields of a `Diagnosis`.
type Findings = (Vec<String>, Vec<f64>, Vec<String>, Vec<[String; 2]>);

pub fn options((backend, seed, threads, smooth): Engine) -> PyResult<Options> {
    let mut options = Options::default();
    options.seed = seed;
    options.threads = threads;
    options.smooth = smooth.map(|text| text.parse()).transpose().map_err(exception)?;
    options.backend = backend_named(&backend)?;
    Ok(options)
}

pub fn backend_named(name: &str) -> PyResult<BackendKind> {
    match name {
        "auto" => Ok(BackendKind::Auto),
        "gpu" => Ok(BackendKind::Gpu),
        "cpu" => Ok(BackendKind::Cpu),
        "reference" => Ok(BackendKind::Reference),
        _ => Err(InputError::new_err(format!("`{name}` is no backend; use auto, gpu, cpu or reference"))),
    }
}

#[derive(FromPyObject)]
enum Time {
    Model(f64),
    Written(String),
}

impl Time {
    fn of(&self, filter: &unifilter::Filter) -> unifilter::Result<f64> {
        match self {
            Self::Model(time) => Ok(*time),
            Self::Written(text) => filter.parse_time(text),
        }
    }
}

/// The readings of one channel.
#[derive(FromPyObject)]
enum Readings {
    /// A value, its sd and its side: -1 for a reading below the value, 1 for one above it, and otherwise 0.
    Scalar(f64, f64, f64),
    /// Rows of an index and those three, as doubles.
    Field(PyBackedBytes),
    /// A double for every cell, with the channel's own sd.
    Cells((PyBackedBytes,)),
    /// The number of axes, and rows of a coordinate for each, a value and its sd.
    Stations(usize, PyBackedBytes),
}

/// Adds a censored reading, or a scalar's reading of any kind.
fn add(batch: BatchBuilder, channel: &str, index: Option<usize>, [value, sd, side]: [f64; 3]) -> BatchBuilder {
    match side {
        0.0 => batch.scalar_with_sd(channel, value, sd),
        ..0.0 => batch.below(channel, index, value).with_sd(sd),
        _ => batch.above(channel, index, value).with_sd(sd),
    }
}

/// Holds nothing once a cycle has failed part of the way through.
#[pyclass(frozen, module = "unifilter._native")]
pub struct Filter(Mutex<Option<unifilter::Filter>>);

impl Filter {
    /// Works on the filter without the GIL. Waiting for the lock would hang a model that calls its own filter.
    fn with<T: Send>(
        &self,
        py: Python<'_>,
        fragile: bool,
        work: impl FnOnce(&mut unifilter::Filter) -> unifilter::Result<T> + Send,
    ) -> PyResult<T> {
        py.detach(|| {
            let busy = |_| UnifilterError::new_err("the filter is in the middle of another call");
            let mut slot = self.0.try_lock().map_err(busy)?;
            let broken = || UnifilterError::new_err("the filter failed in an earlier cycle; make a new one");
            work(slot.as_mut().ok_or_else(broken)?).map_err(|error| {
                slot.take_if(|_| fragile && !matches!(error, Error::Input(_)));
                exception(error)
            })
        })
    }
}

#[pymethods]
impl Filter {
    #[new]
    fn new(
        py: Python<'_>,
        experiment: &Experiment,
        engine: Engine,
        ensemble: Option<Vec<(String, PyBackedBytes)>>,
    ) -> PyResult<Self> {
        let options = options(engine)?;
        let start = || {
            let Some(ensemble) = ensemble else { return unifilter::Filter::new(&experiment.0, &options) };
            let values: Vec<Vec<f64>> = ensemble.iter().map(|(_, bytes)| bytemuck::pod_collect_to_vec(bytes)).collect();
            let named: Vec<_> =
                ensemble.iter().zip(&values).map(|((name, _), values)| (&name[..], &values[..])).collect();
            unifilter::Filter::with_ensemble(&experiment.0, &options, &named)
        };
        let filter = py.detach(start).map_err(exception)?;
        warn(py, &[experiment.0.notices(), filter.notices()].concat())?;
        Ok(Self(Mutex::new(Some(filter))))
    }

    #[staticmethod]
    fn load(py: Python<'_>, experiment: &Experiment, engine: Engine, saved: &[u8]) -> PyResult<Self> {
        let options = options(engine)?;
        let filter = py.detach(|| unifilter::Filter::load(&experiment.0, &options, saved)).map_err(exception)?;
        Ok(Self(Mutex::new(Some(filter))))
    }

    fn save(&self, py: Python<'_>) -> PyResult<Vec<u8>> {
        self.with(py, false, unifilter::Filter::save)
    }

    fn ensemble<'py>(&self, py: Python<'py>) -> PyResult<Vec<(String, Bound<'py, PyByteArray>)>> {
        let ensemble = self.with(py, false, unifilter::Filter::ensemble)?;
        Ok(ensemble
            .into_iter()
            .map(|(name, values)| (name, PyByteArray::new(py, bytemuck::cast_slice(&values))))
            .collect())
    }

    fn assimilate(
        &self,
        py: Python<'_>,
        time: Time,
        readings: Vec<(String, Readings)>,
        inputs: Vec<(String, f64)>,
        lean: bool,
    ) -> PyResult<Records> {
        let estimate = self.with(py, true, |filter| {
            let mut batch = filter.batch(time.of(filter)?);
            for (channel, readings) in &readings {
                batch = match readings {
                    &Readings::Scalar(value, sd, side) => add(batch, channel, None, [value, sd, side]),
                    Readings::Stations(axes, rows) => {
                        let numbers: Vec<f64> = bytemuck::pod_collect_to_vec(rows);
                        numbers.chunks_exact(axes + 2).fold(batch, |batch, row| {
                            batch.station(channel, &row[..*axes], row[*axes]).with_sd(row[axes + 1])
                        })
                    }
                    Readings::Cells((values,)) => {
                        let values = values.as_chunks().0.iter().map(|&bytes| f64::from_ne_bytes(bytes));
                        batch.field(channel, values.enumerate())
                    }
                    Readings::Field(rows) => {
                        let rows =
                            rows.chunks_exact(size_of::<[f64; 4]>()).map(bytemuck::pod_read_unaligned::<[f64; 4]>);
                        let measured = rows.clone().filter(|row| row[3] == 0.0);
                        let batch =
                            batch.field_with_sd(channel, measured.map(|[i, value, sd, _]| (i as usize, value, sd)));
                        let censored = rows.filter(|row| row[3] != 0.0);
                        censored.fold(batch, |batch, [i, value, sd, side]| {
                            add(batch, channel, Some(i as usize), [value, sd, side])
                        })
                    }
                };
            }
            let batch = inputs.iter().fold(batch, |batch, (name, value)| batch.input(name, *value)).build()?;
            if lean { filter.step(&batch) } else { filter.assimilate(&batch) }
        })?;
        warn(py, &estimate.warnings)?;
        let mut records = Records::default();
        records.push_estimate(&estimate);
        Ok(records)
    }

    fn forecast(&self, py: Python<'_>, times: Vec<Time>) -> PyResult<Records> {
        self.with(py, false, |filter| {
            let times = times.iter().map(|time| time.of(filter)).collect::<Result<Vec<_>, _>>()?;
            let mut records = Records::default();
            filter.forecast(&times, |forecast| {
                records.push_forecast(&forecast);
                Python::attach(|py| py.check_signals()).map_err(|interrupt| Error::Model(interrupt.into()))
            })?;
            Ok(records)
        })
    }

    fn state(&self, py: Python<'_>) -> PyResult<Records> {
        self.with(py, false, |filter| {
            let (mean, sd) = filter.state()?;
            let mut records = Records::default();
            records.push_state(filter.time(), &mean, &sd);
            Ok(records)
        })
    }

    fn smoothed(&self, py: Python<'_>) -> PyResult<Records> {
        self.with(py, false, |filter| {
            let mut records = Records::default();
            filter.smoothed()?.iter().for_each(|smoothed| records.push_smoothed(smoothed));
            Ok(records)
        })
    }

    fn diagnose(&self, py: Python<'_>) -> PyResult<Findings> {
        let found = self.with(py, false, |filter| Ok(filter.diagnose()))?;
        Ok((found.doubts, found.monte_carlo_error, found.unmoved, found.confounded))
    }

    fn draws(&self, py: Python<'_>) -> PyResult<Numbers> {
        self.with(py, false, |filter| Ok(draws(filter)))
    }

    fn particles(&self, py: Python<'_>) -> PyResult<Numbers> {
        self.with(py, false, |filter| Ok(particles(filter)))
    }
}
