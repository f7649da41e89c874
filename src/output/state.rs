//! `state.nc`: the analyses as CF NetCDF, in the classic format with 64-bit offsets.
//!
//! That format is a header, the fixed variables and then one record for each time, all big-endian,
//! so it is streamed like a table. Only the count of records, in the header, is ever rewritten.

use netcdf_reader::{NcAttrValue, NcAttribute, NcDimension, NcGroup, NcType};

use super::stream::Stream;
use crate::error::Result;
use crate::filter::{ParameterEstimate, Problem};
use crate::model::{Axis, Reported};
use crate::netcdf::classic::{Header, variable};
use crate::readings::TimeAxis;

/// The suffix of each statistic's variable, and its description. A state has the first two.
const STATISTICS: [(&str, &str); 4] =
    [("mean", "mean"), ("sd", "standard deviation"), ("q05", "5% quantile"), ("q95", "95% quantile")];

pub fn texts(pairs: &[(&str, &str)]) -> Vec<NcAttribute> {
    let attribute =
        |&(name, text): &(&str, &str)| NcAttribute { name: name.into(), value: NcAttrValue::Chars(text.into()) };
    pairs.iter().map(attribute).collect()
}

/// The attributes of a variable of times.
pub fn clock(problem: &Problem) -> Vec<NcAttribute> {
    let mut clock = texts(&[("long_name", "time"), ("axis", "T")]);
    if let Some((start, _)) = problem.axis.calendar() {
        // In days, an hour would not read back exactly.
        let units = format!("seconds since {} {}", start.date(), start.time());
        clock.extend(texts(&[("standard_name", "time"), ("units", &units), ("calendar", "proleptic_gregorian")]));
    } else {
        // CF has no unit for a time without a date, and readers would turn `days` into spans of time.
        clock.extend(texts(&[("units", "1")]));
    }
    clock
}

/// A model time in those units.
pub fn on_clock(problem: &Problem, time: f64) -> f64 {
    if matches!(problem.axis, TimeAxis::Dates { .. }) { problem.axis.seconds(time) } else { time }
}

/// A file with no records yet. Its variables are in the order of their data.
fn contents(problem: &Problem, title: &str) -> NcGroup {
    let model = &problem.model;
    let time = NcDimension { name: "time".into(), size: 0, is_unlimited: true };
    let dimension = |axis: &Axis| NcDimension { name: axis.name.clone(), size: axis.size as u64, is_unlimited: false };
    let with_time =
        |dims: Vec<&Axis>| [time.clone()].into_iter().chain(dims.into_iter().map(dimension)).collect::<Vec<_>>();
    let dimensions = with_time(model.axes.iter().collect());
    let coordinate = |axis: &Axis| {
        let (kind, description) = match axis.name.as_str() {
            Axis::INDEX => (NcType::Int, "cell of the field, from 0"),
            name => (NcType::Double, name),
        };
        variable(&axis.name, kind, vec![dimension(axis)], texts(&[("long_name", description)]))
    };
    let mut variables: Vec<_> = model.axes.iter().map(coordinate).collect();
    variables.push(variable("time", NcType::Double, vec![time.clone()], clock(problem)));
    let states = model.declared().iter().map(|v| (&v.name, v.dims(&model.axes), &STATISTICS[..2]));
    let Reported { of_parameters, of_state } = &model.reported;
    let scalars = model.parameters.iter().chain(&of_parameters.names).chain(&of_state.names);
    for (name, dims, statistics) in states.chain(scalars.map(|name| (name, vec![], &STATISTICS[..]))) {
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

/// Adds the record of one time. The derived quantities follow the parameters.
pub fn append(
    stream: &mut Stream,
    problem: &Problem,
    time: f64,
    [mean, sd]: [&[f64]; 2],
    parameters: &[ParameterEstimate],
) -> Result<()> {
    numbers(stream, &[on_clock(problem, time)])?;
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
    stream.commit(records)?;
    stream.count_records()
}

#[cfg(test)]
mod tests {
    use netcdf_reader::NcFile;

    use super::*;
    use crate::experiment::for_test;
    use crate::ranks::Ranks;
    use crate::ranks::tests::on_ranks;

    const RING: &str = r#"
        model = { equations = "du[i]/dt = -u[i]", dt = 0.5 }
        state.u = { size = 3, mean = 0, sd = 1 }
    "#;

    #[test]
    fn a_file_of_either_width_counts_its_records_and_keeps_its_checksum() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("state.nc");
        let problem = for_test(RING);
        // Like a field of 2 GiB, a number of 64 bits needs CDF-5.
        for (value, version) in [(NcAttrValue::Ints(vec![1]), 2), (NcAttrValue::Int64s(vec![1]), 5)] {
            let mut group = contents(&problem, "ring");
            group.attributes.push(NcAttribute { name: "width".into(), value });
            let mut stream = Stream::create(&path, &Ranks::default()).unwrap();
            stream.write(&Header::new(&mut group).bytes).unwrap();
            stream.write(&[0; 3 * 4]).unwrap();
            (0..3).for_each(|n| append(&mut stream, &problem, n.into(), [&[1.0; 3], &[2.0; 3]], &[]).unwrap());

            assert_eq!(std::fs::read(&path).unwrap()[3], version);
            assert_eq!(NcFile::open(&path).unwrap().dimension("time").unwrap().size, 3);
            let extent = stream.sync().unwrap();
            for count in [1, 3] {
                assert!(
                    on_ranks(count, |ranks| Ok(extent.starts(&path, ranks).unwrap())).into_iter().all(Result::unwrap)
                );
            }
        }
    }

    #[test]
    fn a_time_without_dates_has_units() {
        let group = contents(&for_test(RING), "ring");
        let units = group.variable("time").unwrap().attribute("units").unwrap();
        assert_eq!(units.value.as_string().as_deref(), Some("1"));
    }
}
