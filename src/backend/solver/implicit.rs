//! RODAS, the Rosenbrock pair of orders 4 and 3 of Hairer and Wanner (1996, IV.7), with the exact Jacobian J.
//!
//! Stage i solves (I/(γh) − J) uᵢ = f(t + cᵢh, y + Σ aᵢⱼuⱼ) + Σ bᵢⱼuⱼ/h + dᵢh ∂f/∂t.

use std::collections::{BTreeMap, BTreeSet};

use super::{Equations, Outcome, Spare, Stores, Trial, Verdict, ahead};
use crate::model::algebra::{Algebra, Term};

const GAMMA: f64 = 0.25;
const C: [f64; 6] = [0.0, 0.386, 0.21, 0.63, 1.0, 1.0];
const D: [f64; 6] = [0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0];
/// The sixth stage starts at the fifth's result, and the step ends at the sixth's. So the last u is the error.
const A: [&[f64]; 5] = [
    &[],
    &[1.544],
    &[0.946_678_528_081_582_6, 0.255_701_169_898_328_4],
    &[3.314_825_187_068_521, 2.896_124_015_972_201, 0.998_641_913_997_781_7],
    &[1.221_224_509_226_641, 6.019_134_481_288_629, 12.537_083_329_320_87, -0.687_886_036_105_895],
];
const B: [&[f64]; 6] = [
    &[],
    &[-5.6688],
    &[-2.430_093_356_833_875, -0.206_359_915_709_191_5],
    &[-0.107_352_905_815_137_5, -9.594_562_251_023_355, -20.470_286_148_096_16],
    &[7.496_443_313_967_647, -10.246_804_314_643_52, -33.999_903_528_199_05, 11.708_908_932_061_6],
    &[
        8.083_246_795_921_522,
        -7.981_132_988_064_893,
        -31.521_594_328_743_71,
        16.319_305_431_231_36,
        -6.058_818_238_834_054,
    ],
];

/// The entries of a row that are not always 0, by their columns.
type Row<'a> = BTreeMap<usize, Term<'a>>;

impl Equations<'_> {
    /// One attempt.
    pub(super) fn implicit<'t>(&self, algebra: &'t Algebra) -> Stores<'t> {
        let trial @ Trial { time, h, .. } = self.trial(algebra);
        let y = self.state(algebra);
        let (zero, one) = (algebra.number(0.0), algebra.number(1.0));
        let mut matrix = self.jacobian(&y, time);
        let by_time: Vec<Term> = matrix.iter_mut().map(|row| row.remove(&y.len()).unwrap_or(zero)).collect();
        for (i, row) in matrix.iter_mut().enumerate() {
            row.values_mut().for_each(|entry| *entry = -*entry);
            row.insert(i, 1.0 / (GAMMA * h) + row.get(&i).copied().unwrap_or(zero));
        }
        let factors = Factors::of(matrix);

        let mut stages: Vec<Vec<Term>> = Vec::new();
        let mut next = y.clone();
        for n in 0..6 {
            let point = A.get(n).map_or(next, |weights| ahead(&y, one, weights, &stages));
            let mut right = ahead(&self.rates(&point, time + C[n] * h), 1.0 / h, B[n], &stages);
            right.iter_mut().zip(&by_time).for_each(|(right, &slope)| *right = *right + D[n] * h * slope);
            stages.push(factors.solve(right));
            next = ahead(&point, one, &[1.0], &stages[n..]);
        }
        let outcome = Outcome { next, error: stages.swap_remove(5), order: 4.0 };
        let Verdict { mut stores, goes_on, .. } = self.judge(Spare::Implicit, trial, &outcome);
        stores.push((self.slot(Spare::Implicit), goes_on));
        stores
    }

    /// The rates' derivatives by the variables, and in a last column by the time.
    pub(super) fn jacobian<'t>(&self, y: &[Term<'t>], time: Term<'t>) -> Vec<Row<'t>> {
        // Slots that no lane has stand for the variables and the time.
        let first = self.starts().end;
        let scratch = Algebra::default();
        let free: Vec<Term> = (0..=y.len()).map(|n| scratch.state(first + n)).collect();
        let mut places = Vec::new();
        let mut slopes = Vec::new();
        for (i, rate) in self.rates(&free[..y.len()], free[y.len()]).into_iter().enumerate() {
            for (slot, slope) in rate.gradient().into_iter().filter(|(slot, slope)| *slot >= first && !slope.is_zero())
            {
                places.push((i, slot - first));
                // The branch of an `if` that is not taken may have no slope.
                slopes.push((f64::MAX - slope.abs()).choose(slope, scratch.number(0.0)));
            }
        }
        let algebra = time.algebra;
        let value =
            |slot: usize| slot.checked_sub(first).map_or_else(|| algebra.state(slot), |n| *y.get(n).unwrap_or(&time));
        let mut rows = vec![Row::new(); y.len()];
        for ((i, j), slope) in places.into_iter().zip(algebra.at(&scratch.program(&slopes), value)) {
            rows[i].insert(j, slope);
        }
        rows
    }
}

/// One step of Gaussian elimination.
struct Pivot<'a> {
    place: usize,
    inverse: Term<'a>,
    /// The rest of its row, and how many times that was taken from each later row.
    row: Row<'a>,
    multiples: Row<'a>,
}

/// A sparse LU factorisation. All lanes pivot alike, on the diagonal: where that is unsound the step fails its error
/// test, and a shorter one makes the diagonal dominant.
struct Factors<'a>(Vec<Pivot<'a>>);

impl<'a> Factors<'a> {
    fn of(mut rows: Vec<Row<'a>>) -> Self {
        let mut left: BTreeSet<usize> = (0..rows.len()).collect();
        let mut pivots = Vec::new();
        // The shortest row fills in the least.
        while let Some(place) = left.iter().copied().min_by_key(|&i| rows[i].len()) {
            left.remove(&place);
            let mut row = std::mem::take(&mut rows[place]);
            let Some(inverse) = row.remove(&place).map(|pivot| 1.0 / pivot) else { continue };
            let mut multiples = Row::new();
            for &i in &left {
                let Some(multiple) = rows[i].remove(&place).map(|entry| entry * inverse) else { continue };
                for (&j, &entry) in &row {
                    let own = rows[i].entry(j).or_insert(entry.algebra.number(0.0));
                    *own = *own - multiple * entry;
                }
                multiples.insert(i, multiple);
            }
            pivots.push(Pivot { place, inverse, row, multiples });
        }
        Self(pivots)
    }

    fn solve(&self, mut x: Vec<Term<'a>>) -> Vec<Term<'a>> {
        for Pivot { place, multiples, .. } in &self.0 {
            multiples.iter().for_each(|(&i, &multiple)| x[i] = x[i] - multiple * x[*place]);
        }
        for Pivot { place, inverse, row, .. } in self.0.iter().rev() {
            x[*place] = row.iter().fold(x[*place], |left, (&j, &entry)| left - entry * x[j]) * *inverse;
        }
        x
    }
}
