//! Reads `[grid]`, and the shape of `[state]`: which axes each variable lies on.

use std::sync::Arc;

use toml::Value;

use super::fault::Checked;
use super::model::limit_names;
use super::section::{Section, Takes};
use crate::error::suggestion;
use crate::model::builtin::Builtin;
use crate::model::correlation::{Correlation, LONGEST_AXIS};
use crate::model::language::is_name;
use crate::model::{AXES, Axis, Boundary, Shape, Variable};
use crate::names::is_longitude;

const AXIS_KEYS: &[&str] = &["size", "boundary", "start", "spacing", "longitude"];
const STATE_KEYS: &[&str] =
    &["mean", "sd", "noise", "min", "max", "size", "dims", "boundary", "length", "noise_length", "reset", "history"];
const BOUNDARIES: &[(&str, Boundary)] =
    &[("periodic", Boundary::Periodic), ("zero", Boundary::Zero), ("reflect", Boundary::Reflect)];

/// These mean something else in an expression or in a table.
const TAKEN: &[&str] = &["t", "i", "j", "k", "time", "channel", Axis::INDEX, "value", "sd"];

/// The grid, which has the axes that some field lies on, and the variables.
pub fn read(
    root: &Section,
    builtin: Option<&Builtin>,
    needs_variable: bool,
    most_rows: usize,
    notices: &mut Vec<String>,
) -> Checked<(Vec<Axis>, Vec<Variable>)> {
    let state = root.section("state")?;
    check_names(&state, builtin, needs_variable)?;
    let mut listed = listed_axes(&root.section("grid")?, most_rows)?;
    let mut each: Vec<Vec<usize>> = Vec::new();
    for name in state.keys() {
        let earlier = each.iter().find(|dims| !dims.is_empty());
        let dims = dims(&state.section_of(name, STATE_KEYS)?, builtin, &mut listed, earlier, most_rows)?;
        each.push(dims);
    }
    let order = order(&state, &each)?;
    let idle = (0..listed.len()).filter(|n| !order.contains(n));
    notices.extend(idle.map(|n| format!("no field lies on `grid.{}`; name it in a field's `dims`", listed[n].name)));
    let axes: Vec<Axis> = order.iter().map(|&n| listed[n].clone()).collect();
    let sites: f64 = axes.iter().map(|axis| axis.size as f64).product();
    if sites > most_rows as f64 {
        return root.refuse("grid", format!("the fields' axes span {sites} cells, and the limit is {most_rows}"));
    }

    let mut variables = Vec::<Variable>::new();
    for (name, dims) in state.keys().zip(each) {
        let section = state.section(name)?;
        let own = section.choice("boundary", BOUNDARIES)?;
        let boundary = |a: usize| Some(own.unwrap_or(axes.get(a)?.boundary)).filter(|_| dims.contains(&order[a]));
        let mut boundaries = std::array::from_fn(boundary);
        // Each field with a `size` has a default of its own.
        if let Some(a) = (0..axes.len()).find(|&a| axes[a].name == Axis::INDEX && boundaries[a].is_some()) {
            boundaries[a] = Some(own.unwrap_or(default_boundary(builtin)));
        }
        let first_row = variables.last().map_or(0, |last| last.rows().end);
        let mut variable = Variable::new(name, Shape::of(&axes), boundaries, first_row);
        let rows = variable.rows().end;
        if rows > most_rows {
            return state
                .refuse(name, format!("with `{name}` the state has {rows} values, and the limit is {most_rows}"));
        }
        (variable.min, variable.max) = section.bounds()?;
        variable.prior_correlation = correlation(&section, "length", &axes, &variable)?;
        variable.noise_correlation = correlation(&section, "noise_length", &axes, &variable)?;
        if section.has("noise_length") && !section.has("noise") {
            notices.push(format!("`state.{name}.noise_length` does nothing, since `{name}` has no `noise`"));
        }
        variables.push(variable);
    }
    Ok((axes, variables))
}

fn default_boundary(builtin: Option<&Builtin>) -> Boundary {
    builtin.and_then(|builtin| builtin.field).map_or(Boundary::Periodic, |field| field.0)
}

