//! A folder of results: the names of its files, and the rules that keep them safe.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::Read;
use std::path::{Path, PathBuf};

use super::stream::{self, Draft, Stream, cannot_write};
use crate::error::{Error, Result};
use crate::ranks::Ranks;

pub const CHECKPOINT: &str = "checkpoint.bin";
pub const PREVIOUS_CHECKPOINT: &str = "checkpoint.previous.bin";
pub const SUMMARY: &str = "summary.json";
pub const EXPERIMENT: &str = "experiment.toml";
pub const STATE: &str = "state.csv";
pub const NETCDF: &str = "state.nc";
pub const PARAMETERS: &str = "parameters.csv";
pub const FORECAST: &str = "forecast.csv";
pub const READINGS_FORECAST: &str = "forecast-readings.csv";
pub const SMOOTHED: &str = "smoothed.csv";
pub const POSTERIOR: &str = "posterior.csv";
pub const REPORT: &str = "report.html";

/// The checkpoints come first, so that they never outlive the tables that they describe.
const RESULTS: [&str; 12] = [
    PREVIOUS_CHECKPOINT,
    CHECKPOINT,
    SUMMARY,
    EXPERIMENT,
    STATE,
    NETCDF,
    PARAMETERS,
    FORECAST,
    READINGS_FORECAST,
    SMOOTHED,
    POSTERIOR,
    REPORT,
];

const LOCK: &str = ".unifilter.lock";

/// How a run's copy of its experiment starts, which tells it from one that the user wrote.
pub const RESOLVED_MARK: &str = "# Resolved by unifilter";

/// A folder that no other run can use while this lives. Rank 0 holds its lock, and names and removes its files.
pub struct Folder {
    path: PathBuf,
    ranks: Ranks,
    _lock: Option<File>,
}

impl Folder {
    /// Refuses a folder that a new run cannot take, and changes nothing.
    pub fn check(path: &Path, overwrite: bool) -> Result<()> {
        if let Ok(file) = OpenOptions::new().write(true).open(path.join(LOCK)) {
            lock(path, file)?;
        }
        refuse_results(path, overwrite)
    }

    /// Takes a folder for a new run, and clears it of older results if `overwrite` allows.
    pub fn create(path: &Path, overwrite: bool, ranks: &Ranks) -> Result<Self> {
        ranks.once(|| fs::create_dir_all(path).map_err(cannot_write(path)))?;
        let folder = Self::take(path, ranks)?;
        ranks.once(|| refuse_results(path, overwrite))?;
        for name in RESULTS {
            folder.remove(name)?;
            folder.remove(Draft::path_of(name.as_ref()))?;
        }
        Ok(folder)
    }

    /// Takes the folder of an earlier run.
    pub fn reopen(path: &Path, ranks: &Ranks) -> Result<Self> {
        if ![CHECKPOINT, PREVIOUS_CHECKPOINT].iter().any(|name| path.join(name).exists()) {
            let path = path.display();
            return Err(Error::Input(format!("{path} holds no checkpoint to resume; start a run with `--out {path}`")));
        }
        Self::take(path, ranks)
    }

    /// Takes a folder that exists, whatever it holds.
    pub fn take(path: &Path, ranks: &Ranks) -> Result<Self> {
        let hold = || {
            // Windows refuses to lock a file that is open for appending only.
            let file = OpenOptions::new().create(true).write(true).truncate(false).open(path.join(LOCK));
            lock(path, file.map_err(cannot_write(path))?)
        };
        let _lock = ranks.leads().then(hold).transpose()?;
        ranks.meet()?;
        Ok(Self { path: path.into(), ranks: ranks.clone(), _lock })
    }

