//! What the targets of `fuzz/` do with their bytes. Each panics if a reader accepts what a filter could not use.

use std::sync::LazyLock;

use toml::Value;

use super::{Experiment, Source};
use crate::filter::Options;
use crate::model::Model;
use crate::readings::{self, Table, TableSpec, TimeAxis};

/// The keys that take an expression, or a time.
const EXPRESSIONS: [&str; 8] = [
    "model.equations",
    "state.u.mean",
    "state.x.sd",
    "state.x.noise",
    "observations.channels.a.of",
    "observations.channels.a.sd",
    "observations.channels.b.dispersion",
    "time.start",
];

/// Reads the bytes as an experiment file, as its equations, as each kind of expression, and as a time.
pub fn experiment(bytes: &[u8]) {
    let Ok(text) = std::str::from_utf8(bytes) else { return };
    if !text.parse().is_ok_and(|table| is_costly(&Value::Table(table)))
        && let Ok(experiment) = Experiment::from_toml(text)
    {
        Experiment::from_toml(&experiment.to_toml()).expect("a resolved experiment opens again");
        let origin = experiment.problem().axis.origin();
        return walk(experiment.model(), origin, [origin, origin + 30.0 * experiment.model().dt]);
    }
    let quoted = Value::from(text).to_string();
    let map = Value::from(format!("du[i]/dt = rain\nnext x = {text}")).to_string();
    let event = format!("[{{ at = 1, add.u = {quoted} }}]");
    for (key, value) in
        EXPRESSIONS.map(|key| (key, &quoted)).into_iter().chain([("model.equations", &map), ("events", &event)])
    {
        let _ = MODELS[0].clone().set(key, value);
    }
    let _ = MODELS[1].problem().axis.span(text);
}

/// Whether a file rightly takes long or opens others: it has a large field, or names a file.
fn is_costly(value: &Value) -> bool {
    let costly = |(key, value): (&String, &Value)| match (key.as_str(), value) {
        ("size", Value::Integer(size)) => *size > 5000,
        ("size" | "file", _) => true,
        _ => is_costly(value),
    };
    value.as_table().is_some_and(|table| table.iter().any(costly))
        || value.as_array().is_some_and(|items| items.iter().any(is_costly))
}

/// Checks the legs from the origin through some times.
fn walk(model: &Model, origin: f64, times: impl IntoIterator<Item = f64>) {
    let given = vec![0.0; model.inputs.len()];
    let mut from = origin;
    for (n, to) in times.into_iter().enumerate() {
        for leg in model.legs(origin, from, to, n == 0, &given) {
            assert!(leg.jump.is_none_or(|jump| model.jump(jump).outputs.len() == model.variables.len()));
            assert_eq!(
                leg.inputs.len(),
                given.len() + 2 * model.timetable.series.len() + model.timetable.infusions.len()
            );
        }
        from = to;
    }
}

/// Reads the bytes as a table for each of a few experiments, one of which has subjects.
pub fn table(bytes: &[u8]) {
    let mut spec = TableSpec { contents: Some(bytes.into()), ..TableSpec::default() };
    let keys =
        [("decimal", ","), ("date_order", "mdy"), ("encoding", "shift_jis"), ("clock", "hour"), ("missing", "9")];
    if let Some(&(key, value)) = keys.get(bytes.len() % 16) {
        spec.set(key, &value.into()).expect("the key takes this value");
    }
    for experiment in MODELS.iter() {
        let axis = &experiment.problem().axis;
        if let Ok(table) = readings::read(&spec, experiment.model(), axis) {
            check(&table, experiment.model(), axis);
        }
    }
    let mut subjects = SUBJECTS.clone();
    if subjects.set_table("subjects.csv", bytes).is_ok()
        && let Ok((problem, Source::Table(table, _))) = subjects.open(&Options::default())
    {
        check(&table, &problem.model, &problem.axis);
        walk(&problem.model, 0.0, (0..table.len()).map(|n| table.time(n)));
    }
}

