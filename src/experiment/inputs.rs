//! Reads the known inputs: those that come with the readings, and those of `[inputs]`, which have times of their own.

use super::fault::Checked;
use super::model::{MAX_NAMES, limit_names};
use super::section::{Section, Takes};
use super::side_table::{Context, Kind, Rows};
use crate::model::language::{Meaning, Scope};
use crate::model::{Model, Series};
use crate::readings::TableSpec;

const NO_TIME: &str = "names the time column";
const KEYS: &[&str] = &["column", "interpolate", "times", "values"];

/// Declares both kinds, and returns the names of those that come with the readings.
pub fn declare(root: &Section, scope: &mut Scope) -> Checked<Vec<String>> {
    let model = root.section("model")?;
    let own = root.section("inputs")?;
    limit_names(&own)?;
    let listed = model.get("inputs").map_or(Some(&[][..]), |names| names.as_array().map(Vec::as_slice));
    let listed = listed.and_then(|names| names.iter().map(|name| name.as_str().map(str::to_owned)).collect());
    let mut given: Vec<String> = listed
        .filter(|names: &Vec<String>| names.len() <= MAX_NAMES)
        .ok_or_else(|| model.must_be("inputs", &format!("an array of up to {MAX_NAMES} names, as in [\"rain\"]")))?;
    given.retain(|name| !own.has(name));
    for (n, name) in (0..).zip(&given) {
        scope.declare(name, Meaning::Input(n)).map_err(|message| model.fault("inputs", message))?;
    }
    let count = own.keys().count() as u32;
    for (n, name) in (given.len() as u32..).zip(own.keys()) {
        let interpolated = section(&own, name)?.flag("interpolate")?;
        let meaning = if interpolated { Meaning::Line(n, n + count) } else { Meaning::Input(n) };
        scope.declare(name, meaning).map_err(|message| own.fault(name, message))?;
    }
    Ok(given)
}

fn section<'a>(inputs: &Section<'a>, name: &str) -> Checked<Section<'a>> {
    inputs.section_of(name, &[&["file"], KEYS, &TableSpec::KEYS[1..]].concat())
}

/// Gives each subject's model the series of `[inputs]`.
pub fn read(context: &mut Context, each: &mut [Model]) -> Checked<()> {
    let inputs = context.root.section("inputs")?;
    let axis = context.axis;
    for name in inputs.keys() {
        let section = section(&inputs, name)?;
        let key = if section.has("file") { "file" } else { "times" };
        let rows = match (section.has("file"), section.has("times") || section.has("values")) {
            (true, false) => from_table(context, &section, name, &each[0])?,
            (false, true) => vec![written_out(context, &section)?; each.len()],
            _ => return section.refuse(key, format!("give `{name}` either a `file`, or `times` and `values`")),
        };
        let mut latest_start = axis.origin();
        for (subject, (model, rows)) in each.iter_mut().zip(rows).enumerate() {
            let mut points: Vec<(f64, f64)> = rows.into_iter().map(|(time, values)| (time, values[0])).collect();
            points.dedup();
            let whose = context.subjects.get(subject).map(|subject| format!(" for `{subject}`")).unwrap_or_default();
            if let Some([(time, a), (_, b)]) = points.windows(2).find(|pair| pair[0].0 == pair[1].0) {
                let time = axis.label(*time);
                return section.refuse(key, format!("`{name}` is both {a} and {b} at time {time}{whose}; keep one"));
            }
            let Some(first) = points.first() else {
                return section.refuse(key, format!("`{name}` has no value{whose}"));
            };
            latest_start = latest_start.max(first.0);
            model.timetable.series.push(Series {
                name: name.into(),
                points,
                interpolated: section.flag("interpolate")?,
            });
        }
        if latest_start > axis.origin() {
            let time = axis.label(latest_start);
            context.notices.push(format!("the input `{name}` starts at {time}, and has that value before then too"));
        }
    }
    Ok(())
}

/// A table with no times will do where it has one value for each subject, as one of weights or ages has.
fn from_table(context: &mut Context, section: &Section, name: &str, one: &Model) -> Checked<Vec<Rows>> {
    let column = [section.text("column")?.unwrap_or(name).into()];
    context.rows(section, &column, one, Kind::Timed).or_else(|fault| {
        let is_constant = |rows: &Rows| rows.iter().all(|row| *row == rows[0]);
        let timeless = (!section.has("time")).then(|| context.rows(section, &column, one, Kind::Timeless));
        match timeless {
            Some(Ok(each)) if each.iter().all(is_constant) => Ok(each),
            // Where there is no time column, the second attempt has got further.
            Some(Err(other)) if fault.message.contains(NO_TIME) && !other.message.contains(NO_TIME) => Err(other),
            _ => Err(fault),
        }
    })
}

fn written_out(context: &Context, section: &Section) -> Checked<Rows> {
    let times = context.times(section, "times")?;
    let values = section.numbers("values", Takes::Finite);
    let values = values.filter(|values| values.len() == times.len()).ok_or_else(|| {
        section.must_be("values", &format!("a finite number for each of the {} `times`", times.len()))
    })?;
    let mut rows: Rows = times.into_iter().zip(values).map(|(time, value)| (time, vec![value])).collect();
    rows.sort_by(|a, b| a.0.total_cmp(&b.0));
    Ok(rows)
}

/// A notice for the first series that ends well before the readings do, at `last`.
pub fn ending_early(model: &Model, last: f64, label: impl Fn(f64) -> String) -> Option<String> {
    model.timetable.series.iter().find_map(|Series { name, points, interpolated }| {
        let end = points[points.len() - 1].0;
        // A held value is meant to last, and one that is given at a pace for about one more beat.
        let longest_gap = points.windows(2).map(|pair| pair[1].0 - pair[0].0).reduce(f64::max)?;
        let lasts = if *interpolated { 0.0 } else { longest_gap };
        (last > end + lasts && (*interpolated || points.len() > 10)).then(|| {
            format!("the input `{name}` ends at {}, before the readings do, and keeps its last value", label(end))
        })
    })
}
