//! Simulation-based calibration (Talts and others 2018). Each run draws a truth from the model's
//! prior and simulates its readings. If the posterior is right, the truth's rank in it is uniform.
//!
//! The models are the files of `tests/fixtures/calibration`. `docs/accuracy.md` has the whole
//! study's command and figures.

use std::fs;
use std::path::Path;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rayon::prelude::*;

use crate::common::{Sandbox, number};

/// A normal's central 90% lies within this many sds of its mean.
const Z90: f64 = 1.644_853_6;

/// What some runs found.
#[derive(Default)]
struct Tally {
    runs: usize,
    /// The runs that warned of anything.
    alarms: usize,
    /// Each true parameter's share of the posterior below it.
    ranks: Vec<f64>,
    /// For each run, the share of the last true state that lay within `Z90` sds of its mean.
    states_held: Vec<f64>,
}

impl Tally {
    fn join(mut self, other: &Self) -> Self {
        self.runs += other.runs;
        self.alarms += other.alarms;
        self.ranks.extend(&other.ranks);
        self.states_held.extend(&other.states_held);
        self
    }

    fn share_of_ranks(&self, low: f64, high: f64) -> f64 {
        self.ranks.iter().filter(|rank| (low..=high).contains(rank)).count() as f64 / self.ranks.len() as f64
    }

    fn state_held(&self) -> f64 {
        self.states_held.iter().sum::<f64>() / self.states_held.len() as f64
    }

    /// The Kolmogorov-Smirnov distance of the ranks from uniform, times the root of their number.
    /// By chance it is over 1.36 one time in 20, and over 1.95 one time in 1,000.
    fn unevenness(&self) -> f64 {
        let mut ranks = self.ranks.clone();
        ranks.sort_by(f64::total_cmp);
        let count = ranks.len() as f64;
        let gaps = ranks.iter().enumerate().map(|(n, rank)| (rank - (n as f64 + 0.5) / count).abs() + 0.5 / count);
        gaps.fold(0.0, f64::max) * count.sqrt()
    }

    fn row(&self, name: &str) -> String {
        let [wide, narrow, state] =
            [self.share_of_ranks(0.05, 0.95), self.share_of_ranks(0.25, 0.75), self.state_held()].map(|x| 100.0 * x);
        let Self { runs, alarms, ranks, .. } = self;
        let intervals = ranks.len();
        let unevenness = self.unevenness();
        format!(
            "| {name} | {runs} | {intervals} | {wide:.0}% | {narrow:.0}% | {unevenness:.2} | {state:.0}% | {alarms} |"
        )
    }
}

/// A draw from a parameter's prior, made without the library.
fn draw(prior: &toml::Value, rng: &mut Xoshiro256PlusPlus) -> f64 {
    let given = |key: &str| prior.get(key).map(|value| number(&value.to_string()));
    let key = |key: &str| given(key).unwrap();
    loop {
        let z: f64 = rng.sample(StandardNormal);
        let value = match prior.get("distribution").and_then(toml::Value::as_str) {
            Some("log-normal") => key("median") * (key("log_sd") * z).exp(),
            Some("logit-normal") => 1.0 / (1.0 + (1.0 / key("median") - 1.0) * (-key("logit_sd") * z).exp()),
            Some("uniform") => rng.random_range(key("min")..key("max")),
            _ => key("mean") + key("sd") * z,
        };
        if given("min").is_none_or(|min| value >= min) && given("max").is_none_or(|max| value <= max) {
            return value;
        }
    }
}

/// One truth, and the filter's answer with its default settings.
fn trial(name: &str, text: &str, repeat: u64) -> Tally {
    let seed = 1000 * u64::from(crc32fast::hash(name.as_bytes())) + repeat;
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    let document: toml::Table = text.parse().unwrap();
    let priors = document["parameters"].as_table().unwrap();
    let truths: Vec<f64> = priors.values().map(|prior| draw(prior, &mut rng)).collect();
    let settings: String =
        priors.keys().zip(&truths).map(|(key, x)| format!(" --set twin.parameters.{key}={x:e}")).collect();

    let sandbox = Sandbox::new();
    let engine = format!("--seed {seed} --backend cpu --threads 1");
    sandbox.write("model.toml", text);
    sandbox.run(&format!("simulate model.toml --out data {engine}{settings}")).succeeds();
    let summary =
        sandbox.run(&format!("run data/experiment.toml --set output.state=last --out out --json {engine}")).json();

    let draws = sandbox.rows("out/posterior.csv");
    let rank = |(n, truth): (usize, &f64)| {
        draws.iter().filter(|row| number(&row[n]) < *truth).count() as f64 / draws.len() as f64
    };
    let state = sandbox.rows("out/state.csv");
    let true_states = sandbox.rows("data/truth.csv");
    let pairs = state.iter().rev().zip(true_states.iter().rev());
    let held = pairs.filter(|(found, truth)| (number(&found[3]) - number(&truth[3])).abs() <= Z90 * number(&found[4]));
    let warnings = summary["warnings"].as_array().unwrap();
    warnings.iter().for_each(|warning| eprintln!("{name}, seed {seed},{settings}: {warning}"));
    Tally {
        runs: 1,
        alarms: usize::from(!warnings.is_empty()),
        ranks: truths.iter().enumerate().map(rank).collect(),
        states_held: vec![held.count() as f64 / state.len() as f64],
    }
}

/// Runs each model whose name is `chosen` so many times, prints a table, and returns the total.
fn study(chosen: impl Fn(&str) -> bool, repeats: u64) -> Tally {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/calibration");
    let mut files: Vec<_> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    files.sort();
    println!("| model | runs | intervals | in 90% | in 50% | unevenness | state in 90% | runs that warn |");
    println!("|---|---|---|---|---|---|---|---|");
    let mut all = Tally::default();
    for file in files {
        let name = file.file_stem().unwrap().to_str().unwrap();
        if chosen(name) {
            let text = fs::read_to_string(&file).unwrap();
            let trials: Vec<Tally> = (0..repeats).into_par_iter().map(|repeat| trial(name, &text, repeat)).collect();
            let tally = trials.iter().fold(Tally::default(), Tally::join);
            println!("{}", tally.row(&format!("`{name}`")));
            all = all.join(&tally);
        }
    }
    println!("{}", all.row("all"));
    all
}

/// Some 80 ranks: intervals of two thirds the right width would hold 73% of the time, and fail.
#[test]
fn a_few_runs_are_calibrated() {
    let all = study(|name| ["decay", "field-forcing", "local-level"].contains(&name), 12);
    assert!((0.8..=0.98).contains(&all.share_of_ranks(0.05, 0.95)) && all.unevenness() < 1.95);
    assert!((0.8..=0.98).contains(&all.state_held()) && all.alarms <= 3);
}

/// `CALIBRATION_MODELS` may name some of the models, and `CALIBRATION_RUNS` another number of runs.
#[test]
#[ignore = "takes minutes"]
fn the_whole_study_is_calibrated() {
    let models = std::env::var("CALIBRATION_MODELS").ok();
    let repeats = std::env::var("CALIBRATION_RUNS").map_or(40, |runs| runs.parse().unwrap());
    let all = study(|name| models.as_ref().is_none_or(|models| models.split(',').any(|model| model == name)), repeats);
    assert!((0.85..=0.95).contains(&all.share_of_ranks(0.05, 0.95)) && all.unevenness() < 1.95);
    assert!((0.85..=0.95).contains(&all.state_held()) && 20 * all.alarms <= all.runs);
}
