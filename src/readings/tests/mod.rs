//! Tables as people save them, against the readings that they hold.

mod binary;
mod places;
mod refusals;
mod spellings;

use super::{Table, TableSpec, read};
use crate::error::{Error, Result};
use crate::experiment::for_test;
use crate::model::Reading;

/// Two scalar channels, `a` and `b`.
const SCALARS: &str = r#"
model = { equations = "dx/dt = -x", dt = 0.1 }
state.x = { mean = 0, sd = 1 }
observations.channels = { a = { of = "x", sd = 1 }, b = { of = "2 * x", sd = 1 } }
"#;

/// One channel, `u`, on a field of four cells.
const FIELD: &str = r#"
model = { equations = "dx[i]/dt = -x[i]", dt = 0.1 }
state.x = { mean = 0, sd = 1, size = 4, boundary = "zero" }
observations.channels.u = { of = "x[i]", sd = 1 }
"#;

/// What most tables here hold. A batch is its time, then each reading as channel, site and value.
const CLEAN: &str = "1: 0[0]=1.234 1[0]=1200 | 2: 1[0]=5 | 12: 0[0]=-3 1[0]=0.5";

fn dated() -> String {
    format!("{SCALARS}time = {{ start = \"2024-03-01\", unit = \"day\" }}")
}

/// Reads `contents` for an experiment, with `keys` of `[observations]` as TOML.
fn attempt(experiment: &str, keys: &str, contents: impl AsRef<[u8]>) -> Result<Table> {
    let problem = for_test(experiment);
    let mut spec = TableSpec { file: "data".into(), contents: Some(contents.as_ref().into()), ..TableSpec::default() };
    for (key, value) in keys.parse::<toml::Table>().unwrap() {
        spec.set(&key, &value).unwrap();
    }
    let mut table = read(&spec, &problem.model, &problem.axis)?;
    table.add_notices(table.unused.notice());
    Ok(table)
}

/// The batches of a table, in the form of [`CLEAN`].
#[track_caller]
fn batches(experiment: &str, keys: &str, contents: impl AsRef<[u8]>) -> String {
    let shown = String::from_utf8_lossy(contents.as_ref()).into_owned();
    let table = attempt(experiment, keys, contents).unwrap_or_else(|error| panic!("{error}\n{shown:.400}"));
    let describe = |n| {
        let batch = table.batch(n);
        let mut readings: Vec<Reading> = batch.readings.iter().collect();
        readings.sort_by_key(|r| (r.channel, r.site));
        let sd = |sd: f64| if sd.is_nan() { String::new() } else { format!("±{sd}") };
        let between = |r: &Reading| if r.place().is_between() { format!("+{:?}", r.between) } else { String::new() };
        let text = |r: &Reading| format!(" {}[{}{}]={}{}", r.channel, r.site, between(r), r.value, sd(r.sd));
        let readings = readings.iter().map(text);
        let inputs = batch.inputs.iter().map(|input| format!(" in={input}"));
        format!("{}:{}", batch.time, readings.chain(inputs).collect::<String>())
    };
    (0..table.len()).map(describe).collect::<Vec<_>>().join(" | ")
}

#[track_caller]
fn refused(experiment: &str, keys: &str, contents: impl AsRef<[u8]>, words: &[&str]) {
    match attempt(experiment, keys, contents) {
        Err(Error::Input(message)) => {
            assert!(
                message.starts_with("data") && words.iter().all(|word| message.contains(word)),
                "{words:?}: {message}"
            );
        }
        other => panic!("{words:?}: {other:?}"),
    }
}
