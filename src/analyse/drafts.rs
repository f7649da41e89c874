//! The output files while they are drafts: copies of the inputs, with holes that the analysis fills.
//!
//! Each file has one rank as its owner, in turn. That prepares the draft and completes it, and all of them fill it.

use std::collections::BTreeSet;
use std::fs::File;
use std::path::{Path, PathBuf};

use netcdf_reader::NcVariable;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::codec::Codec;
use super::inputs::Input;
use super::layout::Layout;
use super::store::{Holder, Medium, Store};
use super::syncing::{sync, synced};
use crate::error::Result;
use crate::files::extent::{Extent, copy_around, unreadable};
use crate::files::{cannot_write, in_file};
use crate::names::quoted;
use crate::netcdf::patch::{Original, Place, Transfer};
use crate::netcdf::{NetCdf, classic, ranges};
use crate::output::folder::Claim;
use crate::output::stream::Draft;
use crate::progress::Progress;
use crate::ranks::Ranks;

const CHANGED: &str = "the file changed while it was read";

/// How a file comes back.
#[derive(Serialize, Deserialize)]
enum Route {
    Classic,
    /// As NetCDF-4.
    Patched(Vec<Place>),
    /// In a classic `format`, since it cannot be patched. Its scratch file is a classic copy.
    Converted {
        format: String,
        why: String,
    },
}

/// One file of members.
struct Member {
    input: PathBuf,
    draft: PathBuf,
    /// NetCDF-4 has one, which is never published.
    scratch: PathBuf,
    route: Route,
    /// Only its owner has these.
    ranged: Vec<Ranged>,
}

/// An updated variable that has an `actual_range`, and where its new values are.
struct Ranged {
    variable: NcVariable,
    big_endian: bool,
    posterior: (PathBuf, Extent),
}

pub struct Drafts {
    ranks: Ranks,
    progress: Progress,
    /// Each one's name, and whether it is updated.
    variables: Vec<(String, bool)>,
    files: Vec<Member>,
    drafts: Vec<Draft>,
    _scratches: Vec<Draft>,
}

impl Drafts {
    /// Adds the files that [`create`](Self::create) makes.
    pub fn add_to(claim: Claim, inputs: &[Input]) -> Claim {
        let scratches = inputs.iter().filter(|input| !input.is_classic).map(|input| scratch_of(&input.name));
        claim.writing(inputs.iter().map(|input| &input.name)).drafting(scratches)
    }

    pub fn create(
        inputs: &[Input],
        layout: &Layout,
        out: &Path,
        ranks: &Ranks,
        progress: &Progress,
    ) -> Result<(Self, Store<'static>)> {
        let (mut files, mut drafts, mut _scratches) = (Vec::new(), Vec::new(), Vec::new());
        for input in inputs {
            let (target, scratch) = (out.join(&input.name), out.join(scratch_of(&input.name)));
            let folder = target.parent().unwrap_or(out);
            ranks.once(|| std::fs::create_dir_all(folder).map_err(cannot_write(folder)))?;
            drafts.push(Draft::empty(&target, ranks)?);
            _scratches.extend((!input.is_classic).then(|| Draft::empty(&scratch, ranks)).transpose()?);
            let [draft, scratch] = [target, scratch].map(|path| Draft::path_of(&path));
            files.push(Member { input: input.path.clone(), draft, scratch, route: Route::Classic, ranged: Vec::new() });
        }
        let variables = layout.variables.iter().map(|variable| (variable.name.clone(), variable.update)).collect();
        let mut all = Self { ranks: ranks.clone(), progress: progress.clone(), variables, files, drafts, _scratches };
        let routes = all.each_own(|n, transfer| match inputs[n].is_classic {
            true => Ok(Route::Classic),
            false => all.prepare(&all.files[n], transfer),
        })?;
        all.files.iter_mut().zip(routes).for_each(|(file, route)| file.route = route);
        let hold = |(n, file)| all.hold(file, layout, all.owns(n));
        let held: Vec<_> = all.files.par_iter().enumerate().map(hold).collect();
        let (holders, ranged): (_, Vec<_>) = held.into_iter().collect::<Result<_>>()?;
        all.files.iter_mut().zip(ranged).for_each(|(file, ranged)| file.ranged = ranged);
        ranks.meet()?;
        Ok((all, Store::new(holders, layout)))
    }

