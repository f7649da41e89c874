//! The members' values as bytes, in files or in the caller's arrays.

use std::fs::{File, OpenOptions};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{PoisonError, RwLock};

use super::codec::Codec;
use super::layout::Layout;
use crate::analysis::members::{Members, Stage, Values, Written, with_vector};
use crate::backend::blocks::Real;
use crate::error::Result;
use crate::files::extent::{Extent, unreadable};
use crate::files::{cannot_write, in_file};

/// The most values in one read or write. They stay in a core's cache.
const TRANSFER: usize = 1 << 15;
/// So many values that are not wanted are read sooner than a second read is made.
const GAP: usize = 1 << 11;

pub enum Medium<'a> {
    /// The two may be one, if nothing reads the prior once it is replaced.
    File { prior: (PathBuf, Extent), posterior: (PathBuf, Extent) },
    /// It is updated in place.
    Memory(RwLock<&'a mut [u8]>),
}

/// One file's members, or all of those in memory.
pub struct Holder<'a> {
    pub members: usize,
    pub variables: Vec<(Codec, Medium<'a>)>,
}

pub struct Store<'a> {
    holders: Vec<Holder<'a>>,
    members: usize,
    runs: Vec<usize>,
}

/// Values that lie in a row both in their holder and in [`Values`].
#[derive(Clone, Copy)]
struct Segment {
    held: usize,
    at: usize,
    length: usize,
}

/// A medium at one stage. A file is opened anew each time, since there may be more members than a process can have
/// files open.
enum Open<'a, 'b> {
    File(File, &'a Path, &'a Extent),
    Memory(&'a RwLock<&'b mut [u8]>),
}

impl<'b> Medium<'b> {
    fn open(&self, stage: Stage) -> Result<Open<'_, 'b>> {
        match self {
            Self::Memory(bytes) => Ok(Open::Memory(bytes)),
            Self::File { prior, posterior } => {
                let (path, extent) = if stage == Stage::Prior { prior } else { posterior };
                Ok(Open::File(in_file(path, File::open(path).map_err(unreadable))?, path, extent))
            }
        }
    }

    fn open_to_write(&self) -> Result<Open<'_, 'b>> {
        let Self::File { posterior: (path, extent), .. } = self else { return self.open(Stage::Posterior) };
        Ok(Open::File(OpenOptions::new().write(true).open(path).map_err(cannot_write(path))?, path, extent))
    }
}

impl Open<'_, '_> {
    fn read(&self, at: usize, bytes: &mut [u8]) -> Result<()> {
        match self {
            Self::File(file, path, extent) => in_file(path, extent.read(file, at as u64, bytes).map_err(unreadable))?,
            Self::Memory(all) => {
                bytes.copy_from_slice(&all.read().unwrap_or_else(PoisonError::into_inner)[at..][..bytes.len()]);
            }
        }
        Ok(())
    }

    fn write(&self, at: usize, bytes: &[u8]) -> Result<()> {
        match self {
            Self::File(file, path, extent) => extent.write(file, at as u64, bytes).map_err(cannot_write(path))?,
            Self::Memory(all) => {
                all.write().unwrap_or_else(PoisonError::into_inner)[at..][..bytes.len()].copy_from_slice(bytes);
            }
        }
        Ok(())
    }
}

/// Cuts spans where a run ends. Each part is the first member's, with a cell for `held`, beside its span's length.
fn within_runs(spans: &[Range<usize>], run: usize, members: usize) -> Vec<(Segment, usize)> {
    let mut parts = Vec::with_capacity(spans.len());
    let mut before = 0;
    for span in spans {
        let mut held = span.start;
        while held < span.end {
            let length = (run - held % run).min(span.end - held).min(TRANSFER);
            parts.push((Segment { held, at: before + held - span.start, length }, span.len()));
            held += length;
        }
        before += members * span.len();
    }
    parts
}

impl<'a> Store<'a> {
    pub fn new(holders: Vec<Holder<'a>>, layout: &Layout) -> Self {
        Self { members: holders.iter().map(|holder| holder.members).sum(), holders, runs: layout.runs.clone() }
    }

