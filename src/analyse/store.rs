//! The output files while they are drafts: classic NetCDF copies of the inputs, changed in place a piece at a time.
//!
//! The files to copy are dealt out among the ranks in turn, and so are the pieces.

use std::fs::{File, OpenOptions};
use std::ops::Range;
use std::path::{Path, PathBuf};

use super::ensemble::{Ensemble, Input};
use crate::error::Result;
use crate::observations::arrays::{Coding, NetCdf, Scalar, stored_as};
use crate::observations::in_file;
use crate::output::classic::{self, Extent};
use crate::output::stream::{Draft, cannot_write};
use crate::ranks::{Message, Ranks};

/// The most values of all members that are held at a time.
const PIECE_VALUES: usize = 1 << 20;

/// How one file holds one variable.
struct Held {
    extent: Extent,
    scalar: Scalar,
    coding: Coding,
}

struct Output {
    draft: Draft,
    path: PathBuf,
    members: usize,
    variables: Vec<Held>,
}

pub struct Store {
    pub ranks: Ranks,
    files: Vec<Output>,
    members: usize,
    /// Each variable's cells, and how many of them one member has in a row.
    shapes: Vec<(usize, usize)>,
    /// The format of the files that had to be converted.
    pub converted: Option<String>,
}

/// Some cells of one variable in every member, as the files' bytes.
pub struct Piece<'a> {
    store: &'a Store,
    variable: usize,
    pub cells: Range<usize>,
    /// The cells that a member has in a row in `bytes`.
    run: usize,
    bytes: Vec<Vec<u8>>,
}

impl Store {
    pub fn create(ensemble: &Ensemble, out: &Path, ranks: &Ranks) -> Result<Self> {
        let draft = |input: &Input| {
            let target = out.join(&input.name);
            let folder = target.parent().unwrap_or(out);
            ranks.once(|| std::fs::create_dir_all(folder).map_err(cannot_write(folder)))?;
            Ok((Draft::write(&target, ranks, |_| Ok(()))?, Draft::path_of(&target)))
        };
        let drafts = ensemble.files.iter().map(draft).collect::<Result<Vec<_>>>()?;
        let mut converted = None;
        for (input, (_, path)) in ensemble.files.iter().zip(&drafts).skip(ranks.rank()).step_by(ranks.count()) {
            converted = classic::copy(&input.path, path)?.map(String::from).max(converted);
        }
        let converted = ranks.reduce(converted, |all, next| *all = next.max(all.take()))?;
        let mut files = Vec::new();
        for (input, (draft, path)) in ensemble.files.iter().zip(drafts) {
            let file = NetCdf::at(&path)?;
            let held = |name: &str| {
                let variable = file.root.variable(name)?;
                let (scalar, coding) = Coding::of(variable, Scalar { big_endian: true, ..stored_as(variable)? });
                Some(Held { extent: Extent::of(&file.root, variable), scalar, coding })
            };
            let variables = ensemble.names().into_iter().map(held).collect::<Option<_>>();
            let variables = in_file(&input.path, variables.ok_or("the file changed while it was read".into()))?;
            files.push(Output { draft, path, members: input.members, variables });
        }
        let shapes = ensemble.variables.iter().map(|variable| (variable.grid.cells(), variable.run)).collect();
        Ok(Self { ranks: ranks.clone(), files, members: ensemble.members, shapes, converted })
    }

    /// A variable's cells, cut so that each piece is whole runs or lies within one.
    fn pieces(&self, variable: usize) -> impl Iterator<Item = Range<usize>> + use<> {
        let (cells, run) = self.shapes[variable];
        let most = (PIECE_VALUES / self.members).min(cells.div_ceil(self.ranks.count()));
        let (block, length) = if run > most { (run, most) } else { (cells, most / run * run) };
        let within = move |start: usize| {
            (start..start + block).step_by(length).map(move |first| first..(first + length).min(start + block))
        };
        (0..cells).step_by(block).flat_map(within)
    }

    /// Those that this rank updates.
    pub fn own_pieces(&self, variable: usize) -> impl Iterator<Item = Range<usize>> + use<> {
        self.pieces(variable).skip(self.ranks.rank()).step_by(self.ranks.count())
    }

