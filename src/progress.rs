//! How far an analysis is, and the request that it stop.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use crate::error::{Error, Result};

/// Lets another thread watch an analysis, and stop it. Its clones share one state.
#[derive(Clone, Debug, Default)]
pub struct Progress(Arc<State>);

#[derive(Debug, Default)]
struct State {
    done: AtomicUsize,
    total: AtomicUsize,
    stop: AtomicBool,
}

impl Progress {
    /// The share of the cells that are updated, from 0 to 1.
    pub fn share(&self) -> f64 {
        self.0.done.load(Relaxed) as f64 / self.0.total.load(Relaxed).max(1) as f64
    }

    /// Makes the analysis end soon with [`Error::Interrupted`], and so any later one that is given this handle.
    pub fn stop(&self) {
        self.0.stop.store(true, Relaxed);
    }

    pub(crate) fn check(&self) -> Result<()> {
        if self.0.stop.load(Relaxed) { Err(Error::Interrupted) } else { Ok(()) }
    }

    pub(crate) fn begin(&self, cells: usize) {
        self.0.done.store(0, Relaxed);
        self.0.total.store(cells, Relaxed);
    }

    pub(crate) fn add(&self, cells: usize) {
        self.0.done.fetch_add(cells, Relaxed);
    }
}
