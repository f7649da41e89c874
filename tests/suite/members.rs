//! Members that the user gives and takes back, a filter that is saved, and members that overflow.

use std::sync::Arc;

use unifilter::{BackendKind, Draft, Dynamics, Error, Estimate, Experiment, Filter, Options, Step};

use crate::common::{DECAY, RING, backends, filter};

const STILL: &str = "
    model.equations = '''
    next a[i] = a[i]
    next b[i] = b[i]'''
    state.a = { size = 2, mean = 0, sd = 1 }
    state.b = { size = 2, mean = 0, sd = 1, max = 50 }
    observations.channels.y = { of = 'a[i]', sd = 2 }
";

type Named<'a> = [(&'a str, &'a [f64])];

fn with_ensemble(text: &str, ensemble: &Named) -> unifilter::Result<Filter> {
    Filter::with_ensemble(&Experiment::from_toml(text).unwrap(), &Options::default(), ensemble)
}

fn assert_near(found: &[f64], wanted: &[f64], tolerance: f64) {
    let is_near = found.len() == wanted.len() && found.iter().zip(wanted).all(|(a, b)| (a - b).abs() <= tolerance);
    assert!(is_near, "{found:?} is not {wanted:?}");
}

#[test]
fn the_users_members_come_back_and_their_covariance_is_the_priors() {
    // In cell 0, a is 10 ± 2 and b is 3a. A reading of 14 ± 2 moves a half of the way, and b with it.
    let a = [8.0, 1.0, 10.0, 1.0, 12.0, 1.0];
    let b = a.map(|a| 3.0 * a);
    for method in ["united", "letkf"] {
        let text = format!("{STILL}filter = {{ method = '{method}', localization = inf, inflation = 1 }}");
        let mut filter = with_ensemble(&text, &[("a", &a), ("b", &b)]).unwrap();
        assert_eq!(filter.state().unwrap(), (vec![10.0, 1.0, 30.0, 3.0], vec![2.0, 0.0, 6.0, 0.0]));
        let [(_, own_a), (name, own_b)] = &filter.ensemble().unwrap()[..] else { panic!() };
        assert_eq!(name, "b");
        assert_near(&[&own_a[..], own_b].concat(), &[a, b].concat(), 1e-5);

        let estimate = filter.assimilate(&filter.batch(1.0).field("y", [(0, 14.0)]).build().unwrap()).unwrap();
        assert_near(&estimate.mean, &[12.0, 1.0, 36.0, 3.0], 1e-4);
        assert_near(&estimate.sd, &[2_f64.sqrt(), 0.0, 18_f64.sqrt(), 0.0], 1e-4);
    }
}

#[test]
fn the_members_that_come_back_have_the_estimates_moments() {
    let mut filter = filter(&RING.replace("{ mean = 1, sd = 1 }", "{ mean = 1, sd = 1e-6 }"), BackendKind::Cpu);
    let estimate = filter.assimilate(&filter.batch(1.0).field("y", [(0, 4.0)]).build().unwrap()).unwrap();
    let cell: Vec<f64> = filter.ensemble().unwrap()[0].1.iter().step_by(16).copied().collect();
    let mean = cell.iter().sum::<f64>() / 20.0;
    let sd = (cell.iter().map(|x| (x - mean).powi(2)).sum::<f64>() / 19.0).sqrt();
    assert_near(&[mean, sd], &[estimate.mean[0], estimate.sd[0]], 1e-4);
}

#[test]
fn a_small_model_keeps_the_shape_of_its_members() {
    // Two peaks, of which a vague reading leaves one. A normal prior of their moments would end near 0.6.
    let text = "model.equations = 'next x = x'\nstate.x = { mean = 0, sd = 1 }\nobservations.channels.y = { of = 'x', sd = 0.4 }";
    let x: Vec<f64> = (0..400).map(|n| f64::from(n % 2 * 2 - 1) + 1e-5 * f64::from(n)).collect();
    let mut filter = with_ensemble(text, &[("x", &x)]).unwrap();
    let estimate = filter.assimilate(&filter.batch(1.0).scalar("y", 0.7).build().unwrap()).unwrap();
    assert_near(&estimate.mean, &[1.0], 0.12);
}

#[test]
fn members_that_do_not_fit_are_refused() {
    let four = &[1.0, 2.0, 3.0, 4.0][..];
    let fixed = format!("{STILL}filter.members = 5");
    let cases: [(&str, &Named, &str); 8] = [
        (STILL, &[], "no variable"),
        (STILL, &[("c", four)], "`c` is no variable"),
        (STILL, &[("a", &four[..3])], "has 3 values"),
        (STILL, &[("a", four), ("a", four)], "twice"),
        (STILL, &[("a", four), ("b", &[0.0; 6])], "has 3 members, and `a` has 2"),
        (&fixed, &[("a", four)], "`filter.members` is 5"),
        (STILL, &[("a", &[0.0, 0.0, f64::NAN, 0.0])], "NaN in member 1, at index 0"),
        (STILL, &[("b", &[0.0, 51.0, 0.0, 0.0])], "within its bounds"),
    ];
    for (text, ensemble, words) in cases {
        let Err(Error::Input(message)) = with_ensemble(text, ensemble) else { panic!("{words}") };
        assert!(message.contains(words), "{message}");
    }
}

/// Three cycles of `DECAY` or `RING`.
fn go_on(filter: &mut Filter) -> Vec<Estimate> {
    let is_field = filter.variables()[0].is_field;
    let cycle = |_| {
        let batch = filter.batch(filter.time() + 1.0);
        let batch = if is_field { batch.field("y", [(0, 3.5), (5, 2.5)]) } else { batch.scalar("y", 0.8) };
        filter.assimilate(&batch.build().unwrap()).unwrap()
    };
    (0..3).map(cycle).collect()
}

