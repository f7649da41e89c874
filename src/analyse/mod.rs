//! One analysis of an ensemble that another program wrote.
//!
//! The [`ensemble`]'s files are copied into a [`store`] of drafts. The [`readings`] are placed on each variable's
//! [`grid`], [`widths`] chooses the taper, the [`sweep`] runs over the readings alone, and [`update`] replays it on the
//! drafts a piece at a time.

mod conventions;
mod ensemble;
mod grid;
mod mesh;
mod parameters;
mod place;
mod readings;
mod settings;
mod store;
mod summary;
mod sweep;
#[cfg(test)]
mod tests;
mod tree;
mod update;
mod views;
mod widths;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Instant;

use ensemble::{Ensemble, Variable};
use parameters::Transform;
use readings::{Fate, Readings};
use settings::Settings;
use store::Store;
pub use summary::{AnalysisSummary, Change};
use sweep::Sweep;
use update::{Totals, Update};
use views::View;

use crate::error::{Error, Result};
use crate::observations::names::quoted;
use crate::output::folder::{self, Folder, REPORT, SUMMARY};
use crate::output::{report, stream};
use crate::ranks::Ranks;

const READINGS: &str = "readings.csv";

/// The most fields that the report draws.
const MOST_VIEWS: usize = 6;

/// How [`analyse`] works.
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
}

/// Updates the ensemble in the NetCDF `files` by a `table` of readings, and writes it to the folder `out`.
///
/// `docs/analyse.md` describes the files. The inputs are never changed.
pub fn analyse(files: &[PathBuf], table: &Path, out: &Path, options: &AnalyseOptions) -> Result<AnalysisSummary> {
    analyse_on(&Ranks::default(), files, table, out, options)
}

/// Each rank updates its part of the cells, and they all have the readings.
pub(crate) fn analyse_on(
    ranks: &Ranks,
    files: &[PathBuf],
    table: &Path,
    out: &Path,
    options: &AnalyseOptions,
) -> Result<AnalysisSummary> {
    let began = Instant::now();
    let settings = Settings::read(&options.settings)?;
    let ensemble = Ensemble::open(files, options.member_dim.as_deref())?;
    let bounds = bounds(&ensemble, &settings)?;
    let mut readings = Readings::read(table, &ensemble)?;
    ranks.once(|| prepare_folder(&ensemble, table, out, options.overwrite))?;
    let folder = Folder::take(out, ranks)?;
    let store = Store::create(&ensemble, out, ranks)?;

    let pool = rayon::ThreadPoolBuilder::new().num_threads(ranks.threads(options.threads)).build();
    let pool = pool.map_err(|cause| Error::Device(format!("cannot start the threads: {cause}")))?;
    let (mut summary, views) = pool.install(|| update(&ensemble, &store, &mut readings, &settings, &bounds))?;
    summary.seconds = began.elapsed().as_secs_f64();

    // Older results go first and the summary comes last, so that a kill leaves no mixture that looks whole.
    for name in [SUMMARY, REPORT, READINGS].into_iter().chain(summary.files.iter().map(String::as_str)) {
        folder.remove(name)?;
    }
    store.publish()?;
    folder.replace(READINGS, |stream| readings.write(stream, &ensemble))?;
    let json = summary.to_json();
    let others = if files.len() > 1 { format!(" and {} more", files.len() - 1) } else { String::new() };
    let pictures: Vec<_> = views.into_iter().map(|view| view.picture).collect();
    let page = report::analysis(&format!("Analysis of {}{others}", summary.files[0]), &json, &pictures);
    folder.replace_text(REPORT, || page)?;
    folder.replace_text(SUMMARY, || format!("{json:#}\n"))?;
    Ok(summary)
}

/// Each variable's least and greatest value.
fn bounds(ensemble: &Ensemble, settings: &Settings) -> Result<Vec<[f64; 2]>> {
    let mut bounds = vec![[f64::NEG_INFINITY, f64::INFINITY]; ensemble.variables.len()];
    for bound in &settings.bounds {
        let n = ensemble.variables.iter().position(|variable| variable.name == bound.variable);
        let ends = &mut bounds
            [n.ok_or_else(|| Error::Input(format!("cannot set a bound: {}", ensemble.lacks(&bound.variable))))?];
        ends[usize::from(bound.is_max)] = bound.value;
        if ends[0] > ends[1] {
            return Err(Error::Input(format!("the `min` of {} is above its `max`", quoted(&bound.variable))));
        }
    }
    Ok(bounds)
}

