//! Finds an experiment's subjects, and makes one model of them all.

use std::collections::{HashMap, HashSet};

use super::fault::{Checked, Fault};
use super::model::Built;
use super::section::Section;
use super::side_table::Context;
use super::totals::{self, Rule};
use super::{events, inputs};
use crate::model::Model;
use crate::ranks::Ranks;
use crate::readings::{self, MAX_SUBJECTS, Table, TableSpec, TimeAxis, Unused, match_subjects, subject_key};

/// The most variables, channels or inputs over all the subjects.
const MOST_NAMES: usize = 200_000;
/// The most events, times the variables of one subject.
const MAX_JUMP_VALUES: usize = 10_000_000;

/// Without subjects, both lists are empty.
#[derive(Default)]
pub struct Subjects {
    pub names: Vec<String>,
    /// Each one's readings, if they come from a table.
    tables: Vec<Table>,
}

impl Subjects {
    /// Those in `model.subjects`, or else those in the table's column `observations.subject`.
    pub fn read(root: &Section, built: &Built, table: Option<&TableSpec>, axis: &TimeAxis) -> Checked<Self> {
        let model = root.section("model")?;
        let readings = root.section("observations")?;
        let listed = listed(&model)?;
        let (section, key) = if listed.is_empty() { (&readings, "subject") } else { (&model, "subjects") };
        if !section.has(key) {
            return Ok(Self::default());
        }
        if built.model.has_fields() || built.coded {
            return section.refuse(key, "subjects need a model that is written as equations and has no fields");
        }
        match table {
            Some(spec) => Self::in_table(&readings, spec, listed, &built.model, axis),
            None if listed.is_empty() && root.has("twin") => {
                Err(model.must_be("subjects", "their names, or how many the twin has"))
            }
            None => Ok(Self { names: listed, tables: Vec::new() }),
        }
        .and_then(|subjects| subjects.within_limit(section, key, &built.model))
    }

    fn within_limit(self, section: &Section, key: &str, one: &Model) -> Checked<Self> {
        let count = self.names.len();
        let most = MOST_NAMES / one.variables.len().max(one.channels.len()).max(one.inputs.len()).max(1);
        if count > most {
            let limit = format!("{MOST_NAMES} variables, channels or inputs in all");
            return section
                .refuse(key, format!("{count} subjects pass the limit of {limit}; this model can have {most}"));
        }
        Ok(self)
    }

    /// A refusal at the key that gives the subjects.
    pub fn fault(&self, root: &Section, why: String) -> Fault {
        let (table, key) = if self.tables.is_empty() { ("model", "subjects") } else { ("observations", "subject") };
        root.section(table).map_or_else(|fault| fault, |section| section.fault(key, why))
    }

    fn in_table(
        section: &Section,
        spec: &TableSpec,
        listed: Vec<String>,
        one: &Model,
        axis: &TimeAxis,
    ) -> Checked<Self> {
        let column = spec.subject.as_deref().unwrap_or("subject");
        let spec = TableSpec { subject: Some(column.into()), keep: [&spec.keep[..], &listed].concat(), ..spec.clone() };
        let file = spec.file.display();
        let each = readings::read_each(&spec, one, axis).map_err(|error| section.fault("file", error.to_string()))?;
        let lacking = || {
            section.fault(
                "subject",
                format!("{file} has no column `{column}`; `observations.subject` names that of the subjects"),
            )
        };
        let each = each.into_iter().map(|(name, table)| Some((name?, table))).collect::<Option<Vec<_>>>();
        let mut each = each.ok_or_else(lacking)?;
        if !listed.is_empty() {
            let own: Vec<String> = each.iter().map(|(name, _)| name.clone()).collect();
            let mut tables = vec![None; listed.len()];
            for ((name, table), place) in each.into_iter().zip(match_subjects(&own, &listed)) {
                let stranger = || format!("{file} has the subject `{name}`; add it to `model.subjects`");
                tables[place.ok_or_else(|| section.fault("file", stranger()))?] = Some(table);
            }
            let found = |(name, table): (String, Option<Table>)| {
                let lacking = format!("{file} has no row of `{name}`; remove it from `model.subjects`");
                Ok((name, table.ok_or_else(|| section.fault("file", lacking))?))
            };
            each = listed.into_iter().zip(tables).map(found).collect::<Checked<_>>()?;
        }
        let (names, tables) = each.into_iter().unzip();
        Ok(Self { names, tables })
    }

