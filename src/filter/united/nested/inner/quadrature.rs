//! A normal belief's update by a reading that is curved, censored or not normal.
//!
//! The reading tells of the state along one line, x = mean + s·direction, with s standard normal.
//! The posterior of s is integrated on a grid that is fine at its peak and coarse far from it.

use crate::model::algebra::Term;
use std::f64::consts::TAU;

use super::density::log_density;
use super::normal::Normal;
use super::system::Read;
use crate::backend::replay::Call;
use crate::model::likelihood::{Prediction, Support};
use crate::model::{Censoring, Distribution};

/// The longest step towards the peak, in prior sds.
const STRIDE: f64 = 5.0;
/// The grid covers this many prior sds on either side of the prior's mean, if it reaches that far.
const COVER: f64 = 6.0;
/// The grid is even within this many widths of the peak.
const CORE: f64 = 2.0;
/// A peak is passed over if its log mass is this much under that around the prior's mean.
const NEGLIGIBLE: f64 = 6.0;

struct Line<'a, 'b> {
    belief: &'b Normal<'a>,
    read: Read,
    distribution: Distribution,
    direction: Vec<Term<'a>>,
}

/// Returns the reading's log density.
pub fn update<'a>(belief: &mut Normal<'a>, read: Read) -> Term<'a> {
    let algebra = belief.algebra;
    let system = belief.system;
    let (distribution, program) = &system.channels[read.channel as usize];
    let centre_varies = !system.uncertain(&program.select(&[0])).is_empty();
    let line = Line { belief, read, distribution: *distribution, direction: direction(belief, read) };
    let (peak, width) = if centre_varies { line.peak() } else { (algebra.number(0.0), algebra.number(1.0)) };

    // The trapezoid rule in t, where s = peak + CORE·width·sinh(t).
    let long_tails = *distribution == Distribution::Student || read.censoring != Censoring::None;
    let (half, most_widths) = if long_tails { (15, 2000.0) } else { (10, 40.0) };
    let reach = ((COVER + peak.abs()) / width).clamp(0.0, most_widths) / CORE;
    let spacing = (reach + (reach.square() + 1.0).sqrt()).ln() / f64::from(half);
    let mut nodes = Vec::new();
    let mut growth = [algebra.number(1.0); 2];
    for k in 0..=half {
        let offset = CORE * 0.5 * width * (growth[0] - growth[1]);
        let length = CORE * 0.5 * width * spacing * (growth[0] + growth[1]);
        for &offset in &[offset, -offset][..if k == 0 { 1 } else { 2 }] {
            // Where the model has no density, the node has no mass.
            nodes.push((offset, length, line.log_posterior(peak + offset).at_least(f64::MIN)));
        }
        growth = [growth[0] * spacing.exp(), growth[1] * (-spacing).exp()];
    }
    let top = nodes.iter().map(|node| node.2).reduce(Term::max).unwrap_or(peak);
    let masses: Vec<Term> = nodes.iter().map(|&(_, length, log)| length * (log - top).exp()).collect();
    let total = algebra.sum(masses.iter().copied());
    let moment = |power: fn(Term<'a>) -> Term<'a>| {
        algebra.sum(nodes.iter().zip(&masses).map(|(node, &mass)| mass * power(node.0))) / total
    };
    let shift = moment(|offset| offset);
    let variance = (moment(Term::square) - shift.square()).max(0.01 * width.square());
    let direction = line.direction;
    belief.condition(&direction, &direction, peak + shift, variance);
    top + total.ln() - 0.5 * TAU.ln() + top.poison(1e300)
}

/// cov(x, s), where s is the standardised linear part of the first of `of`, scale and shape that varies.
fn direction<'a>(belief: &Normal<'a>, read: Read) -> Vec<Term<'a>> {
    let system = belief.system;
    let program = &system.channels[read.channel as usize].1;
    if let [only] = system.uncertain(program)[..] {
        return belief.root(&[belief.place(only)]).remove(0).entries;
    }
    let mut outputs = (0..3).map(|n| program.select(&[n]));
    let image = belief.image(&outputs.find(|output| !system.uncertain(output).is_empty()).unwrap_or_default(), &[]);
    let inverse = 1.0 / image.explained[0][0].at_least(f64::MIN_POSITIVE).sqrt();
    image.cross[0].iter().map(|&cross| cross * inverse).collect()
}

impl<'a> Line<'a, '_> {
    fn prediction(&self, s: Term<'a>) -> Prediction<Term<'a>> {
        let belief = self.belief;
        let program = &belief.system.channels[self.read.channel as usize].1;
        Prediction::new(&belief.algebra.at(program, |v| belief.bounded(v, belief.moved(v, &self.direction, s))))
    }

    fn log_posterior(&self, s: Term<'a>) -> Term<'a> {
        log_density(self.distribution, self.read, self.prediction(s)) - 0.5 * s.square()
    }

    fn miss(&self, s: Term<'a>) -> Term<'a> {
        self.distribution.rough_miss(s.algebra.leaf(Call::VALUE), self.prediction(s))
    }

    /// Where the posterior of s peaks and how wide it is there, by Gauss-Newton steps on the miss.
    fn peak(&self) -> (Term<'a>, Term<'a>) {
        let algebra = self.belief.algebra;
        let zero = algebra.number(0.0);
        let one = algebra.number(1.0);
        let system = self.belief.system;
        let straight = self.distribution.support() == Support::Line
            && system.is_linear(&system.channels[self.read.channel as usize].1);
        let steps = if straight {
            1
        } else if self.distribution.is_count() {
            4
        } else {
            7
        };
        let mut peak = zero;
        let mut width = one;
        let mut last = zero;
        for _ in 0..steps {
            let above = self.miss(peak + 0.5 * width);
            let below = self.miss(peak - 0.5 * width);
            let slope = (below - above) / width;
            let precision = 1.0 + slope.square();
            last = (slope * 0.5 * (above + below) - peak) / precision;
            peak = peak + if straight { last } else { last.clamp(-STRIDE, STRIDE) };
            width = (1.0 / precision.sqrt()).at_least(1e-12);
        }
        if !straight {
            // A search that has not settled leaves the peak that much in doubt.
            width = width.max((0.25 * last.abs()).clamp(0.0, 1.0));
        }
        // An outlier under long tails, or a limit that is easily met, hardly moves the prior.
        let at_prior = self.log_posterior(zero).at_least(f64::MIN);
        let lead = self.log_posterior(peak) + width.ln() + NEGLIGIBLE - at_prior;
        (lead.choose(peak, zero), lead.choose(width, one))
    }
}