fn prepare_folder(ensemble: &Ensemble, table: &Path, out: &Path, overwrite: bool) -> Result<()> {
    let members: Vec<_> = ensemble.files.iter().map(|file| file.name.to_string_lossy()).collect();
    let names: Vec<&str> = [SUMMARY, REPORT, READINGS].into_iter().chain(members.iter().map(AsRef::as_ref)).collect();
    let inputs = ensemble.files.iter().map(|file| file.path.as_path()).chain([table]);
    let inputs: Vec<PathBuf> = inputs.filter_map(|path| path.canonicalize().ok()).collect();
    if let Some(name) = names.iter().find(|name| out.join(name).canonicalize().is_ok_and(|path| inputs.contains(&path)))
    {
        let input = out.join(name);
        return Err(Error::Input(format!(
            "the results would replace {}, an input; choose another folder",
            input.display()
        )));
    }
    folder::refuse_files(out, if overwrite { &[] } else { &names }, "")?;
    std::fs::create_dir_all(out).map_err(stream::cannot_write(out))
}

/// The analysis itself, on the drafts.
fn update(
    ensemble: &Ensemble,
    store: &Store,
    readings: &mut Readings,
    settings: &Settings,
    bounds: &[[f64; 2]],
) -> Result<(AnalysisSummary, Vec<View>)> {
    let members = ensemble.members;
    let used = readings.screen(ensemble, store, settings.inflation.unwrap_or(1.0), settings.gross_error)?;
    let taper = widths::choose(ensemble, store, &used, settings)?;
    let sweep = Sweep::run(&used, members, taper);
    let transform = ensemble.variables.iter().any(Variable::is_parameter).then(|| Transform::new(&used, members));
    let update = Update { members, sweep: &sweep, transform: transform.as_ref(), inflation: settings.inflation };

    let mut warnings = [readings.warnings.clone(), readings.left_out(ensemble)].concat();
    let [mut variables, mut parameters] = [BTreeMap::new(), BTreeMap::new()];
    let mut views = Vec::new();
    for (n, variable) in ensemble.variables.iter().enumerate() {
        let drawn = !variable.is_parameter() && views.len() < MOST_VIEWS;
        let view = drawn.then(|| View::new(n, variable, readings, store)).transpose()?;
        let totals = update.variable(store, n, variable, bounds[n])?;
        let is_read = readings.with(Fate::Used).any(|reading| reading.variable == n);
        warnings.extend(troubles(&variable.name, &totals, is_read));
        // What is the same in every member's file, such as a depth map, is no part of the ensemble.
        if totals.prior_variance > 0.0 {
            let kind = if variable.is_parameter() { &mut parameters } else { &mut variables };
            kind.insert(variable.name.clone(), Change::of(&totals));
            if let Some(mut view) = view {
                view.picture.posterior = view.look(store)?;
                views.push(view);
            }
        }
    }
    readings.note_posterior(ensemble, store)?;
    warnings.extend(used.is_empty().then(|| "No reading is used, so the ensemble has learned nothing.".into()));
    warnings.extend(store.converted.as_ref().map(|format| {
        format!("NetCDF-4 is written back in the classic format {format}, uncompressed. `nccopy -k nc4` converts it.")
    }));
    let reasons = [
        ("missing", Fate::Missing),
        ("outside", Fate::Outside),
        ("masked", Fate::Masked),
        ("gross_error", Fate::GrossError),
    ];
    let summary = AnalysisSummary {
        format: 1,
        members,
        readings: readings.all.len(),
        used: used.len(),
        left_out: reasons.map(|(reason, fate)| (reason, readings.with(fate).count())).into(),
        localization: Some(taper.half_width).filter(|width| width.is_finite()),
        sphere: taper.sphere,
        vertical_localization: Some(taper.levels).filter(|width| width.is_finite()),
        variables,
        parameters,
        files: ensemble.files.iter().map(|file| file.name.to_string_lossy().into()).collect(),
        warnings,
        ranks: store.ranks.count(),
        seconds: 0.0,
    };
    Ok((summary, views))
}

fn troubles(name: &str, totals: &Totals, is_read: bool) -> impl Iterator<Item = String> {
    let name = quoted(name);
    let Totals { partly_masked, cut, .. } = *totals;
    let all = [
        (
            partly_masked > 0,
            format!("{partly_masked} cells of {name} are masked in some members only, and are left as they are."),
        ),
        (cut > 0, format!("{cut} values of {name} are cut to its valid range, or to what its packing can hold.")),
        (
            is_read && totals.prior_variance == 0.0,
            format!("The members all have the same {name}, so its readings change nothing."),
        ),
    ];
    all.into_iter().filter_map(|(holds, warning)| holds.then_some(warning))
}
