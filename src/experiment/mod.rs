//! TOML in, a validated [`Experiment`] out; and the source of its readings, a table or a twin.

mod access;
mod arrays;
mod channels;
mod derived;
mod document;
mod doses;
mod draft;
mod events;
pub mod examples;
mod fault;
mod files;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;
#[cfg(test)]
mod grid_tests;
mod inputs;
mod integrator;
mod memory;
mod model;
mod parameters;
mod priors;
mod replay;
mod section;
mod settings;
mod side_table;
mod source;
mod state;
mod subjects;
#[cfg(test)]
mod tests;
mod totals;
mod twin;
mod unused;

use std::path::Path;
use std::sync::Arc;

use crate::error::{Error, Result};
use crate::filter::{Options, Problem, Settings};
use crate::model::{Dynamics, Model, Values, rounding};
use crate::ranks::Ranks;
use crate::readings::{self, Portion, Table, TableSpec, Unused};
use crate::share::Share;
use document::Document;
pub use draft::Draft;
use fault::Checked;
use section::Section;
pub use settings::StateOutput;
pub use source::{Arrival, Source, Truth};
use subjects::Subjects;
pub use twin::Streams;
use twin::Twin;

const KEYS: &[&str] = &[
    "format",
    "title",
    "model",
    "grid",
    "state",
    "parameters",
    "derived",
    "inputs",
    "events",
    "time",
    "observations",
    "twin",
    "filter",
    "output",
];

const LACKS_LIMITS: &str = "Readings marked `ND` were left out, and may be the lowest. Write the limit of detection in \
                            their place, as in `<0.5`, or list `ND` in `observations.missing`.";

/// A checked experiment: a model, its priors, its channels and the filter's settings.
///
/// `docs/experiment.md` describes the TOML that it is made from. Clones share their large parts.
#[derive(Clone)]
pub struct Experiment {
    draft: Draft,
    parts: Arc<Parts>,
}

struct Parts {
    title: String,
    problem: Problem,
    /// Those that come with the readings, and then those with times of their own.
    input_names: Vec<String>,
    table: Option<TableSpec>,
    /// A table of several subjects is read with the experiment, since it says who they are.
    subjects_table: Option<Table>,
    /// What events and inputs leave unread of the readings' own file.
    unused: Vec<Unused>,
    reset_at: totals::Rule,
    twin: Option<Arc<Twin>>,
    array_constants: Vec<(String, Arc<Values>)>,
    output_state: Option<StateOutput>,
    notices: Vec<String>,
}

impl Experiment {
    /// Reads a TOML file, or else the built-in example of that name.
    pub fn load(name: impl AsRef<Path>) -> Result<Self> {
        Draft::load(name)?.check()
    }

    /// Reads an experiment from text. Its paths are relative to the working directory.
    pub fn from_toml(text: &str) -> Result<Self> {
        Draft::from_toml(text)?.check()
    }

    /// Reads an experiment whose model is code. Its `[model]` has neither `builtin` nor `equations`.
    pub fn with_dynamics(text: &str, dynamics: Arc<dyn Dynamics>) -> Result<Self> {
        let mut draft = Draft::from_toml(text)?;
        draft.set_dynamics(dynamics);
        draft.check()
    }

    /// Sets a dotted key to a TOML value, as `--set` does: a bare word is a string.
    /// After an error the experiment is as it was. A [`Draft`] takes several changes at once.
    pub fn set(&mut self, key: &str, value: &str) -> Result<()> {
        self.change(|draft| draft.set(key, value))
    }

    /// Takes the readings from a table in memory, in place of a file or a twin. Messages call it `name`.
    pub fn set_table(&mut self, name: &str, contents: impl Into<Arc<[u8]>>) -> Result<()> {
        self.change(|draft| draft.set_table(name, contents))
    }

    /// The `title`, or else the name of the file or example.
    pub fn title(&self) -> &str {
        &self.parts.title
    }

    /// What the user should know about how the experiment was understood.
    pub fn notices(&self) -> &[String] {
        &self.parts.notices
    }

    /// Whether the readings are simulated from a known truth.
    pub fn is_twin(&self) -> bool {
        self.parts.twin.is_some()
    }

    /// The experiment as a file, with every change applied and its paths absolute.
    pub fn to_toml(&self) -> String {
        self.draft.document.table.to_string()
    }

