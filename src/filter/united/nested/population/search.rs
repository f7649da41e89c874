//! Finds the peaks of a subject's random effects, by Fisher scoring.

use std::ops::Range;

use rand::Rng;

use super::effects::Effects;
use super::peaks::{MOST_EFFECTS, Peak, Peaks, dot, lower};
use crate::backend::replay::BLOCK;
use crate::error::Result;
use crate::filter::Particles;
use crate::filter::particles::normal;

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
pub const MOST_PEAKS: usize = 4;
/// Where there are several, each particle also searches from so many starts in the prior.
const MORE_STARTS: usize = 8;

type Point = [f64; MOST_EFFECTS];

/// One search for a peak. It stands at its peak's centre, and tries that plus `step`.
#[derive(Clone, Copy)]
struct Search {
    height: f64,
    step: Point,
    is_settled: bool,
}

impl Effects<'_, '_> {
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
    pub fn peaks(&mut self, (parameters, typical): (&Particles, &Particles), rng: &mut impl Rng) -> Result<Peaks> {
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
}

impl Peaks {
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
