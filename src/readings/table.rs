//! A table that has been read: its readings by time, and how its file was understood.

use std::path::Path;
use std::sync::Arc;

use super::image::Image;
use super::packed::{Entry, Item, Packed};
use super::{Batch, Unused};
use crate::model::Reading;

/// Neighbouring rows that share a time. A narrow table has one for each row, so it is kept to 12 bytes.
#[derive(Clone, Copy, Debug)]
#[repr(C, packed(4))]
pub(super) struct Run {
    pub time: f64,
    pub position: u32,
}

/// What the table holds of one channel or known input.
#[derive(Clone, Debug, PartialEq)]
pub struct Tally {
    /// Where in the file it was found, as in "column `Hare`".
    pub source: String,
    pub count: u64,
    pub missing: u64,
    pub min: f64,
    pub max: f64,
}

/// A table's readings, as batches in order of time. There is at least one, and several may share a time.
#[derive(Clone, Debug, Default)]
pub struct Table {
    pub(super) entries: Packed,
    pub(super) images: Vec<Arc<Image>>,
    /// In order of time.
    pub(super) runs: Vec<Run>,
    /// The first run of each batch; empty when each run is a batch.
    pub(super) starts: Vec<u32>,
    pub(super) notices: Vec<String>,
    /// How the file was read, a few words for each choice.
    pub form: Vec<String>,
    /// The rows of data in the file.
    pub rows: u64,
    /// In the model's order.
    pub channels: Vec<Tally>,
    pub inputs: Vec<Tally>,
    /// Each input's first value, which also stands for the time before it.
    pub(super) first_inputs: Vec<f64>,
    pub unused: Unused,
    /// Whether readings were left out that may have been below a limit of detection.
    pub lacks_limits: bool,
}

impl Table {
    /// The number of batches.
    pub fn len(&self) -> usize {
        if self.starts.is_empty() { self.runs.len() } else { self.starts.len() }
    }

    pub fn time(&self, n: usize) -> f64 {
        self.runs_of(n)[0].time
    }

    pub fn batch(&self, n: usize) -> Batch {
        let inputs = if n == 0 { self.first_inputs.clone() } else { vec![f64::NAN; self.inputs.len()] };
        let mut batch = Batch { time: self.time(n), readings: Default::default(), inputs };
        let values = self.channels.iter().map(|own| own.count).sum::<u64>();
        batch.readings.reserve(values as usize / self.len());
        for item in self.items_of(n) {
            match item {
                Item::Row { image, row } => self.images[image].add_to(row, &mut batch.readings),
                Item::Entry(Entry { slot, place, value, sd, censoring }) if (slot as usize) < self.channels.len() => {
                    batch.readings.push(Reading { censoring, ..Reading::placed(slot, place, value, sd) });
                }
                Item::Entry(input) => batch.inputs[input.slot as usize - self.channels.len()] = input.value,
            }
        }
        batch
    }

    /// For each value of a batch, its position among the channels and then the inputs.
    pub fn slots(&self, n: usize) -> impl Iterator<Item = usize> + '_ {
        self.entries_of(n).map(|entry| entry.slot as usize)
    }

    /// What the user should know about how the file was read.
    pub fn notices(&self) -> &[String] {
        &self.notices
    }

    pub fn add_notices(&mut self, notices: impl IntoIterator<Item = String>) {
        self.notices.extend(notices);
    }

    /// The memory that the table takes.
    pub fn bytes(&self) -> u64 {
        let images: usize = self.images.iter().map(|image| image.bytes()).sum();
        (self.entries.position() + images + size_of_val(&self.runs[..]) + size_of_val(&self.starts[..])) as u64
    }

    pub(super) fn items_of(&self, n: usize) -> impl Iterator<Item = Item> + '_ {
        self.runs_of(n).iter().flat_map(|run| self.entries.run(run.position as usize))
    }

    pub(super) fn entries_of(&self, n: usize) -> impl Iterator<Item = Entry> + '_ {
        self.items_of(n).flat_map(|item| self.spelled_out(item))
    }

    /// The entries of a batch that may repeat another. Those of an image do not, unless rows share a time.
    pub(super) fn repeatable(&self, n: usize) -> impl Iterator<Item = Entry> + '_ {
        let has_rows = self.runs_of(n).len() > 1 || self.has_shared_times();
        let may_repeat = move |item: &Item| has_rows || matches!(item, Item::Entry(_));
        self.items_of(n).filter(may_repeat).flat_map(|item| self.spelled_out(item))
    }

    /// Whether several of the file's rows went into one run.
    fn has_shared_times(&self) -> bool {
        self.rows > self.runs.len() as u64
    }

    fn spelled_out(&self, item: Item) -> impl Iterator<Item = Entry> + use<> {
        let (entry, row) = match item {
            Item::Entry(entry) => (Some(entry), None),
            Item::Row { image, row } => (None, Some(self.images[image].readings(row))),
        };
        let of_reading =
            |r: Reading| Entry { slot: r.channel, place: r.place(), value: r.value, sd: r.sd, censoring: r.censoring };
        entry.into_iter().chain(row.into_iter().flatten().map(of_reading))
    }

    pub(super) fn name_in_notices(&mut self, file: &Path) {
        self.notices.iter_mut().for_each(|notice| *notice = named_after(file, notice));
    }

    fn runs_of(&self, n: usize) -> &[Run] {
        if self.starts.is_empty() {
            return &self.runs[n..=n];
        }
        &self.runs[self.starts[n] as usize..self.starts.get(n + 1).map_or(self.runs.len(), |&next| next as usize)]
    }
}

pub(super) fn named_after(file: &Path, notice: &str) -> String {
    format!("{}: {notice}", Path::new(file.file_name().unwrap_or(file.as_os_str())).display())
}
