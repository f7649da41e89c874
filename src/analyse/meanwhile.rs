//! A chore that another thread repeats for as long as some work goes on.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use crate::error::Result;

/// Does the `chore` after each `pause`, until it fails or the work ends. Returns the outcomes of both.
pub fn meanwhile<T>(
    pause: Duration,
    mut chore: impl FnMut() -> Result<()> + Send,
    work: impl FnOnce() -> T,
) -> (T, Result<()>) {
    std::thread::scope(|scope| {
        let (working, ended) = mpsc::channel::<()>();
        let repeating = scope.spawn(move || {
            while ended.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                chore()?;
            }
            Ok(())
        });
        let outcome = work();
        drop(working);
        (outcome, repeating.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })
}
