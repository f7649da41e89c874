//! Puts files on the disk while they are written, so that little is left to wait for at the end.

use std::fs::OpenOptions;
use std::panic::resume_unwind;
use std::path::Path;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, TryRecvError};
use std::time::{Duration, Instant};

use crate::error::Result;
use crate::files::cannot_write;

/// A disk is faster with several files in its queue.
const AT_ONCE: usize = 8;

/// The pause between rounds is an eighth of the time so far, within these bounds. Each round costs the system some work
/// for every file.
const PAUSES: [Duration; 2] = [Duration::from_millis(250), Duration::from_secs(1)];

/// Lets `write` fill the files, and does some work `after` it while the disk takes the last of them.
pub fn synced<T, U>(files: &[&Path], write: impl FnOnce() -> Result<T>, after: impl FnOnce(T) -> U) -> Result<U> {
    std::thread::scope(|scope| {
        let start = |own| {
            let (writing, ended) = mpsc::channel();
            (writing, scope.spawn(move || keep_syncing(own, &ended)))
        };
        let (writing, syncs): (Vec<_>, Vec<_>) = files.chunks(files.len().div_ceil(AT_ONCE)).map(start).unzip();
        let written = write()?;
        writing.into_iter().for_each(|sender| _ = sender.send(()));
        let outcome = after(written);
        // The system reports a failed write only once, so no round's error may be lost.
        syncs.into_iter().try_for_each(|sync| sync.join().unwrap_or_else(|panic| resume_unwind(panic)))?;
        Ok(outcome)
    })
}

/// A message says that all is written. If the sender goes without one, the files are of no more use.
fn keep_syncing(files: &[&Path], ended: &Receiver<()>) -> Result<()> {
    let began = Instant::now();
    'rounds: loop {
        match ended.recv_timeout((began.elapsed() / 8).clamp(PAUSES[0], PAUSES[1])) {
            Ok(()) => break,
            Err(RecvTimeoutError::Disconnected) => return Ok(()),
            Err(RecvTimeoutError::Timeout) => {}
        }
        for file in files {
            match ended.try_recv() {
                Ok(()) => break 'rounds,
                Err(TryRecvError::Disconnected) => return Ok(()),
                Err(TryRecvError::Empty) => sync(file)?,
            }
        }
    }
    files.iter().try_for_each(|file| sync(file))
}

pub fn sync(path: &Path) -> Result<()> {
    OpenOptions::new().write(true).open(path).and_then(|file| file.sync_data()).map_err(cannot_write(path))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_cannot_be_synced_is_an_error_unless_the_writing_failed_first() {
        let folder = tempfile::tempdir().unwrap();
        let paths: Vec<_> = (0..20).map(|n| folder.path().join(n.to_string())).collect();
        let files: Vec<&Path> = paths.iter().map(|path| &**path).collect();
        let write = |count: usize| {
            paths[..count].iter().try_for_each(|path| std::fs::write(path, "x").map_err(cannot_write(path)))
        };
        files[..19].iter().for_each(|path| std::fs::write(path, "").unwrap());
        assert!(synced(&files, || write(19), drop).unwrap_err().to_string().contains("19"));
        let failure = || Err::<(), _>(crate::error::Error::Input("stopped".into()));
        assert_eq!(synced(&files, failure, drop).unwrap_err().to_string(), "stopped");
        std::fs::write(files[19], "").unwrap();
        assert_eq!(synced(&files, || write(20), |()| 7).unwrap(), 7);
    }
}
