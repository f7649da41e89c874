//! The files that an experiment reads.

use std::path::PathBuf;

use toml::Value;

use super::Experiment;

impl Experiment {
    /// Its own file, and each that a key `file` names.
    pub(crate) fn files(&self) -> Vec<PathBuf> {
        let document = &self.draft.document;
        let mut files = Vec::new();
        document.table.values().for_each(|value| collect(value, &mut files));
        // A table that is on no disk has only a name.
        let held = self.table().filter(|table| table.contents.is_some());
        files.retain(|file| held.is_none_or(|table| table.file != *file));
        files.extend(document.file.clone());
        files
    }
}

fn collect(value: &Value, files: &mut Vec<PathBuf>) {
    match value {
        Value::Table(table) => {
            files.extend(table.get("file").and_then(Value::as_str).map(PathBuf::from));
            table.values().for_each(|value| collect(value, files));
        }
        Value::Array(values) => values.iter().for_each(|value| collect(value, files)),
        _ => {}
    }
}
