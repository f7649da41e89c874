//! How close a filter came to a twin's truth, over the second half of the cycles.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::experiment::{Arrival, Truth};
use crate::filter::{Estimate, Problem, Smoothed};
use crate::output::report::Known;

/// The errors of one cycle. Without a truth there is only the spread.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Errors {
    spread: f64,
    state: Option<f64>,
    parameters: Vec<f64>,
}

/// Of n cycles, the last ⌈n/2⌉. They are kept one by one, since a resumed run moves the halfway point.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Score {
    cycles: u64,
    second_half: VecDeque<Errors>,
}

impl Score {
    /// Adds a cycle, with what a twin knows of it.
    pub fn record(&mut self, estimate: &Estimate, known: Option<Known>) {
        let parameters = known.map(|known| known.parameters).unwrap_or_default();
        let misses = estimate.parameters.iter().zip(parameters).map(|(p, truth)| p.mean - truth);
        self.push(Errors {
            spread: estimate.spread,
            state: known.map(|known| known.error),
            parameters: misses.collect(),
        });
    }

    /// Adds a cycle's smoothed state, with the true one if it is known.
    pub fn record_smoothed(&mut self, problem: &Problem, smoothed: &Smoothed, truth: Option<&[f64]>) -> Result<()> {
        let state = truth.map(|truth| distance(problem, &smoothed.mean, truth)).transpose()?;
        let spread = problem.share.root_mean_square(&problem.model, |row| smoothed.sd[row])?;
        self.push(Errors { spread, state, parameters: Vec::new() });
        Ok(())
    }

    fn push(&mut self, errors: Errors) {
        self.second_half.push_back(errors);
        self.cycles += 1;
        if self.cycles.is_multiple_of(2) {
            self.second_half.pop_front();
        }
    }

    /// The mean of each cycle's root mean square error.
    pub fn state_rmse(&self) -> Option<f64> {
        self.each(|errors| errors.state).map(|all| mean(&all))
    }

    /// The mean of each cycle's root mean square sd.
    pub fn state_spread(&self) -> Option<f64> {
        self.each(|errors| Some(errors.spread)).map(|all| mean(&all))
    }

    /// The root mean square error of the mean of parameter `n`.
    pub fn parameter_rmse(&self, n: usize) -> Option<f64> {
        self.each(|errors| errors.parameters.get(n).copied()).map(|all| rms(all.into_iter()))
    }

    fn each(&self, pick: impl Fn(&Errors) -> Option<f64>) -> Option<Vec<f64>> {
        self.second_half.iter().map(pick).collect::<Option<Vec<f64>>>().filter(|all| !all.is_empty())
    }
}

/// Holds an estimate against the truth of its arrival, if that has one.
pub fn known<'a>(problem: &Problem, arrival: &'a Arrival, estimate: &Estimate) -> Result<Option<Known<'a>>> {
    let Some(Truth { state, parameters }) = &arrival.truth else { return Ok(None) };
    Ok(Some(Known { state, parameters, error: distance(problem, &estimate.mean, state)? }))
}

fn distance(problem: &Problem, mean: &[f64], truth: &[f64]) -> Result<f64> {
    problem.share.root_mean_square(&problem.model, |row| mean[row] - truth[row])
}

fn mean(values: &[f64]) -> f64 {
    values.iter().map(|x| x / values.len() as f64).sum()
}

/// The root mean square, finite even where the squares are not.
pub fn rms(values: impl ExactSizeIterator<Item = f64> + Clone) -> f64 {
    let count = values.len().max(1) as f64;
    let plain = (values.clone().map(|x| x * x).sum::<f64>() / count).sqrt();
    if plain.is_finite() { plain } else { values.fold(0.0, |length: f64, x| length.hypot(x / count.sqrt())) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Experiment;
    use crate::filter::{Health, ParameterEstimate};
    use crate::readings::Batch;

    fn off_by(error: f64) -> Estimate {
        Estimate {
            cycle: 1,
            time: 0.0,
            mean: vec![error, -error],
            sd: vec![2.0 * error; 2],
            spread: 2.0 * error,
            parameters: vec![ParameterEstimate { name: "a".into(), mean: error, sd: 0.0, q05: 0.0, q95: 0.0 }],
            derived: Default::default(),
            readings: 0,
            log_likelihood: 0.0,
            health: Health::default(),
            warnings: vec![],
            forecast: Vec::new(),
            residual_channels: Vec::new(),
            residuals: vec![],
        }
    }

    #[test]
    fn only_the_second_half_counts() {
        let ring = Experiment::load("lorenz96-sakov").unwrap();
        let rows = ring.problem().model.rows();
        let batch = Batch { time: 0.0, readings: Default::default(), inputs: Vec::new() };
        let arrival = Arrival { batch, truth: Some(Truth { state: vec![0.0; rows], parameters: vec![0.0] }) };
        for errors in [&[90.0, 80.0, 1.0, 7.0][..], &[90.0, 1.0, 7.0]] {
            let mut score = Score::default();
            for &error in errors {
                let estimate = Estimate { mean: [error, -error].repeat(rows / 2), ..off_by(error) };
                score.record(&estimate, known(ring.problem(), &arrival, &estimate).unwrap());
            }
            assert!((score.state_rmse().unwrap() - 4.0).abs() < 1e-12);
            assert_eq!(score.state_spread(), Some(8.0));
            assert_eq!(score.parameter_rmse(0), Some(5.0));
        }
    }

    #[test]
    fn without_a_truth_there_is_only_a_spread() {
        let mut score = Score::default();
        assert_eq!(score.state_spread(), None);
        score.record(&off_by(1.0), None);
        assert_eq!((score.state_rmse(), score.parameter_rmse(0), score.state_spread()), (None, None, Some(2.0)));
    }

    #[test]
    fn huge_errors_stay_finite() {
        assert!((rms([1e200, 7e200].into_iter()) / 5e200 - 1.0).abs() < 1e-12);
    }
}
