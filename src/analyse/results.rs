//! Runs the analysis on members and a table, wherever they are held, and words and saves what it finds.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use rayon::prelude::*;

use super::AnalyseOptions;
use super::adapted::Adapted;
use super::inspection::inspect;
use super::keys::Keys;
use super::layout::Layout;
use super::listing::{Predictions, ReadingTable};
use super::size::Size;
use super::source::Shelf;
use super::summary::{AnalysisSummary, Change};
use super::table::{REASONS, Table};
use super::views::View;
use crate::analysis::innovations::Innovations;
use crate::analysis::members::Members;
use crate::analysis::readings::{Fate, Readings};
use crate::analysis::{Analysis, Outcome, Totals};
use crate::backend::blocks::Kernels;
use crate::error::Result;
use crate::names::quoted;
use crate::output::folder::{Claim, Command, Earlier, Folder, READINGS, REPORT, SUMMARY};
use crate::output::report::{self, Figure, Picture};
use crate::ranks::Ranks;

/// The most fields that the report draws.
const MOST_VIEWS: usize = 6;

/// What an analysis found.
pub struct Analysed {
    /// As `summary.json` has it.
    pub summary: AnalysisSummary,
    table: Table,
    pictures: Vec<Picture>,
}

/// The parts of the results that take time to write out: `readings.csv`, and each picture's figures.
#[derive(Default)]
pub struct Rendered(String, Vec<Vec<Figure>>);

/// All that is checked before anything is written.
pub struct Prepared<'a> {
    pub layout: Layout,
    keys: Keys,
    table: Table,
    /// The members', as a message gives them.
    names: Vec<String>,
    options: &'a AnalyseOptions,
    ranks: &'a Ranks,
}

impl<'a> Prepared<'a> {
    /// Reads the table, and refuses an analysis that cannot fit.
    pub fn new(
        layout: Layout,
        keys: Keys,
        table: &ReadingTable,
        shelf: &dyn Shelf,
        options: &'a AnalyseOptions,
        ranks: &'a Ranks,
    ) -> Result<Self> {
        let table = Table::read(table, &layout, &keys, shelf, options, ranks)?;
        let cells = layout.variables.iter().map(|variable| variable.grid.cells()).sum();
        let size = Size { members: shelf.count(), cells, readings: table.readings.count() };
        size.check(ranks.threads(options.threads), ranks)?;
        Ok(Self {
            layout,
            keys,
            table,
            names: (0..shelf.count()).map(|member| shelf.name(member)).collect(),
            options,
            ranks,
        })
    }

    /// The files that it reads, beside the members' and the table.
    pub fn inputs(&self) -> Vec<PathBuf> {
        let predicted = if let Some(Predictions::File(path)) = &self.options.predicted { Some(path) } else { None };
        self.keys.grid_files.iter().chain(&self.options.config).chain(predicted).cloned().collect()
    }

    /// Updates the members. The summary lacks its files and its time. Pictures are drawn only `for_report`.
    pub fn analyse(self, stored: &dyn Members, for_report: bool) -> Result<Analysed> {
        let Self { mut layout, keys, mut table, names, options, ranks } = self;
        let read = table.readings.variables();
        let inspection = inspect(stored, &mut layout, &read, &names, keys.trusts_members)?;
        let members = &Adapted { stored, layout: &layout, branches: &inspection.branches };
        let Layout { variables, details, .. } = &layout;
        let values = members.count() * variables.iter().map(|variable| variable.grid.cells()).sum::<usize>();
        let kernels = Kernels::open(options.backend, values, ranks.node().rank)?;
        let progress = &options.progress;
        let analysis =
            Analysis { variables, passengers: 0, members, settings: keys.filter, kernels: &kernels, ranks, progress };
        let mut views = Vec::new();
        let watch = |readings: &Readings| {
            let mut fields: Vec<usize> =
                (0..variables.len()).filter(|&n| variables[n].update && !variables[n].is_parameter()).collect();
            // Those that are read come first. The others may be the same in every member, as a depth map is.
            fields.sort_by_key(|n| !read.contains(n));
            fields.truncate(if for_report { 2 * MOST_VIEWS } else { 0 });
            views.par_extend(fields.par_iter().map(|&n| (n, View::new(n, &variables[n], &details[n].units, readings))));
            let mut cells = vec![Vec::new(); variables.len()];
            views.iter().for_each(|(n, view)| cells[*n] = view.watched());
            cells
        };
        let outcome = analysis.run(&mut table.readings, &options.previous.clone().unwrap_or_default(), watch)?;
        views.retain(|(n, _)| varies(&outcome.updated[*n].totals));
        views.truncate(MOST_VIEWS);
        views.sort_by_key(|view| view.0);
        let (pictures, doubts) = rayon::join(
            || views.into_par_iter().map(|(n, view)| view.picture(&outcome.updated[n])).collect(),
            || super::doubts::of_analysis(&layout, &outcome, &table.readings),
        );
        let mut summary = summarise(&analysis, &table, outcome);
        summary.layout = layout.model;
        let spared = variables.iter().filter(|variable| !variable.update).map(|variable| &variable.name);
        summary.not_updated = spared.chain(layout.unplaced.iter().map(|own| &own.0)).cloned().collect();
        summary.warnings.extend(inspection.warnings.iter().cloned().chain(doubts));
        Ok(Analysed { summary, table, pictures })
    }
}

