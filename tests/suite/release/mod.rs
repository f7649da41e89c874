//! What release 0.1.0 promised. Later versions add to it, and take nothing away: if one of these
//! tests fails, users' programs, scripts or files have stopped working too.

mod analyse;
#[expect(clippy::type_complexity, reason = "the signatures are spelled out to pin them")]
mod api;
mod checkpoints;
mod commands;

use std::fs;
use std::path::{Path, PathBuf};

use crate::common::Sandbox;

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/release-0.1.0").join(name)
}

/// Copies the files of a folder of fixtures, without its subfolders.
fn copy_files(sandbox: &Sandbox, from: &str, to: &str) {
    for entry in fs::read_dir(fixture(from)).unwrap().map(Result::unwrap).filter(|entry| entry.path().is_file()) {
        sandbox.write(&format!("{to}/{}", entry.file_name().display()), fs::read(entry.path()).unwrap());
    }
}
