//! The output files while they are drafts: classic NetCDF copies of the inputs, with holes that the analysis fills.
//!
//! The files to copy are dealt out among the ranks in turn.

use std::fs::{File, OpenOptions};
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rayon::prelude::*;

use super::codec::Codec;
use super::inputs::Input;
use super::layout::Layout;
use super::meanwhile::meanwhile;
use super::store::{Holder, Medium, Store};
use crate::error::Result;
use crate::observations::arrays::NetCdf;
use crate::observations::in_file;
use crate::output::classic::{self, Extent};
use crate::output::folder::Claim;
use crate::output::stream::{Draft, cannot_write};
use crate::ranks::Ranks;

/// Each round costs the system some work for every file, so they are few.
const SYNC_PAUSE: Duration = Duration::from_secs(1);

pub struct Drafts {
    ranks: Ranks,
    posteriors: Vec<(Draft, PathBuf)>,
    /// Classic copies of NetCDF-4 inputs, which are never published.
    _priors: Vec<Draft>,
    /// The format of those copies.
    pub converted: Option<String>,
    /// This rank's drafts that have an `actual_range` to refresh, and their analysed variables.
    ranged: Vec<(PathBuf, Vec<String>)>,
}

impl Drafts {
    /// Adds the files that [`create`](Self::create) makes.
    pub fn add_to(claim: Claim, inputs: &[Input]) -> Claim {
        let priors = inputs.iter().filter(|input| !input.is_classic).map(|input| prior_of(&input.name));
        claim.writing(inputs.iter().map(|input| &input.name)).drafting(priors)
    }

    pub fn create(inputs: &[Input], layout: &Layout, out: &Path, ranks: &Ranks) -> Result<(Self, Store<'static>)> {
        let draft = |target: PathBuf| {
            let folder = target.parent().unwrap_or(out);
            ranks.once(|| std::fs::create_dir_all(folder).map_err(cannot_write(folder)))?;
            Ok((Draft::empty(&target, ranks)?, Draft::path_of(&target)))
        };
        let is_own = |n: usize| n % ranks.count() == ranks.rank();
        let posteriors = inputs.iter().map(|input| draft(out.join(&input.name))).collect::<Result<Vec<_>>>()?;
        let mut _priors = Vec::new();
        let mut sources = Vec::new();
        for input in inputs {
            let copy = (!input.is_classic).then(|| draft(out.join(prior_of(&input.name)))).transpose()?.unzip();
            _priors.extend(copy.0);
            sources.push(copy.1.unwrap_or(input.path.clone()));
        }
        let others = (0..inputs.len()).into_par_iter().filter(|&n| is_own(n) && !inputs[n].is_classic);
        let formats = others.map(|n| classic::convert(&inputs[n].path, &sources[n])).collect::<Result<Vec<_>>>()?;
        let converted = formats.into_iter().max().map(String::from);
        let converted = ranks.reduce(converted, |all, next| *all = next.max(all.take()))?;

        let mut holders = Vec::new();
        let mut ranged = Vec::new();
        for (n, (prior, (_, posterior))) in sources.iter().zip(&posteriors).enumerate() {
            let file = NetCdf::at(prior)?;
            let mut holes = Vec::new();
            let held = |name: &str| {
                let variable = file.root.variable(name)?;
                let codec = Codec::of(variable, true)?;
                let extent = Extent::of(&file.root, variable);
                holes.extend(extent.ranges(0, variable.num_elements().ok()? * codec.scalar.bytes as u64));
                Some((codec, Medium::File { prior: prior.clone(), posterior: posterior.clone(), extent }))
            };
            let variables = layout.names().into_iter().map(held).collect::<Option<_>>();
            let variables = in_file(&inputs[n].path, variables.ok_or("the file changed while it was read".into()))?;
            holders.push(Holder { members: layout.members(&file.root), variables });
            if is_own(n) {
                copy_around(holes, prior, posterior).map_err(cannot_write(posterior))?;
                let mut names: Vec<String> = layout.names().into_iter().map(String::from).collect();
                names.retain(|name| file.root.variable(name).is_some_and(classic::has_range));
                ranged.extend((!names.is_empty()).then(|| (posterior.clone(), names)));
            }
        }
        ranks.meet()?;
        Ok((Self { ranks: ranks.clone(), posteriors, _priors, converted, ranged }, Store::new(holders, layout)))
    }

    fn sync(&self) -> Result<()> {
        self.posteriors.iter().try_for_each(|(_, path)| {
            OpenOptions::new().write(true).open(path).and_then(|file| file.sync_data()).map_err(cannot_write(path))
        })
    }

    /// Does the work that fills them, while another thread waits for the disk to take what is written so far.
    pub fn fill<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        // The system reports a failed write only once.
        let (result, synced) = meanwhile(SYNC_PAUSE, || self.sync(), work);
        synced.and(result)
    }

    /// Waits until every rank's part of them is on the disk.
    pub fn sync_all(&self) -> Result<()> {
        self.sync()?;
        self.ranks.meet()?;
        self.ranged.iter().try_for_each(|(path, names)| classic::refresh_ranges(path, names))?;
        self.ranks.meet()
    }

    /// Gives the drafts their names.
    pub fn publish(self) -> Result<()> {
        self.posteriors.into_iter().try_for_each(|(draft, _)| draft.publish())
    }
}

fn prior_of(name: &Path) -> PathBuf {
    Draft::path_of(name).with_extension("prior")
}

fn copy_around(mut holes: Vec<Range<u64>>, from: &Path, to: &Path) -> io::Result<()> {
    let mut from = File::open(from)?;
    let mut to = OpenOptions::new().write(true).open(to)?;
    let length = from.metadata()?.len();
    to.set_len(length)?;
    holes.sort_unstable_by_key(|hole| hole.start);
    let mut done = 0;
    for hole in holes.into_iter().chain(std::iter::once(length..length)) {
        if done < hole.start {
            from.seek(SeekFrom::Start(done))?;
            to.seek(SeekFrom::Start(done))?;
            io::copy(&mut (&mut from).take(hole.start - done), &mut to)?;
        }
        done = done.max(hole.end);
    }
    Ok(())
}