fn check_names(state: &Section, builtin: Option<&Builtin>, needs_variable: bool) -> Checked<()> {
    limit_names(state)?;
    if let Some(builtin) = builtin {
        state.only(builtin.states)?;
    }
    let lacking = builtin.map_or(Some("x").filter(|_| needs_variable && state.keys().next().is_none()), |builtin| {
        builtin.states.iter().copied().find(|name| !state.has(name))
    });
    lacking.map_or(Ok(()), |name| {
        state.refuse(name, format!("`[state]` lacks a variable; add one as in `{name} = {{ mean = …, sd = … }}`"))
    })
}

fn listed_axes(grid: &Section, most_rows: usize) -> Checked<Vec<Axis>> {
    limit_names(grid)?;
    let axis = |name: &str| {
        if !is_name(name) || TAKEN.contains(&name) {
            let rule = format!("a letter followed by letters, digits and `_`, and none of {}", TAKEN.join(", "));
            return grid.refuse(name, format!("an axis cannot be called `{name}`; its name is {rule}"));
        }
        let section = grid.section_of(name, AXIS_KEYS)?;
        let mut axis = Axis {
            name: name.into(),
            size: section
                .count("size", 1..=most_rows)?
                .ok_or_else(|| section.must_be("size", "its number of cells"))?,
            boundary: section.choice("boundary", BOUNDARIES)?.unwrap_or(Boundary::Periodic),
            start: section.number("start", Takes::Finite)?.unwrap_or(0.0),
            spacing: section.number("spacing", Takes::Positive)?.unwrap_or(1.0),
            is_longitude: section.flag("longitude")?,
        };
        if !section.has("longitude") {
            axis.is_longitude = is_longitude(name) && (axis.size - 1) as f64 * axis.spacing < 360.5;
        }
        let end = axis.coordinate(axis.size as f64);
        if !end.is_finite() || axis.spacing < 1e-12 * end.abs().max(axis.start.abs()) {
            return Err(section.must_be("spacing", "a length that gives distinct, finite coordinates from `start`"));
        }
        Ok(axis)
    };
    grid.keys().map(axis).collect()
}

/// The positions among `axes` of those that a section's `dims` names.
pub fn named_axes(section: &Section, axes: &[Axis], among: &str) -> Checked<Vec<usize>> {
    let names: Option<Vec<&str>> = section.items("dims").iter().map(Value::as_str).collect();
    let names = names.filter(|names| (1..=AXES).contains(&names.len()));
    let names = names.ok_or_else(|| section.must_be("dims", "the names of one to three axes, as in [\"x\", \"y\"]"))?;
    let position = |name: &str| {
        axes.iter().position(|axis| axis.name == name).ok_or_else(|| {
            let near = suggestion(name, axes.iter().map(|axis| axis.name.as_str()));
            section.fault("dims", format!("`{name}` is not an axis {among}.{near}"))
        })
    };
    names.into_iter().map(position).collect()
}

