//! A table of several subjects: read once for each, and then merged.

use unicode_normalization::UnicodeNormalization;

use super::packed::Entry;
use super::source::Source;
use super::table::{Run, Table};
use super::time::same_time;
use super::{TableSpec, TimeAxis, in_file, limits, read};
use crate::error::Result;
use crate::model::Model;

/// The most subjects in a table.
pub const MAX_SUBJECTS: usize = 1000;

/// A subject's name in one spelling, whatever spaces it has and however its accents are encoded.
pub fn subject_name(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ").nfc().collect()
}

/// Each subject's rows, in the order in which they first come, for the model of one. The name is
/// `None` if the table lacks the column `spec.subject`.
pub fn read_each(spec: &TableSpec, model: &Model, axis: &TimeAxis) -> Result<Vec<(Option<String>, Table)>> {
    let mut spec = spec.clone();
    // A pipe can be read only once.
    if spec.contents.is_none()
        && let Source::Memory(bytes) =
            in_file(&spec.file, Source::at(&spec.file, limits::file_bytes(&spec.portion.ranks)))?
    {
        spec.contents = Some(bytes);
    }
    let first = read(&spec, model, axis)?;
    let mut names = first.subjects.clone().into_iter();
    let mut tables = vec![(names.next(), first)];
    for name in names {
        spec.only = Some(name.clone());
        tables.push((Some(name), read(&spec, model, axis)?));
    }
    Ok(tables)
}

impl Table {
    /// The subjects' own tables as one, for [`Model::side_by_side`].
    pub fn side_by_side(each: &[Table]) -> Self {
        let channels = each[0].channels.len() as u32;
        let inputs = each[0].inputs.len() as u32;
        let moved = |subject: usize, entry: Entry| {
            let slot = match entry.slot.checked_sub(channels) {
                None => subject as u32 * channels + entry.slot,
                Some(input) => each.len() as u32 * channels + subject as u32 * inputs + input,
            };
            Entry { slot, ..entry }
        };
        let mut whole = Self { form: each[0].form.clone(), ..Self::default() };
        let mut batches = Vec::new();
        for (subject, own) in each.iter().enumerate() {
            batches.extend((0..own.len()).map(|n| (own.time(n), subject, n)));
            whole.rows += own.rows;
            whole.channels.extend_from_slice(&own.channels);
            whole.inputs.extend_from_slice(&own.inputs);
            let new: Vec<String> =
                own.notices.iter().filter(|&notice| !whole.notices.contains(notice)).cloned().collect();
            whole.notices.extend(new);
        }
        batches.sort_by(|a, b| a.0.total_cmp(&b.0));
        for same in batches.chunk_by(|a, b| same_time(a.0, b.0, b.0)) {
            whole.runs.push(Run { time: same[0].0, position: whole.entries.position() as u32 });
            // An input's first value also stands for the time before it.
            for (subject, own) in each.iter().enumerate().filter(|_| whole.runs.len() == 1) {
                let first_inputs = own.entries_of(0).filter(|entry| entry.slot >= channels);
                first_inputs.for_each(|entry| whole.entries.push(moved(subject, entry)));
            }
            for &(_, subject, n) in same {
                each[subject].entries_of(n).for_each(|entry| whole.entries.push(moved(subject, entry)));
            }
            whole.entries.end_run();
        }
        whole
    }
}
