use std::sync::Arc;

use crate::experiment::tests::edited;
use crate::experiment::{Arrival, Experiment, Streams};
use crate::filter::{Options, Problem};
use crate::{BackendKind, Dynamics, Step};

/// A field that grows at the rate `slope` from exactly 1.
const RAMP: &str = "
    model = { equations = 'du[i]/dt = slope', dt = 0.1 }
    state.u = { size = 2000, mean = 1, sd = 0 }
    parameters.slope = { mean = 0, sd = 1 }
    observations.channels.y = { of = 'u[i]', sd = 0.1 }
    twin = { cycles = 4, interval = 0.1, parameters.slope = 10 }";

fn run(experiment: &Experiment, options: &Options) -> (Problem, Vec<Arrival>) {
    let (problem, mut source) = experiment.open(options).unwrap();
    let arrivals: Vec<_> = std::iter::from_fn(|| source.next().unwrap()).collect();
    assert_eq!(arrivals.len(), source.len());
    (problem, arrivals)
}

fn simulate(base: &str, settings: &str) -> (Problem, Vec<Arrival>) {
    run(&edited(base, settings).unwrap(), &Options::default())
}

fn state(arrival: &Arrival) -> &[f64] {
    &arrival.truth.as_ref().unwrap().state
}

#[track_caller]
fn assert_path(arrivals: &[Arrival], expected: [f64; 4]) {
    let found: Vec<f64> = arrivals.iter().map(|arrival| state(arrival)[0]).collect();
    assert!(found.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-5), "{found:?}");
}

/// Checks a sample's mean and sd, each to four standard errors.
#[track_caller]
fn assert_normal(sample: impl IntoIterator<Item = f64>, mean: f64, sd: f64) {
    let z: Vec<f64> = sample.into_iter().map(|x| (x - mean) / sd).collect();
    let n = z.len() as f64;
    let first = z.iter().sum::<f64>() / n;
    let second = z.iter().map(|z| z * z).sum::<f64>() / n;
    assert!(first.abs() < 4.0 / n.sqrt() && (second - 1.0).abs() < 4.0 * (2.0 / n).sqrt(), "{first} {second}");
}

#[test]
fn the_data_depends_on_the_seed_alone() {
    let data = |settings: &str, options| {
        let (problem, arrivals) = run(&edited("paper-lorenz96", settings).unwrap(), &options);
        format!("{:?} {:?}", problem.mean, &arrivals[..3])
    };
    let first = data("twin.cycles=3", Options::default());
    let settings = "twin.cycles=5; filter.method=letkf; filter.members=7; filter.precision=f16; parameters.F.mean=0";
    assert!(first == data(settings, Options { backend: BackendKind::Gpu, threads: 1, ..Options::default() }));
    assert!(first != data("twin.cycles=3", Options { seed: 2, ..Options::default() }));
}

#[test]
fn the_truth_follows_the_model_at_round_times_on_either_side_of_the_size_for_f32() {
    for size in [2000, 2001] {
        let (_, arrivals) = simulate(RAMP, &format!("state.u.size={size}"));
        assert_eq!(arrivals.iter().map(|arrival| arrival.batch.time).collect::<Vec<_>>(), [0.1, 0.2, 0.3, 0.4]);
        assert_path(&arrivals, [2.0, 3.0, 4.0, 5.0]);
        assert_normal(arrivals[3].batch.readings.iter().map(|reading| reading.value), 5.0, 0.1);
    }
}

#[test]
fn with_dates_an_interval_may_have_a_unit() {
    let (problem, arrivals) = simulate(RAMP, "time.start=2024-02-28; time.unit=day; twin.interval=8 hours");
    assert_eq!(problem.axis.label(arrivals[3].batch.time), "2024-02-29T08:00:00");
    assert_path(&arrivals, [1.0, 2.0, 3.0, 4.0].map(|n| 1.0 + 10.0 * n / 3.0));
}

#[test]
fn the_start_the_guess_and_the_noises_have_their_sds() {
    assert_normal(state(&simulate(RAMP, "state.u.sd=2").1[0]).to_vec(), 2.0, 2.0);
    assert_normal(state(&simulate(RAMP, "state.u.noise=1").1[3]).to_vec(), 5.0, 0.4_f64.sqrt());

    let (problem, arrivals) = simulate(RAMP, "twin.start.u={mean=50, sd=3}; twin.guess.u=0.5");
    assert_normal(state(&arrivals[0]).to_vec(), 51.0, 3.0);
    assert_normal(problem.mean.iter().zip(state(&arrivals[0])).map(|(guess, truth)| guess - truth), -1.0, 0.5);

    let (_, arrivals) = simulate(RAMP, "observations.channels.y={of='u[i]', sd='value / 10', transform='log'}");
    assert_normal(arrivals[3].batch.readings.iter().map(|reading| reading.value.ln()), 5.0, 0.5);
    assert!(arrivals[3].batch.readings.get(0).sd.is_nan(), "an sd taken at the truth must not reach the filter");
}

