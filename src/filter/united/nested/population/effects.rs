//! The integral over a subject's random effects η, which are its uncertain starting values as standard normals.
//!
//! Under each value of the parameters, Fisher scoring finds the peaks of f(η) = ln p(y | η) − ½ |η|². A rule's nodes are
//! then laid about each peak, in units of the normal that is fitted there (Pinheiro and Bates 1995).
//!
//! Fewer readings than effects make the peak a thin, curved ridge, from which straight rows of nodes fall off. So a rule's
//! first axis is the direction in which the peak is narrowest, and each line of nodes along it can be moved onto the ridge.

use std::ops::Range;

use rand::{Rng, RngExt};

use super::rule::Rule;
use crate::backend::replay::{BLOCK, Call, Lanes};
use crate::error::Result;
use crate::filter::Particles;
use crate::filter::particles::normal;
use crate::filter::united::nested::inner::Inner;
use crate::filter::united::nested::replayer::Replayer;

/// The most random effects of a subject.
pub const MOST_EFFECTS: usize = 12;
/// Differences are taken over this share of an sd: far above the integrator's error, and shifting a peak by half of it.
const NUDGE: f64 = 0.02;
/// A step of so many sds is the last: Newton's method leaves about its square.
const SETTLED: f64 = 0.3;
/// The longest step in prior sds, and the most steps.
const LONGEST_STEP: f64 = 2.0;
const MOST_STEPS: usize = 30;
/// Another peak counts if it is so many sds from the others, and its log mass no further than that under the best.
const APART: f64 = 3.0;
const NEGLIGIBLE: f64 = 9.0;
const MOST_PEAKS: usize = 4;
/// Where there are several, each particle also searches from so many starts in the prior.
const MORE_STARTS: usize = 8;
/// A line is probed at its centre and so many sds to either side. Its width may change by up to this factor.
const PROBE: f64 = 1.5;
const MOST_STRETCH: f64 = 4.0;
/// The lanes that are replayed at a time, so that they stay in cache.
const LANES: usize = 8192;

type Point = [f64; MOST_EFFECTS];

/// Normals about peaks: for each its centre, and the lower triangle of the Cholesky factor L of its precision.
#[derive(Clone)]
struct Peaks {
    size: usize,
    values: Vec<f64>,
}

impl Peaks {
    fn stride(&self) -> usize {
        self.size * (self.size + 3) / 2
    }

    fn count(&self) -> usize {
        self.values.len() / self.stride()
    }

    fn get(&self, n: usize) -> Peak<'_> {
        let (centre, root) = self.values[n * self.stride()..][..self.stride()].split_at(self.size);
        Peak { centre, root }
    }

    fn get_mut(&mut self, n: usize) -> (&mut [f64], &mut [f64]) {
        let stride = self.stride();
        self.values[n * stride..][..stride].split_at_mut(self.size)
    }

    fn push(&mut self, peak: Peak) {
        self.values.extend(peak.centre.iter().chain(peak.root));
    }

    /// Of some that `searches` ended at: the one of most mass, and the others that count.
    fn distinct(&self, searches: &[Search], among: Range<usize>) -> Self {
        let mut order: Vec<(usize, f64)> =
            among.map(|n| (n, searches[n].height - self.get(n).log_determinant())).collect();
        order.sort_by(|a, b| b.1.total_cmp(&a.1));
        let mut kept = Self { size: self.size, values: Vec::new() };
        kept.push(self.get(order[0].0));
        for &(n, _) in order.iter().filter(|&&(n, mass)| searches[n].is_settled && mass > order[0].1 - NEGLIGIBLE) {
            let is_apart = |other| kept.get(other).squared_distance(self.get(n).centre) > APART * APART;
            if kept.count() < MOST_PEAKS && (0..kept.count()).all(is_apart) {
                kept.push(self.get(n));
            }
        }
        kept
    }
}

#[derive(Clone, Copy)]
struct Peak<'a> {
    centre: &'a [f64],
    root: &'a [f64],
}

/// For a few terms, where the partial sums of `linear::dot` cost more than they save.
#[inline(always)]
fn dot(a: &[f64], b: &[f64]) -> f64 {
    let mut sum = 0.0;
    for i in 0..a.len().min(b.len()) {
        sum += a[i] * b[i];
    }
    sum
}

