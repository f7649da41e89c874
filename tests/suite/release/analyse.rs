//! `analyse`: what its summary has, and that the folder of an earlier version serves as `--previous`.

use std::path::Path;

use super::commands::assert_has_fields;
use crate::common::Sandbox;

#[test]
fn earlier_analyses_go_on() {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/analyses");
    let sandbox = Sandbox::new();
    for name in ["ensemble.nc", "readings.csv", "unlearned/summary.json", "learned-1/summary.json"] {
        sandbox.write(name, std::fs::read(fixtures.join(name)).unwrap());
    }
    for (previous, inflation) in [("unlearned", 1.0), ("learned-1", 0.03_f64.exp())] {
        let line = format!("analyse ensemble.nc --obs readings.csv --previous {previous} --out out --overwrite --json");
        let summary = sandbox.run(&line).json();
        assert!((summary["variables"]["u"]["inflation"].as_f64().unwrap() - inflation).abs() < 1e-12);
        let mut released: serde_json::Value = sandbox.read(&format!("{previous}/summary.json")).parse().unwrap();
        released.as_object_mut().unwrap().remove("learned");
        assert_has_fields(&summary, &released, previous);
        assert!(sandbox.read("out/report.html").contains("u: rank histogram"));
        let header = "variable,x,value,sd,prior,prior_sd,posterior,posterior_sd,used,reason\n";
        assert!(sandbox.read("out/readings.csv").starts_with(header));
    }
    sandbox.run("analyse ensemble.nc --obs readings.csv --previous . --out next").fails(2, &["no finished analysis"]);
}
