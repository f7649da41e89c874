//! What the commands do to the files that are in their output folder.

use std::fs;

use crate::common::{DECAY, Outcome, RING, Sandbox};

const FED: &str = r#"
model = { equations = "dlevel/dt = inflow - level / 2" }
state.level = { mean = 2, sd = 1, noise = 0.1 }
inputs.inflow = { file = "forecast.csv" }
observations = { file = "gauge.csv", channels.gauge = { of = "level", sd = 0.2 } }
"#;
const INFLOW: &str = "time,inflow\n0,2\n9,1\n";
const GAUGE: &str = "time,gauge\n1,2.8\n2,3.2\n";

fn with_fed_tank() -> Sandbox {
    let sandbox = Sandbox::new();
    for (name, text) in [("tank.toml", FED), ("forecast.csv", INFLOW), ("gauge.csv", GAUGE)] {
        sandbox.write(name, text);
    }
    sandbox
}

/// As a release leaves a folder.
fn forget(sandbox: &Sandbox, folder: &str) {
    fs::remove_file(sandbox.path(folder).join(".unifilter.files")).unwrap();
}

#[test]
fn a_side_table_with_the_name_of_a_result_is_kept_or_the_run_is_refused() {
    let sandbox = with_fed_tank();
    sandbox.run("run tank.toml --out .").succeeds();
    sandbox.run("run tank.toml --resume .").succeeds();
    forget(&sandbox, ".");
    sandbox.run("run tank.toml --out . --overwrite").succeeds();
    for flags in ["--out . --overwrite", "--out .", "--resume ."] {
        sandbox.run(&format!("run tank.toml --forecast 1 {flags}")).fails(2, &["forecast.csv, an input"]);
    }
    assert_eq!(sandbox.read("forecast.csv"), INFLOW);
    assert!(sandbox.read("summary.json").contains("complete"));
}

#[test]
#[cfg(unix)]
fn an_input_is_known_through_links_and_other_spellings() {
    use std::os::unix::fs::symlink;
    let sandbox = with_fed_tank();
    let path = |name: &str| sandbox.path(name);
    for name in ["named/state.csv", "hard/other", "soft/other", "draft/report.html.partial"] {
        sandbox.write(name, GAUGE);
    }
    symlink(path("named"), path("alias")).unwrap();
    symlink(path("named/state.csv"), path("link.csv")).unwrap();
    symlink(path("gauge.csv"), path("soft/parameters.csv")).unwrap();
    fs::hard_link(path("tank.toml"), path("hard/summary.json")).unwrap();
    for (table, out) in [
        ("named/state.csv", "alias"),
        ("hard/../named/./state.csv", "named"),
        ("link.csv", "named"),
        ("gauge.csv", "soft"),
        ("gauge.csv", "hard"),
        ("draft/report.html.partial", "draft"),
    ] {
        sandbox.run(&format!("run tank.toml --obs {table} --out {out} --overwrite")).fails(2, &["replace", "input"]);
        assert_eq!([sandbox.read(table), sandbox.read("tank.toml")], [GAUGE, FED]);
    }
}

#[test]
fn every_command_knows_its_inputs() {
    let sandbox = Sandbox::new();
    sandbox.write("ring.toml", RING);
    sandbox.run("run ring.toml --set output.state=last --out first").succeeds();
    let prior = "--set state.x.mean={file='first/state.nc',variable='x_mean'}";
    sandbox.write("twin/experiment.toml", DECAY);
    sandbox.write("odd/comparison.json", "time,y\n1,0.9\n");
    sandbox.with_members(2);
    sandbox.run("analyse 1.nc --obs gauges.csv --out last").succeeds();
    for (line, input) in [
        (&*format!("run ring.toml {prior} --out first"), "first/state.nc"),
        ("simulate twin/experiment.toml --out twin", "twin/experiment.toml"),
        ("compare twin/experiment.toml --obs odd/comparison.json --out odd", "odd/comparison.json"),
        ("analyse 1.nc --obs gauges.csv --out .", "1.nc"),
        ("analyse 2.nc --obs last/readings.csv --out last", "last/readings.csv"),
        ("analyse 2.nc --obs gauges.csv --previous last --out last", "last/summary.json"),
    ] {
        let before = fs::read(sandbox.path(input)).unwrap();
        sandbox.run(&format!("{line} --overwrite")).fails(2, &["would replace", "an input"]);
        assert!(fs::read(sandbox.path(input)).unwrap() == before, "{line}");
    }
}

