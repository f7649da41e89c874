//! The columns of a file that nothing reads. Readings, events and inputs may each read some of one file.

use std::path::PathBuf;

use super::TableSpec;
use super::table::named_after;
use crate::names::listed;

#[derive(Clone, Debug, Default)]
pub struct Unused {
    file: PathBuf,
    sheet: Option<String>,
    /// "column" or "variable".
    noun: &'static str,
    names: Vec<String>,
}

impl Unused {
    pub(super) fn new(spec: &TableSpec, sheet: Option<String>, noun: &'static str, names: Vec<String>) -> Self {
        Self { file: spec.file.clone(), sheet, noun, names }
    }

    pub fn is_in_file_of(&self, spec: &TableSpec) -> bool {
        self.file == spec.file
    }

    /// Adds this to the findings of other readers. Of one table, what they all pass over is left.
    pub fn join(&self, all: &mut Vec<Self>) {
        match all.iter_mut().find(|other| other.file == self.file && other.sheet == self.sheet) {
            Some(other) => other.names.retain(|name| self.names.contains(name)),
            None => all.push(self.clone()),
        }
    }

    pub fn notice(&self) -> Option<String> {
        let plural = if self.names.len() > 1 { "s" } else { "" };
        let notice = format!("ignored the {}{plural} {}", self.noun, listed(&self.names));
        (!self.names.is_empty()).then(|| named_after(&self.file, &notice))
    }
}
