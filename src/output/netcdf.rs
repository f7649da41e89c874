//! `state.nc`: the analyses as CF NetCDF, in the classic format with 64-bit offsets.
//!
//! That format is a header, the fixed variables and then one record for each time, all big-endian,
//! so it is streamed like a table. Only the count of records, in the header, is ever rewritten.

use super::stream::Stream;
use crate::error::Result;
use crate::filter::{ParameterEstimate, Problem};
use crate::observations::TimeAxis;

const MAGIC: &[u8] = b"CDF\x02";

/// The format's tags for its lists, and its codes for types.
const DIMENSIONS: usize = 10;
const VARIABLES: usize = 11;
const ATTRIBUTES: usize = 12;
const CHAR: usize = 2;
const INT: usize = 4;
const DOUBLE: usize = 6;

/// The positions of the two dimensions.
const TIME: usize = 0;
const INDEX: usize = 1;

/// The suffix of each statistic's variable, and its description. A state has the first two.
const STATISTICS: [(&str, &str); 4] =
    [("mean", "mean"), ("sd", "standard deviation"), ("q05", "5% quantile"), ("q95", "95% quantile")];

struct Variable {
    name: String,
    dimensions: &'static [usize],
    attributes: Vec<(&'static str, String)>,
    kind: usize,
    /// Of one record, if it has records.
    bytes: usize,
}

/// In the order of their data.
fn variables(problem: &Problem) -> Vec<Variable> {
    let model = &problem.model;
    let mut clock = vec![("long_name", "time".to_owned()), ("axis", "T".to_owned())];
    if let Some((start, _)) = problem.axis.calendar() {
        // In days, an hour would not read back exactly.
        let units = format!("seconds since {} {}", start.date(), start.time());
        clock.extend([("standard_name", "time".into()), ("units", units), ("calendar", "proleptic_gregorian".into())]);
    }
    let cell = vec![("long_name", "cell of the field, from 0".to_owned())];
    let mut all = vec![
        Variable { name: "index".into(), dimensions: &[INDEX], attributes: cell, kind: INT, bytes: 4 * model.sites },
        Variable { name: "time".into(), dimensions: &[TIME], attributes: clock, kind: DOUBLE, bytes: 8 },
    ];
    let states = model.variables.iter().map(|v| (&v.name, v.is_field(), &STATISTICS[..2]));
    for (name, field, statistics) in states.chain(model.parameters.iter().map(|name| (name, false, &STATISTICS[..]))) {
        all.extend(statistics.iter().map(|(suffix, description)| Variable {
            name: format!("{name}_{suffix}"),
            dimensions: if field { &[TIME, INDEX] } else { &[TIME] },
            attributes: vec![("long_name", format!("posterior {description} of {name}"))],
            kind: DOUBLE,
            bytes: if field { 8 * model.sites } else { 8 },
        }));
    }
    all
}

struct Header(Vec<u8>);

impl Header {
    /// The header of a file with no records yet, whose data starts at byte `begin`.
    fn new(problem: &Problem, title: &str, mut begin: usize) -> Self {
        let mut header = Self(MAGIC.to_vec());
        header.words(&[0, DIMENSIONS, 2]);
        for (name, length) in [("time", 0), ("index", problem.model.sites)] {
            header.text(name);
            header.words(&[length]);
        }
        let source = format!("unifilter, method {}", problem.settings.method.name());
        header.attributes(&[("Conventions", "CF-1.8".into()), ("title", title.into()), ("source", source)]);
        let variables = variables(problem);
        header.words(&[VARIABLES, variables.len()]);
        for variable in variables {
            header.text(&variable.name);
            header.words(&[variable.dimensions.len()]);
            header.words(variable.dimensions);
            header.attributes(&variable.attributes);
            header.words(&[variable.kind, variable.bytes]);
            header.0.extend((begin as u64).to_be_bytes());
            begin += variable.bytes;
        }
        header
    }

    fn words(&mut self, words: &[usize]) {
        self.0.extend(words.iter().flat_map(|&word| (word as u32).to_be_bytes()));
    }

    fn text(&mut self, text: &str) {
        self.words(&[text.len()]);
        self.0.extend(text.as_bytes());
        self.0.resize(self.0.len().next_multiple_of(4), 0);
    }

    fn attributes(&mut self, attributes: &[(&str, String)]) {
        self.words(&[ATTRIBUTES, attributes.len()]);
        for (name, value) in attributes {
            self.text(name);
            self.words(&[CHAR]);
            self.text(value);
        }
    }
}

/// Starts a file: the header, and the cells' indices.
pub fn begin(stream: &mut Stream, problem: &Problem, title: &str) -> Result<()> {
    let length = Header::new(problem, title, 0).0.len();
    stream.write(&Header::new(problem, title, length).0)?;
    (0..problem.model.sites as u32).try_for_each(|index| stream.write(&index.to_be_bytes()))
}

/// Adds the record of one time.
pub fn append(
    stream: &mut Stream,
    problem: &Problem,
    time: f64,
    [mean, sd]: [&[f64]; 2],
    parameters: &[ParameterEstimate],
) -> Result<()> {
    let mut numbers = |values: &[f64]| {
        values.chunks(1024).try_for_each(|chunk| {
            chunk.iter().for_each(|value| stream.push(&value.to_be_bytes()));
            stream.spill()
        })
    };
    numbers(&[match problem.axis {
        TimeAxis::Dates { .. } => problem.axis.seconds(time),
        _ => time,
    }])?;
    for variable in &problem.model.variables {
        numbers(&mean[variable.rows()])?;
        numbers(&sd[variable.rows()])?;
    }
    parameters.iter().try_for_each(|p| numbers(&[p.mean, p.sd, p.q05, p.q95]))?;
    commit(stream, 1)
}

/// Commits `records` more records, and then counts them in the header.
pub fn commit(stream: &mut Stream, records: u64) -> Result<()> {
    let total = stream.commit(records)?.records;
    stream.set_second_word((total as u32).to_be_bytes())
}
