//! The flags of `analyse`.

use crate::common::{Sandbox, number};

#[test]
fn a_dry_run_tells_what_a_file_of_keys_says_and_writes_nothing() {
    let sandbox = Sandbox::new();
    sandbox.with_members(1);
    sandbox.write("keys.toml", "\u{feff}[state]\r\nrate.update = false\r\nu = { min = -5, max = 5 }\r\n");
    sandbox.write("gauges.csv", "variable,x,value,sd\nu,1,0,1\nu,99,0,1\n");
    let line = "analyse 1.nc --obs gauges.csv --config keys.toml --set state.u.max=7 --out out --check";
    let told = sandbox.run(line).succeeds().stdout;
    for words in ["10 members", "u ≥ -5 ≤ 7", "not updated  rate", "Readings of u: 1 inside, 1 outside"] {
        assert!(told.contains(words), "{words}: {told}");
    }
    assert!(!sandbox.path("out").exists());
    assert_eq!(sandbox.run("analyse 1.nc --check --json").json()["grids"][0]["updated"][0], "u");
    sandbox.write("keys.toml", "[state]\nu.min = \n");
    sandbox.run(line).fails(2, &["keys.toml, line 2"]);
    sandbox.run("analyse 1.nc --obs gauges.csv").fails(2, &["--out"]);
}

#[test]
fn a_variable_that_is_only_read_comes_back_as_it_was() {
    let sandbox = Sandbox::new();
    sandbox.with_members(1);
    let summary = sandbox.run("analyse 1.nc --obs gauges.csv --out first --set filter.update=rate --json").json();
    assert!(summary["not_updated"][0] == "u" && summary["parameters"]["rate"]["increment"].as_f64() > Some(0.0));
    sandbox.run("analyse first/1.nc --obs gauges.csv --out second").succeeds();
    for (first, second) in sandbox.rows("first/readings.csv").iter().zip(sandbox.rows("second/readings.csv")) {
        assert!(first[4..6] == second[4..6] && first[4..6] == first[6..8], "{first:?} {second:?}");
    }
}

#[test]
fn dart_s_readings_are_named_by_a_key_and_keep_their_flags() {
    let sandbox = Sandbox::new();
    sandbox.with_members(1);
    let reading = |n: i32, kind: i32, flag: i32| {
        format!(
            "OBS {n}\n0.5\n{flag}\n{} {} -1\nobdef\nloc1d\n{n}.5\nkind\n{kind}\n0 0\n0.25\n",
            if n > 1 { n - 1 } else { -1 },
            if n < 3 { n + 1 } else { -1 }
        )
    };
    let header = "obs_sequence\nobs_type_definitions\n2\n1 GAUGE\n2 RADAR\nnum_copies: 1 num_qc: 1\nnum_obs: 3 max_num_obs: 3\n\
                  observations\nQuality Control\nfirst: 1 last: 3\n";
    sandbox.write("obs_seq.out", [header.into(), reading(1, 1, 0), reading(2, 1, 9), reading(3, 2, 0)].concat());
    let summary =
        sandbox.run("analyse 1.nc --obs obs_seq.out --out dart --set observations.GAUGE.of=2*u --json").json();
    assert!(
        summary["used"] == 1 && summary["left_out"]["flagged"] == 1 && summary["left_out"]["unknown"] == 1,
        "{summary}"
    );
    sandbox.write("same.csv", "variable,x,value,sd\n2*u,1.5,0.5,0.5\n");
    sandbox.run("analyse 1.nc --obs same.csv --out table").succeeds();
    sandbox.assert_same("dart", "table", &["1.nc"]);
}

#[test]
fn a_pass_needs_the_one_before_it_and_new_predictions() {
    let sandbox = Sandbox::new();
    sandbox.with_members(1);
    sandbox.write("well.csv", "variable,x,value,sd\n,3,4,0.1\n");
    sandbox.write("first.csv", "1,2,3,4,5,6,7,8,9,10\n".replace(',', ".5,"));
    sandbox.write("second.csv", "3.5,4,3,4,5,4,4,3,5,4.5\n");
    let pass = |flags: &str| sandbox.run(&format!("analyse 1.nc --obs well.csv {flags}"));
    pass("--predicted first.csv --iteration 1/3 --out one").succeeds();
    assert!((number(&sandbox.rows("one/readings.csv")[0][4]) - 5.95).abs() < 1e-12);
    pass("--predicted second.csv --iteration 2/3 --out two").fails(2, &["needs pass 1/3"]);
    pass("--predicted first.csv --iteration 2/3 --previous one --out two").fails(2, &["run the simulator"]);
    pass("--predicted second.csv --iteration 2/3 --previous one --out two").succeeds();
    pass("--predicted one/readings.csv --out one --overwrite").fails(2, &["one/readings.csv"]);
}
