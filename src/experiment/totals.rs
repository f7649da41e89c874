//! After which of a table's times each accumulator is emptied.
//!
//! A row without a reading of a total may be one whose reading is missing, or one that is there for something else,
//! such as a daily input beside weekly counts. The pace of the readings tells which, unless a key does.

use std::collections::HashMap;

use super::fault::Checked;
use super::section::Section;
use crate::error::Result;
use crate::model::language::Graph;
use crate::model::program::{Leaf, Program, Tap};
use crate::model::{Channel, Model};
use crate::ranks::Ranks;
use crate::readings::Table;

/// The share of their pace by which steady readings may be early or late, as those of months are.
const LEEWAY: f64 = 0.1;

/// What the rows of one time have, for one accumulator. Ranks agree on the greatest.
const NOTHING: u8 = 0;
const OTHER_VALUES: u8 = 1;
const ITS_READING: u8 = 2;

/// `observations.reset_at`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Rule {
    ByPace,
    Readings,
    Rows,
}

pub fn rule(root: &Section) -> Checked<Rule> {
    let choices = [("readings", Rule::Readings), ("rows", Rule::Rows)];
    Ok(root.section("observations")?.choice("reset_at", &choices)?.unwrap_or(Rule::ByPace))
}

/// A table's distinct times.
pub fn times(table: &Table) -> Vec<f64> {
    let mut times: Vec<f64> = (0..table.len()).map(|n| table.time(n)).collect();
    times.dedup();
    times
}

/// Gives the model its partial resets, and returns the notices of what was assumed.
pub fn plan(model: &mut Model, table: &Table, rule: Rule, origin: f64, ranks: &Ranks) -> Result<Vec<String>> {
    let Some(reset) = model.timetable.reset.filter(|_| rule != Rule::Rows) else { return Ok(Vec::new()) };
    let is_total = |&variable: &usize| model.jumps[reset as usize].constant(variable).is_some();
    let totals: Vec<usize> = (0..model.declared().len()).filter(is_total).collect();
    let times = times(table);
    let mut notices = Vec::new();
    let mut emptied = Vec::new();
    for &total in &totals {
        let merge =
            |all: &mut Vec<u8>, own: Vec<u8>| all.iter_mut().zip(own).for_each(|(all, own)| *all = own.max(*all));
        let marks = ranks.reduce(marks(model, table, total), merge)?;
        let has_others = marks.iter().zip(&times).any(|(&mark, &time)| mark == OTHER_VALUES && time > origin);
        let is_in_doubt = rule == Rule::ByPace && has_others && marks.contains(&ITS_READING);
        let read: Vec<f64> = times.iter().zip(&marks).filter(|own| *own.1 == ITS_READING).map(|own| *own.0).collect();
        let pace = pace(&read, origin).filter(|_| is_in_doubt);
        let empties = |n: usize| match rule {
            _ if marks[n] == ITS_READING || times[n] <= origin => true,
            Rule::Readings => false,
            _ => !is_in_doubt || pace.is_some_and(|pace| is_due(&times, n, &read, pace)),
        };
        let own: Vec<bool> = (0..times.len()).map(empties).collect();
        notices.extend(is_in_doubt.then(|| notice(&model.variables[total].name, own.contains(&false))));
        emptied.push(own);
    }
    let mut jumps = HashMap::new();
    for (n, &time) in times.iter().enumerate().filter(|&(n, _)| emptied.iter().any(|own| !own[n])) {
        let some: Vec<usize> = totals.iter().zip(&emptied).filter(|own| own.1[n]).map(|own| *own.0).collect();
        let jump = (!some.is_empty())
            .then(|| *jumps.entry(some).or_insert_with_key(|some| model.add_jump(emptying(model, some))));
        model.timetable.partial_resets.push((time, jump));
    }
    Ok(notices)
}

fn notice(name: &str, runs_on: bool) -> String {
    let (meaning, other) = match runs_on {
        true => ("runs on through rows that have no reading of it, unless one is due there", "every row"),
        false => ("is reset at rows that have no reading of it, as if one were missing there", "its readings alone"),
    };
    let key = if runs_on { "rows" } else { "readings" };
    format!("the accumulator `{name}` {meaning}; to reset it at {other}, set `observations.reset_at = \"{key}\"`")
}

/// For each distinct time. A total that no channel reads goes with them all.
fn marks(model: &Model, table: &Table, total: usize) -> Vec<u8> {
    let readers: Vec<bool> = model.channels.iter().map(|channel| reads(model, channel, total)).collect();
    let is_unread = !readers.contains(&true);
    let mark = |slot: usize| {
        if readers.get(slot).is_some_and(|&reads| reads || is_unread) { ITS_READING } else { OTHER_VALUES }
    };
    let mut marks: Vec<u8> = Vec::new();
    for n in 0..table.len() {
        let own = table.slots(n).map(mark).max().unwrap_or(NOTHING);
        match marks.last_mut().filter(|_| table.time(n - 1) == table.time(n)) {
            Some(last) => *last = own.max(*last),
            None => marks.push(own),
        }
    }
    marks
}

fn reads(model: &Model, channel: &Channel, variable: usize) -> bool {
    channel.all_taps().into_iter().flat_map(|tap| model.behind(tap)).any(|tap| tap.variable as usize == variable)
}

/// The time between readings, if every gap is a whole number of it.
fn pace(read: &[f64], origin: f64) -> Option<f64> {
    let gaps: Vec<f64> = match read {
        [only] => vec![only - origin],
        _ => read.windows(2).map(|pair| pair[1] - pair[0]).collect(),
    };
    let shortest = gaps.iter().copied().reduce(f64::min).filter(|&gap| gap > 0.0)?;
    let single: Vec<f64> = gaps.iter().copied().filter(|&gap| gap <= (1.0 + 2.0 * LEEWAY) * shortest).collect();
    let pace = single.iter().sum::<f64>() / single.len() as f64;
    gaps.iter().all(|gap| (gap / (gap / pace).round() - pace).abs() <= LEEWAY * pace).then_some(pace)
}

/// Whether time number `n` is the nearest to one at which a reading was due, and did not come.
fn is_due(times: &[f64], n: usize, read: &[f64], pace: f64) -> bool {
    let next = read.partition_point(|&time| time < times[n]);
    let (anchor, step) = match (next.checked_sub(1).map(|last| read[last]), read.get(next)) {
        (Some(last), Some(next)) => (last, (next - last) / ((next - last) / pace).round()),
        (Some(only), None) | (None, Some(&only)) => (only, pace),
        (None, None) => return false,
    };
    let due = anchor + ((times[n] - anchor) / step).round() * step;
    let miss = |n: Option<usize>| n.and_then(|n| times.get(n)).map_or(f64::INFINITY, |time| (time - due).abs());
    let own = miss(Some(n));
    own <= LEEWAY * pace && own <= miss(n.checked_sub(1)) && own < miss(Some(n + 1))
}

fn emptying(model: &Model, totals: &[usize]) -> Program {
    let mut graph = Graph::default();
    let output = |variable: usize| match totals.contains(&variable) {
        true => graph.constant(0.0),
        false => graph.leaf(Leaf::State(Tap::here(variable as u32))),
    };
    let outputs: Vec<_> = (0..model.variables.len()).map(output).collect();
    graph.program(&outputs)
}
