//! NONMEM's columns, against the closed form of a compartment that empties at a rate of 0.2.

use crate::common::{Sandbox, number};

const MODEL: &str = r#"
model.equations = "dA/dt = -0.2 * A; dB/dt = -0.2 * B"
state = { A = { mean = 0, sd = 0 }, B = { mean = 0, sd = 0 } }
events = [{ file = "y.csv", add.A = "AMT" }]
[observations]
file = "y.csv"
channels.DV = { of = "A", sd = 1 }
"#;

fn sandbox(model: &str, table: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("e.toml", model);
    sandbox.write("y.csv", table);
    sandbox
}

/// The last values of some variables, and the number of readings.
#[track_caller]
fn assert_ends_at(model: &str, table: &str, expected: &[(&str, f64)], readings: u64) {
    let sandbox = sandbox(model, table);
    let summary = sandbox.run("run e.toml --backend cpu --json --out out").json();
    for (name, expected) in expected {
        let found = number(&sandbox.rows("out/state.csv").iter().rfind(|row| row[1] == *name).unwrap()[3]);
        assert!((found - expected).abs() < 1e-3, "{name} is {found}, not {expected}, of\n{table}");
    }
    assert_eq!(
        (&summary["observations"], summary["warnings"].to_string().contains("ignored")),
        (&readings.into(), false)
    );
}

fn left(time: f64) -> f64 {
    (-0.2 * time).exp()
}

/// What an infusion of unit rate leaves, so long after its start and after its end.
fn infused(since_start: f64, since_end: f64) -> f64 {
    (left(since_end) - left(since_start)) / 0.2
}

#[test]
fn doses_are_repeated_infused_and_reset() {
    let head = "TIME,AMT,RATE,ADDL,II,EVID,MDV,DV\n";
    let cases = [
        ("0,100,.,2,3,1,1,0\n", 100.0 * (left(10.0) + left(7.0) + left(4.0))),
        ("0,100,25,0,0,1,1,.\n", 25.0 * infused(10.0, 6.0)),
        // They overlap, and the last is still running.
        ("0,100,20,2,4,1,1,.\n", 20.0 * (infused(10.0, 5.0) + infused(6.0, 1.0) + infused(2.0, 0.0))),
        ("0,100,10,5,2,1,1,.\n3,50,0,0,0,4,1,.\n", 50.0 * left(7.0)),
        ("0,100,0,0,0,4,1,.\n3,.,.,.,.,3,1,.\n", 0.0),
        // Neither of the later rows is a reading.
        ("0,100,0,0,0,1,1,0\n2,0,0,0,0,2,0,5\n3,0,0,0,0,0,1,-99\n", 100.0 * left(10.0)),
        // The reading is listed after the dose of its time.
        ("10,100,0,0,0,1,1,.\n", 100.0),
    ];
    for (rows, expected) in cases {
        assert_ends_at(MODEL, &format!("{head}{rows}10,.,.,.,.,0,0,7\n"), &[("A", expected)], 1);
    }
    // With no `EVID` the amount tells, and a reading that is listed before a dose comes before it.
    assert_ends_at(MODEL, "time,amt,dv\n0,100,0\n10,0,7\n10,100,0\n", &[("A", 100.0 * left(10.0))], 1);
}

#[test]
fn compartments_route_the_doses_and_the_readings_of_each_subject() {
    let model = MODEL
        .replace("add.A = \"AMT\"", "add = { A = 'AMT', B = 'AMT / 2' }")
        .replace("channels.DV = {", "subject = 'ID'\nchannels.a = { cmt = 1,")
        + "channels.b = { cmt = 2, of = 'B', sd = 1 }";
    let table =
        "ID,TIME,AMT,RATE,CMT,DV\n1,0,100,0,1,.\n1,1,60,30,2,.\n1,5,.,.,1,3\n2,0,40,10,1,.\n2,5,.,.,2,3\n2,5,.,.,1,3\n";
    let expected = [
        ("A[1]", 100.0 * left(5.0)),
        ("B[1]", 15.0 * infused(4.0, 2.0)),
        ("A[2]", 10.0 * infused(5.0, 1.0)),
        ("B[2]", 0.0),
    ];
    assert_ends_at(&model, table, &expected, 3);
}

#[test]
fn what_cannot_be_honoured_is_refused() {
    let cases = [
        ("SS", "0,100,1,.", "`SS`"),
        ("RATE", "0,100,-2,.", "`RATE` under 0"),
        ("ADDL", "0,100,3,.", "`II`"),
        ("EVID", "0,100,7,.", "line 2, column `EVID`"),
        ("EVID", "0,100,0,.", "a row of its own"),
        ("EVID", "0,.,1,.", "blank"),
        ("EVID", "5,100,1,.\n0,100,4,.", "starts again"),
        ("CMT", "0,100,1,.\n1,100,2,.", "name it in `add`"),
        ("CMT", "0,100,1,.\n1,.,1,4\n2,.,2,4", "cmt = 2"),
    ];
    for (column, rows, words) in cases {
        sandbox(MODEL, &format!("TIME,AMT,{column},DV\n{rows}\n9,.,.,1\n"))
            .run("check e.toml")
            .fails(2, &["y.csv", words]);
    }
    let curved = MODEL.replace("\"AMT\"", "'sqrt(AMT)'");
    sandbox(&curved, "TIME,AMT,RATE,DV\n0,9,1,.\n1,.,.,1\n").run("check e.toml").fails(2, &["a multiple of `AMT`"]);
}
