//! Lets another thread end the process in the middle of long work, at a moment when no file is being written.
//!
//! A cycle changes the ensemble in place, so one that is half done cannot be saved. The run then goes on from its
//! last checkpoint, which [`Recorder`](super::recorder::Recorder) takes just before a cycle that will be long.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crate::output::Summary;
use crate::output::folder::{self, Command};

/// Work that ends this soon is waited for. Open MPI kills its ranks a second after it has asked them to stop.
pub const BRIEF: Duration = Duration::from_millis(400);

/// The least wait for a cycle, where leaving would lose the cycles before it.
const LEAST_WAIT: Duration = Duration::from_secs(2);

/// Its clones share one state.
#[derive(Clone, Default)]
pub struct Exit(Arc<Mutex<Option<Standing>>>);

/// Where a run stands while it works.
#[derive(Clone, Default)]
pub struct Standing {
    /// The cycles in the folder's checkpoint; `None` before the run has changed the folder.
    pub saved: Option<u64>,
    /// The time spent on the cycles since, if there are any.
    pub unsaved: Option<Duration>,
    /// A summary of the files as they are, and their folder.
    pub summary: Option<Arc<(Summary, PathBuf)>>,
}

impl Standing {
    /// To wait for longer than the unsaved cycles took would cost more than to do them again.
    fn patience(&self) -> Duration {
        self.unsaved.map_or(BRIEF, |unsaved| unsaved.max(LEAST_WAIT))
    }
}

impl Exit {
    fn standing(&self) -> MutexGuard<'_, Option<Standing>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Does work that may be left half done.
    pub fn open_during<T>(&self, standing: Standing, work: impl FnOnce() -> T) -> T {
        *self.standing() = Some(standing);
        let outcome = work();
        *self.standing() = None;
        outcome
    }

    /// If the work under way has been `waited` for long enough, writes the summary and calls `leave` with the cycles
    /// that are saved. The run cannot get past that work until `leave` returns.
    pub fn take(&self, waited: Duration, leave: impl FnOnce(Option<u64>)) {
        let held = self.standing();
        let Some(standing) = held.as_ref().filter(|standing| waited >= standing.patience()) else { return };
        if let Some((summary, path)) = standing.summary.as_deref() {
            // A folder without a summary is as true, and resumes as well.
            let _ = folder::seal(path, Command::Run, summary.to_text().as_bytes());
        }
        leave(standing.saved);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn leaves(exit: &Exit, seconds: u64) -> bool {
        let mut left = false;
        exit.take(Duration::from_secs(seconds), |_| left = true);
        left
    }

    #[test]
    fn work_is_left_only_when_waiting_has_cost_more_than_leaving() {
        let exit = Exit::default();
        exit.open_during(Standing::default(), || assert!(!leaves(&exit, 0) && leaves(&exit, 1)));
        let behind = Standing { unsaved: Some(Duration::from_secs(30)), ..Standing::default() };
        exit.open_during(behind, || assert!(!leaves(&exit, 29) && leaves(&exit, 30)));
        assert!(!leaves(&exit, 1000));
    }
}
