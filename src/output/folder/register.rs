//! The list, kept in a folder, of the files that were written there. It is a stored format.
//!
//! A name is entered before its file is begun, so whatever a kill leaves is known.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Component, Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::names::Command;
use super::unlisted;
use crate::error::Result;
use crate::output::stream;

const FILE: &str = ".unifilter.files";
const FORMAT: u32 = 1;

/// Paths within a folder.
pub type Names = BTreeSet<PathBuf>;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Register {
    format: u32,
    pub results: BTreeMap<Command, Names>,
    /// Those of the last command.
    pub drafts: Names,
}

impl Register {
    /// Without what is gone, or has given way to a file of another kind.
    pub fn of_folder(folder: &Path) -> Self {
        let stored = std::fs::read(folder.join(FILE)).ok().and_then(|json| serde_json::from_slice(&json).ok());
        let mut register: Self = stored.unwrap_or_default();
        for command in Command::ALL {
            let names = register.results.entry(command).or_insert_with(|| unlisted::results(folder, command));
            names.retain(|name| is_within(name) && command.may_have_written(folder, name));
        }
        register.results.retain(|_, names| !names.is_empty());
        register.drafts.retain(|name| is_within(name));
        register
    }

    pub fn write(&self, folder: &Path) -> Result<()> {
        // JSON holds only text. A file with another name is later taken for the user's, and so is never lost.
        let texts = |names: &Names| names.iter().filter(|name| name.to_str().is_some()).cloned().collect();
        let results = self.results.iter().map(|(&command, names)| (command, texts(names))).collect();
        let json = serde_json::json!(Self { format: FORMAT, results, drafts: texts(&self.drafts) });
        stream::replace_text(&folder.join(FILE), &format!("{json:#}\n"))
    }
}

/// A list that was edited or damaged must not reach out of its folder.
fn is_within(name: &Path) -> bool {
    name.components().all(|part| matches!(part, Component::Normal(_)))
}
