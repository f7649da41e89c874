//! Exact posteriors to compare with, from a likelihood on a grid of parameters.

use std::f64::consts::TAU;

use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use rand_distr::{Distribution, StandardNormal};
use unifilter::Estimate;

pub fn noise(seed: u64) -> impl FnMut() -> f64 {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    move || StandardNormal.sample(&mut rng)
}

pub fn ln_normal(x: f64, mean: f64, sd: f64) -> f64 {
    -0.5 * ((x - mean) / sd).powi(2) - sd.ln() - 0.5 * TAU.ln()
}

pub fn ln_factorial(n: f64) -> f64 {
    (2..=n as u32).map(|k| f64::from(k).ln()).sum()
}

/// `count` cells' midpoints from `low` to `high`, each with the log of its length.
pub fn cells(low: f64, high: f64, count: u32) -> impl Iterator<Item = (f64, f64)> + Clone {
    let length = (high - low) / f64::from(count);
    (0..count).map(move |n| (low + (f64::from(n) + 0.5) * length, length.ln()))
}

pub struct Posterior {
    /// Each point's values, and its weight.
    pub points: Vec<(Vec<f64>, f64)>,
    pub log_evidence: f64,
}

impl Posterior {
    /// From points with the logs of their prior masses times their likelihoods.
    pub fn of(points: impl Iterator<Item = (Vec<f64>, f64)>) -> Self {
        let mut points: Vec<_> = points.filter(|point| point.1.is_finite()).collect();
        let top = points.iter().map(|point| point.1).fold(f64::NEG_INFINITY, f64::max);
        let log_evidence = top + points.iter().map(|point| (point.1 - top).exp()).sum::<f64>().ln();
        points.iter_mut().for_each(|point| point.1 = (point.1 - log_evidence).exp());
        Self { points, log_evidence }
    }

    pub fn expected(&self, f: impl Fn(&[f64]) -> f64) -> f64 {
        self.points.iter().map(|(values, weight)| weight * f(values)).sum()
    }

    /// Each mean within a quarter of its sd, each sd within 0.85 to 1.2 of its own, and the log evidence within 1.
    #[track_caller]
    pub fn assert_matches(&self, estimates: &[Estimate]) {
        for (n, found) in estimates.last().unwrap().parameters.iter().enumerate() {
            let mean = self.expected(|values| values[n]);
            let sd = self.expected(|values| (values[n] - mean).powi(2)).sqrt();
            assert_moments(&found.name, [found.mean, found.sd], [mean, sd]);
        }
        let log_evidence: f64 = estimates.iter().map(|estimate| estimate.log_likelihood).sum();
        assert!(
            (log_evidence - self.log_evidence).abs() < 1.0,
            "log evidence {log_evidence}, not {}",
            self.log_evidence
        );
    }
}

#[track_caller]
pub fn assert_moments(what: &str, found: [f64; 2], exact: [f64; 2]) {
    let close = (found[0] - exact[0]).abs() < 0.25 * exact[1] && (0.85..1.2).contains(&(found[1] / exact[1]));
    assert!(close, "{what}: {} ± {}, not {} ± {}", found[0], found[1], exact[0], exact[1]);
}

/// x ← memory·x + drive + noise·ξ from a standard normal, read with an error.
#[derive(Clone, Copy)]
pub struct Autoregression {
    pub memory: f64,
    pub drive: f64,
    pub noise: f64,
    pub error: f64,
}

impl Autoregression {
    pub fn simulate(self, count: usize, seed: u64) -> Vec<f64> {
        let mut draw = noise(seed);
        let mut x = draw();
        let reading = |_| {
            x = self.memory * x + self.drive + self.noise * draw();
            x + self.error * draw()
        };
        (0..count).map(reading).collect()
    }

