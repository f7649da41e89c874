//! What a method has learned, as the named arrays of a checkpoint.
//!
//! A method names each of its fields once, in `Method::archive`, and that serves both to save
//! and to restore them. A field whose name an older checkpoint lacks keeps its starting value.

use std::collections::BTreeMap;
use std::ops::Range;

use super::Problem;
use super::engine::Engine;
use crate::backend::{Backend, Buffer, Stored, Vector};
use crate::error::{Error, Result};
use crate::share::Layout;

/// About the most values of a buffer that the host holds at a time, to save or restore it.
/// The unit tests' buffers are small, and must come in several pieces too.
pub const PIECE: usize = if cfg!(test) { 1 << 10 } else { 1 << 19 };

/// Cuts some rows of a buffer into pieces.
pub fn pieces(rows: Range<usize>, columns: usize) -> impl Iterator<Item = Range<usize>> {
    let step = PIECE.div_ceil(columns);
    rows.clone().step_by(step).map(move |first| first..rows.end.min(first + step))
}

/// This process's part of an array.
pub enum Kept {
    /// With where they lie in the whole of it.
    Numbers(Vec<f64>, Layout),
    /// It stays on the backend until it is written, as f64. In half precision, its rows' headers follow its offsets.
    Buffer(Buffer),
}

/// An array that is still in its checkpoint.
pub trait Saved {
    /// Of the whole, if it is all numbers.
    fn length(&self) -> Option<usize>;
    /// Some of this process's numbers, or all.
    fn read(&self, layout: &Layout, part: Option<Range<usize>>) -> Result<Vec<f64>>;
}

pub struct Archive<'a> {
    backend: &'a mut dyn Backend,
    problem: &'a Problem,
    arrays: Arrays,
}

enum Arrays {
    /// Those saved so far.
    Saving(BTreeMap<String, Kept>),
    /// Those not yet restored.
    Restoring(BTreeMap<String, Box<dyn Saved>>),
}

/// The error for a checkpoint that does not fit the filter.
pub fn misfit() -> Error {
    Error::Input(
        "the checkpoint's ensemble has other sizes than this experiment's; resume with the experiment that wrote it"
            .into(),
    )
}

impl<'a> Archive<'a> {
    fn visit(engine: &'a mut Engine, arrays: Arrays, visit: impl FnOnce(&mut Self) -> Result<()>) -> Result<Arrays> {
        let mut archive = Self { backend: engine.backend.as_mut(), problem: &engine.problem, arrays };
        visit(&mut archive).map(|()| archive.arrays)
    }

    /// The arrays that `visit` names.
    pub fn save(engine: &'a mut Engine, visit: impl FnOnce(&mut Self) -> Result<()>) -> Result<BTreeMap<String, Kept>> {
        match Self::visit(engine, Arrays::Saving(BTreeMap::new()), visit)? {
            Arrays::Saving(arrays) => Ok(arrays),
            Arrays::Restoring(_) => Err(misfit()),
        }
    }

    /// Hands the arrays to `visit`, which must take them all.
    pub fn restore(
        engine: &'a mut Engine,
        arrays: BTreeMap<String, Box<dyn Saved>>,
        visit: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        match Self::visit(engine, Arrays::Restoring(arrays), visit)? {
            Arrays::Restoring(left) if left.is_empty() => Ok(()),
            _ => Err(misfit()),
        }
    }

    /// Of so many numbers for each row of the state, or of several states.
    pub fn rows(&self, width: usize) -> Layout {
        self.problem.share.layout(&self.problem.model.variables, width)
    }

    /// To allocate a buffer whose size the checkpoint gives.
    pub fn backend(&mut self) -> &mut dyn Backend {
        self.backend
    }

