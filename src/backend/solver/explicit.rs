//! The pair of orders 5 and 4 of Dormand and Prince (1980), which leaves to the stiff method what that would do sooner.

use super::{Equations, Outcome, Spare, Stores, Trial, Verdict, ahead, flag};
use crate::model::algebra::{Algebra, Term};

/// The last stage is the result, and its rate is the next step's first.
const STAGES: [(f64, &[f64]); 6] = [
    (0.2, &[0.2]),
    (0.3, &[3.0 / 40.0, 9.0 / 40.0]),
    (0.8, &[44.0 / 45.0, -56.0 / 15.0, 32.0 / 9.0]),
    (8.0 / 9.0, &[19372.0 / 6561.0, -25360.0 / 2187.0, 64448.0 / 6561.0, -212.0 / 729.0]),
    (1.0, &[9017.0 / 3168.0, -355.0 / 33.0, 46732.0 / 5247.0, 49.0 / 176.0, -5103.0 / 18656.0]),
    (1.0, &[35.0 / 384.0, 0.0, 500.0 / 1113.0, 125.0 / 192.0, -2187.0 / 6784.0, 11.0 / 84.0]),
];
const ERROR: [f64; 7] =
    [71.0 / 57600.0, 0.0, -71.0 / 16695.0, 71.0 / 1920.0, -17253.0 / 339_200.0, 22.0 / 525.0, -1.0 / 40.0];

/// A step looks stiff if hλ is over this. One that follows the fastest mode to 1e-6 has about 0.3, and 3.3 is unstable.
const STIFF: f64 = 1.0;
/// About the steps that the stiff method takes in an interval.
const STIFF_STEPS: f64 = 10.0;
/// After so many attempts, a lane with so many steps to go changes whatever they look like.
const TEDIOUS: [f64; 2] = [100.0, 2000.0];

impl Equations<'_> {
    /// One attempt. A step of the stiff method is so many times `dearer`.
    pub(super) fn explicit<'t>(&self, algebra: &'t Algebra, dearer: f64) -> Stores<'t> {
        let trial @ Trial { time, h, .. } = self.trial(algebra);
        let y = self.state(algebra);
        let mut rates: Vec<Vec<Term>> = vec![self.each().map(|slot| algebra.state(slot)).collect()];
        let mut points = Vec::new();
        for (share, weights) in STAGES {
            points.push(ahead(&y, h, weights, &rates));
            rates.push(self.rates(&points[points.len() - 1], time + share * h));
        }
        let error = ahead(&vec![algebra.number(0.0); y.len()], h, &ERROR, &rates);
        let outcome = Outcome { next: points[5].clone(), error, order: 5.0 };
        let Verdict { mut stores, precisions, is_taken, goes_on, steps_left } =
            self.judge(Spare::Explicit, trial, &outcome);
        stores.extend(self.each().enumerate().map(|(i, slot)| (slot, is_taken.choose(rates[6][i], rates[0][i]))));

        // The last two stages are at one time, so their differences give λ (Hairer and Wanner, IV.2).
        let gap = |a: &[Term<'t>], b: &[Term<'t>]| {
            algebra.sum((0..y.len()).map(|i| ((a[i] - b[i]) * precisions[i]).square()))
        };
        let looks_stiff = flag(h.square() * gap(&rates[6], &rates[5]) - STIFF * STIFF * gap(&points[5], &points[4]));
        let suspicion = self.get(algebra, Spare::Suspicion) + is_taken * looks_stiff;
        let is_stiff = flag(suspicion - 1.5) * flag(steps_left - STIFF_STEPS * dearer);
        let is_tedious = flag(self.get(algebra, Spare::Attempts) - TEDIOUS[0]) * flag(steps_left - TEDIOUS[1]);
        let changes = goes_on * is_taken * if self.solver.is_capped { is_stiff } else { is_stiff.max(is_tedious) };
        stores.extend([
            (self.slot(Spare::Suspicion), suspicion),
            (self.slot(Spare::Explicit), goes_on - changes),
            (self.slot(Spare::Implicit), self.get(algebra, Spare::Implicit) + changes),
        ]);
        stores
    }
}
