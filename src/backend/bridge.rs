//! Spreads the members' paths through a stint of runs evenly, given where they start.
//!
//! Where a path ends depends mostly on its start, on the sum of its draws, and on their trend. So the members are ranked
//! by one variable, and the member of rank i takes that sum and trend from point i of a [`Lattice`], as in sequential
//! quasi-Monte Carlo (Gerber and Chopin 2015). Its draws are then filled in, as in a Brownian bridge, and remain
//! independent standard normals.

use super::lattice::Lattice;
use super::random::Key;

/// One draw of one filter in a stint. Of the runs that are left, it keeps A = Σ z and B = Σ j z, for j from 0.
#[derive(Clone, Copy)]
pub struct Bridge {
    /// Of the sum and the trend.
    pub lattices: [Lattice; 2],
    runs: f64,
}

impl Bridge {
    /// A lattice has four axes: for four draws of a single run, or two of several.
    pub fn new(key: Key, runs: &std::ops::Range<usize>, filter: usize, draw: u32) -> Option<Self> {
        let axes = runs.len().min(2) as u32;
        let lattice = |axis: u32| Lattice::new(key.child(u64::MAX), runs.start, filter, draw * axes + axis, 0);
        (draw * axes < 4).then(|| Self { lattices: [lattice(0), lattice(1)], runs: runs.len() as f64 })
    }

    /// a, b and c, for A = a η₁ and B = b A + c η₂ at the start, from standard normals.
    pub fn start(&self) -> [f64; 3] {
        let n = self.runs;
        [n.sqrt(), (n - 1.0) / 2.0, (n * (n * n - 1.0) / 12.0).sqrt()]
    }

    /// a, b and c, for z = a A + b B + c ξ after so many runs. Its mean is where the line that is fitted to the draws
    /// that are left starts, and a is that point's leverage. Then A loses z, and B loses the new A.
    pub fn step(&self, done: usize) -> [f64; 3] {
        let n = self.runs - done as f64;
        let leverage = (4.0 * n - 2.0) / (n * (n + 1.0));
        [leverage, -6.0 / (n * (n + 1.0)), (1.0 - leverage).max(0.0).sqrt()]
    }
}

/// The members' ranks, near enough: they are counted into as many bins, within three sds of their mean.
#[derive(Default)]
pub struct Ranks {
    pub of: Vec<u32>,
    counts: Vec<u32>,
}

impl Ranks {
    #[inline(always)]
    pub fn find(&mut self, values: &[f64]) {
        let some = || values.iter().step_by(values.len().div_ceil(64)).filter(|x| x.is_finite());
        let count = some().count() as f64;
        let mean = some().sum::<f64>() / count;
        let sd = (some().map(|x| (x - mean).powi(2)).sum::<f64>() / count).sqrt();
        let last = (values.len() - 1) as f64;
        let (low, scale) = (mean - 3.0 * sd, last / (6.0 * sd));
        self.of.resize(values.len(), 0);
        for (bin, x) in self.of.iter_mut().zip(values) {
            // The low bits of this sum are the nearest whole number. What is not a number goes to bin 0.
            *bin = (((x - low) * scale).max(0.0).min(last) + 2f64.powi(52)).to_bits() as u32;
        }
        self.counts.clear();
        self.counts.resize(values.len(), 0);
        let counts = &mut self.counts[..];
        self.of.iter().for_each(|&bin| counts[bin as usize] += 1);
        let mut below = 0;
        counts.iter_mut().for_each(|count| below += std::mem::replace(count, below));
        for own in &mut self.of {
            let next = &mut counts[*own as usize];
            (*own, *next) = (*next, *next + 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linear::dot;

    #[test]
    fn a_bridge_gives_independent_standard_normals() {
        for runs in [1, 2, 3, 20, 64] {
            // Each value as its coefficients on η₁, η₂ and the runs' ξ.
            let unit = |n: usize| (0..runs + 2).map(|k| f64::from(k == n)).collect::<Vec<_>>();
            let mix = |terms: &[(f64, &Vec<f64>)]| -> Vec<f64> {
                (0..runs + 2).map(|k| terms.iter().map(|(factor, x)| factor * x[k]).sum()).collect()
            };
            let bridge = Bridge::new(Key([1, 2]), &(5..5 + runs), 0, 1).unwrap();
            let [a, b, c] = bridge.start();
            let mut sum = mix(&[(a, &unit(0))]);
            let mut trend = mix(&[(b, &sum), (c, &unit(1))]);
            let mut draws: Vec<Vec<f64>> = Vec::new();
            for done in 0..runs {
                let [a, b, c] = bridge.step(done);
                let z = mix(&[(a, &sum), (b, &trend), (c, &unit(2 + done))]);
                sum = mix(&[(1.0, &sum), (-1.0, &z)]);
                trend = mix(&[(1.0, &trend), (-1.0, &sum)]);
                assert!((dot(&z, &z) - 1.0).abs() < 1e-9 && draws.iter().all(|other| dot(other, &z).abs() < 1e-9));
                draws.push(z);
            }
        }
    }

    #[test]
    fn each_member_has_a_rank_of_its_own() {
        let mut ranks = Ranks::default();
        ranks.find(&[3.0, f64::NAN, -2.0, 8.0, 3.0, f64::INFINITY]);
        assert_eq!(ranks.of, [2, 0, 1, 4, 3, 5]);
        ranks.find(&[7.0; 3]);
        assert_eq!(ranks.of, [0, 1, 2]);
    }
}
