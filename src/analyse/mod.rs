//! Brings another program's ensemble to the [`analysis`](crate::analysis), from NetCDF files or from [`memory`].
//!
//! - **The members.** The [`survey`] of the [`inputs`] gives their [`layout`]. It goes by the user's [`keys`], the
//!   [`layouts`] of known models and the [`conventions`], which all describe places, levels and masks as [`field`]s.
//! - **The readings.** The [`intake`] makes a [`table`] of a [`listing`]; [`placing`] and [`soundings`] find the cells.
//! - **The values.** The [`store`] reads the members, and writes the [`drafts`] of their new files.
//!
//! [`results`] runs the analysis and saves what it finds, and [`mod@check`] only tells what was understood.

mod adapted;
mod broken;
mod catalogue;
mod check;
mod codec;
mod columns;
mod conventions;
mod coordinates;
mod doubts;
mod drafts;
mod expression;
mod field;
mod horizontal;
mod inputs;
mod inspection;
mod intake;
mod keys;
mod layout;
mod layouts;
mod levels;
mod listing;
mod memory;
mod placing;
mod previous;
mod quantities;
mod results;
mod size;
mod soundings;
mod source;
mod store;
mod summary;
mod survey;
mod syncing;
mod table;
#[cfg(test)]
mod tests;
mod times;
mod vertical;
mod views;
mod window;

use std::path::{Path, PathBuf};
use std::time::Instant;

pub use check::Understood;
use drafts::Drafts;
use inputs::Files;
use keys::Keys;
pub use listing::{Predictions, ReadingTable};
pub use memory::Ensemble;
pub use results::Analysed;
use results::Prepared;
pub use summary::{AnalysisSummary, Change};

use crate::analysis::learned::Learned;
use crate::backend::BackendKind;
use crate::error::Result;
use crate::output::folder::Folder;
use crate::progress::Progress;
use crate::ranks::Ranks;

/// How [`analyse`] and [`Ensemble::analyse`] work.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct AnalyseOptions {
    /// The members' dimension, unless it is `member`, `realization`, `ensemble` or `number`.
    pub member_dim: Option<String>,
    /// A TOML file of keys.
    pub config: Option<PathBuf>,
    /// Keys and values, as `--set` takes them. They replace the file's.
    pub settings: Vec<(String, String)>,
    /// Whether to replace the results of an earlier analysis.
    pub overwrite: bool,
    /// CPU threads; 0 for every core. Results do not depend on it.
    pub threads: usize,
    /// Where the heavy work runs.
    pub backend: BackendKind,
    /// What the analysis before this one learned.
    pub previous: Option<Learned>,
    /// The members' own predictions of the readings.
    pub predicted: Option<Predictions>,
    /// This is pass K of N over the same readings. From the second on, `previous` is the pass before.
    pub iteration: Option<(usize, usize)>,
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
    let keys = Keys::of(options)?;
    let (layout, inputs) = inputs::open(files, options.member_dim.as_deref(), &keys)?;
    let shelf = Files(&inputs, layout.member.clone());
    let prepare = || Prepared::new(layout, keys, &ReadingTable::file(table), &shelf, options, ranks);
    let pool = ranks.pool(options.threads)?;
    let prepared = pool.install(prepare)?;
    let names: Vec<String> = inputs.iter().map(|input| input.name.to_string_lossy().into()).collect();
    let mut read = [files, &prepared.inputs()].concat();
    read.extend([table].into_iter().chain(previous).map(PathBuf::from));
    let claim = results::claim(out, &read, options.overwrite);
    let folder = Folder::take(Drafts::add_to(claim, &inputs), ranks)?;
    pool.install(|| {
        let (drafts, store) = Drafts::create(&inputs, &prepared.layout, out, ranks, &options.progress)?;
        let render = |analysed: Analysed| (analysed.render(ranks), analysed);
        let (rendered, mut analysed) = drafts.fill(|| prepared.analyse(&store, true), render)?;
        analysed.summary.files = names;
        analysed.summary.warnings.extend(drafts.finish()?);
        analysed.summary.seconds = began.elapsed().as_secs_f64();
        analysed.save(&folder, rendered, || drafts.publish())?;
        Ok(analysed.summary)
    })
}

/// A dry run of [`analyse`], which writes nothing.
pub(crate) fn check(files: &[PathBuf], table: Option<&Path>, options: &AnalyseOptions) -> Result<Understood> {
    let keys = Keys::of(options)?;
    let (layout, inputs) = inputs::open(files, options.member_dim.as_deref(), &keys)?;
    let shelf = Files(&inputs, layout.member.clone());
    Ranks::default()
        .pool(options.threads)?
        .install(|| Understood::of(&layout, &keys, table.map(ReadingTable::file).as_ref(), &shelf, options))
}
