//! Reads `[[events]]`: changes of the state at known times, such as doses and harvests.

use std::collections::HashMap;

use super::fault::Checked;
use super::section::Section;
use super::side_table::{Context, Rows};
use crate::model::Model;
use crate::model::language::{Change, Graph, Scope};
use crate::model::program::{Leaf, Program};
use crate::observations::{TableSpec, find_subject};

/// Those that say when, in an event that has no table.
const WHEN: &[&str] = &["at", "every", "count", "until", "subjects"];
/// The most times of one event.
const MAX_TIMES: usize = 100_000;
/// A table's columns are compiled as inputs from this position on, and then replaced by each row's numbers.
const FIRST_COLUMN: u32 = u32::MAX / 2;

/// Gives each subject's model its events.
pub fn read(context: &mut Context, scope: &mut Scope, each: &mut [Model]) -> Checked<()> {
    for section in context.root.sections_of("events", &[&["add", "set"], WHEN, TableSpec::KEYS].concat())? {
        let from_table = section.has("file");
        let misplaced = if from_table { WHEN } else { TableSpec::KEYS };
        if let Some(key) = misplaced.iter().find(|key| section.has(key)) {
            let why = if from_table { "the table says when and for whom" } else { "it is for an event with a `file`" };
            return section.refuse(key, format!("remove `{key}`: {why}"));
        }
        let (jump, columns) = jump(&section, scope, &each[0])?;
        let rows =
            if from_table { context.rows(&section, &columns, &each[0], false)? } else { scheduled(context, &section)? };
        let key = if from_table { "file" } else { "at" };
        if let Some(&(time, _)) = rows.iter().flatten().find(|row| row.0 < context.axis.origin()) {
            let time = context.axis.label(time);
            return section
                .refuse(key, format!("the event at {time} is before `time.start`; start earlier, or remove it"));
        }
        if !(1..=MAX_TIMES).contains(&rows.iter().map(Vec::len).max().unwrap_or(0)) {
            return section.refuse(key, format!("an event must happen from 1 to {MAX_TIMES} times"));
        }
        for (model, rows) in each.iter_mut().zip(rows) {
            let mut known = HashMap::new();
            for (time, values) in rows {
                let bits: Vec<u64> = values.iter().map(|value| value.to_bits()).collect();
                let position = *known.entry(bits).or_insert_with(|| model.add_jump(with_values(&jump, &values)));
                model.timetable.events.push((time, position));
            }
        }
    }
    // Events of one time stay in the order written.
    each.iter_mut().for_each(|model| model.timetable.events.sort_by(|a, b| a.0.total_cmp(&b.0)));
    Ok(())
}

/// What an event does, and the columns of its table that it reads: the names that the model does not have.
fn jump(section: &Section, scope: &mut Scope, model: &Model) -> Checked<(Program, Vec<String>)> {
    let names: Vec<&str> = model.declared().iter().map(|v| v.name.as_str()).collect();
    let added = section.section_of("add", &names)?;
    let set = section.section_of("set", &names)?;
    let mut columns = Vec::new();
    let mut changes = Vec::new();
    for (variable, &name) in names.iter().enumerate() {
        if added.has(name) && set.has(name) {
            return set.refuse(name, format!("an event cannot both add to `{name}` and set it; keep one"));
        }
        let (own, factor) = if added.has(name) { (&added, scope.number(1.0)) } else { (&set, scope.number(0.0)) };
        let axes = model.variables[variable].axes();
        let columns = section.has("file").then_some((FIRST_COLUMN, &mut columns));
        let shift = own.compile(name, |text| scope.event(text, axes, columns))?;
        changes.extend(shift.map(|shift| Change { variable, shift, factor }));
    }
    if changes.is_empty() {
        return Err(section.must_be("add", "what the event adds, as in `{ gut = 100 }`, or give `set` new values"));
    }
    Ok((scope.jump(&changes), columns))
}

fn with_values(jump: &Program, values: &[f64]) -> Program {
    let mut graph = Graph::default();
    let outputs = graph.inline(jump, |graph, leaf| match leaf {
        Leaf::Input(n @ FIRST_COLUMN..) => graph.constant(values[(n - FIRST_COLUMN) as usize]),
        _ => graph.leaf(leaf),
    });
    graph.program(&outputs)
}

/// The times that the section itself gives, for each subject.
fn scheduled(context: &Context, section: &Section) -> Checked<Vec<Rows>> {
    let mut times = context.times(section, "at")?;
    let every = section.span("every", context.axis)?;
    let count = section.count("count", 1..=MAX_TIMES)?;
    let until = context.times(section, "until")?;
    let repeats = match (&times[..], every, count, &until[..]) {
        ([], ..) => return Err(section.must_be("at", "a time or an array of times, or give the event a `file`")),
        (_, None, None, []) => None,
        (_, None | Some(0.0), ..) => return Err(section.must_be("every", "the time between the events, above 0")),
        (&[first], Some(every), Some(count), []) => Some((first, every, count)),
        (&[first], Some(every), None, &[last]) => {
            Some((first, every, (((last - first) / every + 1.0 + 1e-9) as usize).min(MAX_TIMES + 1)))
        }
        _ => {
            return section.refuse("every", "an event with `every` has one time `at`, and a `count` or a time `until`");
        }
    };
    if let Some((first, every, count)) = repeats {
        times = (0..count).map(|n| first + n as f64 * every).collect();
    }
    let names = section.names("subjects")?;
    let find = |name: &String| {
        let found = find_subject(name, &names, context.subjects);
        found.ok_or_else(|| section.fault("subjects", format!("the experiment has no subject `{name}`")))
    };
    let chosen: Vec<usize> = names.iter().map(find).collect::<Checked<_>>()?;
    let rows = |subject: usize| {
        let happens = !section.has("subjects") || chosen.contains(&subject);
        times.iter().filter(|_| happens).map(|&time| (time, Vec::new())).collect()
    };
    Ok((0..context.subjects.len().max(1)).map(rows).collect())
}
