//! The files that a command reads, known by what they are and not by how their paths are spelled.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

pub struct Inputs(HashMap<Identity, PathBuf>);

impl Inputs {
    pub fn new(paths: &[PathBuf]) -> Self {
        Self(paths.iter().filter_map(|path| Some((identity(path)?, path.clone()))).collect())
    }

    /// The input that this path leads to, as the user named it.
    pub fn at(&self, path: &Path) -> Option<&Path> {
        self.0.get(&identity(path)?).map(PathBuf::as_path)
    }
}

/// The device and the inode, which hard links share.
#[cfg(unix)]
type Identity = (u64, u64);

#[cfg(unix)]
fn identity(path: &Path) -> Option<Identity> {
    use std::os::unix::fs::MetadataExt;
    path.metadata().ok().map(|file| (file.dev(), file.ino()))
}

#[cfg(not(unix))]
type Identity = PathBuf;

#[cfg(not(unix))]
fn identity(path: &Path) -> Option<Identity> {
    path.canonicalize().ok()
}
