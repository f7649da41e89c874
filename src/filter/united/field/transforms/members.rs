//! The backend's ensemble as the analysis reads it.

use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use crate::analysis::members::{Members, Stage, Values, Written};
use crate::backend::Buffer;
use crate::error::Result;
use crate::filter::engine::Engine;

/// A variable's number, some of its cells, and their new values, member by member.
type Part = (usize, Range<usize>, Vec<f64>);

/// The members of whole fields, on the host of every rank.
pub struct Fetched {
    members: usize,
    /// For each field, cell by cell.
    fields: Vec<Vec<f64>>,
    /// What this rank has updated.
    written: Mutex<Vec<Part>>,
}

impl Fetched {
    /// The buffer has fields of one size, and neither scalars nor probes.
    pub fn new(engine: &mut Engine, x: Buffer) -> Result<Self> {
        let cells = engine.own.sites;
        let field = |first: usize| engine.problem.share.ranks.concat(engine.backend.read(x, first..first + cells)?);
        let fields = (0..x.rows).step_by(cells).map(field).collect::<Result<_>>()?;
        Ok(Self { members: x.columns, fields, written: Mutex::default() })
    }

    /// Puts the updated members in the buffer.
    pub fn store(mut self, engine: &mut Engine, x: Buffer) -> Result<()> {
        let share = &engine.problem.share;
        let written = self.written.into_inner().unwrap_or_else(PoisonError::into_inner);
        for (field, span, values) in share.ranks.concat(written)? {
            for (j, member) in values.chunks(span.len()).enumerate() {
                span.clone().zip(member).for_each(|(cell, &x)| self.fields[field][cell * self.members + j] = x);
            }
        }
        let own = share.sites(&engine.problem.model);
        for (field, first) in self.fields.iter().zip((0..).step_by(own.len())) {
            engine.backend.write(x, first, &field[own.start * self.members..own.end * self.members])?;
        }
        Ok(())
    }
}

impl Members for Fetched {
    fn count(&self) -> usize {
        self.members
    }

    /// Always the prior: a filter has no use for the readings' predictions afterwards.
    fn read(&self, _: Stage, variable: usize, spans: &[Range<usize>], into: &mut Values) -> Result<()> {
        let field = &self.fields[variable];
        let mut values = Vec::with_capacity(spans.iter().map(Range::len).sum::<usize>() * self.members);
        for span in spans {
            (0..self.members).for_each(|j| values.extend(span.clone().map(|cell| field[cell * self.members + j])));
        }
        *into = Values::Double(values);
        Ok(())
    }

    fn write(&self, variable: usize, spans: &[Range<usize>], values: &Values) -> Result<Written> {
        let Values::Double(values) = values else { unreachable!("they are written back as they were read") };
        let mut rest = &values[..];
        let mut written = self.written.lock().unwrap_or_else(PoisonError::into_inner);
        for span in spans {
            let own = rest.split_off(..span.len() * self.members).unwrap_or_default();
            written.push((variable, span.clone(), own.to_vec()));
        }
        Ok(Written::default())
    }
}