#[test]
fn spin_up_comes_before_the_start_and_has_no_noise() {
    let (problem, _) = simulate(RAMP, "twin.spin_up=2; twin.guess.u=0; state.u.noise=1");
    assert!(problem.mean.iter().all(|x| (x - 21.0).abs() < 1e-9));
    let halving = "model.equations=du[i]/dt = -u[i]; model.integrator=euler; twin.spin_up=2; twin.spin_up_dt=0.5";
    assert_eq!(simulate(RAMP, &format!("{halving}; twin.guess.u=0")).0.mean[0], 1.0 / 16.0);
}

#[test]
fn events_change_the_truth_in_their_cycle() {
    let (_, arrivals) = simulate(RAMP, "twin.events=[{cycle=3, parameters.slope=-20}]");
    assert_path(&arrivals, [2.0, 3.0, 1.0, -1.0]);
    let slopes: Vec<f64> = arrivals.iter().map(|arrival| arrival.truth.as_ref().unwrap().parameters[0]).collect();
    assert_eq!(slopes, [10.0, 10.0, -20.0, -20.0]);

    let (_, arrivals) = simulate(RAMP, "twin.events=[{cycle=2, kick=0.3}]");
    assert!(state(&arrivals[0]).iter().all(|x| (x - 2.0).abs() < 1e-9));
    assert_normal(state(&arrivals[1]).to_vec(), 3.0, 0.9);
    assert_normal(arrivals[1].batch.readings.iter().zip(state(&arrivals[1])).map(|(y, x)| y.value - x), 0.0, 0.1);
    assert_normal(state(&arrivals[3]).to_vec(), 5.0, 0.9);
}

#[test]
fn the_truth_keeps_its_value_of_a_constant_that_the_filter_has_wrong() {
    let (problem, arrivals) = simulate(RAMP, "model.constants.slope=3");
    assert_eq!(problem.model.dynamics.constant(0), Some(3.0));
    assert_path(&arrivals, [2.0, 3.0, 4.0, 5.0]);
}

#[test]
fn an_input_holds_from_its_time_on() {
    let settings = "model.inputs=['rain']; model.equations=du[i]/dt = slope * rain; twin.inputs.rain=10 * t";
    let (_, arrivals) = simulate(RAMP, settings);
    assert_eq!(arrivals[1].batch.inputs, [2.0]);
    assert_path(&arrivals, [2.0, 3.0, 5.0, 8.0]);
}

#[test]
fn shares_draw_distinct_sites_evenly_and_rescale() {
    for (size, counts) in [(200, [90, 10]), (1000, [450, 50]), (4, [1, 1])] {
        let (_, arrivals) = simulate("paper-lorenz96", &format!("state.x.size={size}"));
        let mut visits = vec![0.0; size];
        for readings in arrivals.iter().map(|arrival| &arrival.batch.readings) {
            assert_eq!([0, 1].map(|channel| readings.iter().filter(|r| r.channel == channel).count()), counts);
            assert!(readings.iter().is_sorted_by(|a, b| a.site < b.site));
            readings.iter().for_each(|reading| visits[reading.site as usize] += 1.0);
        }
        assert_normal(visits, 25.0, 12.5_f64.sqrt());
    }
}

#[test]
fn strides_and_fixed_cells_come_in_the_order_of_the_sites() {
    let settings = "state.u.size=9; state.u.mean=i; twin.sites.y={stride=3, first=1}; \
                    observations.channels.gauge={of='10 * u[5]', sd=1e-6}";
    let readings = &simulate(RAMP, settings).1[0].batch.readings;
    assert_eq!(readings.iter().map(|r| (r.channel, r.site)).collect::<Vec<_>>(), [(0, 1), (0, 4), (1, 5), (0, 7)]);
    assert!((readings.get(2).value - 60.0).abs() < 1e-4);
}