    /// Saves what `values` gives, or returns what is to be restored.
    fn exchange(
        &mut self,
        name: &str,
        (length, layout): (Option<usize>, Layout),
        values: impl FnOnce(&mut dyn Backend) -> Result<Vec<f64>>,
    ) -> Result<Option<Vec<f64>>> {
        let saved = match &mut self.arrays {
            Arrays::Restoring(arrays) => arrays.remove(name),
            Arrays::Saving(arrays) => {
                arrays.insert(name.into(), Kept::Numbers(values(self.backend)?, layout));
                return Ok(None);
            }
        };
        match saved.map(|saved| saved.read(&layout, None)).transpose()? {
            Some(found) if length.is_some_and(|length| length != found.len()) => Err(misfit()),
            found => Ok(found),
        }
    }

    pub fn number(&mut self, name: &str, value: &mut f64) -> Result<()> {
        self.fixed(name, std::slice::from_mut(value))
    }

    /// An array whose length follows from the problem.
    pub fn fixed(&mut self, name: &str, values: &mut [f64]) -> Result<()> {
        if let Some(found) = self.exchange(name, (Some(values.len()), Layout::default()), |_| Ok(values.to_vec()))? {
            values.copy_from_slice(&found);
        }
        Ok(())
    }

    /// An array of any length.
    pub fn growing(&mut self, name: &str, values: &mut Vec<f64>) -> Result<()> {
        self.laid_out(name, values, Layout::default())
    }

    /// The same, for one that not every process has whole.
    pub fn laid_out(&mut self, name: &str, values: &mut Vec<f64>, layout: Layout) -> Result<()> {
        if let Some(found) = self.exchange(name, (None, layout), |_| Ok(values.clone()))? {
            *values = found;
        }
        Ok(())
    }

    /// A number for each row.
    pub fn vector(&mut self, name: &str, vector: &mut Vector) -> Result<()> {
        self.resident(name, vector, self.rows(1))
    }

    /// A number for each block.
    pub fn blocks(&mut self, name: &str, vector: &mut Vector) -> Result<()> {
        self.resident(name, vector, self.problem.share.layout_of_blocks(&self.problem.model))
    }

    fn resident(&mut self, name: &str, vector: &mut Vector, layout: Layout) -> Result<()> {
        if let Some(found) = self.exchange(name, (Some(vector.len()), layout), |backend| backend.fetch(vector))? {
            *vector = found.into();
        }
        Ok(())
    }

    /// A matrix beside the ensemble, to the bit.
    pub fn buffer(&mut self, name: &str, x: Buffer) -> Result<()> {
        let saved = match &mut self.arrays {
            Arrays::Restoring(arrays) => arrays.remove(name),
            Arrays::Saving(arrays) => {
                arrays.insert(name.into(), Kept::Buffer(x));
                None
            }
        };
        saved.map_or(Ok(()), |saved| self.restore_buffer(saved.as_ref(), x))
    }

    fn restore_buffer(&mut self, saved: &dyn Saved, x: Buffer) -> Result<()> {
        let all_rows = x.rows / self.problem.rows() * self.problem.model.rows();
        let is_half = match saved.length().and_then(|length| length.checked_sub(all_rows * x.columns)) {
            Some(0) => false,
            Some(extra) if extra == all_rows => true,
            _ => return Err(misfit()),
        };
        let layout = self.rows(x.columns).then(self.rows(usize::from(is_half)));
        let read = |part: Range<usize>| saved.read(&layout, Some(part));
        let first_header = x.rows * x.columns;
        for rows in pieces(0..x.rows, x.columns) {
            let values = read(rows.start * x.columns..rows.end * x.columns)?;
            let stored = if is_half {
                let headers = read(first_header + rows.start..first_header + rows.end)?;
                let headers = headers.into_iter().map(|header| header as u32).collect();
                Stored::F16 { headers, offsets: values.into_iter().map(half::f16::from_f64).collect() }
            } else {
                Stored::F64(values)
            };
            self.backend.import(x, rows.start, &stored)?;
        }
        Ok(())
    }
}
