//! One half-width for each axis, learned from how far the members' correlations stand above chance.

use crate::analysis::RECENT;
use crate::backend::sweep::Lags;
use crate::backend::{Backend, Buffer, Pending};
use crate::error::Result;
use crate::geometry::regular::half_widths::HalfWidths;
use crate::geometry::regular::partition::Grid;
use crate::geometry::taper::AREA;
use crate::model::AXES;

/// The longest distance looked at, on one, two and three axes.
const MOST_LAGS: [usize; AXES] = [64, 64, 16];

/// Fitted on the built-in examples. Halving or doubling one moves no error in the study of `docs/accuracy.md` by 2%.
struct Constants {
    /// Enough sites to average over in one cycle.
    sites: usize,
    /// The weight from which one more cycle changes little.
    settled: f64,
    /// The most cycles from one measurement to the next, on average. Those between would say much the same.
    longest_pause: u64,
    /// The share of signal that a distance needs to count, so that the noise of far ones does not add up.
    least_signal: f64,
}

const SAMPLING: Constants = Constants { sites: 256, settled: 3.0, longest_pause: 8, least_signal: 0.05 };

/// The half-width, in correlation lengths, of the taper whose integral on one side is that length. And the widest, which
/// is fitted on Lorenz-96.
const MATCHED_WIDTH: f64 = 2.0 / AREA;
const WIDEST: f64 = 2.5;
/// By how much chaos multiplies the cells under the best taper. It draws the members into the few
/// directions that grow, where they have less sampling error than independent draws.
pub const CHAOTIC_VOLUME: f64 = WIDEST / MATCHED_WIDTH;

/// The weight of the evidence so far, then for each axis the mean squared correlation at each distance.
#[derive(Clone)]
pub struct Correlations(pub Vec<f64>);

/// A forecast's correlations along each axis that has any.
pub struct Measured(Vec<Pending<Vec<f64>>>);

/// The distances that are looked at along each axis.
fn counts(grid: Grid) -> [usize; AXES] {
    grid.axes.map(|axis| axis.farthest().min(MOST_LAGS[grid.rank - 1]))
}

/// The step between the cells of the sample. On several axes it shares no factor with their
/// sizes, or the sample might keep to a few lines.
fn stride(grid: Grid) -> usize {
    let euclid = |&(a, b): &(usize, usize)| (b > 0).then(|| (b, a % b));
    let is_coprime =
        |&stride: &usize| std::iter::successors(Some((grid.shape().cells(), stride)), euclid).last() == Some((1, 0));
    (grid.shape().cells().div_ceil(SAMPLING.sites)..).find(|stride| grid.rank == 1 || is_coprime(stride)).unwrap_or(1)
}

/// A taper also cuts into the true correlations near its centre, which matters more as chance matters
/// less. The width with the least squared error in the covariance grows as about J^(1/8).
fn width_per_length(axes: usize, members: usize, may_be_chaotic: bool) -> f64 {
    let for_members = (members as f64 / 32.0).powf(0.125);
    let for_chaos = if may_be_chaotic { CHAOTIC_VOLUME.powf(1.0 / axes as f64) } else { 0.0 };
    (MATCHED_WIDTH * for_members.max(for_chaos)).min(WIDEST)
}

impl Correlations {
    pub fn unknown(grid: Grid) -> Self {
        Self(vec![0.0; 1 + counts(grid).iter().sum::<usize>()])
    }

    /// Takes a share of their weight from the earlier cycles.
    pub fn forget(&mut self, share: f64) {
        self.0[0] *= 1.0 - share;
    }

    pub fn is_settled(&self) -> bool {
        self.0[0] >= SAMPLING.settled
    }

    /// The cycles that a measurement stands for: half as many as are behind the present means.
    fn pause(&self) -> u64 {
        ((self.0[0] / 2.0) as u64).clamp(1, SAMPLING.longest_pause)
    }

    /// Multiples of the golden ratio keep step with no period that the readings may have.
    pub fn is_due(&self, cycle: u64) -> bool {
        (cycle as f64 * 0.618_033_988_75).fract() * (self.pause() as f64) < 1.0
    }

    /// Asks for a forecast's correlations.
    pub fn measure(backend: &mut dyn Backend, grid: Grid, x: Buffer, members: usize) -> Result<Measured> {
        let stride = stride(grid);
        let axes = counts(grid).into_iter().enumerate().filter(|&(_, count)| count > 0);
        let each = axes.map(|(axis, count)| backend.lags(x, &Lags { members, axis, count, stride }));
        each.collect::<Result<_>>().map(Measured)
    }

    /// Waits for what was measured, and adds it.
    pub fn learn(&mut self, backend: &mut dyn Backend, measured: Measured) -> Result<()> {
        let found = measured.0.into_iter().map(|axis| backend.wait(axis)).collect::<Result<Vec<_>>>()?;
        let kept = (1.0 - RECENT).powi(self.pause() as i32);
        let added = (1.0 - kept) / RECENT;
        let (weight, means) = self.0.split_at_mut(1);
        if found.iter().any(|axis| axis[0] > 0.0) && found.iter().flatten().all(|r| r.is_finite()) {
            weight[0] = weight[0] * kept + added;
            let share = added / weight[0];
            means.iter_mut().zip(found.iter().flatten()).for_each(|(mean, new)| *mean += share * (new - *mean));
        }
        Ok(())
    }

    /// The share of a distance's squared correlation that is signal, and not chance, is about the taper that would do
    /// best there. The correlation length is the sum of those shares.
    pub fn half_widths(&self, grid: Grid, members: usize, may_be_chaotic: bool) -> HalfWidths {
        let width_per_length = width_per_length(grid.rank, members, may_be_chaotic);
        let chance = 1.0 / (members - 1) as f64;
        let mut rest = &self.0[1..];
        HalfWidths(counts(grid).map(|count| {
            let lengths = rest.split_off(..count).unwrap_or_default().iter().scan(0.5, |length, &squared| {
                *length += if squared > 0.0 { 1.0 - chance / squared } else { 0.0 } - SAMPLING.least_signal;
                Some(*length)
            });
            width_per_length * lengths.fold(0.5, f64::max)
        }))
    }
}
