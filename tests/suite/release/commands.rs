//! The commands: their flags, the experiment's keys, and the fields of what they write.

use serde_json::Value;

use super::copy_files;
use crate::common::{RING, Sandbox};

const FLAGS: [(&str, &str); 10] = [
    ("analyse", "obs out member-dim set previous backend overwrite threads json"),
    ("run", "obs set method backend seed threads out overwrite resume forecast checkpoint-every json"),
    ("simulate", "set backend seed threads out overwrite"),
    ("compare", "obs set methods repeats backend seed threads out overwrite json"),
    ("check", "obs set"),
    ("init", "overwrite"),
    ("bench", "kernels sizes backend precision threads seconds json"),
    ("examples", "help"),
    ("devices", "help"),
    ("completions", "help"),
];

const EXAMPLES: &str = "lorenz63 lorenz96-arctan lorenz96-drift lorenz96-kicked lorenz96-sakov lorenz96-sparse nile \
    paper-fokker-planck paper-lorenz96 paper-sir-noisy paper-sir predator-prey reaction-diffusion seir";

#[test]
fn every_command_flag_and_example_is_still_there() {
    let sandbox = Sandbox::new();
    for (command, flags) in FLAGS {
        let help = sandbox.run(&format!("{command} --help")).succeeds().stdout;
        for flag in flags.split(' ').map(|flag| format!("--{flag}")) {
            assert!(help.split_whitespace().any(|word| word == flag), "`{command}` has lost {flag}");
        }
    }
    for example in EXAMPLES.split(' ') {
        sandbox.run(&format!("init {example} {example}")).succeeds();
    }
}

#[test]
fn every_key_is_still_taken() {
    let sandbox = Sandbox::new();
    copy_files(&sandbox, ".", ".");
    let twin = sandbox.run("run twin-keys.toml --json").json();
    assert_eq!((&twin["cycles"], &twin["members"], &twin["particles"]), (&3.into(), &12.into(), &30.into()));
    let table = sandbox.run("run table-keys.toml --json").json();
    assert_eq!((&table["observations"], &table["time"]), (&2.into(), &"2020-03-04T12:00:00".into()));
}

/// Checks that `found` has every field of `released`, with a value of the same kind.
pub fn assert_has_fields(found: &Value, released: &Value, path: &str) {
    let same_kind = std::mem::discriminant(found) == std::mem::discriminant(released);
    assert!(same_kind, "{path} is {found}, and was {released}");
    match released {
        Value::Object(fields) => {
            for (name, value) in fields {
                assert!(found.get(name).is_some(), "{path}.{name} is gone");
                assert_has_fields(&found[name], value, &format!("{path}.{name}"));
            }
        }
        Value::Array(items) if items.first().is_some_and(Value::is_object) => {
            assert_has_fields(&found[0], &items[0], &format!("{path}[0]"));
        }
        _ => {}
    }
}

#[test]
fn every_field_of_the_json_is_still_written() {
    let sandbox = Sandbox::new();
    copy_files(&sandbox, ".", ".");
    let released: Value = sandbox.read("fields.json").parse().unwrap();
    for (command, fields) in released.as_object().unwrap() {
        let found = sandbox.run(command).json();
        assert_has_fields(&found, fields, command);
        assert_eq!(found["format"], fields["format"], "{command}");
    }
}

#[test]
fn every_file_is_still_written_with_its_columns() {
    let sandbox = Sandbox::new();
    sandbox.write("ring.toml", RING);
    sandbox.run("run ring.toml --out run --forecast 1").succeeds();
    sandbox.run("simulate ring.toml --out twin").succeeds();
    sandbox.run("compare ring.toml --methods united --repeats 1 --out compared").succeeds();
    for (name, start) in [
        ("run/state.csv", "time,variable,index,mean,sd\n0.25,x,0,"),
        ("run/parameters.csv", "time,parameter,mean,sd,q05,q95\n0.25,F,"),
        ("run/forecast.csv", "time,variable,index,mean,sd,q05,q95\n5.25,x,0,"),
        ("run/summary.json", "{"),
        ("run/experiment.toml", "# Resolved by unifilter"),
        ("run/report.html", "<!doctype html>"),
        ("twin/observations.csv", "time,channel,index,value\n0.25,y,0,"),
        ("twin/truth.csv", "time,variable,index,value\n0.25,x,0,"),
        ("twin/true-parameters.csv", "time,parameter,value\n0.25,F,"),
        ("twin/experiment.toml", ""),
        ("compared/comparison.json", "{"),
        ("compared/report.html", "<!doctype html>"),
    ] {
        assert!(sandbox.read(name).starts_with(start), "{name}");
    }
    let netcdf = String::from_utf8_lossy(&std::fs::read(sandbox.path("run/state.nc")).unwrap()).into_owned();
    for name in ["CDF\x02", "time", "index", "x_mean", "x_sd", "F_mean", "F_sd", "F_q05", "F_q95"] {
        assert!(netcdf.contains(name), "{name}");
    }
}