    fn owns(&self, file: usize) -> bool {
        file % self.ranks.count() == self.ranks.rank()
    }

    /// Has the owners do some work on their files, and gives every rank all the outcomes. The threads are shared out
    /// among a few files at a time, so that each holds one brick.
    fn each_own<T>(&self, work: impl Fn(usize, Transfer) -> Result<T> + Sync) -> Result<Vec<T>>
    where
        T: Send + Serialize + for<'de> Deserialize<'de>,
    {
        let own: Vec<usize> = (0..self.files.len()).filter(|&n| self.owns(n)).collect();
        let threads = rayon::current_num_threads();
        let mut outcomes = Vec::new();
        for group in own.chunks(threads) {
            let (lanes, progress) = (threads / group.len(), &self.progress);
            progress.check()?;
            let work = |&n: &usize| {
                let Member { input, scratch, .. } = &self.files[n];
                Ok((n, work(n, Transfer { input, scratch, lanes, progress })?))
            };
            outcomes.extend(group.par_iter().map(work).collect::<Vec<_>>().into_iter().collect::<Result<Vec<_>>>()?);
        }
        let mut outcomes = self.ranks.concat(outcomes)?;
        outcomes.sort_by_key(|outcome| outcome.0);
        Ok(outcomes.into_iter().map(|outcome| outcome.1).collect())
    }