    /// Shows `transfer` each holder's segments in the holder's order, in batches without a gap of more than `gap`. It
    /// gets the holder's positions that a batch covers, too.
    fn batches<'s, O>(
        &'s self,
        variable: usize,
        spans: &[Range<usize>],
        gap: usize,
        open: impl Fn(&'s Medium<'a>) -> Result<O>,
        mut transfer: impl FnMut(&Codec, &mut O, Range<usize>, &[Segment]) -> Result<()>,
    ) -> Result<()> {
        let run = self.runs[variable];
        let parts = within_runs(spans, run, self.count());
        let runs: Vec<_> = parts.chunk_by(|a, b| a.0.held / run == b.0.held / run).collect();
        let mut earlier = 0;
        let mut batch: Vec<Segment> = Vec::new();
        for Holder { members, variables } in &self.holders {
            let (codec, medium) = &variables[variable];
            let mut opened = open(medium)?;
            let mut covered = 0..0;
            for parts in &runs {
                let before = parts[0].0.held / run * run * (members - 1);
                for (member, (part, cells)) in
                    (0..*members).flat_map(|member| parts.iter().map(move |part| (member, part)))
                {
                    let held = before + member * run + part.held;
                    if !batch.is_empty() && (held > covered.end + gap || held + part.length > covered.start + TRANSFER)
                    {
                        transfer(codec, &mut opened, covered.clone(), &batch)?;
                        batch.clear();
                    }
                    covered = if batch.is_empty() { held } else { covered.start }..held + part.length;
                    batch.push(Segment { held, at: (earlier + member) * cells + part.at, length: part.length });
                }
            }
            transfer(codec, &mut opened, covered, &batch)?;
            batch.clear();
            earlier += members;
        }
        Ok(())
    }

    fn read_as<T: Real>(&self, stage: Stage, variable: usize, spans: &[Range<usize>], into: &mut Vec<T>) -> Result<()> {
        into.resize(self.count() * spans.iter().map(Range::len).sum::<usize>(), T::of(0.0));
        let mut bytes = Vec::new();
        self.batches(
            variable,
            spans,
            GAP,
            |medium| medium.open(stage),
            |codec, from, covered, batch| {
                let size = codec.scalar.bytes;
                bytes.resize(bytes.len().max(covered.len() * size), 0);
                from.read(covered.start * size, &mut bytes[..covered.len() * size])?;
                for &Segment { held, at, length } in batch {
                    codec.decode(&bytes[(held - covered.start) * size..], &mut into[at..][..length]);
                }
                Ok(())
            },
        )
    }

    fn write_as<T: Real>(&self, variable: usize, spans: &[Range<usize>], values: &[T]) -> Result<Written> {
        let mut bytes = Vec::new();
        let mut written = Written::default();
        let open = |medium| Ok((medium, Medium::open_to_write(medium)?, None));
        self.batches(variable, spans, 0, open, |codec, (medium, to, prior), covered, batch| {
            let size = codec.scalar.bytes;
            written.are_rounded |= size < size_of::<T>();
            bytes.resize(covered.len() * size, 0);
            let own = |segment: &Segment| {
                let start = (segment.held - covered.start) * size;
                (&values[segment.at..][..segment.length], start..start + segment.length * size)
            };
            if !batch.iter().map(own).all(|(values, range)| codec.encode(values, &mut bytes[range])) {
                let prior = match prior {
                    Some(prior) => prior,
                    None => prior.insert(medium.open(Stage::Prior)?),
                };
                prior.read(covered.start * size, &mut bytes)?;
                for (values, range) in batch.iter().map(own) {
                    written += codec.encode_over(values, &mut bytes[range]);
                }
            }
            to.write(covered.start * size, &bytes)
        })?;
        Ok(written)
    }
}

impl Members for Store<'_> {
    fn count(&self) -> usize {
        self.members
    }

    fn read(&self, stage: Stage, variable: usize, spans: &[Range<usize>], into: &mut Values) -> Result<()> {
        match (self.holders.iter().all(|holder| holder.variables[variable].0.is_single()), &*into) {
            (true, Values::Double(_)) => *into = Values::Single(Vec::new()),
            (false, Values::Single(_)) => *into = Values::Double(Vec::new()),
            _ => {}
        }
        with_vector!(into, values => self.read_as(stage, variable, spans, values))
    }

    fn write(&self, variable: usize, spans: &[Range<usize>], values: &Values) -> Result<Written> {
        with_vector!(values, values => self.write_as(variable, spans, values))
    }
}