    pub(crate) fn model(&self) -> &Arc<Model> {
        &self.parts.problem.model
    }

    /// The problem as written. A twin's first guess is only in that of [`open`](Self::open).
    pub(crate) fn problem(&self) -> &Problem {
        &self.parts.problem
    }

    pub(crate) fn array_constants(&self) -> &[(String, Arc<Values>)] {
        &self.parts.array_constants
    }

    /// Those of the table, if it has several subjects.
    pub(crate) fn rows_of_subjects(&self) -> Option<u64> {
        self.parts.subjects_table.as_ref().map(|table| table.rows)
    }

    pub(crate) fn output_state(&self) -> Option<StateOutput> {
        self.parts.output_state
    }

    pub(crate) fn document(&self) -> &toml::Table {
        &self.draft.document.table
    }

    /// The table that is read. One with `contents` is on no disk: `to_toml` names it by its bare
    /// `file`, so it belongs beside that text.
    pub(crate) fn table(&self) -> Option<&TableSpec> {
        self.parts.table.as_ref()
    }

    /// Reads the table or starts the twin.
    pub(crate) fn open(&self, options: &Options) -> Result<(Problem, Source)> {
        self.open_with(options, Streams::ByUnit)
    }

    pub(crate) fn open_with(&self, options: &Options, streams: Streams) -> Result<(Problem, Source)> {
        crate::filter::memory::check(self.problem(), options)?;
        let mut problem = self.parts.problem.clone();
        let source = match (&self.parts.table, &self.parts.twin) {
            (Some(spec), _) => Source::Table(Box::new(self.parts.readings(spec, &mut problem)?), 0),
            (None, Some(twin)) => {
                Source::Twin(Box::new(twin::Simulation::start(twin.clone(), &mut problem, options, streams)?))
            }
            (None, None) => {
                return Err(Error::Input(format!(
                    "{} has no readings; set `observations.file`, pass `--obs FILE`, or add a `[twin]`",
                    self.draft.document.name
                )));
            }
        };
        if let (Source::Table(table, _), true) = (&source, problem.model.has_maps()) {
            let times = (0..table.len()).map(|n| table.time(n));
            let shortfall = rounding::shortfall(times, problem.axis.origin(), problem.model.dt);
            Arc::make_mut(&mut problem.model).set_shortfall(shortfall);
        }
        Ok((problem, source))
    }

    fn change(&mut self, edit: impl FnOnce(&mut Draft) -> Result<()>) -> Result<()> {
        let mut draft = self.draft.clone();
        edit(&mut draft)?;
        *self = draft.check()?;
        Ok(())
    }
}

impl std::fmt::Debug for Experiment {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("Experiment").field("title", &self.title()).finish_non_exhaustive()
    }
}

impl Parts {
    /// Reads the table, and gives the problem what follows from it.
    fn readings(&self, spec: &TableSpec, problem: &mut Problem) -> Result<Table> {
        let Problem { model, axis, share, doubts, .. } = problem;
        let mut table = self.subjects_table.clone().map_or_else(|| readings::read(spec, model, axis), Ok)?;
        let mut unused = self.unused.clone();
        table.unused.join(&mut unused);
        table.add_notices(unused.iter().filter_map(Unused::notice));
        table.add_notices(inputs::ending_early(model, table.time(table.len() - 1), |time| axis.label(time)));
        if self.subjects_table.is_none() && model.timetable.reset.is_some() {
            let notices = totals::plan(Arc::make_mut(model), &table, self.reset_at, axis.origin(), &share.ranks)?;
            table.add_notices(notices);
        }
        doubts.extend(table.lacks_limits.then(|| LACKS_LIMITS.into()));
        Ok(table)
    }

