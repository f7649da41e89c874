//! The integral over a subject's random effects η, which are its uncertain starting values as standard normals.
//!
//! Under each value of the parameters, Fisher scoring finds the peaks of f(η) = ln p(y | η) − ½ |η|². A rule's nodes are
//! then laid about each peak, in units of the normal that is fitted there (Pinheiro and Bates 1995).

use rand::{Rng, RngExt};

use super::lines::Lines;
use super::peaks::{Peak, dot};
use super::rule::Rule;
use super::search::MOST_PEAKS;
use crate::backend::replay::{Call, Lanes};
use crate::error::Result;
use crate::filter::Particles;
use crate::filter::particles::log_sum;
use crate::filter::united::nested::inner::Inner;
use crate::filter::united::nested::replayer::Replayer;

/// The lanes that are replayed at a time, so that they stay in cache.
const LANES: usize = 8192;

/// One subject's calls, from its start to its last reading.
pub struct Effects<'a, 'r> {
    pub replayer: &'a mut Replayer<'r>,
    pub inner: &'a mut Inner,
    pub calls: &'a [Call],
    /// Whether lines of nodes are moved onto the ridge.
    pub bends: bool,
}

impl Effects<'_, '_> {
    pub fn size(&self) -> usize {
        self.inner.system.starts.len()
    }

    /// f at some points, of which each `share` in a row have the next of `owners` as their parameters. With
    /// `misses`, that gains a row for each reading.
    pub fn heights(
        &mut self,
        parameters: &Particles,
        (owners, share): (&[usize], usize),
        points: &[f64],
        mut misses: Option<&mut Vec<f64>>,
    ) -> Result<Vec<f64>> {
        let size = self.size();
        let count = owners.len() * share;
        let mut unknowns = Vec::with_capacity(count * self.inner.system.unknowns.len());
        for row in parameters.rows() {
            owners.iter().for_each(|&k| unknowns.extend(std::iter::repeat_n(row[k], share)));
        }
        (0..size).for_each(|i| unknowns.extend((0..count).map(|n| points[n * size + i])));
        let slots = self.inner.layout.slots();
        let mut lanes = Lanes::zeros(count, 1, slots);
        let (record, stops) = (self.replayer.record, misses.is_some());
        for calls in self.calls.split_inclusive(|call| stops && record.is_reading(call)) {
            self.replayer.call(self.inner, &unknowns, &mut lanes, calls)?;
            misses.iter_mut().for_each(|misses| misses.extend(lanes.row(slots - 1)));
        }
        let height = |(log, point): (f64, &[f64])| {
            if log.is_finite() { log - 0.5 * dot(point, point) } else { f64::NEG_INFINITY }
        };
        Ok(lanes.row(0).into_iter().zip(points.chunks_exact(size)).map(height).collect())
    }

    /// Hands `each` every particle's nodes, and the log of each node's term of the integral. `rule` gives the next
    /// particle's, which all have `nodes` nodes. With several peaks, each takes the share of the integrand that its normal
    /// has of their sum (Veach and Guibas 1995).
    fn terms<R: AsRef<Rule>>(
        &mut self,
        (parameters, typical): (&Particles, &Particles),
        rng: &mut impl Rng,
        (nodes, mut rule): (usize, impl FnMut() -> R),
        mut each: impl FnMut(&[f64], &[f64]),
    ) -> Result<()> {
        let size = self.size();
        let peaks = self.peaks((parameters, typical), rng)?;
        let share = peaks.count() / parameters.count();
        let all: Vec<usize> = (0..parameters.count()).collect();
        for owners in all.chunks(LANES.div_ceil(share * nodes)) {
            let mut points = Vec::with_capacity(owners.len() * share * nodes * size);
            let mut terms = Vec::with_capacity(owners.len() * share * nodes);
            let mut lines = Lines::default();
            let mut axes = Vec::new();
            for &k in owners {
                let rule = rule();
                let rule = rule.as_ref();
                for peak in (k * share..(k + 1) * share).map(|n| peaks.get(n)) {
                    axes.clear();
                    peak.axes(&mut axes);
                    lines.add(peak.centre, &axes, rule);
                    let log_volume = -peak.log_determinant();
                    terms.extend(rule.log_weights.iter().map(|log_weight| log_weight + log_volume));
                }
            }
            if self.bends {
                let probes = lines.probes(size);
                let heights = self.heights(parameters, (owners, probes.len() / size / owners.len()), &probes, None)?;
                lines.bend(size, &heights, &mut terms);
            }
            lines.nodes(size, &mut points);
            let heights = self.heights(parameters, (owners, share * nodes), &points, None)?;
            terms.iter_mut().zip(heights).for_each(|(term, height)| *term += height);
            for ((k, points), terms) in
                owners.iter().zip(points.chunks(share * nodes * size)).zip(terms.chunks_mut(share * nodes))
            {
                for (n, (point, term)) in points.chunks(size).zip(&mut *terms).enumerate().filter(|_| share > 1) {
                    let density = |peak: Peak| peak.log_determinant() - 0.5 * peak.squared_distance(point);
                    let densities: [f64; MOST_PEAKS] = std::array::from_fn(|m| {
                        if m < share { density(peaks.get(k * share + m)) } else { f64::NEG_INFINITY }
                    });
                    *term += densities[n / nodes] - log_sum(&densities);
                }
                each(points, terms);
            }
        }
        Ok(())
    }

    /// ln ∫ p(y | η) N(η) dη for each particle. The second of `parameters` is one that is typical of them.
    pub fn log_likelihoods(
        &mut self,
        parameters: (&Particles, &Particles),
        rule: &Rule,
        rng: &mut impl Rng,
    ) -> Result<Vec<f64>> {
        let mut logs = Vec::with_capacity(parameters.0.count());
        self.terms(parameters, rng, (rule.log_weights.len(), || rule), |_, terms| logs.push(log_sum(terms)))?;
        Ok(logs)
    }

    /// For each particle in turn, a draw of η given the readings: one of so many `candidates`, by their weights.
    pub fn draws(
        &mut self,
        parameters: (&Particles, &Particles),
        candidates: usize,
        [first, second, third]: &mut [impl Rng; 3],
    ) -> Result<Vec<f64>> {
        let size = self.size();
        let mut draws = Vec::with_capacity(parameters.0.count() * size);
        self.terms(parameters, first, (candidates, || Rule::drawn(size, candidates, second)), |points, terms| {
            let total = log_sum(terms);
            let mut left: f64 = third.random();
            let picked = terms.iter().position(|term| {
                left -= (term - total).exp();
                left < 0.0
            });
            draws.extend(&points[picked.unwrap_or(0) * size..][..size]);
        })?;
        Ok(draws)
    }
}

impl AsRef<Rule> for Rule {
    fn as_ref(&self) -> &Rule {
        self
    }
}