/// The place of row i and column j in a lower triangle.
fn lower(i: usize, j: usize) -> usize {
    i * (i + 1) / 2 + j
}

impl Peak<'_> {
    /// Makes z into L⁻ᵀ z.
    #[inline(always)]
    fn colour(&self, z: &mut [f64]) {
        for i in (0..z.len()).rev() {
            let row = &self.root[lower(i, 0)..][..=i];
            z[i] /= row[i];
            for j in 0..i {
                z[j] -= row[j] * z[i];
            }
        }
    }

    /// |Lᵀ (x − centre)|².
    fn squared_distance(&self, x: &[f64]) -> f64 {
        let row = |i: usize| (i..x.len()).map(|k| self.root[lower(k, i)] * (x[k] - self.centre[k])).sum::<f64>();
        (0..x.len()).map(|i| row(i).powi(2)).sum()
    }

    /// Columns B with B Bᵀ the normal's covariance, of which the first is its shortest axis.
    fn axes(&self, axes: &mut Vec<f64>) {
        let size = self.centre.len();
        // That axis is L⁻ᵀ w for the first eigenvector w of Lᵀ L. Power iteration starts from the longest row of L.
        let row = |i: usize| &self.root[lower(i, 0)..][..=i];
        let longest = (0..size).map(row).max_by(|a, b| dot(a, a).total_cmp(&dot(b, b))).unwrap_or_default();
        let mut w = [0.0; MOST_EFFECTS];
        w[..longest.len()].copy_from_slice(longest);
        for _ in 0..2 {
            let before = std::mem::take(&mut w);
            for row in (0..size).map(row) {
                let product = dot(row, &before);
                w.iter_mut().zip(row).for_each(|(w, entry)| *w += product * entry);
            }
        }
        // Householder's mirror takes the first coordinate to ±w.
        let w = &mut w[..size];
        w[0] += dot(w, w).sqrt().copysign(w[0]);
        let factor = 2.0 / dot(w, w);
        for j in 0..size {
            let first = axes.len();
            axes.extend((0..size).map(|i| f64::from(i == j) - factor * w[i] * w[j]));
            self.colour(&mut axes[first..]);
        }
    }

    fn log_determinant(&self) -> f64 {
        (0..self.centre.len()).map(|i| self.root[lower(i, i)]).product::<f64>().ln()
    }
}

/// One search for a peak. It stands at its peak's centre, and tries that plus `step`.
#[derive(Clone, Copy)]
struct Search {
    height: f64,
    step: Point,
    is_settled: bool,
}

/// One subject's calls, from its start to its last reading.
pub struct Effects<'a, 'r> {
    pub replayer: &'a mut Replayer<'r>,
    pub inner: &'a mut Inner,
    pub calls: &'a [Call],
    /// Whether lines of nodes are moved onto the ridge.
    pub bends: bool,
}

impl Effects<'_, '_> {
    fn size(&self) -> usize {
        self.inner.system.starts.len()
    }

