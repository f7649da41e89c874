//! Events, accumulators and inputs with times of their own, against closed forms.

use std::sync::Arc;

use unifilter::{BackendKind, Dynamics, Experiment, Filter, Options, Step};

use crate::common::{Sandbox, backends, filter, number};

const METHODS: [&str; 4] = ["united", "aug-enkf", "letkf", "ensf"];

/// `x` decays at the rate 0.5 from exactly 0.
const DECAY: &str = r#"
model = { equations = "dx/dt = -0.5 * x", dt = 0.05 }
state.x = { mean = 0, sd = 0 }
filter.members = 20
"#;

/// `x` at `time`, after these doses. One given at that very time has not arrived.
fn dosed(time: f64, doses: &[(f64, f64)]) -> f64 {
    doses.iter().filter(|dose| dose.0 < time).map(|(given, amount)| amount * (-0.5 * (time - given)).exp()).sum()
}

/// The state's mean after a batch without readings.
fn at(filter: &mut Filter, time: f64) -> Vec<f64> {
    filter.assimilate(&filter.batch(time).build().unwrap()).unwrap().mean
}

#[track_caller]
fn assert_near(found: f64, expected: f64) {
    assert!((found - expected).abs() < 1e-4 * (1.0 + expected.abs()), "{found}, not {expected}");
}

#[test]
fn doses_arrive_on_time_in_every_method_and_in_forecasts() {
    let events = "[[events]]\nat = 0\nevery = 1.3\nuntil = 3.9\nadd.x = 10\n[[events]]\nat = [0.4, 5]\nadd.x = '1 + t'";
    let doses = [(0.0, 10.0), (1.3, 10.0), (2.6, 10.0), (3.9, 10.0), (0.4, 1.4), (5.0, 6.0)];
    let cases = METHODS.map(|method| (method, BackendKind::Cpu)).into_iter();
    for (method, backend) in cases.chain(backends().into_iter().map(|backend| ("united", backend))) {
        let mut filter = filter(&format!("{DECAY}filter.method = '{method}'\n{events}"), backend);
        for time in [0.0, 1.3, 1.3, 3.0] {
            assert_near(at(&mut filter, time)[0], dosed(time, &doses));
        }
        let check = |forecast: unifilter::Forecast| {
            assert_near(forecast.mean[0], dosed(forecast.time, &doses));
            Ok(())
        };
        filter.forecast(&[3.9, 4.5, 7.0], check).unwrap();
    }
}

#[test]
fn an_event_reads_the_state_before_it_in_every_cell() {
    let text = r#"
        model.equations = "next u[i] = u[i]; next stock = stock"
        state = { stock = { mean = 3, sd = 0 }, u = { size = 5, mean = "i", sd = 0 } }
        events = [{ at = 1, set = { u = "u[i] / 2 + stock * (i > 2)", stock = 7 } }]"#;
    for backend in backends() {
        let found = at(&mut filter(text, backend), 2.0);
        found
            .into_iter()
            .zip([7.0, 0.0, 0.5, 1.0, 4.5, 5.0])
            .for_each(|(found, expected)| assert_near(found, expected));
    }
}

#[test]
fn an_accumulator_is_emptied_after_each_time() {
    let text = "model = { equations = 'dtotal/dt = t', dt = 0.5 }\nstate.total = { mean = 4, sd = 0, reset = true }";
    let mut filter = filter(text, BackendKind::Cpu);
    for (time, expected) in [(1.0, 4.5), (3.0, 4.0), (3.0, 4.0), (4.0, 3.5)] {
        assert_near(at(&mut filter, time)[0], expected);
    }
    let mut means = Vec::new();
    let keep = |forecast: unifilter::Forecast| {
        means.push(forecast.mean[0]);
        Ok(())
    };
    filter.forecast(&[5.0, 6.0], keep).unwrap();
    assert_near(means[0], 4.5);
    assert_near(means[1], 5.5);
}

/// `x` gathers the input `rain`, which is 2, 4 and 1 at times -1, 1 and 2.5.
fn gathered(interpolate: bool, equations: &str) -> String {
    format!(
        "model = {{ {equations} dt = 0.25 }}\nstate.x = {{ mean = 0, sd = 0 }}\n\
         inputs.rain = {{ times = [1, -1, 2.5], values = [4, 2, 1], interpolate = {interpolate} }}"
    )
}

struct Gather;

impl Dynamics for Gather {
    fn advance(&self, step: Step<'_>) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        assert_eq!(step.inputs.len(), 1);
        step.states.iter_mut().for_each(|x| *x += step.dt * step.inputs[0]);
        Ok(())
    }
}

