//! What a method has learned, as the named arrays of a checkpoint.
//!
//! A method names each of its fields once, in `Method::archive`, and that serves both to save
//! and to restore them. A field whose name an older checkpoint lacks keeps its starting value.

use std::collections::BTreeMap;

use crate::backend::{Backend, Buffer, Stored, Vector};
use crate::error::{Error, Result};

pub type Arrays = BTreeMap<String, Vec<f64>>;

pub struct Archive<'a> {
    backend: &'a mut dyn Backend,
    /// Those saved so far, or those not yet restored.
    arrays: Arrays,
    restoring: bool,
}

/// The error for a checkpoint that does not fit the filter.
pub fn misfit() -> Error {
    Error::Input(
        "the checkpoint's ensemble has other sizes than this experiment's; resume with the experiment that wrote it"
            .into(),
    )
}

impl<'a> Archive<'a> {
    /// The arrays that `visit` names.
    pub fn save(backend: &'a mut dyn Backend, visit: impl FnOnce(&mut Self) -> Result<()>) -> Result<Arrays> {
        let mut archive = Self { backend, arrays: Arrays::new(), restoring: false };
        visit(&mut archive)?;
        Ok(archive.arrays)
    }

    /// Hands the arrays to `visit`, which must take them all.
    pub fn restore(
        backend: &'a mut dyn Backend,
        arrays: Arrays,
        visit: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        let mut archive = Self { backend, arrays, restoring: true };
        visit(&mut archive)?;
        if archive.arrays.is_empty() { Ok(()) } else { Err(misfit()) }
    }

    /// To allocate a buffer whose size the checkpoint gives.
    pub fn backend(&mut self) -> &mut dyn Backend {
        self.backend
    }

    /// Saves what `values` gives, or returns what is to be restored.
    fn exchange(
        &mut self,
        name: &str,
        length: Option<usize>,
        values: impl FnOnce(&mut dyn Backend) -> Result<Vec<f64>>,
    ) -> Result<Option<Vec<f64>>> {
        if !self.restoring {
            self.arrays.insert(name.into(), values(self.backend)?);
            return Ok(None);
        }
        match self.arrays.remove(name) {
            Some(found) if length.is_some_and(|length| length != found.len()) => Err(misfit()),
            found => Ok(found),
        }
    }

    pub fn number(&mut self, name: &str, value: &mut f64) -> Result<()> {
        self.fixed(name, std::slice::from_mut(value))
    }

    /// An array whose length follows from the problem.
    pub fn fixed(&mut self, name: &str, values: &mut [f64]) -> Result<()> {
        if let Some(found) = self.exchange(name, Some(values.len()), |_| Ok(values.to_vec()))? {
            values.copy_from_slice(&found);
        }
        Ok(())
    }

    /// An array of any length.
    pub fn growing(&mut self, name: &str, values: &mut Vec<f64>) -> Result<()> {
        if let Some(found) = self.exchange(name, None, |_| Ok(values.clone()))? {
            *values = found;
        }
        Ok(())
    }

    pub fn vector(&mut self, name: &str, vector: &mut Vector) -> Result<()> {
        if let Some(found) = self.exchange(name, Some(vector.len()), |backend| backend.fetch(vector))? {
            *vector = found.into();
        }
        Ok(())
    }

    /// A matrix beside the ensemble, to the bit. One in half precision has its rows' headers after
    /// its offsets.
    pub fn buffer(&mut self, name: &str, x: Buffer) -> Result<()> {
        let export = |backend: &mut dyn Backend| {
            Ok(match backend.export(x)? {
                Stored::F16 { headers, offsets } => {
                    offsets.into_iter().map(f64::from).chain(headers.into_iter().map(f64::from)).collect()
                }
                other => other.rows(0..x.rows, x.columns),
            })
        };
        let Some(mut values) = self.exchange(name, None, export)? else { return Ok(()) };
        let stored = match values.len().checked_sub(x.rows * x.columns) {
            Some(0) => Stored::F64(values),
            Some(extra) if extra == x.rows => {
                let headers = values.drain(x.rows * x.columns..).map(|header| header as u32).collect();
                Stored::F16 { headers, offsets: values.into_iter().map(half::f16::from_f64).collect() }
            }
            _ => return Err(misfit()),
        };
        self.backend.import(x, &stored)
    }
}