#[test]
fn a_truth_that_overflows_is_an_error() {
    let experiment = edited(RAMP, "model.equations=du[i]/dt = exp(slope * u[i])").unwrap();
    let message = experiment.open(&Options::default()).unwrap().1.next().unwrap_err().to_string();
    assert!(message.contains("truth overflowed") && message.contains("time 0.1"), "{message}");
}

#[test]
fn a_model_given_as_code_moves_the_truth() {
    struct Ramp;
    impl Dynamics for Ramp {
        fn advance(&self, step: Step<'_>) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
            step.states.iter_mut().for_each(|x| *x += step.dt * step.parameters[0]);
            Ok(())
        }
    }
    assert!(Experiment::with_dynamics(RAMP, Arc::new(Ramp)).unwrap_err().to_string().contains("given as code"));
    let mut experiment = Experiment::with_dynamics(&RAMP.replace("du[i]/dt = slope", ""), Arc::new(Ramp)).unwrap();
    experiment.set("model.dt", "0.03").unwrap();
    assert!(experiment.notices().is_empty());
    assert_path(&run(&experiment, &Options::default()).1, [2.0, 3.0, 4.0, 5.0]);
}

#[test]
fn a_replay_starts_from_the_same_guess() {
    for (size, count) in [(200, 1), (1001, 2)] {
        let experiment = edited("paper-lorenz96", &format!("state.x.size={size}")).unwrap();
        let (problem, _) = experiment.open(&Options::default()).unwrap();
        let folder = tempfile::tempdir().unwrap();
        let files = experiment.replay(&problem, "y.csv");
        assert_eq!(files.len(), count);
        files.iter().for_each(|(name, bytes)| std::fs::write(folder.path().join(name), bytes).unwrap());
        let replayed = Experiment::load(folder.path().join("experiment.toml")).unwrap();
        assert_eq!(replayed.table().unwrap().file, folder.path().join("y.csv"));
        assert_eq!((&replayed.problem().mean, &replayed.problem().sd), (&problem.mean, &problem.sd));
    }
}

/// Three units.
const LARGE: &str = "
    model = { equations = 'du[i]/dt = u[i+1] - u[i]', dt = 0.1 }
    state.u = { size = 200003, boundary = 'periodic', mean = 1, sd = 2 }
    observations.channels = { y = { of = 'u[i]', sd = 0.1 }, z = { of = 'u[i]', sd = 0.1 }, w = { of = 'u[i]', sd = 0.1 } }
    twin = { cycles = 2, interval = 0.1, sites = { y.share = 0.3, z.share = 0.00002, w = { first = 5, stride = 7 } } }";

#[test]
fn the_units_of_a_large_twin_are_independent_and_together_keep_the_plan() {
    let (_, arrivals) = simulate(LARGE, "twin.interval = 1e-9");
    let truth = state(&arrivals[0]);
    assert_normal(truth.iter().zip(&truth[1 << 16..]).map(|(a, b)| a - b), 0.0, 8_f64.sqrt());
    let readings = &arrivals[0].batch.readings;
    assert_normal(readings.iter().map(|r| r.value - truth[r.site as usize]), 0.0, 0.1);
    let sites = |channel: u32| readings.iter().filter(move |r| r.channel == channel).map(|r| r.site);
    assert!(sites(2).eq((5..200_003).step_by(7)));
    assert_eq!((sites(0).count(), sites(1).count()), (60_000, 4));
    assert!(sites(1).all(|site| sites(0).all(|other| other != site)));
    assert!(sites(0).filter(|&site| site < 100_000).count().abs_diff(30_000) < 300);

    let (_, arrivals) = simulate("plume", "grid.x.size = 6000; twin.cycles = 1; twin.sites.station.stations = 3001");
    let along: Vec<u32> = arrivals[0].batch.readings.iter().map(|r| r.site / 32).collect();
    assert!(along.len() == 3001 && along.is_sorted() && along[1500].abs_diff(3000) < 200);
}

/// The numbers are those that the first release of checkpoint format 2 simulates.
#[test]
fn a_large_twin_whose_checkpoint_names_no_streams_keeps_its_truth_and_readings() {
    let (_, mut source) = edited(LARGE, "").unwrap().open_with(&Options::default(), Streams::default()).unwrap();
    let last = std::iter::from_fn(|| source.next().unwrap()).last().unwrap();
    let reading = last.batch.readings.iter().rfind(|r| r.channel == 0).unwrap();
    assert!(reading.site == 199_999 && (reading.value - 1.479_085).abs() < 1e-5);
    assert!((state(&last)[200_002] - 2.542_167).abs() < 1e-5);
}
