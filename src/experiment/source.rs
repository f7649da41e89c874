//! Where a run's readings come from, one time after another.

use super::twin::Simulation;
use crate::error::Result;
use crate::readings::{Batch, Table};

/// What a twin knows and a filter must not.
#[derive(Clone, Debug, PartialEq)]
pub struct Truth {
    pub state: Vec<f64>,
    /// In the order of `Model::parameters`.
    pub parameters: Vec<f64>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Arrival {
    pub batch: Batch,
    pub truth: Option<Truth>,
}

pub enum Source {
    /// With the number of batches given out.
    Table(Box<Table>, usize),
    Twin(Box<Simulation>),
}

impl Source {
    /// The number of cycles in all.
    pub fn len(&self) -> usize {
        match self {
            Self::Table(table, _) => table.len(),
            Self::Twin(twin) => twin.cycles(),
        }
    }

    pub fn notices(&self) -> &[String] {
        match self {
            Self::Table(table, _) => table.notices(),
            Self::Twin(_) => &[],
        }
    }

    pub fn next(&mut self) -> Result<Option<Arrival>> {
        match self {
            Self::Table(table, given) if *given == table.len() => Ok(None),
            Self::Table(table, given) => {
                *given += 1;
                Ok(Some(Arrival { batch: table.batch(*given - 1), truth: None }))
            }
            Self::Twin(twin) => twin.advance(),
        }
    }
}
