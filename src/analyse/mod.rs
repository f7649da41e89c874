//! Brings another program's ensemble to the [`analysis`](crate::analysis), from NetCDF files or from [`memory`].
//!
//! The CF [`conventions`] give the [`layout`] of the [`inputs`], and the [`table`]'s readings are placed on it. The
//! [`store`] reads the members and writes the [`drafts`] of their new files. [`results`] runs the analysis and saves
//! what it finds.

mod codec;
mod conventions;
mod doubts;
mod drafts;
mod expression;
mod inputs;
mod layout;
mod meanwhile;
mod memory;
mod previous;
mod results;
mod settings;
mod size;
mod store;
mod summary;
mod table;
#[cfg(test)]
mod tests;
mod views;

use std::path::{Path, PathBuf};
use std::time::Instant;

use drafts::Drafts;
pub(crate) use meanwhile::meanwhile;
pub use memory::Ensemble;
pub use results::Analysed;
use results::Prepared;
pub use summary::{AnalysisSummary, Change};
pub use table::ReadingTable;

use crate::analysis::Progress;
use crate::analysis::learned::Learned;
use crate::backend::BackendKind;
use crate::error::{Error, Result};
use crate::output::folder::Folder;
use crate::ranks::Ranks;

/// How [`analyse`] and [`Ensemble::analyse`] work.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct AnalyseOptions {
    /// The members' dimension, unless it is `member`, `realization`, `ensemble` or `number`.
    pub member_dim: Option<String>,
    /// Keys and values, as `--set` takes them.
    pub settings: Vec<(String, String)>,
    /// Whether to replace the results of an earlier analysis.
    pub overwrite: bool,
    /// CPU threads; 0 for every core. Results do not depend on it.
    pub threads: usize,
    /// Where the heavy work runs.
    pub backend: BackendKind,
    /// What the analysis before this one learned.
    pub previous: Option<Learned>,
    /// Keep a clone of it, to watch the analysis from another thread or to stop it.
    pub progress: Progress,
}

/// Updates the ensemble in the NetCDF `files` by a `table` of readings, and writes it to the folder `out`.
///
/// `docs/analyse.md` describes the files. The inputs are never changed.
pub fn analyse(files: &[PathBuf], table: &Path, out: &Path, options: &AnalyseOptions) -> Result<AnalysisSummary> {
    analyse_on(&Ranks::default(), files, table, None, out, options)
}

/// Each rank updates its part of the cells. `previous` is the file that the options' own was read from.
pub(crate) fn analyse_on(
    ranks: &Ranks,
    files: &[PathBuf],
    table: &Path,
    previous: Option<&Path>,
    out: &Path,
    options: &AnalyseOptions,
) -> Result<AnalysisSummary> {
    let began = Instant::now();
    let (layout, inputs) = inputs::open(files, options.member_dim.as_deref())?;
    let prepared = Prepared::new(layout, &ReadingTable::file(table), options, ranks)?;
    let names: Vec<String> = inputs.iter().map(|input| input.name.to_string_lossy().into()).collect();
    prepared.check_memory(inputs.iter().map(|input| input.members).sum())?;
    let read: Vec<PathBuf> = files.iter().cloned().chain([table].into_iter().chain(previous).map(Into::into)).collect();
    let claim = results::claim(out, &read, options.overwrite);
    let folder = Folder::take(Drafts::add_to(claim, &inputs), ranks)?;
    on_threads(ranks.threads(options.threads), || {
        let (drafts, store) = Drafts::create(&inputs, &prepared.layout, out, ranks)?;
        let mut analysed = drafts.fill(|| prepared.analyse(&store, true))?;
        analysed.summary.files = names;
        analysed.summary.seconds = began.elapsed().as_secs_f64();
        analysed.summary.warnings.extend(drafts.converted.as_ref().map(|format| {
            format!(
                "NetCDF-4 is written back in the classic format {format}, uncompressed. `nccopy -k nc4` converts it."
            )
        }));
        drafts.sync_all()?;
        analysed.save(&folder, || drafts.publish())?;
        Ok(analysed.summary)
    })
}

fn on_threads<T: Send>(threads: usize, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build();
    pool.map_err(|cause| Error::Device(format!("cannot start the threads: {cause}")))?.install(work)
}
