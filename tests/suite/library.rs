//! The public Rust interface.

use std::ops::ControlFlow;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use unifilter::{BatchBuilder, Error, Event, Experiment, Filter, Forecast, Options, RunOptions, Status};

use crate::common::{DECAY, RING, Sandbox, number};

#[test]
fn a_filter_fed_by_hand_agrees_with_the_command() {
    let sandbox = Sandbox::new();
    sandbox.write("ring.toml", RING);
    sandbox.run("simulate ring.toml --out data").succeeds();
    sandbox.run("run ring.toml --out out").succeeds();
    let mut filter = Filter::new(&Experiment::from_toml(RING).unwrap(), &Options::default()).unwrap();
    let readings = sandbox.rows("data/observations.csv");
    let states = sandbox.rows("out/state.csv");
    for (rows, state) in readings.chunks(8).zip(states.chunks(16)) {
        let field = rows.iter().map(|row| (row[2].parse().unwrap(), number(&row[3])));
        let batch = filter.batch(filter.parse_time(&rows[0][0]).unwrap()).field("y", field).build().unwrap();
        let estimate = filter.assimilate(&batch).unwrap();
        assert_eq!(estimate.mean, state.iter().map(|row| number(&row[3])).collect::<Vec<_>>());
        let weighted = filter.particle_values("F").unwrap().iter().zip(filter.particle_weights()).map(|(x, w)| x * w);
        assert!((weighted.sum::<f64>() - estimate.parameters[0].mean).abs() < 1e-9);
    }
    let variable = &filter.variables()[0];
    assert_eq!((variable.name.as_str(), variable.range.clone(), variable.is_field), ("x", 0..16, true));
    assert_eq!((filter.time(), filter.particle_values("G")), (5.0, None));
}

#[test]
fn a_readings_own_sd_and_a_known_input_are_used() {
    let text =
        DECAY[..DECAY.find("[twin]").unwrap()].replace("-rate * x\"", "inflow + 0 * rate\"\ninputs = [\"inflow\"]");
    let mut filter = Filter::new(&Experiment::from_toml(&text).unwrap(), &Options::default()).unwrap();
    assert!(matches!(filter.assimilate(&filter.batch(0.0).build().unwrap()), Err(Error::Input(_))));
    // The prior is 1 ± 0.2, so a reading of 1.4 ± 0.2 moves it half of the way.
    let first = filter.batch(0.0).scalar_with_sd("y", 1.4, 0.2).input("inflow", 3.0).build().unwrap();
    assert!((filter.assimilate(&first).unwrap().mean[0] - 1.2).abs() < 0.04);
    assert!((filter.assimilate(&filter.batch(2.0).build().unwrap()).unwrap().mean[0] - 7.2).abs() < 0.04);
}

#[test]
fn a_forecast_carries_the_parameters_uncertainty() {
    // With no process noise, the width of a far forecast is almost all the rate's.
    let text = DECAY[..DECAY.find("[twin]").unwrap()].replace("-rate * x", "rate").replace(", noise = 0.01", "");
    let experiment = Experiment::from_toml(&text).unwrap();
    let mut rng = SmallRng::seed_from_u64(1);
    let mut normal = |mean: f64, sd: f64| mean + sd * rng.sample::<f64, _>(rand_distr::StandardNormal);
    let mut options = Options::default();
    let mut held = 0;
    for seed in 1..=1000 {
        options.seed = seed;
        options.threads = 1;
        let mut filter = Filter::new(&experiment, &options).unwrap();
        let start = normal(1.0, 0.2);
        let rate = normal(0.2, 0.1);
        for time in [1.0, 2.0, 3.0] {
            let batch = filter.batch(time).scalar("y", normal(start + rate * time, 0.05)).build().unwrap();
            filter.assimilate(&batch).unwrap();
        }
        let count = |forecast: Forecast| {
            held += usize::from((forecast.q05[0]..=forecast.q95[0]).contains(&(start + rate * 20.0)));
            Ok(())
        };
        filter.forecast(&[20.0], count).unwrap();
    }
    assert!((870..=930).contains(&held), "{held} of 1000");
}

#[test]
fn a_mistake_in_a_batch_is_named() {
    let filter = |text| Filter::new(&Experiment::from_toml(text).unwrap(), &Options::default()).unwrap();
    let ring = filter(RING);
    let decay = filter(DECAY);
    let refused = |batch: BatchBuilder, words: &str| match batch.build() {
        Err(Error::Input(message)) => assert!(message.contains(words), "{message}"),
        other => panic!("{other:?}"),
    };
    refused(ring.batch(1.0).field("Y", [(0, 1.0)]).field("y", [(0, 1.0)]), "Did you mean `y`?");
    refused(ring.batch(1.0).field("y", [(16, 1.0)]), "its last is 15");
    refused(ring.batch(1.0).scalar("y", 1.0), "needs an index");
    refused(decay.batch(1.0).field("y", [(0, 1.0)]), "no index");
    refused(decay.batch(1.0).input("rain", 1.0), "known input `rain`");
}

#[test]
fn the_observer_can_stop_a_run_that_then_resumes() {
    let sandbox = Sandbox::new();
    let experiment = Experiment::from_toml(RING).unwrap();
    let run = |folder: &str, resume: bool, stop: &dyn Fn(Event) -> bool| {
        let mut options = RunOptions::default();
        options.out = Some(sandbox.path(folder));
        options.resume = resume;
        options.forecast = Some("1".into());
        let observer = |event: Event| if stop(event) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) };
        let summary = unifilter::run(&experiment, &options, observer).unwrap();
        (summary.status, summary.cycles, summary.forecast.is_some())
    };
    assert_eq!(run("whole", false, &|_| false), (Status::Complete, 20, true));
    assert_eq!(run("out", false, &|event| matches!(event, Event::Started { .. })), (Status::Stopped, 0, false));
    let fifth = |event: Event| matches!(event, Event::Cycle { estimate, .. } if estimate.cycle == 5);
    assert_eq!(run("out", true, &fifth), (Status::Stopped, 5, false));
    assert_eq!(run("out", true, &|event| matches!(event, Event::Forecast(_))), (Status::Stopped, 20, false));
    assert_eq!(run("out", true, &|_| false), (Status::Complete, 20, true));
    sandbox.assert_same_results("whole", "out");
}