#[test]
fn a_saved_filter_goes_on_to_the_bit() {
    let set = |text: &str, key: &str| text.replace("[filter]", &format!("[filter]\n{key}"));
    let own: Vec<f64> = (0..400).map(|n| 1.0 + f64::from(n).sin() / 4.0).collect();
    let cases = [
        (DECAY.into(), 0),
        (DECAY.into(), 400),
        (RING.into(), 0),
        (RING.into(), 320),
        (set(RING, "precision = 'f16'"), 0),
        (set(RING, "method = 'letkf'"), 0),
    ];
    let mut options = Options::default();
    (options.seed, options.backend) = (7, BackendKind::Cpu);
    let mut other = options;
    other.seed = 1;
    for (text, given) in cases {
        let experiment = Experiment::from_toml(&text).unwrap();
        let mut filter = match given {
            0 => Filter::new(&experiment, &options).unwrap(),
            _ => Filter::with_ensemble(&experiment, &options, &[("x", &own[..given])]).unwrap(),
        };
        for _ in 0..2 {
            let mut loaded = Filter::load(&experiment, &other, &filter.save().unwrap()).unwrap();
            assert_eq!(loaded.state().unwrap(), filter.state().unwrap());
            assert_eq!(go_on(&mut loaded), go_on(&mut filter), "{text}");
            assert_eq!(loaded.diagnose(), filter.diagnose());
        }
    }
}

#[test]
fn saved_bytes_of_the_first_format_load_and_others_are_refused() {
    let bytes = include_bytes!("../fixtures/saved-filter-1.bin");
    let load =
        |text: &str, bytes: &[u8]| Filter::load(&Experiment::from_toml(text).unwrap(), &Options::default(), bytes);
    let mut loaded = load(RING, bytes).unwrap();
    assert_eq!(loaded.time(), 3.0);
    assert_near(&loaded.state().unwrap().0[..1], &[3.30951], 1e-5);
    assert_eq!(go_on(&mut loaded)[2].cycle, 6);

    let mut damaged = bytes.to_vec();
    damaged[100] ^= 1;
    for (text, bytes, words) in
        [(RING, &damaged[..], "damaged"), (RING, &bytes[..0], "damaged"), (DECAY, &bytes[..], "x[16], F")]
    {
        let Err(Error::Input(message)) = load(text, bytes) else { panic!("{words}") };
        assert!(message.contains(words), "{message}");
    }
}

/// Holds the state still, but in the second step its first members overflow in one cell.
struct Overflows(usize);

impl Dynamics for Overflows {
    fn advance(&self, step: Step<'_>) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        let wild = [f64::NAN, f64::INFINITY, 1e30].into_iter().cycle().take(if step.time == 1.0 { self.0 } else { 0 });
        step.states.chunks_mut(4).zip(wild).for_each(|(member, value)| member[1] = value);
        Ok(())
    }
}

#[test]
fn members_that_overflow_are_replaced_and_counted() {
    let text = "model.dt = 1\nstate.u = { size = 4, mean = 0, sd = 1 }\nobservations.channels.y = { of = 'u[i]', sd = 1 }\nfilter.members = 200";
    for backend in backends() {
        let run = |count: usize| {
            let mut draft = Draft::from_toml(text).unwrap();
            draft.set_dynamics(Arc::new(Overflows(count)));
            let mut options = Options::default();
            options.backend = backend;
            let mut filter = Filter::new(&draft.check().unwrap(), &options).unwrap();
            let cycle = |time: u32| filter.assimilate(&filter.batch(time.into()).field("y", [(1, 2.0)]).build()?);
            (1..=3)
                .map(cycle)
                .collect::<unifilter::Result<Vec<_>>>()
                .map(|estimates| (estimates, filter.diagnose().doubts))
        };
        let (estimates, doubts) = run(3).unwrap();
        assert_eq!(Vec::from_iter(estimates.iter().map(|estimate| estimate.health.replaced)), [0, 3, 0]);
        assert!(estimates[1].warnings[0].contains("overflowed for 3 of the members") && doubts.is_empty());
        // Three readings of 2 ± 1 take 0 ± 1 to 1.5 ± 0.5.
        assert_near(&[estimates[2].mean[1], estimates[2].sd[1]], &[1.5, 0.5], 0.06);
        assert!(run(60).unwrap().1[0].contains("60 of the 200"));
        assert!(matches!(run(100), Err(Error::Diverged { cycle: 2, .. })));
    }
}

#[test]
fn a_spread_that_decays_to_nothing_is_no_overflow() {
    let text = "model.equations = 'next z[i] = 0.2 * z[i]'\nstate.z = { size = 40, mean = 0, sd = 1 }\nobservations.channels.y = { of = 'z[i]', sd = 1 }\nobservations.channels.c = { of = 'atan(z[i])', sd = 1 }";
    for backend in backends() {
        let mut filter = filter(text, backend);
        for time in 1..=70 {
            let values = || (0..40).map(|cell| (cell, (1.7 * f64::from(time) + 2.3 * cell as f64).sin()));
            let batch = filter.batch(time.into()).field("y", values()).field("c", values());
            let estimate = filter.assimilate(&batch.build().unwrap()).unwrap();
            assert!(estimate.spread < 2.0 * 0.2_f64.powi(time) + 1e-18, "{backend:?} at {time}: {}", estimate.spread);
        }
    }
}