    /// By Kalman's filter: the log-likelihood, and each time's mean and variance.
    pub fn filter(self, readings: &[f64]) -> (f64, Vec<[f64; 2]>) {
        let mut log_likelihood = 0.0;
        let mut state = [0.0, 1.0];
        let update = |&y: &f64| {
            let [mean, variance] = self.forecast(state);
            let total = variance + self.error.powi(2);
            log_likelihood += ln_normal(y, mean, total.sqrt());
            state = [mean + variance / total * (y - mean), variance * self.error.powi(2) / total];
            state
        };
        let states = readings.iter().map(update).collect();
        (log_likelihood, states)
    }

    /// Each time's mean and variance, given all the readings.
    pub fn smooth(self, readings: &[f64]) -> Vec<[f64; 2]> {
        let mut states = self.filter(readings).1;
        for t in (0..states.len() - 1).rev() {
            let ahead = self.forecast(states[t]);
            let gain = self.memory * states[t][1] / ahead[1];
            states[t][0] += gain * (states[t + 1][0] - ahead[0]);
            states[t][1] += gain * gain * (states[t + 1][1] - ahead[1]);
        }
        states
    }

    fn forecast(self, [mean, variance]: [f64; 2]) -> [f64; 2] {
        [self.memory * mean + self.drive, self.memory.powi(2) * variance + self.noise.powi(2)]
    }
}

/// A Markov chain on finitely many states, for which filtering and smoothing are sums.
pub struct Chain {
    pub start: Vec<f64>,
    /// For each state, where it can go and how likely that is.
    pub moves: Vec<Vec<(usize, f64)>>,
}

impl Chain {
    /// x ← next(x) + sd·ξ on a grid, from a normal start.
    pub fn on_grid(grid: &[f64], start: [f64; 2], next: impl Fn(f64) -> f64, sd: f64) -> Self {
        let spacing = grid[1] - grid[0];
        let masses = |mean: f64, sd: f64| grid.iter().map(move |&x| spacing * ln_normal(x, mean, sd).exp());
        let moves = grid.iter().map(|&x| masses(next(x), sd).enumerate().filter(|to| to.1 > 1e-12).collect());
        Self { start: masses(start[0], start[1]).collect(), moves: moves.collect() }
    }

    /// The log-likelihood and each time's probabilities, where `density(t, state)` is that of reading t.
    pub fn filter(&self, count: usize, density: impl Fn(usize, usize) -> f64) -> (f64, Vec<Vec<f64>>) {
        let mut log_likelihood = 0.0;
        let mut beliefs: Vec<Vec<f64>> = Vec::new();
        for t in 0..count {
            let mut belief = vec![0.0; self.start.len()];
            for (moves, mass) in self.moves.iter().zip(beliefs.last().unwrap_or(&self.start)) {
                moves.iter().for_each(|&(to, chance)| belief[to] += mass * chance);
            }
            belief.iter_mut().enumerate().for_each(|(state, mass)| *mass *= density(t, state));
            let total: f64 = belief.iter().sum();
            belief.iter_mut().for_each(|mass| *mass /= total);
            log_likelihood += total.ln();
            beliefs.push(belief);
        }
        (log_likelihood, beliefs)
    }

    /// Each time's probabilities, given all the readings.
    pub fn smooth(&self, count: usize, density: impl Fn(usize, usize) -> f64) -> Vec<Vec<f64>> {
        let mut beliefs = self.filter(count, &density).1;
        let mut later = vec![1.0; self.start.len()];
        for (t, belief) in beliefs.iter_mut().enumerate().rev() {
            let total: f64 = belief.iter().zip(&later).map(|(mass, later)| mass * later).sum();
            belief.iter_mut().zip(&later).for_each(|(mass, later)| *mass *= later / total);
            let ahead =
                |moves: &Vec<(usize, f64)>| moves.iter().map(|&(to, p)| p * density(t, to) * later[to] / total).sum();
            later = self.moves.iter().map(ahead).collect();
        }
        beliefs
    }
}