    pub fn ranks(&self) -> &Ranks {
        &self.ranks
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    pub fn remove(&self, name: impl AsRef<Path>) -> Result<()> {
        self.ranks.once(|| stream::remove(&self.path.join(name)))
    }

    /// Replaces a file of which no rank has a share of its own.
    pub fn replace(&self, name: &str, fill: impl FnOnce(&mut Stream) -> Result<()>) -> Result<()> {
        self.ranks.once(|| stream::replace(&self.file(name), fill))
    }

    pub fn replace_text(&self, name: &str, text: impl FnOnce() -> String) -> Result<()> {
        self.ranks.once(|| stream::replace_text(&self.file(name), &text()))
    }

    /// Replaces the checkpoint once every rank's share of it is on the disk.
    pub fn replace_checkpoint(&self, fill: impl FnOnce(&mut Stream) -> Result<()>) -> Result<()> {
        let draft = Draft::write(&self.file(CHECKPOINT), &self.ranks, fill)?;
        self.ranks.once(|| self.publish_checkpoint(draft))
    }

    /// Keeps the one before it to fall back on.
    fn publish_checkpoint(&self, draft: Draft) -> Result<()> {
        let current = self.file(CHECKPOINT);
        let previous = self.file(PREVIOUS_CHECKPOINT);
        if current.exists() {
            stream::remove(&previous)?;
            // With a link there is no moment without a checkpoint. Some file systems have none.
            let kept = fs::hard_link(&current, &previous).or_else(|_| fs::rename(&current, &previous));
            kept.map_err(cannot_write(&previous))?;
        }
        draft.publish()?;
        // Makes the new name outlast a power cut, on the systems that can open a folder.
        let _ = File::open(&self.path).and_then(|folder| folder.sync_all());
        Ok(())
    }

    /// Puts the previous checkpoint in the place of one that is lost.
    pub fn restore_previous(&self) -> Result<()> {
        let current = self.file(CHECKPOINT);
        self.ranks.once(|| fs::rename(self.file(PREVIOUS_CHECKPOINT), &current).map_err(cannot_write(&current)))
    }

    /// Whether the folder's experiment file is the user's own, which is never replaced.
    pub fn has_own_experiment(&self) -> bool {
        has_own_experiment(&self.path)
    }
}

/// The lock ends with the process, however that ends. A file system without locks goes unguarded.
fn lock(path: &Path, file: File) -> Result<File> {
    match file.try_lock() {
        Err(TryLockError::WouldBlock) => Err(Error::Input(format!(
            "another run is writing to {}; wait for it to end, or choose another folder",
            path.display()
        ))),
        _ => Ok(file),
    }
}

fn has_own_experiment(path: &Path) -> bool {
    let mut start = [0; RESOLVED_MARK.len()];
    File::open(path.join(EXPERIMENT))
        .is_ok_and(|mut file| file.read_exact(&mut start).is_err() || start != RESOLVED_MARK.as_bytes())
}

fn refuse_results(path: &Path, overwrite: bool) -> Result<()> {
    if has_own_experiment(path) {
        return Err(Error::Input(format!(
            "{} is not from an earlier run, and the results would replace it; give them a folder of their own, as in `--out {}`",
            path.join(EXPERIMENT).display(),
            path.join("results").display()
        )));
    }
    let resumable = path.join(CHECKPOINT).exists().then(|| format!("go on with `--resume {}`, ", path.display()));
    refuse_files(path, if overwrite { &[] } else { &RESULTS }, &resumable.unwrap_or_default())
}

/// Refuses a folder that has any of these files. `other_way` starts the advice.
pub fn refuse_files(path: &Path, names: &[&str], other_way: &str) -> Result<()> {
    if path.exists() && !path.is_dir() {
        return Err(Error::Input(format!("{} is a file; name a folder", path.display())));
    }
    let found: Vec<&str> = names.iter().copied().filter(|name| path.join(name).exists()).collect();
    if found.is_empty() {
        return Ok(());
    }
    Err(Error::Input(format!(
        "{} already holds {}; {other_way}choose another folder, or add `--overwrite` to replace what is there",
        path.display(),
        found.join(", ")
    )))
}
