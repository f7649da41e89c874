//! A table of several subjects: their names, and their own tables as one.

use std::collections::HashMap;

use unicode_normalization::UnicodeNormalization;

use super::packed::Entry;
use super::table::{Run, Table};
use super::time::same_time;

/// The most subjects in a table.
pub const MAX_SUBJECTS: usize = 10_000;
/// The most notices of one kind, over all subjects.
const MOST_ALIKE: usize = 10;

/// A subject's name in one spelling, whatever spaces it has and however its accents are encoded.
pub fn subject_name(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ").nfc().collect()
}

/// What spellings of one name have in common: `Ann` and `ann`, or `1`, `1.0` and `001`.
pub fn subject_key(name: &str) -> String {
    let whole =
        name.split_once(['.', ',']).filter(|(_, rest)| matches!(*rest, "0" | "00")).map_or(name, |parts| parts.0);
    let is_whole = !whole.is_empty() && whole.bytes().all(|byte| byte.is_ascii_digit());
    if is_whole { format!("0{}", whole.trim_start_matches('0')) } else { name.to_lowercase() }
}

/// Where each of `own` is among another list's `names`. Another spelling will do, if neither list has a second.
pub fn match_subjects(own: &[String], names: &[String]) -> Vec<Option<usize>> {
    let by_key = |list: &[String]| {
        let mut places = HashMap::<String, Vec<usize>>::new();
        list.iter().enumerate().for_each(|(n, name)| places.entry(subject_key(name)).or_default().push(n));
        places
    };
    let [ours, theirs] = [own, names].map(by_key);
    let place = |name: &String| {
        let key = subject_key(name);
        let alike = theirs.get(&key)?;
        let is_only = alike.len() == 1 && ours[&key].len() == 1;
        alike.iter().copied().find(|&n| is_only || names[n] == *name)
    };
    own.iter().map(place).collect()
}

impl Table {
    /// The subjects' own tables as one, for [`Model::side_by_side`](crate::model::Model::side_by_side).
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
        let mut whole = Self { form: each[0].form.clone(), unused: each[0].unused.clone(), ..Self::default() };
        let mut batches = Vec::new();
        let mut kinds = HashMap::<String, usize>::new();
        for (subject, own) in each.iter().enumerate() {
            batches.extend((0..own.len()).map(|n| (own.time(n), subject, n)));
            whole.rows += own.rows;
            whole.lacks_limits |= own.lacks_limits;
            whole.first_inputs.extend_from_slice(&own.first_inputs);
            whole.channels.extend_from_slice(&own.channels);
            whole.inputs.extend_from_slice(&own.inputs);
            for notice in &own.notices {
                // Notices of one kind differ only in their numbers and names, and a few subjects' are enough.
                let kind = notice.split('`').step_by(2).flat_map(str::chars).filter(|c| c.is_alphabetic()).collect();
                let count = kinds.entry(kind).or_default();
                if !whole.notices.contains(notice) && (subject == 0 || *count < MOST_ALIKE) {
                    *count += 1;
                    whole.notices.push(notice.clone());
                }
            }
        }
        batches.sort_by(|a, b| a.0.total_cmp(&b.0));
        for same in batches.chunk_by(|a, b| same_time(a.0, b.0, b.0)) {
            // A subject's second batch of one time goes with the others' second.
            let mut rounds: Vec<Vec<(usize, usize)>> = Vec::new();
            let mut counts = HashMap::new();
            for &(_, subject, n) in same {
                let round: usize = *counts.entry(subject).and_modify(|count| *count += 1).or_default();
                rounds.resize(rounds.len().max(round + 1), Vec::new());
                rounds[round].push((subject, n));
            }
            for round in rounds {
                whole.runs.push(Run { time: same[0].0, position: whole.entries.position() as u32 });
                for (subject, n) in round {
                    each[subject].entries_of(n).for_each(|entry| whole.entries.push(moved(subject, entry)));
                }
                whole.entries.end_run();
            }
        }
        whole
    }
}
