//! The posterior of a standard normal s given one reading, by the trapezoid rule on a grid that is
//! fine at the peak and coarse far from it.

use std::f64::consts::TAU;

use crate::model::algebra::{Algebra, Term};

/// The longest step towards the peak, in prior sds.
const STRIDE: f64 = 5.0;
/// The grid covers this many prior sds on either side of the prior's mean, if it reaches that far.
const COVER: f64 = 6.0;
/// The grid is even within this many widths of the peak.
const CORE: f64 = 2.0;
/// A peak is passed over if its log mass is this much under that around the prior's mean.
const NEGLIGIBLE: f64 = 6.0;
/// The log density where the model gives none.
const NO_MASS: f64 = -1e30;

#[derive(Clone, Copy)]
pub struct Search {
    /// Gauss-Newton steps towards the peak. One is exact for a miss that is linear in s.
    pub steps: usize,
    /// Whether the posterior may reach many of the peak's widths away from it.
    pub long_tails: bool,
}

pub struct Posterior<'a> {
    /// 0 and 1 where it does not exist.
    pub mean: Term<'a>,
    pub variance: Term<'a>,
    /// The reading's log density.
    pub log_mass: Term<'a>,
    /// Above 0 if the reading has a density anywhere.
    pub exists: Term<'a>,
}

/// `miss` is the reading's miss at s in sds, on a scale where it is roughly normal.
pub fn posterior<'a>(
    algebra: &'a Algebra,
    search: Search,
    miss: impl Fn(Term<'a>) -> Term<'a>,
    log_density: impl Fn(Term<'a>) -> Term<'a>,
) -> Posterior<'a> {
    let zero = algebra.number(0.0);
    let one = algebra.number(1.0);
    let log_posterior = |s: Term<'a>| {
        let log = log_density(s) - 0.5 * s.square();
        (log - NO_MASS).choose(log, algebra.number(NO_MASS))
    };
    let (peak, width) = peak(algebra, search.steps, miss);
    // An outlier under long tails, or a limit that is easily met, hardly moves the prior.
    let lead = log_posterior(peak) + width.ln() + NEGLIGIBLE - log_posterior(zero);
    let peak = lead.choose(peak, zero);
    let width = lead.choose(width, one);

    // The nodes are evenly spaced in t, where s = peak + CORE·width·sinh(t).
    let (half, most_widths) = if search.long_tails { (15, 2000.0) } else { (10, 40.0) };
    let reach = ((COVER + peak.abs()) / width).clamp(0.0, most_widths) / CORE;
    let spacing = (reach + (reach.square() + 1.0).sqrt()).ln() / f64::from(half);
    let mut nodes = Vec::new();
    let mut growth = [one; 2];
    for k in 0..=half {
        let offset = CORE * 0.5 * width * (growth[0] - growth[1]);
        let length = CORE * 0.5 * width * spacing * (growth[0] + growth[1]);
        for &offset in &[offset, -offset][..if k == 0 { 1 } else { 2 }] {
            nodes.push((offset, length, log_posterior(peak + offset)));
        }
        growth = [growth[0] * spacing.exp(), growth[1] * (-spacing).exp()];
    }
    let top = nodes.iter().map(|node| node.2).reduce(Term::max).unwrap_or(zero);
    let masses: Vec<Term> = nodes.iter().map(|&(_, length, log)| length * (log - top).at_least(-60.0).exp()).collect();
    let total = algebra.sum(masses.iter().copied());
    let moment = |power: fn(Term<'a>) -> Term<'a>| {
        algebra.sum(nodes.iter().zip(&masses).map(|(node, &mass)| mass * power(node.0))) / total
    };
    let shift = moment(|offset| offset);
    let variance = (moment(Term::square) - shift.square()).max(0.01 * width.square());
    let exists = top - NO_MASS / 2.0;
    Posterior {
        mean: exists.choose(peak + shift, zero),
        variance: exists.choose(variance, one),
        log_mass: top + total.ln() - 0.5 * TAU.ln(),
        exists,
    }
}

/// Where the posterior peaks and how wide it is there.
fn peak<'a>(algebra: &'a Algebra, steps: usize, miss: impl Fn(Term<'a>) -> Term<'a>) -> (Term<'a>, Term<'a>) {
    let mut peak = algebra.number(0.0);
    let mut width = algebra.number(1.0);
    let mut step = algebra.number(0.0);
    for _ in 0..steps {
        let above = miss(peak + 0.5 * width);
        let below = miss(peak - 0.5 * width);
        let slope = (below - above) / width;
        let precision = 1.0 + slope.square();
        step = (slope * 0.5 * (above + below) - peak) / precision;
        peak = peak + if steps == 1 { step } else { step.clamp(-STRIDE, STRIDE) };
        width = (1.0 / precision.sqrt()).at_least(1e-6);
    }
    // A search that has not settled leaves the peak that much in doubt.
    (peak, if steps > 1 { width.max((0.25 * step.abs()).clamp(0.0, 1.0)) } else { width })
}