#[test]
fn a_runs_copy_of_its_experiment_can_be_run_in_its_folder_and_stays_as_it_is() {
    let sandbox = Sandbox::new();
    sandbox.run("run nile --set filter.particles=16 --out out").succeeds();
    let copy = sandbox.read("out/experiment.toml") + "# A remark of mine.\n";
    sandbox.write("out/experiment.toml", &copy);
    sandbox.write("short.csv", sandbox.read("out/experiment.table.csv").lines().take(9).collect::<Vec<_>>().join("\n"));
    for flags in ["--resume out", "--out out --overwrite --obs short.csv", "--out out --overwrite --seed 5"] {
        assert!(!sandbox.run(&format!("run out/experiment.toml {flags}")).succeeds().stderr.contains("earlier result"));
        assert_eq!(sandbox.read("out/experiment.toml"), copy);
    }
    assert!(sandbox.read("out/experiment.resolved.toml").contains("--seed 5"));
    sandbox.write("decay.toml", DECAY);
    sandbox.run("run decay.toml --out out --overwrite").succeeds();
    assert_eq!(sandbox.names("out").iter().filter(|name| name.starts_with("experiment.")).count(), 1);
}

#[test]
fn a_file_of_the_users_is_left_alone_or_set_aside() {
    let sandbox = Sandbox::new();
    sandbox.write("decay.toml", DECAY);
    sandbox.run("run decay.toml --out out --forecast 1").succeeds();
    for name in ["out/forecast.csv", "out/smoothed.csv", "out/state.csv", "out/state.csv.kept"] {
        sandbox.write(name, name);
    }
    assert!(sandbox.run("run decay.toml --out out --overwrite").succeeds().stderr.contains("state.csv.kept~"));
    for name in ["out/forecast.csv", "out/smoothed.csv", "out/state.csv.kept"] {
        assert_eq!(sandbox.read(name), name);
    }
    assert_eq!(sandbox.read("out/state.csv.kept~"), "out/state.csv");
    assert!(!sandbox.path("out/forecast-readings.csv").exists());
}

#[test]
fn nothing_of_an_earlier_result_stays_among_the_new() {
    let large = "lorenz96-sparse --set state.x.size=1002 --set twin.spin_up=0.1 --set twin.cycles=1";
    let nile = "run nile --set filter.particles=16 --smooth 1 --forecast 1";
    let analyse = |files: &str| format!("analyse {files} --obs gauges.csv");
    let compare = "compare decay.toml --methods letkf --repeats 1";
    let cases = [
        [&*analyse("1.nc 2.nc 3.nc"), &analyse("1.nc 2.nc")],
        [&analyse("a/m.nc b/m.nc"), &analyse("1.nc")],
        [nile, "run decay.toml --set output.state=none"],
        [&format!("simulate {large}"), "simulate decay.toml"],
        ["run decay.toml", &analyse("1.nc")],
        [&analyse("1.nc"), "run decay.toml"],
        [compare, "run decay.toml"],
    ];
    for [earlier, later] in cases {
        let sandbox = Sandbox::new();
        sandbox.write("decay.toml", DECAY.replace("cycles = 20", "cycles = 2"));
        sandbox.with_members(3);
        ["a/m.nc", "b/m.nc"].iter().for_each(|name| sandbox.write(name, fs::read(sandbox.path("1.nc")).unwrap()));
        sandbox.run(&format!("{later} --out fresh")).succeeds();
        for out in ["listed", "unlisted"] {
            sandbox.run(&format!("{earlier} --out {out}")).succeeds();
            if out == "unlisted" {
                forget(&sandbox, out);
            }
            sandbox.run(&format!("{later} --out {out}")).fails(2, &["--overwrite"]);
            sandbox.run(&format!("{later} --out {out} --overwrite")).succeeds();
            assert_eq!(sandbox.names(out), sandbox.names("fresh"), "{earlier}, then {later}");
        }
    }
}