    /// f at some points, of which each `share` in a row have the next of `owners` as their parameters. With
    /// `misses`, that gains a row for each reading.
    fn heights(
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

    /// Moves each of `peaks` uphill. Each `share` in a row are under the next parameters.
    fn climb(&mut self, parameters: &Particles, share: usize, peaks: &mut Peaks) -> Result<Vec<Search>> {
        let size = self.size();
        let fresh = Search { height: f64::NEG_INFINITY, step: [0.0; MOST_EFFECTS], is_settled: false };
        let mut searches = vec![fresh; peaks.count()];
        let mut active: Vec<usize> = (0..searches.len()).collect();
        let nudge =
            |peak: Peak, i: usize| NUDGE / dot(&peak.root[lower(i, 0)..][..=i], &peak.root[lower(i, 0)..][..=i]).sqrt();
        for _ in 0..MOST_STEPS {
            let mut points = Vec::with_capacity(active.len() * (size + 1) * size);
            for &n in &active {
                let (peak, step) = (peaks.get(n), &searches[n].step);
                for moved in 0..=size {
                    points.extend(
                        (0..size).map(|i| peak.centre[i] + step[i] + if i == moved { nudge(peak, i) } else { 0.0 }),
                    );
                }
            }
            let owners: Vec<usize> = active.iter().map(|n| n / share).collect();
            let mut misses = Vec::new();
            let heights = self.heights(parameters, (&owners, size + 1), &points, Some(&mut misses))?;
            let mut first = 0;
            active.retain(|&n| {
                let mut nudges = [0.0; MOST_EFFECTS];
                (0..size).for_each(|i| nudges[i] = nudge(peaks.get(n), i));
                let rows = misses.chunks(heights.len()).map(|row| &row[first..][..=size]);
                let goes_on = searches[n].advance(peaks, n, &nudges[..size], &heights[first..][..=size], rows);
                first += size + 1;
                goes_on
            });
            if active.is_empty() {
                break;
            }
        }
        Ok(searches)
    }

    /// As many peaks for each particle as the `typical` one has, where searches from one block of starts find them.
    fn peaks(&mut self, (parameters, typical): (&Particles, &Particles), rng: &mut impl Rng) -> Result<Peaks> {
        let size = self.size();
        let mut starts = Peaks { size, values: Vec::new() };
        let identity: Vec<f64> = (0..size).flat_map(|i| (0..=i).map(move |j| f64::from(i == j))).collect();
        for n in 0..BLOCK / (size + 1) {
            let centre: Vec<f64> = (0..size).map(|_| if n == 0 { 0.0 } else { 1.5 * normal(rng) }).collect();
            starts.push(Peak { centre: &centre, root: &identity });
        }
        let mut ends = starts.clone();
        let searches = self.climb(typical, starts.count(), &mut ends)?;
        let mut found = ends.distinct(&searches, 0..starts.count());
        let share = found.count();
        if share > 1 {
            // Under other parameters, searches from two of these may well end at one peak.
            (0..MORE_STARTS.min(starts.count())).for_each(|n| found.push(starts.get(n)));
        }
        let mut ends = Peaks { size, values: found.values.repeat(parameters.count()) };
        let searches = self.climb(parameters, found.count(), &mut ends)?;
        if share == 1 {
            return Ok(ends);
        }
        let mut peaks = Peaks { size, values: Vec::new() };
        for first in (0..ends.count()).step_by(found.count()) {
            let own = ends.distinct(&searches, first..first + found.count());
            (0..share).for_each(|n| peaks.push(own.get(n % own.count())));
        }
        Ok(peaks)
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

/// Lines of nodes: each one's middle and its unit step, and each node's number of steps.
#[derive(Default)]
struct Lines {
    middles: Vec<f64>,
    units: Vec<f64>,
    steps: Vec<f64>,
}

impl Lines {
    fn add(&mut self, centre: &[f64], axes: &[f64], rule: &Rule) {
        let size = centre.len();
        for line in rule.nodes.chunks_exact(size * rule.line) {
            for i in 0..size {
                let mut middle = centre[i];
                for j in 1..size {
                    middle += line[j] * axes[j * size + i];
                }
                self.middles.push(middle);
                self.units.push(axes[i]);
            }
            for n in 0..rule.line {
                self.steps.push(line[n * size]);
            }
        }
    }

    fn each(&self, size: usize) -> impl Iterator<Item = (&[f64], &[f64])> {
        self.middles.chunks_exact(size).zip(self.units.chunks_exact(size))
    }

    fn probes(&self, size: usize) -> Vec<f64> {
        let mut points = Vec::with_capacity(3 * self.middles.len());
        self.each(size).for_each(|line| along(line, &[-PROBE, 0.0, PROBE], &mut points));
        points
    }

    fn nodes(&self, size: usize, points: &mut Vec<f64>) {
        let steps = self.steps.chunks_exact(self.steps.len() * size / self.middles.len());
        self.each(size).zip(steps).for_each(|(line, steps)| along(line, steps, points));
    }

    /// Shifts and stretches each line to the parabola through its probes' `heights`. Its nodes' `terms` gain the stretch.
    fn bend(&mut self, size: usize, heights: &[f64], terms: &mut [f64]) {
        let line = self.steps.len() * size / self.middles.len();
        for (n, &[below, middle, above]) in heights.as_chunks().0.iter().enumerate() {
            let precision = (2.0 * middle - below - above) / (PROBE * PROBE);
            if !(precision.is_finite() && precision > 0.0) {
                continue;
            }
            let variance = precision.recip().clamp(MOST_STRETCH.powi(-2), MOST_STRETCH.powi(2));
            let shift = variance * (above - below) / (2.0 * PROBE);
            let stretch = variance.sqrt();
            for i in n * size..(n + 1) * size {
                self.middles[i] += shift * self.units[i];
                self.units[i] *= stretch;
            }
            let log_stretch = stretch.ln();
            terms[n * line..][..line].iter_mut().for_each(|term| *term += log_stretch);
        }
    }
}

#[inline(always)]
fn along((middle, unit): (&[f64], &[f64]), steps: &[f64], points: &mut Vec<f64>) {
    for step in steps {
        for i in 0..middle.len() {
            points.push(middle[i] + step * unit[i]);
        }
    }
}

impl AsRef<Rule> for Rule {
    fn as_ref(&self) -> &Rule {
        self
    }
}

impl Search {
    /// Takes in the point that was tried for peak `n`, which is the last of `heights` and of each row of `misses`. The
    /// others are `nudges` away along each axis. Returns whether there is another point to try.
    fn advance<'a>(
        &mut self,
        peaks: &mut Peaks,
        n: usize,
        nudges: &[f64],
        heights: &[f64],
        misses: impl Iterator<Item = &'a [f64]>,
    ) -> bool {
        let size = nudges.len();
        // The precision is I + JᵀJ, for the Jacobian J of the misses.
        let mut precision = [0.0; MOST_EFFECTS * (MOST_EFFECTS + 1) / 2];
        let precision = &mut precision[..lower(size, 0)];
        (0..size).for_each(|i| precision[lower(i, i)] = 1.0);
        let mut slopes = [0.0; MOST_EFFECTS];
        for row in misses {
            for i in 0..size {
                slopes[i] = (row[i] - row[size]) / nudges[i];
                (0..=i).for_each(|j| precision[lower(i, j)] += slopes[i] * slopes[j]);
            }
        }
        let is_sound = (heights.iter().sum::<f64>() + precision.iter().sum::<f64>()).is_finite();
        let step = &mut self.step[..size];
        let (centre, root) = peaks.get_mut(n);
        if !is_sound && self.height == f64::NEG_INFINITY {
            // Nothing has been found yet, and the prior's centre is the likeliest place to be sound.
            let is_far = dot(centre, centre) > SETTLED * SETTLED;
            centre.iter_mut().for_each(|x| *x *= 0.5);
            return is_far;
        }
        if !is_sound || heights[size] < self.height {
            step.iter_mut().for_each(|x| *x *= 0.3);
            let length = Peak { centre: &[0.0; MOST_EFFECTS][..size], root }.squared_distance(step).sqrt();
            self.is_settled = length < 0.3 * SETTLED;
            return !self.is_settled;
        }
        self.height = heights[size];
        centre.iter_mut().zip(&*step).for_each(|(x, step)| *x += step);
        // Cholesky's factor, and with it L⁻¹ times the gradient.
        for i in 0..size {
            for j in 0..=i {
                let left = precision[lower(i, j)] - dot(&root[lower(i, 0)..][..j], &root[lower(j, 0)..][..j]);
                root[lower(i, j)] = if i == j { left.max(1.0).sqrt() } else { left / root[lower(j, j)] };
            }
            let slope = (heights[i] - heights[size]) / nudges[i];
            step[i] = (slope - dot(&root[lower(i, 0)..][..i], &step[..i])) / root[lower(i, i)];
        }
        self.is_settled = dot(step, step) < SETTLED * SETTLED;
        Peak { centre, root }.colour(step);
        if self.is_settled {
            centre.iter_mut().zip(&*step).for_each(|(x, step)| *x += step);
        }
        let shortened = (LONGEST_STEP / dot(step, step).sqrt()).min(1.0);
        step.iter_mut().for_each(|x| *x *= shortened);
        !self.is_settled
    }
}

/// ln Σ exp.
fn log_sum(terms: &[f64]) -> f64 {
    let top = terms.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    if top.is_finite() {
        top + terms.iter().map(|term| (term - top).exp()).sum::<f64>().ln()
    } else {
        f64::NEG_INFINITY
    }
}