#[test]
fn an_input_is_held_or_interpolated_between_its_own_times() {
    for (interpolate, totals) in [(false, [6.0, 9.5]), (true, [6.5, 8.75])] {
        let coded = Experiment::with_dynamics(&gathered(interpolate, ""), Arc::new(Gather)).unwrap();
        assert_eq!(coded.input_names(), ["rain"]);
        let written = gathered(interpolate, "equations = 'dx/dt = rain',");
        let filters = backends().into_iter().map(|backend| filter(&written, backend));
        for mut filter in filters.chain([Filter::new(&coded, &Options::default()).unwrap()]) {
            assert_near(at(&mut filter, 2.0)[0], totals[0]);
            assert_near(at(&mut filter, 4.0)[0], totals[1]);
        }
    }
}

fn ward() -> Sandbox {
    let sandbox = Sandbox::new();
    let experiment = r#"
        model = { equations = "dx/dt = -0.5 * x; dwater/dt = drip", dt = 0.05 }
        state = { x = { mean = 0, sd = 0 }, water = { mean = 0, sd = 0 } }
        time = { start = 2024-03-01, unit = "day" }
        inputs.drip = { file = "side/drip.csv", column = "Rate", time = "From" }
        events = [{ file = "side/doses.csv", add.x = "pills * strength" }]
        observations = { file = "levels.csv", time = "date", channels.x.sd = 1 }"#;
    sandbox.write("ward/e.toml", experiment);
    sandbox.write("ward/levels.csv", "date,x\n2024-03-03,\n2024-03-05,3\n");
    sandbox.write("ward/side/drip.csv", "From;Rate\n20.02.2024;0,5\n04.03.2024;2\n");
    let doses = "date,pills,strength,nurse\n2024-03-02,1,5,Jo\n2024-03-02,2,1,Al\n2024-03-03,,,Jo\n2024-03-04,1,3,Al\n";
    sandbox.write("ward/side/doses.csv", doses);
    sandbox
}

#[test]
fn events_and_inputs_come_from_tables_beside_the_experiment() {
    let sandbox = ward();
    let notices = sandbox.run("run ward/e.toml --out out").succeeds().stderr;
    assert!(
        notices.contains("blank `pills` (1 in all)") && notices.contains("ignored the column `nurse`"),
        "{notices}"
    );
    let means: Vec<f64> = sandbox.rows("out/state.csv").iter().map(|row| number(&row[3])).collect();
    let doses = [(1.0, 7.0), (3.0, 3.0)];
    let expected = [dosed(2.0, &doses), 1.0, dosed(4.0, &doses), 3.5];
    assert_eq!(means.len(), 4);
    means.into_iter().zip(expected).for_each(|(found, expected)| assert_near(found, expected));
    assert!(sandbox.run("check out/experiment.toml").succeeds().stdout.contains("3 from 2024-03-02 to 2024-03-04"));
}

#[test]
fn a_bad_side_table_is_refused_by_its_name() {
    for (file, text, words) in [
        ("doses", "date,pills,strength\n2024-03-02,1,\n", "`strength` is blank at time 2024-03-02"),
        ("doses", "date,pills,strength\n2024-03-02,two,1\n", "line 2, column `pills`"),
        ("doses", "date,pills\n2024-03-02,1\n", "no column `strength`"),
        ("doses", "day,pills,strength\n2024-03-02,1,1\n", "`events.0.time`"),
        ("drip", "From,Rate\n2024-03-01,<1\n", "only a limit"),
    ] {
        let sandbox = ward();
        sandbox.write(&format!("ward/side/{file}.csv"), text);
        sandbox.run("check ward/e.toml").fails(2, &[&format!("{file}.csv"), words]);
    }
}

#[test]
fn a_resumed_run_takes_new_events_and_tells_of_changed_ones() {
    let sandbox = ward();
    sandbox.run("run ward/e.toml --out out").succeeds();
    let doses = sandbox.read("ward/side/doses.csv") + "2024-03-05,4,1,Jo\n";
    sandbox.write("ward/side/doses.csv", &doses);
    sandbox.write("ward/levels.csv", sandbox.read("ward/levels.csv") + "2024-03-07,2\n");
    assert!(!sandbox.run("run ward/e.toml --resume out").succeeds().stderr.contains("were changed"));
    assert_near(number(&sandbox.rows("out/state.csv")[4][3]), dosed(6.0, &[(1.0, 7.0), (3.0, 3.0), (4.0, 4.0)]));
    sandbox.write("ward/side/doses.csv", doses.replace(",1,5,", ",1,6,"));
    assert!(sandbox.run("run ward/e.toml --resume out").succeeds().stderr.contains("Events or known inputs before"));
}