    fn root(document: &Document) -> Checked<Section<'_>> {
        let root = Section::root(&document.table);
        if let Some(format @ 2..) = root.count("format", 1..=usize::MAX)? {
            return root.refuse(
                "format",
                format!("this unifilter reads format 1, and the file is of format {format}; upgrade it"),
            );
        }
        root.only(KEYS).map(|()| root)
    }

    /// What decides among how many ranks the state is split. It holds no field.
    fn outline(document: &Document, ranks: &Ranks) -> Checked<(Model, Settings)> {
        let root = Self::root(document)?;
        Ok((model::Built::read(&root, false, &[], ranks, &mut Vec::new())?.model, settings::filter(&root)?))
    }

    fn read(document: &Document, code: Option<Arc<dyn Dynamics>>, ranks: &Ranks) -> Checked<Self> {
        let root = Self::root(document)?;
        let mut notices = document.notices.clone();
        let title = root.text("title")?.unwrap_or(&document.title).to_owned();
        let (settings, output_state) = (settings::filter(&root)?, settings::output(&root)?);
        let axis = settings::time(&root)?;
        let mut built = model::Built::read(&root, code.is_some(), &[], ranks, &mut notices)?;
        let share = Share::new(ranks, &built.model);
        let portion = Portion { ranks: ranks.clone(), sites: share.sites(&built.model) };
        let compartments = channels::compartments(&root)?;
        let table = settings::table(&root, document.held_table.clone())?;
        let table = table.map(|spec| TableSpec { portion, compartments, ..spec });
        if table.is_some() && root.has("twin") {
            return root.refuse("twin", "readings come from `observations.file` or from a `[twin]`; remove one");
        }
        if built.model.channels.is_empty() && (table.is_some() || root.has("twin")) {
            let example = "`NAME = { of = \"…\", sd = … }`";
            return root.refuse(
                "observations",
                format!("no channel says what is measured; add {example} under `[observations.channels]`"),
            );
        }
        crate::filter::memory::check_rows(built.model.rows(), ranks).map_err(|why| root.fault("state", why))?;
        let (mean, sd) = priors::state(&root, &mut built, &share, axis.origin(), &mut notices)?;
        let subjects = Subjects::read(&root, &built, table.as_ref(), &axis)?;
        let mut unused = Vec::new();
        let model = Arc::new(subjects.model(&root, &mut built, &axis, &mut notices, &mut unused)?);
        let is_of_readings = |own: &Unused| table.as_ref().is_some_and(|spec| own.is_in_file_of(spec));
        let (unused, elsewhere): (Vec<_>, Vec<_>) = unused.into_iter().partition(is_of_readings);
        notices.extend(elsewhere.iter().filter_map(Unused::notice));
        let twin =
            root.has("twin").then(|| Twin::read(&root, &mut built, &subjects, &model, &share, &axis)).transpose()?;
        built.check_names_are_used(&root, &model, &mut notices)?;
        let of_all = |mut rows: Vec<f64>| {
            // The hidden variables of all the subjects come last, and start from 0.
            rows = rows[..built.model.declared_rows()].repeat(subjects.names.len());
            rows.resize(model.rows(), 0.0);
            rows
        };
        let [mean, sd] = [mean, sd].map(|rows| if subjects.names.len() > 1 { of_all(rows) } else { rows });
        let default_step = built.default_step(&root)?;
        let parameters = built.parameters;
        let input_names =
            model.inputs.iter().chain(model.timetable.series.iter().map(|own| &own.name)).cloned().collect();
        let mut problem = Problem {
            model,
            code,
            share,
            mean: Vec::new(),
            sd,
            starts_at_zero: Vec::new(),
            parameters,
            joint: Arc::new(built.joint),
            axis,
            settings,
            doubts: Vec::new(),
        };
        root.among_ranks(problem.set_mean(mean))?;
        let subjects_table = subjects.table();
        let of_table = subjects.usual_times().zip(subjects_table.as_ref().map(Table::len));
        if let Some((own, all)) = of_table.or(twin.as_ref().map(|twin| (twin.cycles, twin.cycles))) {
            problem.weigh_records(own, all);
        }
        problem.settle_subjects().map_err(|why| subjects.fault(&root, why))?;
        root.among_ranks(problem.dither_small_steps())?;
        notices.extend(default_step.filter(|_| !crate::filter::controls_error(&problem)));
        notices.extend(unused::settings(document, &problem));
        Ok(Self {
            title,
            problem,
            input_names,
            table,
            subjects_table,
            unused,
            reset_at: totals::rule(&root)?,
            twin: twin.map(Arc::new),
            array_constants: built.scope.array_constants(),
            output_state,
            notices,
        })
    }
}

/// The problem of an experiment that needs no table and no twin.
#[cfg(test)]
pub fn for_test(toml: &str) -> Problem {
    Experiment::from_toml(toml).unwrap_or_else(|error| panic!("{error}")).problem().clone()
}