fn check(table: &Table, model: &Model, axis: &TimeAxis) {
    let mut count = 0;
    let mut last = None;
    assert!(table.batch(0).inputs.iter().all(|input| input.is_finite()));
    for batch in (0..table.len()).map(|n| table.batch(n)) {
        assert!(batch.time >= axis.origin() && last.replace(batch.time) <= Some(batch.time));
        assert!(!axis.label(batch.time).is_empty());
        for reading in batch.readings.iter() {
            assert!((reading.site as usize) < model.sites);
            let channel = &model.channels[reading.channel as usize];
            channel.resolve(reading, batch.time, &mut Vec::new()).expect("an accepted reading resolves");
            count += 1;
        }
    }
    assert_eq!(count, table.channels.iter().map(|tally| tally.count).sum::<u64>());
}

fn fixed(text: &str) -> Experiment {
    Experiment::from_toml(text).expect("the fuzz targets' own experiments are valid")
}

static SUBJECTS: LazyLock<Experiment> = LazyLock::new(|| {
    fixed(
        r#"model = { equations = "next x = x + poisson(rain)", inputs = ["rain"] }
        state.x = { mean = "rain", sd = 1, reset = true }
        events = [{ at = [1, 2.5], add.x = 1 }]
        observations = { subject = "subject", channels.a = { of = 0.5, distribution = "binomial", trials = 90 } }"#,
    )
});

static MODELS: LazyLock<[Experiment; 4]> = LazyLock::new(|| {
    let experiment = |equation: &str, time: &str, channels: &str| {
        let inputs = if equation.contains("rain") { r#"["rain"]"# } else { "[]" };
        fixed(&format!(
            r#"model = {{ equations = "du[i]/dt = x - u[i+1]\ndx/dt = {equation}", inputs = {inputs}, dt = 1 }}
            state = {{ u = {{ mean = 0, sd = 1, size = 4 }}, x = {{ mean = 0, sd = 1 }} }}
            parameters.k = {{ distribution = "log-normal", median = 1, log_sd = 1 }}
            time = {{ {time} }}
            observations.channels = {{ {channels} }}"#
        ))
    };
    let counts = r#"a = { of = "x" }, b = { of = "x", distribution = "negative-binomial", dispersion = "k" }"#;
    let scalars = r#"a = { of = "x", sd = 1 }, b = { of = "u[2]", sd = 1, transform = "log" }"#;
    [
        experiment("k * rain", "start = 0", counts),
        experiment("k", r#"start = 2024-03-01, unit = "day""#, scalars),
        experiment("k", r#"start = 2024-01-31T06:00:00+01:00, unit = "month""#, scalars),
        experiment("k", r#"unit = "hour""#, r#"u = { of = "u[i]", sd = "1 + value^2" }"#),
    ]
});

#[cfg(test)]
mod tests {
    use std::path::Path;

    use proptest::prelude::*;
    use proptest::sample::{Index, select};
    use proptest::test_runner::RngSeed;

    fn seeds(target: &str) -> Vec<Vec<u8>> {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz/seeds").join(target);
        let mut paths: Vec<_> = folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
        paths.sort();
        paths.iter().map(|path| std::fs::read(path).unwrap()).collect()
    }

    /// A seed with a few of its bytes replaced by others of its own.
    fn mutated(target: &str) -> impl Strategy<Value = Vec<u8>> {
        (select(seeds(target)), prop::collection::vec(any::<[Index; 2]>(), 0..4)).prop_map(|(mut bytes, edits)| {
            for [to, from] in edits {
                *to.get_mut(&mut bytes) = *from.get(&bytes);
            }
            bytes
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn the_targets_take_their_seeds_and_slips_in_them(experiment in mutated("experiment"), table in mutated("table")) {
            super::experiment(&experiment);
            super::table(&table);
        }
    }
}