#[test]
fn a_comparison_shares_a_folder_with_a_simulation_and_never_displaces_a_run() {
    let sandbox = Sandbox::new();
    sandbox.write("decay.toml", DECAY);
    sandbox.run("simulate decay.toml --out data").succeeds();
    let compare = "compare data/experiment.toml --methods letkf --repeats 1 --overwrite --out";
    (0..2).for_each(|_| drop(sandbox.run(&format!("{compare} data")).succeeds()));
    assert_eq!(sandbox.rows("data/truth.csv").len(), 20);
    sandbox.run("run decay.toml --out run").succeeds();
    sandbox.run(&format!("{compare} run")).fails(2, &["another report.html"]);
}

#[test]
fn a_list_of_files_does_not_reach_out_of_its_folder() {
    let sandbox = Sandbox::new();
    sandbox.with_members(2);
    let line = "analyse 1.nc --obs gauges.csv --out out --overwrite";
    sandbox.run(line).succeeds();
    for list in ["out/.unifilter.files", "out/summary.json"] {
        sandbox.write(list, sandbox.read(list).replace("\"1.nc\"", "\"../2.nc\""));
        if list.ends_with("json") {
            forget(&sandbox, "out");
        }
        sandbox.run(line).succeeds();
        assert!(sandbox.path("2.nc").exists());
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_job_is_refused_or_else_fits_under_a_limit_on_its_memory() {
    let sandbox = Sandbox::new();
    sandbox.with_members(40);
    let rows = sandbox.read("gauges.csv");
    let (header, row) = rows.lines().zip(rows.lines().skip(1)).next().unwrap();
    sandbox.write("many.csv", format!("{header}\n{}", format!("{row}\n").repeat(150_000)));
    let members: String = (1..=40).map(|n| format!("{n}.nc ")).collect();
    let under = |mib: u32, line: &str| -> Outcome {
        sandbox
            .run_under(&format!("-d {}", mib << 10), &format!("{line} --backend cpu --threads 1 --out out --overwrite"))
    };
    under(200, &format!("analyse {members} --obs many.csv")).fails(2, &["150000 readings", "of memory"]);
    assert!(!sandbox.path("out").exists());

    // With its noise unknown, the field has several ensembles, and a checkpoint has them in f64.
    let run = "run ring.toml --set state.x.size=2000 --set filter.members=1000 --set twin.cycles=1";
    let noise = "--set state.x.noise='F' --set parameters.F.min=0.1";
    sandbox.write("ring.toml", RING);
    let is_refused = |mib: &u32| under(*mib, &format!("{run} {noise}")).stderr.contains("of memory, and only");
    let least = (20..400).step_by(4).find(|mib| !is_refused(mib)).unwrap();
    assert!(least > 20 && sandbox.read("out/summary.json").contains("complete"), "{least} MiB");
}

#[test]
fn a_list_of_format_1_says_what_may_be_removed() {
    let sandbox = Sandbox::new();
    sandbox.with_members(2);
    fs::create_dir_all(sandbox.path("out/nest")).unwrap();
    sandbox.write("out/.unifilter.files", include_str!("../fixtures/register-1.json"));
    let names = ["out/nest/old.nc", "out/older.nc.partial", "out/mine.nc"];
    names.iter().for_each(|name| sandbox.write(name, "CDF"));
    sandbox.run("analyse 1.nc 2.nc --obs gauges.csv --out out --overwrite").succeeds();
    assert_eq!(names.map(|name| sandbox.path(name).exists()), [false, false, true]);
}