/// What is the same in every member's file, such as a depth map, is no part of the ensemble.
fn varies(totals: &Totals) -> bool {
    totals.means()[1] > 0.0
}

fn summarise(analysis: &Analysis, table: &Table, outcome: Outcome) -> AnalysisSummary {
    let readings = &table.readings;
    let mut warnings = table.warnings();
    let names = readings.quantities.iter().map(|quantity| quantity.name.clone());
    let innovations: BTreeMap<_, _> =
        names.zip(outcome.innovations).filter_map(|(name, own)| Some((name, own?))).collect();
    warnings.extend(innovations.iter().filter(|(_, own)| own.too_narrow).map(|(name, own)| too_narrow(name, own)));
    let [mut variables, mut parameters] = [BTreeMap::new(), BTreeMap::new()];
    for ((variable, updated), inflation) in analysis.variables.iter().zip(&outcome.updated).zip(outcome.inflation) {
        warnings.extend(troubles(
            &variable.name,
            &updated.totals,
            variable.update && innovations.contains_key(&variable.name),
        ));
        if varies(&updated.totals) {
            let kind = if variable.is_parameter() { &mut parameters } else { &mut variables };
            kind.insert(variable.name.clone(), Change::of(&updated.totals, inflation, variable.bounds));
        }
    }
    let used = readings.with(Fate::Used).count();
    warnings.extend((used == 0).then(|| "No reading is used, so the ensemble has learned nothing.".into()));
    let finite = |width: f64| Some(width).filter(|width| width.is_finite());
    let [least, median, greatest] = outcome.half_widths.map(finite);
    let left_out = REASONS.into_iter().map(|(fate, key, _)| (fate, key, readings.with(fate).count()));
    let left_out = left_out.filter(|&(fate, _, count)| {
        matches!(fate, Fate::Missing | Fate::Outside | Fate::Masked | Fate::GrossError) || count > 0
    });
    let info = analysis.kernels.info();
    AnalysisSummary {
        format: 1,
        layout: None,
        not_updated: Vec::new(),
        members: analysis.members.count(),
        readings: readings.count(),
        used,
        left_out: left_out.map(|(_, key, count)| (key, count)).collect(),
        swept: outcome.swept,
        localization: median,
        localization_range: [least, greatest],
        sphere: analysis.is_on_sphere(),
        vertical_localization: finite(outcome.levels),
        variables,
        parameters,
        innovations,
        learned: outcome.learned,
        files: Vec::new(),
        warnings,
        backend: format!("{:?}", info.kind).to_lowercase(),
        device: info.device,
        ranks: analysis.ranks.count(),
        seconds: 0.0,
    }
}

fn too_narrow(name: &str, innovations: &Innovations) -> String {
    format!(
        "The ensemble is too narrow: the readings of {} miss it by {:.1} times what its spread and their `sd` allow, so \
         the result is too sure of itself. Check their units and `sd`. In a cycle, `--previous` learns an inflation; \
         otherwise set `filter.inflation`.",
        quoted(name),
        innovations.ratio
    )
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
        (is_read && !varies(totals), format!("The members all have the same {name}, so its readings change nothing.")),
    ];
    all.into_iter().filter_map(|(holds, warning)| holds.then_some(warning))
}

/// The claim on a folder for all the results but the members' files.
pub fn claim(out: &Path, inputs: &[PathBuf], overwrite: bool) -> Claim {
    Claim::new(out, Command::Analyse, Earlier::replaced_if(overwrite), inputs).writing([SUMMARY, REPORT, READINGS])
}

impl Analysed {
    /// As `readings.csv` has them: each with the members' mean and sd before and after, and whether it was used.
    pub fn readings_csv(&self) -> String {
        self.table.csv()
    }

    /// Only the leading rank has a use for it.
    pub(super) fn render(&self, ranks: &Ranks) -> Rendered {
        if !ranks.leads() {
            return Rendered::default();
        }
        let (readings, figures) =
            rayon::join(|| self.readings_csv(), || self.pictures.par_iter().map(Picture::figures).collect());
        Rendered(readings, figures)
    }

    /// Older results go first and the summary comes last, so that a kill leaves no mixture that looks whole.
    pub(super) fn save(
        &mut self,
        folder: &Folder,
        Rendered(readings, figures): Rendered,
        publish_members: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        self.summary.warnings.extend(folder.clear(&[])?);
        publish_members()?;
        let files = &self.summary.files;
        let json = self.summary.to_json();
        let others = if files.len() > 1 { format!(" and {} more", files.len() - 1) } else { String::new() };
        folder.replace_text(READINGS, || readings)?;
        folder
            .replace_text(REPORT, || report::analysis(&format!("Analysis of {}{others}", files[0]), &json, figures))?;
        folder.seal(format!("{json:#}\n").as_bytes())
    }
}
