//! `state.nc`: the analyses as CF NetCDF, in the classic format with 64-bit offsets.
//!
//! That format is a header, the fixed variables and then one record for each time, all big-endian,
//! so it is streamed like a table. Only the count of records, in the header, is ever rewritten.

use netcdf_reader::{NcAttrValue, NcAttribute, NcDimension, NcGroup, NcType};

use super::classic::{Header, variable};
use super::stream::Stream;
use crate::error::Result;
use crate::filter::{ParameterEstimate, Problem};
use crate::model::Axis;
use crate::observations::TimeAxis;

/// The suffix of each statistic's variable, and its description. A state has the first two.
const STATISTICS: [(&str, &str); 4] =
    [("mean", "mean"), ("sd", "standard deviation"), ("q05", "5% quantile"), ("q95", "95% quantile")];

fn texts(pairs: &[(&str, &str)]) -> Vec<NcAttribute> {
    let attribute =
        |&(name, text): &(&str, &str)| NcAttribute { name: name.into(), value: NcAttrValue::Chars(text.into()) };
    pairs.iter().map(attribute).collect()
}

/// A file with no records yet. Its variables are in the order of their data.
fn contents(problem: &Problem, title: &str) -> NcGroup {
    let model = &problem.model;
    let time = NcDimension { name: "time".into(), size: 0, is_unlimited: true };
    let dimension = |axis: &Axis| NcDimension { name: axis.name.clone(), size: axis.size as u64, is_unlimited: false };
    let with_time =
        |dims: Vec<&Axis>| [time.clone()].into_iter().chain(dims.into_iter().map(dimension)).collect::<Vec<_>>();
    let dimensions = with_time(model.axes.iter().collect());
    let mut clock = texts(&[("long_name", "time"), ("axis", "T")]);
    if let Some((start, _)) = problem.axis.calendar() {
        // In days, an hour would not read back exactly.
        let units = format!("seconds since {} {}", start.date(), start.time());
        clock.extend(texts(&[("standard_name", "time"), ("units", &units), ("calendar", "proleptic_gregorian")]));
    }
    let coordinate = |axis: &Axis| {
        let (kind, description) = match axis.name.as_str() {
            Axis::INDEX => (NcType::Int, "cell of the field, from 0"),
            name => (NcType::Double, name),
        };
        variable(&axis.name, kind, vec![dimension(axis)], texts(&[("long_name", description)]))
    };
    let mut variables: Vec<_> = model.axes.iter().map(coordinate).collect();
    variables.push(variable("time", NcType::Double, vec![time.clone()], clock));
    let states = model.declared().iter().map(|v| (&v.name, v.dims(&model.axes), &STATISTICS[..2]));
    for (name, dims, statistics) in states.chain(model.parameters.iter().map(|name| (name, vec![], &STATISTICS[..]))) {
        variables.extend(statistics.iter().map(|(suffix, description)| {
            let attributes = texts(&[("long_name", &format!("posterior {description} of {name}"))]);
            variable(&format!("{name}_{suffix}"), NcType::Double, with_time(dims.clone()), attributes)
        }));
    }
    let source = format!("unifilter, method {}", problem.settings.method.name());
    let attributes = texts(&[("Conventions", "CF-1.8"), ("title", title), ("source", &source)]);
    NcGroup { name: "/".into(), dimensions, variables, attributes, groups: Vec::new() }
}

/// Starts a file: the header, and the axes' coordinates.
pub fn begin(stream: &mut Stream, problem: &Problem, title: &str) -> Result<()> {
    stream.write(&Header::new(&mut contents(problem, title)).bytes)?;
    for axis in &problem.model.axes {
        stream.add_shares(true, |stream| {
            problem.share.ranks.part_of(axis.size).try_for_each(|cell| match axis.name.as_str() {
                Axis::INDEX => stream.write(&(cell as u32).to_be_bytes()),
                _ => stream.write(&axis.coordinate(cell as f64).to_be_bytes()),
            })
        })?;
    }
    Ok(())
}

/// Adds the record of one time.
pub fn append(
    stream: &mut Stream,
    problem: &Problem,
    time: f64,
    [mean, sd]: [&[f64]; 2],
    parameters: &[ParameterEstimate],
) -> Result<()> {
    let time = if matches!(problem.axis, TimeAxis::Dates { .. }) { problem.axis.seconds(time) } else { time };
    numbers(stream, &[time])?;
    for (variable, rows) in problem.share.variables(problem.model.declared()) {
        for values in [mean, sd] {
            stream.add_shares(variable.is_field(), |stream| numbers(stream, &values[rows.clone()]))?;
        }
    }
    parameters.iter().try_for_each(|p| numbers(stream, &[p.mean, p.sd, p.q05, p.q95]))?;
    commit(stream, 1)
}

fn numbers(stream: &mut Stream, values: &[f64]) -> Result<()> {
    values.chunks(1024).try_for_each(|chunk| {
        chunk.iter().for_each(|value| stream.push(&value.to_be_bytes()));
        stream.spill()
    })
}

/// Commits `records` more records, and then counts them in the header.
pub fn commit(stream: &mut Stream, records: u64) -> Result<()> {
    let total = stream.commit(records)?.records;
    stream.set_second_word((total as u32).to_be_bytes())
}
