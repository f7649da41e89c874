//! The step against a brute-force integral of the model's own densities.

use rand::RngExt;

use super::*;
use crate::backend::random::{Key, Purpose, residuals_key};

/// A channel's keys, and the prior mean and sd of the one value that it reads.
const CASES: [(&str, f64, f64); 12] = [
    (r#"of = "x[i]", sd = 0.5"#, 1.0, 1.0),
    (r#"of = "x[i]", sd = 0.5, distribution = "student", df = 3"#, 1.0, 1.0),
    (r#"of = "x[i]", sd = 0.05, distribution = "student", df = 4"#, 1.0, 1.0),
    (r#"of = "x[i]", sd = 2, distribution = "student", df = 30"#, 1.0, 0.2),
    (r#"of = "x[i]", sd = "0.1 * x[i]""#, 10.0, 1.5),
    (r#"of = "0", sd = "exp(x[i] / 2)""#, 0.0, 0.7),
    (r#"of = "exp(x[i])", distribution = "poisson""#, 0.0, 1.0),
    (r#"of = "exp(x[i])", distribution = "poisson""#, 6.0, 0.7),
    (r#"of = "x[i]", distribution = "poisson""#, 20.0, 3.0),
    (r#"of = "exp(x[i])", distribution = "negative-binomial", dispersion = 1.5"#, 2.0, 0.8),
    (r#"of = "1 / (1 + exp(-x[i]))", distribution = "binomial", trials = 12"#, 0.5, 1.0),
    (r#"of = "x[i]", distribution = "binomial", trials = 200"#, 0.4, 0.05),
];

fn channel(keys: &str) -> Channel {
    let text = format!(
        "model = {{ equations = \"dx[i]/dt = 0\", dt = 1 }}\n\
        state.x = {{ size = 4, boundary = \"periodic\", mean = 0, sd = 1 }}\n\
        observations.channels.y = {{ {keys} }}"
    );
    crate::experiment::for_test(&text).model.channels[0].clone()
}

/// `of`, the scale and the shape where the state is x.
fn arguments(channel: &Channel, x: f64) -> [f64; 3] {
    let [of, scale, shape] = channel.arguments(&mut Vec::new(), |_| x);
    [of, channel.plain_sd().unwrap_or(scale), shape]
}

fn outcome(adjustment: &Adjustment, reading: &Reading, time: f64, mean: f64, sd: f64) -> Outcome<f64> {
    let uniform = residuals_key(time).uniform(0, 0);
    let given = [reading.value, reading.sd, side(reading), uniform, mean, sd * sd, 0.0, 0.0];
    let leaf = |leaf| if let Leaf::Draw(n) = leaf { given[n as usize] } else { 0.0 };
    let outputs: Vec<f64> = adjustment.program.evaluate(&mut Vec::new(), leaf).collect();
    <[f64; OUTPUTS]>::try_from(outputs).unwrap().into()
}

/// A reading from the prior's predictions. A limit censors those beyond it on one side.
fn drawn(channel: &Channel, mean: f64, sd: f64, limit: (Censoring, f64), rng: &mut impl rand::Rng) -> Reading {
    let [of, scale, shape] = arguments(channel, mean + sd * rng.sample::<f64, _>(rand_distr::StandardNormal));
    let value = channel.likelihood.distribution.sample(of, scale, shape, rng);
    let reading = Reading::new(0, 0, value, channel.plain_sd().unwrap_or(f64::NAN));
    match limit {
        (censoring @ Censoring::Below, limit) if value < limit => Reading { value: limit, censoring, ..reading },
        (censoring @ Censoring::Above, limit) if value > limit => Reading { value: limit, censoring, ..reading },
        _ => reading,
    }
}

#[test]
fn the_posterior_and_the_density_are_those_of_a_fine_grid() {
    let mut rng = Key::new(1, Purpose::Analysis, 0).rng();
    for (keys, mean, sd) in CASES {
        let channel = channel(keys);
        let adjustment = Adjustment::new(&channel, Treatment::Censored).unwrap();
        let grid: Vec<(f64, [f64; 3])> =
            (-800..=800).map(|n| f64::from(n) / 100.0).map(|s| (s, arguments(&channel, mean + sd * s))).collect();
        for n in 0..24 {
            let mut reading = drawn(&channel, mean, sd, (Censoring::None, 0.0), &mut rng);
            reading.censoring = [Censoring::None, Censoring::None, Censoring::Below, Censoring::Above][n % 4];
            let mass = |&(s, [of, scale, shape]): &(f64, [f64; 3])| {
                let log = channel.likelihood.distribution.log_density(&reading, of, scale, shape);
                (log - s * s / 2.0).exp().max(0.0) / 100.0 / TAU.sqrt()
            };
            let masses: Vec<f64> = grid.iter().map(mass).collect();
            let moment = |k| grid.iter().zip(&masses).map(|(node, mass)| mass * node.0.powi(k)).sum::<f64>();
            if moment(0) < 1e-9 {
                continue;
            }
            let exact_mean = moment(1) / moment(0);
            let exact_sd = (moment(2) / moment(0) - exact_mean.powi(2)).sqrt();
            let found = outcome(&adjustment, &reading, 0.0, mean, sd);
            let log_density = -found.scale.ln() - (found.score.powi(2) + TAU.ln()) / 2.0;
            let errors = [
                (found.centre / sd - exact_mean) / exact_sd,
                found.kept.sqrt() / exact_sd - 1.0,
                log_density - moment(0).ln(),
            ];
            let tolerance = if reading.censoring == Censoring::None { 0.01 } else { 0.04 };
            assert!(errors.iter().all(|error| error.abs() < tolerance), "{keys}, {reading:?}: {errors:?}");
        }
    }
}

#[test]
fn innovations_have_a_standard_normals_mean_and_variance() {
    let mut rng = Key::new(2, Purpose::Analysis, 0).rng();
    for (keys, mean, sd) in CASES {
        let channel = channel(keys);
        let adjustment = Adjustment::new(&channel, Treatment::Censored).unwrap();
        let typical = drawn(&channel, mean, 0.0, (Censoring::None, 0.0), &mut rng).value;
        for censoring in [Censoring::None, Censoring::Below, Censoring::Above] {
            let mut score = || {
                let reading = drawn(&channel, mean, sd, (censoring, typical), &mut rng);
                outcome(&adjustment, &reading, rng.random(), mean, sd).score
            };
            let scores: Vec<f64> = (0..1000).map(|_| score()).collect();
            let [first, second] = [1, 2].map(|k| scores.iter().map(|z| z.powi(k)).sum::<f64>() / 1000.0);
            assert!(first.abs() < 0.15 && (second - 1.0).abs() < 0.25, "{keys}, {censoring:?}: {first} {second}");
        }
    }
}

#[test]
fn a_reading_that_cannot_be_is_an_outlier_and_moves_nothing() {
    let channel = channel(CASES[10].0);
    let adjustment = Adjustment::new(&channel, Treatment::Adjusted).unwrap();
    let found = outcome(&adjustment, &Reading::new(0, 0, 13.0, f64::NAN), 0.0, 0.5, 1.0);
    assert_eq!([found.centre, found.kept, found.score], [0.0, 1.0, IMPOSSIBLE]);
}