/// A variable's axes, as positions in `listed`, to which the first `size` adds one.
fn dims(
    section: &Section,
    builtin: Option<&Builtin>,
    listed: &mut Vec<Axis>,
    earlier: Option<&Vec<usize>>,
    most_rows: usize,
) -> Checked<Vec<usize>> {
    let field = builtin.and_then(|builtin| builtin.field);
    let least = field.map_or(1, |field| field.1);
    let size = section.count("size", least..=most_rows)?;
    if let Some(key) = ["size", "dims"].into_iter().find(|key| section.has(key) && builtin.is_some() && field.is_none())
    {
        return section
            .refuse(key, format!("this built-in model has no fields; remove `{key}`, or write `model.equations`"));
    }
    let index = listed.iter().position(|axis| axis.name == Axis::INDEX);
    match (size, section.has("dims"), index) {
        (Some(_), true, _) => {
            section.refuse("size", "give `size` or `dims`, not both; an axis has its size in `[grid]`")
        }
        (None, true, _) => {
            let dims = named_axes(section, listed, "in `[grid]`")?;
            if (1..dims.len()).any(|n| dims[..n].contains(&dims[n])) {
                return section.refuse("dims", "a field cannot lie on one axis twice; add another to `[grid]`");
            }
            if field.is_some() && (dims.len() > 1 || listed[dims[0]].size < least) {
                return Err(
                    section.must_be("dims", &format!("one axis of {least} cells or more, in this built-in model"))
                );
            }
            Ok(dims)
        }
        (Some(size), false, Some(n)) if size != listed[n].size => {
            let advice = "fields with a `size` share one grid. For another, give them `dims` and a `[grid]`";
            Err(section.must_be("size", &format!("{}, as that of the first field: {advice}", listed[n].size)))
        }
        (Some(_), false, Some(n)) => Ok(vec![n]),
        (Some(size), false, None) => {
            let boundary = section.choice("boundary", BOUNDARIES)?.unwrap_or(default_boundary(builtin));
            listed.push(Axis::index(size, boundary));
            Ok(vec![listed.len() - 1])
        }
        // A `boundary` alone puts a later field on the first one's axes.
        (None, false, _) => match earlier.filter(|_| section.has("boundary")) {
            Some(dims) => Ok(dims.clone()),
            None if field.is_some() || section.has("boundary") => {
                Err(section.must_be("size", &format!("the field's number of cells, {least} or more")))
            }
            None => Ok(Vec::new()),
        },
    }
}

/// The axes in use, in an order that each field's `dims` keep.
fn order(state: &Section, each: &[Vec<usize>]) -> Checked<Vec<usize>> {
    let mut order = Vec::new();
    for (n, name) in state.keys().enumerate() {
        let mut pending: Vec<usize> = each[..=n].concat();
        pending.sort_unstable();
        pending.dedup();
        if pending.len() > AXES {
            let message =
                format!("with `{name}` the fields lie on {} axes in all, and the limit is {AXES}", pending.len());
            return state.section(name)?.refuse("dims", message);
        }
        order.clear();
        while !pending.is_empty() {
            let follows = |axis: usize| {
                let mut pairs = each[..=n].iter().flat_map(|dims| dims.windows(2));
                pairs.any(|pair| pair[1] == axis && pending.contains(&pair[0]))
            };
            let Some(next) = pending.iter().position(|&axis| !follows(axis)) else {
                let message = format!("`{name}` lists its axes in another order than an earlier field; keep one order");
                return state.section(name)?.refuse("dims", message);
            };
            order.push(pending.remove(next));
        }
    }
    Ok(order)
}

/// From a length in the axes' units, or one for each of the field's axes. `None` if it is left out, or 0.
pub fn correlation(
    section: &Section,
    key: &str,
    axes: &[Axis],
    variable: &Variable,
) -> Checked<Option<Arc<Correlation>>> {
    let Some(given) = section.get(key) else { return Ok(None) };
    let dims: Vec<usize> = (0..AXES).filter(|&a| variable.axes()[a]).collect();
    if dims.is_empty() {
        return section.refuse(key, format!("`{}` is a scalar, which has no `{key}`; give it `dims`", variable.name));
    }
    let each = match given {
        Value::Array(_) => section.numbers(key, Takes::AtLeast(0.0)).filter(|each| each.len() == dims.len()),
        _ => section.number(key, Takes::AtLeast(0.0))?.map(|length| vec![length; dims.len()]),
    };
    let each = each.ok_or_else(|| section.must_be(key, "a length, 0 or more, or one for each of the field's axes"))?;
    if each.iter().all(|&length| length == 0.0) {
        return Ok(None);
    }
    if dims.iter().any(|&a| axes[a].size > LONGEST_AXIS) {
        return section.refuse(key, format!("a field with a `{key}` can have {LONGEST_AXIS} cells on an axis at most"));
    }
    let mut lengths = [0.0; AXES];
    dims.into_iter().zip(each).for_each(|(a, length)| lengths[a] = length);
    Ok(Some(Arc::new(Correlation::new(axes, variable.boundaries, lengths))))
}