    pub fn read(&self, variable: usize, cells: Range<usize>) -> Result<Piece<'_>> {
        let run = self.shapes[variable].1.min(cells.len());
        let bytes = |file: &Output| vec![0; cells.len() * file.members * file.variables[variable].scalar.bytes];
        let bytes = self.files.iter().map(bytes).collect();
        let mut piece = Piece { store: self, variable, cells, run, bytes };
        piece.transfer(Extent::read)?;
        Ok(piece)
    }

    /// Calls `visit` with the `digest` of the members' values in each wanted cell that is not masked, in the
    /// order of the cells. Each rank digests its own pieces, and visits those of all.
    pub fn visit<T: Copy, D: Message>(
        &self,
        variable: usize,
        mut wanted: Vec<(usize, T)>,
        digest: impl Fn(&[f64]) -> D,
        mut visit: impl FnMut(T, D),
    ) -> Result<()> {
        wanted.sort_by_key(|want| want.0);
        let before = |cell: usize| wanted.partition_point(|want| want.0 < cell);
        let mut values = vec![0.0; self.members];
        for round in self.pieces(variable).collect::<Vec<_>>().chunks(self.ranks.count()) {
            let mut found = Vec::new();
            if let Some(cells) = round.get(self.ranks.rank()).filter(|cells| before(cells.start) < before(cells.end)) {
                let piece = self.read(variable, cells.clone())?;
                for (n, &(cell, _)) in wanted.iter().enumerate().take(before(cells.end)).skip(before(cells.start)) {
                    found.extend((piece.get(cell, &mut values) == self.members).then(|| (n, digest(&values))));
                }
            }
            self.ranks.concat(found)?.into_iter().for_each(|(n, digest)| visit(wanted[n].1, digest));
        }
        Ok(())
    }

    /// Gives the drafts their names, once all of them are on the disk.
    pub fn publish(self) -> Result<()> {
        for Output { path, .. } in &self.files {
            OpenOptions::new().write(true).open(path).and_then(|file| file.sync_data()).map_err(cannot_write(path))?;
        }
        self.ranks.meet()?;
        self.files.into_iter().try_for_each(|file| file.draft.publish())
    }
}

type Transfer = fn(&Extent, &mut File, u64, &mut [u8]) -> std::io::Result<()>;

impl Piece<'_> {
    /// Where a cell's first member is among the values of a file, and the step to the next member.
    fn position(&self, cell: usize, members: usize) -> (usize, usize) {
        let n = cell - self.cells.start;
        (n / self.run * self.run * members + n % self.run, self.run)
    }

    /// Reads a cell of every member. Returns how many of them are not masked.
    pub fn get(&self, cell: usize, values: &mut [f64]) -> usize {
        let mut slots = values.iter_mut();
        let mut present = 0;
        for (file, bytes) in self.store.files.iter().zip(&self.bytes) {
            let Held { scalar, coding, .. } = &file.variables[self.variable];
            let (first, step) = self.position(cell, file.members);
            for (member, value) in (0..file.members).zip(&mut slots) {
                *value = coding.value(scalar.get(bytes, first + member * step));
                present += usize::from(value.is_finite());
            }
        }
        present
    }

    /// Sets a cell of every member. Returns how many values were beyond what their file can hold, and were cut.
    pub fn set(&mut self, cell: usize, values: &[f64]) -> u64 {
        let mut values = values.iter();
        let mut cut = 0;
        for (n, file) in self.store.files.iter().enumerate() {
            let Held { scalar, coding, .. } = &file.variables[self.variable];
            let (first, step) = self.position(cell, file.members);
            for (member, &value) in (0..file.members).zip(&mut values) {
                let (stored, fits) = coding.stored(value, *scalar);
                scalar.set(&mut self.bytes[n], first + member * step, stored);
                cut += u64::from(!fits);
            }
        }
        cut
    }

    pub fn write(mut self) -> Result<()> {
        self.transfer(|extent, file, at, bytes| extent.write(file, at, bytes))
    }

    fn transfer(&mut self, transfer: Transfer) -> Result<()> {
        let run = self.store.shapes[self.variable].1;
        let start = self.cells.start;
        for (output, bytes) in self.store.files.iter().zip(&mut self.bytes) {
            let Held { extent, scalar, .. } = &output.variables[self.variable];
            let first = start / run * run * output.members + start % run;
            // Whole runs lie together in the file. Parts of one are a run apart.
            let length = if self.run == run { bytes.len() } else { self.run * scalar.bytes };
            let mut all = || {
                // Opened anew each time, since there may be more members than a process can have files open.
                let mut file = OpenOptions::new().read(true).write(true).open(&output.path)?;
                let at = |member: usize| (first + member * run) as u64 * scalar.bytes as u64;
                bytes
                    .chunks_mut(length.max(1))
                    .enumerate()
                    .try_for_each(|(n, part)| transfer(extent, &mut file, at(n), part))
            };
            all().map_err(cannot_write(&output.path))?;
        }
        Ok(())
    }
}