    /// At about how many times a subject is read, if they come from a table.
    pub fn usual_times(&self) -> Option<usize> {
        let times = |table: &Table| table.len().min(table.channels.iter().map(|own| own.count as usize).sum());
        self.tables.iter().map(times).sum::<usize>().checked_div(self.tables.len())
    }

    /// The readings of them all, if they come from a table.
    pub fn table(&self) -> Option<Table> {
        (!self.tables.is_empty()).then(|| Table::side_by_side(&self.tables))
    }

    /// The model of one subject, made whole: with its events and its inputs' series, and then for every subject.
    pub fn model(
        &self,
        root: &Section,
        built: &mut Built,
        axis: &TimeAxis,
        notices: &mut Vec<String>,
        unused: &mut Vec<Unused>,
    ) -> Checked<Model> {
        let mut each = vec![built.model.clone(); self.names.len().max(1)];
        root.among_ranks(self.reset_at_own_times(&mut each, totals::rule(root)?, axis, notices))?;
        let mut spellings = HashMap::new();
        let alike = self.names.iter().find_map(|name| Some((spellings.insert(subject_key(name), name)?, name)));
        notices.extend(alike.map(|(a, b)| format!("`{a}` and `{b}` are taken as two subjects")));
        let mut context = Context { root, axis, subjects: &self.names, notices, unused };
        inputs::read(&mut context, &mut each)?;
        events::read(&mut context, &mut built.scope, &mut each)?;
        if built.coded && !each[0].timetable.infusions.is_empty() {
            return root.refuse("events", "a `RATE` needs a model that is written as equations; make it an input");
        }
        each.iter_mut().for_each(|own| own.arrays = built.scope.arrays());
        let events: usize = each.iter().map(|own| own.timetable.events.len()).sum();
        let most = MAX_JUMP_VALUES / built.model.variables.len().max(1);
        if events > most {
            return root
                .refuse("events", format!("there are {events} events and resets, and this model can have {most}"));
        }
        Ok(if self.names.is_empty() { each.remove(0) } else { Model::side_by_side(&self.names, each) })
    }

    /// Where subjects are read at different times, a reading of one must not empty another's accumulators.
    fn reset_at_own_times(
        &self,
        each: &mut [Model],
        rule: Rule,
        axis: &TimeAxis,
        notices: &mut Vec<String>,
    ) -> crate::error::Result<()> {
        if each[0].timetable.reset.is_none() {
            return Ok(());
        }
        for (model, table) in each.iter_mut().zip(&self.tables) {
            let new = totals::plan(model, table, rule, axis.origin(), &Ranks::default())?;
            let new: Vec<String> = new.into_iter().filter(|notice| !notices.contains(notice)).collect();
            notices.extend(new);
        }
        let times: Vec<Vec<f64>> = self.tables.iter().map(totals::times).collect();
        if times.iter().all(|own| *own == times[0]) && each.iter().all(|own| own.timetable.partial_resets.is_empty()) {
            return Ok(());
        }
        let last = times.iter().flatten().copied().reduce(f64::max);
        for (Model { timetable, .. }, times) in each.iter_mut().zip(times) {
            let resets: Vec<_> =
                times.into_iter().filter_map(|time| Some((time, timetable.reset_after(time)?))).collect();
            timetable.events.extend(resets);
            timetable.resets_from = last;
        }
        Ok(())
    }
}

/// `model.subjects`: names, or how many there are, to be numbered from 1.
fn listed(model: &Section) -> Checked<Vec<String>> {
    if !model.get("subjects").is_some_and(toml::Value::is_array) {
        let count = model.count("subjects", 1..=MAX_SUBJECTS)?.unwrap_or(0);
        return Ok((1..=count).map(|n| n.to_string()).collect());
    }
    let names = model.names("subjects")?;
    let mut seen = HashSet::new();
    let fit = |name: &String| !name.is_empty() && !name.contains(char::is_control) && seen.insert(name.clone());
    if (1..=MAX_SUBJECTS).contains(&names.len()) && names.iter().all(fit) {
        return Ok(names);
    }
    Err(model.must_be("subjects", &format!("a count, or from 1 to {MAX_SUBJECTS} different names")))
}
