//! The exact Kalman filter, as the tests' independent answer.

pub struct Kalman {
    pub mean: Vec<f64>,
    covariance: Vec<Vec<f64>>,
    pub log_likelihood: f64,
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

impl Kalman {
    pub fn new(mean: &[f64], sd: &[f64]) -> Self {
        let n = mean.len();
        let mut filter = Self { mean: mean.to_vec(), covariance: vec![vec![0.0; n]; n], log_likelihood: 0.0 };
        filter.shake(sd);
        filter
    }

    /// Adds independent noise of these sds.
    pub fn shake(&mut self, sd: &[f64]) {
        sd.iter().enumerate().for_each(|(i, sd)| self.covariance[i][i] += sd * sd);
    }

    /// Adds noise with this covariance.
    pub fn add(&mut self, covariance: impl Fn(usize, usize) -> f64) {
        for (a, row) in self.covariance.iter_mut().enumerate() {
            row.iter_mut().enumerate().for_each(|(b, own)| *own += covariance(a, b));
        }
    }

    /// Applies a linear map.
    pub fn map(&mut self, f: impl Fn(&[f64]) -> Vec<f64>) {
        self.mean = f(&self.mean);
        let half: Vec<Vec<f64>> = self.covariance.iter().map(|row| f(row)).collect();
        self.covariance = (0..half.len()).map(|i| f(&half.iter().map(|row| row[i]).collect::<Vec<_>>())).collect();
    }

    /// Takes in a reading of h·x.
    pub fn read(&mut self, h: &[f64], value: f64, sd: f64) {
        let cross: Vec<f64> = self.covariance.iter().map(|row| dot(row, h)).collect();
        let miss = value - dot(h, &self.mean);
        let variance = dot(h, &cross) + sd * sd;
        for (i, row) in self.covariance.iter_mut().enumerate() {
            self.mean[i] += cross[i] * miss / variance;
            row.iter_mut().zip(&cross).for_each(|(p, other)| *p -= cross[i] * other / variance);
        }
        self.log_likelihood -= (miss * miss / variance + (std::f64::consts::TAU * variance).ln()) / 2.0;
    }

    pub fn sd(&self, i: usize) -> f64 {
        self.covariance[i][i].sqrt()
    }

    /// Checks the state and then the parameters: each mean to `tolerance` sds, and each sd to that share.
    #[track_caller]
    pub fn assert_matches(&self, estimate: &unifilter::Estimate, tolerance: f64) {
        let state = estimate.mean.iter().copied().zip(estimate.sd.iter().copied());
        let found: Vec<_> = state.chain(estimate.parameters.iter().map(|p| (p.mean, p.sd))).collect();
        assert_eq!(found.len(), self.mean.len());
        for (i, (mean, sd)) in found.into_iter().enumerate() {
            let place =
                format!("value {i} at time {}: {mean} ± {sd}, not {} ± {}", estimate.time, self.mean[i], self.sd(i));
            assert!((mean - self.mean[i]).abs() <= tolerance * self.sd(i), "{place}");
            assert!((sd / self.sd(i) - 1.0).abs() <= tolerance, "{place}");
        }
    }
}
