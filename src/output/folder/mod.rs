//! The one owner of a folder of results.
//!
//! A command states a [`Claim`]: what it reads, and what it may write. The [`Folder`] then never replaces or removes
//! an input, removes only what its [`register`] lists, and takes a summary away before the files that it describes.

mod claim;
mod clearing;
mod inputs;
mod names;
mod register;
mod unlisted;

use std::fs::{self, File, OpenOptions, TryLockError};
use std::path::{Path, PathBuf};

pub use claim::{Claim, Earlier, refuse_files};
pub use names::*;
use register::Register;

use super::stream::{self, Draft, Stream};
use crate::error::{Error, Result};
use crate::files::cannot_write;
use crate::ranks::Ranks;

const LOCK: &str = ".unifilter.lock";

/// A folder that no other command can use while this lives. Rank 0 holds its lock, and names and removes its files.
pub struct Folder {
    claim: Claim,
    ranks: Ranks,
    _lock: Option<File>,
}

impl Folder {
    /// Refuses a folder that cannot be taken, and changes nothing.
    pub fn check(claim: &Claim) -> Result<()> {
        if let Ok(file) = OpenOptions::new().write(true).open(claim.folder.join(LOCK)) {
            lock(&claim.folder, file)?;
        }
        claim.check(&Register::of_folder(&claim.folder))
    }

    /// Takes a folder, in which drafts may then be written. Its results stay until it is [cleared](Self::clear).
    pub fn take(claim: Claim, ranks: &Ranks) -> Result<Self> {
        let path = &claim.folder;
        let hold = || -> Result<File> {
            Self::check(&claim)?;
            fs::create_dir_all(path).map_err(cannot_write(path))?;
            // Windows refuses to lock a file that is open for appending only.
            let file = OpenOptions::new().create(true).write(true).truncate(false).open(path.join(LOCK));
            let held = lock(path, file.map_err(cannot_write(path))?)?;
            // Another command may have come and gone since the first look.
            let mut register = Register::of_folder(path);
            claim.check(&register)?;
            clearing::renew_drafts(&claim, &mut register).map(|()| held)
        };
        let _lock = ranks.leads().then(hold).transpose()?;
        ranks.meet()?;
        Ok(Self { claim, ranks: ranks.clone(), _lock })
    }

    /// Removes the earlier results but for those to `keep`, after which the claim's files may be written.
    /// Rank 0 gets what the user should know.
    pub fn clear(&self, keep: &[&str]) -> Result<Vec<String>> {
        let remarks = self.ranks.leads().then(|| clearing::clear(&self.claim, keep)).transpose()?;
        self.ranks.meet()?;
        Ok(remarks.unwrap_or_default())
    }

    /// Writes the file that says the result is whole. All the others are on the disk already.
    pub fn seal(&self, contents: &[u8]) -> Result<()> {
        self.ranks.once(|| seal(self.path(), self.claim.command, contents))
    }

    pub fn claim(&self) -> &Claim {
        &self.claim
    }

    pub fn ranks(&self) -> &Ranks {
        &self.ranks
    }

    pub fn path(&self) -> &Path {
        &self.claim.folder
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.path().join(name)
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
        stream::sync_folder(self.path());
        Ok(())
    }

    /// Puts the previous checkpoint in the place of one that is lost.
    pub fn restore_previous(&self) -> Result<()> {
        let current = self.file(CHECKPOINT);
        self.ranks.once(|| fs::rename(self.file(PREVIOUS_CHECKPOINT), &current).map_err(cannot_write(&current)))
    }
}

/// [`Folder::seal`], for another thread of the process that holds the folder.
pub fn seal(folder: &Path, command: Command, contents: &[u8]) -> Result<()> {
    stream::sync_folder(folder);
    stream::replace(&folder.join(command.seal()), |stream| stream.write(contents))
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
