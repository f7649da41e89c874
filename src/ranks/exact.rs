//! Sums without rounding, which therefore do not depend on how their terms are shared out.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

/// Larger terms might overflow a part, and are added plainly, as those are which are not finite.
const HUGE: f64 = 1e290;
/// Smaller ones have digits that no normal number could cut off.
const TINY: f64 = 1e-290;

/// The terms that are taken from an iterator together.
const RUN: usize = 128;

const LANES: usize = 8;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ExactSum {
    /// They rise in size, and share no binary place (Shewchuk 1997).
    parts: SmallVec<[f64; 4]>,
    wild: f64,
}

impl From<f64> for ExactSum {
    fn from(term: f64) -> Self {
        let mut sum = Self::default();
        sum.add(term);
        sum
    }
}

/// a + b as it is rounded, and what that leaves out.
fn two_sum(a: f64, b: f64) -> (f64, f64) {
    let sum = a + b;
    let of_b = sum - a;
    (sum, (a - (sum - of_b)) + (b - of_b))
}

/// Inlined, it would lead the compiler to keep the lanes of a loop apart.
#[inline(never)]
fn total(&[a, b, c, d, e, f, g, h]: &[f64; LANES]) -> f64 {
    ((a + e) + (c + g)) + ((b + f) + (d + h))
}

/// A power of two that is over twice any sum of some terms, whose sizes add up to this.
#[inline(always)]
fn cut_for(size: f64) -> f64 {
    f64::from_bits(((size.to_bits() >> 52) + 2) << 52)
}

/// A term in three parts, which end at the last places of the two `cuts`.
#[inline(always)]
fn cut(term: f64, [first, second]: [f64; 2]) -> [f64; 3] {
    let upper = (first + term) - first;
    let middle = (second + (term - upper)) - second;
    [upper, middle, term - upper - middle]
}

impl ExactSum {
    pub fn of(terms: impl IntoIterator<Item = f64>) -> Self {
        let mut terms = terms.into_iter();
        let mut sum = Self::default();
        let mut run = [0.0; RUN];
        loop {
            let count = run.iter_mut().zip(&mut terms).map(|(to, term)| *to = term).count();
            sum.add_all(&run[..count]);
            if count < RUN {
                return sum;
            }
        }
    }

    pub fn add(&mut self, mut term: f64) {
        if term.abs() >= HUGE || term.is_nan() {
            self.wild += term;
            return;
        }
        let parts = &mut self.parts[..];
        let mut kept = 0;
        for n in 0..parts.len() {
            (term, parts[kept]) = two_sum(term, parts[n]);
            kept += usize::from(parts[kept] != 0.0);
        }
        self.parts.truncate(kept);
        if term != 0.0 {
            self.parts.push(term);
        }
    }

    /// Cuts the terms at one binary place, so that their upper parts add up exactly, and then the rest in the same way
    /// (Rump, Ogita and Oishi 2008). Two cuts are mostly enough.
    #[inline(always)]
    pub fn add_all(&mut self, terms: &[f64]) {
        let (whole, tail) = terms.as_chunks::<LANES>();
        let tail: [f64; LANES] = std::array::from_fn(|n| tail.get(n).copied().unwrap_or(0.0));
        let mut sizes = tail.map(f64::abs);
        for terms in whole {
            sizes = std::array::from_fn(|n| sizes[n] + terms[n].abs());
        }
        let size = total(&sizes);
        if size == 0.0 {
            return;
        } else if !(TINY..HUGE).contains(&size) {
            return terms.iter().for_each(|&term| self.add(term));
        }
        let first = cut_for(size);
        let cuts = [first, cut_for(first * f64::EPSILON / 2.0 * terms.len() as f64)];
        let [mut uppers, mut middles, mut left] = [[0.0; LANES]; 3];
        let mut take = |terms: &[f64; LANES]| {
            for n in 0..LANES {
                let [upper, middle, rest] = cut(terms[n], cuts);
                uppers[n] += upper;
                middles[n] += middle;
                left[n] += rest.abs();
            }
        };
        take(&tail);
        whole.iter().for_each(take);
        self.add(total(&middles));
        self.add(total(&uppers));
        if total(&left) > 0.0 {
            self.add_rests(terms, cuts);
        }
    }

    #[inline(never)]
    fn add_rests(&mut self, terms: &[f64], cuts: [f64; 2]) {
        self.add_all(&terms.iter().map(|&term| cut(term, cuts)[2]).collect::<Vec<_>>());
    }

    pub fn merge(&mut self, other: &Self) {
        other.parts.iter().for_each(|&part| self.add(part));
        self.wild += other.wild;
    }

    /// Merges each of some sums with its like.
    pub fn merge_each(sums: &mut [Self], others: &[Self]) {
        sums.iter_mut().zip(others).for_each(|(sum, other)| sum.merge(other));
    }

    /// The nearest f64, which is the same whatever the parts are.
    pub fn value(&self) -> f64 {
        let mut parts = self.parts.iter().rev().copied();
        let mut high = parts.next().unwrap_or(0.0);
        let mut low = 0.0;
        while let Some(part) = (low == 0.0).then(|| parts.next()).flatten() {
            (high, low) = two_sum(high, part);
        }
        // What looks like a tie is none if a smaller part leans the same way.
        let leans = parts.next().is_some_and(|next| (next > 0.0) == (low > 0.0));
        let beyond = high + 2.0 * low;
        self.wild + if leans && beyond - high == 2.0 * low { beyond } else { high }
    }

    pub fn values(sums: &[Self]) -> Vec<f64> {
        sums.iter().map(Self::value).collect()
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::Xoshiro256PlusPlus;
    use rand::seq::SliceRandom;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn a_sum_is_that_of_whole_numbers_rounded_once_in_any_order_and_any_parts() {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
        for count in [0, 1, 2, 3, 7, 128, 129, 1000].repeat(20) {
            let draw = |_| i128::from(rng.random::<i64>() >> rng.random_range(12..64)) << rng.random_range(0..60);
            let mut whole: Vec<i128> = (0..count).map(draw).collect();
            let expected = whole.iter().sum::<i128>() as f64;
            whole.shuffle(&mut rng);
            let terms: Vec<f64> = whole.iter().map(|&n| n as f64).collect();
            let (first, second) = terms.split_at(rng.random_range(0..=count));
            let mut sum = ExactSum::of(first.iter().copied());
            second.iter().for_each(|&term| sum.merge(&term.into()));
            assert_eq!(sum.value(), expected);
        }
    }

    #[test]
    fn ties_and_extremes_come_out_right() {
        let sum = |terms: &[f64]| ExactSum::of(terms.iter().copied()).value();
        let half = f64::EPSILON / 2.0;
        assert_eq!(sum(&[1.0, half]), 1.0);
        assert_eq!(sum(&[1.0, half, 1e-200]), 1.0 + f64::EPSILON);
        assert_eq!(sum(&[1e100, 1.0, -1e100]), 1.0);
        assert_eq!(sum(&[5e-324, 5e-324]), 1e-323);
        assert_eq!(sum(&[1e300, 1e300, 1.0]), 2e300);
        assert_eq!(sum(&[1.0, f64::INFINITY]), f64::INFINITY);
        assert!(sum(&[1.0, f64::NAN]).is_nan());
    }
}