    /// The analysed variables of a file, and whether each is updated.
    fn find<'a>(&self, path: &Path, source: &'a NetCdf) -> Result<Vec<(&'a NcVariable, bool)>> {
        let found = self.variables.iter().map(|(name, update)| Some((source.root.variable(name)?, *update)));
        in_file(path, found.collect::<Option<_>>().ok_or(CHANGED.into()))
    }

    /// Gives a NetCDF-4 input, or why it cannot be patched. Ranks read each other's priors, so those must last.
    fn survey(&self, path: &Path, source: &NetCdf) -> Result<Result<Original, String>> {
        Ok(Original::survey(path, source, &self.find(path, source)?, !self.ranks.is_alone()))
    }

    /// Fills a NetCDF-4 file's scratch file.
    fn prepare(&self, file: &Member, transfer: Transfer) -> Result<Route> {
        let source = NetCdf::at(&file.input)?;
        match self.survey(&file.input, &source)? {
            Ok(original) => original.unpack(transfer).map(|()| Route::Patched(original.places())),
            Err(why) => {
                let format = classic::convert(&source, &file.input, &file.scratch, &why, &self.progress)?.into();
                Ok(Route::Converted { format, why })
            }
        }
    }

    /// Says where a file's members are, and which of its ranges will be stale. Its owner copies a classic one.
    fn hold(&self, file: &Member, layout: &Layout, is_own: bool) -> Result<(Holder<'static>, Vec<Ranged>)> {
        self.progress.check()?;
        let path = if matches!(file.route, Route::Converted { .. }) { &file.scratch } else { &file.input };
        let source = NetCdf::at(path)?;
        let (mut variables, mut holes, mut ranged) = (Vec::new(), Vec::new(), Vec::new());
        for (n, (variable, update)) in self.find(&file.input, &source)?.into_iter().enumerate() {
            let (big_endian, paths, extents) = match &file.route {
                Route::Patched(places) => {
                    let Place { big_endian, is_unpacked, starts } = places[n];
                    let paths = if is_unpacked { [&file.scratch; 2] } else { [path, &file.draft] };
                    (big_endian, paths, starts.map(Extent::at))
                }
                _ => (true, [path, &file.draft], [Extent::of(&source.root, variable); 2]),
            };
            let codec = in_file(&file.input, Codec::of(variable, big_endian).ok_or(CHANGED.into()))?;
            let [prior, posterior] = [0, usize::from(update)].map(|stage| (paths[stage].clone(), extents[stage]));
            if update && is_own {
                holes.extend(extents[1].ranges(0, variable.num_elements().unwrap_or(0) * codec.scalar.bytes as u64));
                let own = || Ranged { variable: variable.clone(), big_endian, posterior: posterior.clone() };
                ranged.extend(ranges::has_range(variable).then(own));
            }
            variables.push((codec, Medium::File { prior, posterior }));
        }
        if is_own && source.is_classic() {
            copy_around(holes, path, &file.draft).map_err(cannot_write(&file.draft))?;
        }
        Ok((Holder { members: layout.members(&source.root), variables }, ranged))
    }

    /// Does the work that fills them, and some more `after` it. They are then on the disk.
    pub fn fill<T, U>(&self, work: impl FnOnce() -> Result<T>, after: impl FnOnce(T) -> U) -> Result<U> {
        synced(&self.files.iter().map(|file| &*file.draft).collect::<Vec<_>>(), work, after)
    }

    /// Completes them once each rank has synced its writes, and waits until they are on the disk. Returns the warnings.
    pub fn finish(&self) -> Result<Vec<String>> {
        self.ranks.meet()?;
        let complete = |n: usize, transfer: Transfer| {
            let warnings = self.complete(&self.files[n], transfer)?;
            sync(&self.files[n].draft).map(|()| warnings)
        };
        let warnings = self.each_own(complete)?;
        let mut worded = Vec::new();
        for what in warnings.iter().flatten().collect::<BTreeSet<_>>() {
            let mut files = self.files.iter().zip(&warnings).filter(|(_, own)| own.contains(what));
            let first = files.next().map(|(file, _)| file.input.display().to_string()).unwrap_or_default();
            let others = Some(files.count()).filter(|&count| count > 0).map(|count| format!(" and {count} more"));
            worded.push(format!("In {first}{}, {what}.", others.unwrap_or_default()));
        }
        Ok(worded)
    }

    /// Returns what the user should know of the file.
    fn complete(&self, file: &Member, transfer: Transfer) -> Result<Vec<String>> {
        let mut warnings = Vec::new();
        let mut patched = None;
        match &file.route {
            Route::Classic => {}
            Route::Converted { format, why } => warnings.push(format!(
                "NetCDF-4 is written back in the classic format {format}, uncompressed ({why}). An input that \
                 `nccopy` has rewritten keeps its format"
            )),
            Route::Patched(places) => {
                // The index of its chunks is read again, so that memory does not grow with the number of files.
                let original = self.survey(&file.input, &NetCdf::at(&file.input)?)?.ok();
                let original = original.filter(|original| original.places() == *places).ok_or(CHANGED.into());
                let skipped = patched.insert(in_file(&file.input, original)?).pack(transfer, &file.draft)?;
                warnings.extend(skipped.iter().map(|filter| {
                    format!("the updated chunks skip the {filter} filter. They read as before, and take more room")
                }));
            }
        }
        if file.ranged.is_empty() {
            return Ok(warnings);
        }
        let mut measured = Vec::new();
        for Ranged { variable, big_endian, posterior: (path, extent) } in &file.ranged {
            self.progress.check()?;
            let range = File::open(path).and_then(|file| ranges::measure(variable, *big_endian, &file, *extent));
            measured.extend(in_file(path, range.map_err(unreadable))?.map(|range| (variable.name.as_str(), range)));
        }
        let Some(original) = patched else {
            classic::set_ranges(&file.draft, &NetCdf::at(&file.draft)?.root, &measured)
                .map_err(cannot_write(&file.draft))?;
            return Ok(warnings);
        };
        for (name, range) in measured {
            let stale = |why| format!("the `actual_range` of {} is left as it was, since {why}", quoted(name));
            warnings.extend(original.set_range(&file.draft, name, &range)?.err().map(stale));
        }
        Ok(warnings)
    }

    /// Gives the drafts their names.
    pub fn publish(self) -> Result<()> {
        self.drafts.into_iter().try_for_each(Draft::publish)
    }
}

fn scratch_of(name: &Path) -> PathBuf {
    Draft::path_of(name).with_extension("prior")
}
