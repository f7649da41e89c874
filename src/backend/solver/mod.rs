//! Integration under error control, as a routine for the replay kernel in which every lane has a step of its own.
//!
//! A call covers one interval. Its lanes pass through up to three schemes, each a loop that ends when no lane is left
//! in it. Nothing is kept between calls, so a filter's slots are the same as under fixed steps.

mod explicit;
mod exponential;
mod implicit;
mod walk;

use std::ops::Range;

use super::replay::{Call, Phase, Repeat, Routine};
use crate::model::algebra::{Algebra, Term};
use crate::model::program::{Leaf, Program};
use crate::model::{Model, Scheme, Solver};
pub use walk::Walker;

/// A value past this has overflowed. It is about where an f32 would.
const OVERFLOW: f64 = 1e38;
/// A fixed step passes if h |k₃ − k₂| over this, plus h |k₄ − k₃|, is under |y| + h |k₂|. For a rate λ that holds up to
/// hλ = 0.55, where RK4 errs by 4e-4 a step. The step's result is no measure, since it may have exploded.
const FIXED_SHARE: f64 = 0.033;
/// No error under this share of the largest variable is pursued, and no step under this share of the interval taken.
/// It is some 50 roundings.
const ROUNDING: f64 = 1e-14;
/// A variable's error is also kept under this many tolerances of its change in the interval, so that a small swing about a large
/// level is followed; but not below the second number of tolerances of its size.
const OF_CHANGE: [f64; 2] = [100.0, 1e-4];
/// Rates that read the time are looked at in so many steps of an interval at least.
const FEWEST_FORCED_STEPS: f64 = 8.0;
/// A lane counts as overflowed after so many attempts, and three more for each fixed step of the interval.
const MOST_ATTEMPTS: f64 = 5000.0;
/// The fixed steps that count there, where `dt` is no cap.
const MOST_COUNTED_STEPS: f64 = 1e5;

/// A lane's working values, which follow its slots.
#[derive(Clone, Copy)]
enum Spare {
    /// Above 0 while the lane waits for the scheme of that name.
    Opening,
    Explicit,
    Implicit,
    Failed,
    /// The time that it has covered, and its next step.
    Done,
    Step,
    Attempts,
    /// How many explicit steps looked stiff.
    Suspicion,
    /// The largest variable's size at the start.
    Size,
    /// Of the fixed steps: the least margin by which one passed, and NaN if one overflowed.
    Margin,
    Spoilt,
    /// Of linear rates: above 0 if the exponential serves the lane, and the squarings that it still needs.
    Mapped,
    Squarings,
    /// From here on two for each variable: the rates at which an explicit step starts, and then the interval's start.
    Each,
}

type Stores<'a> = Vec<(usize, Term<'a>)>;

/// The rates of a model, in the slots of some lanes.
pub struct Equations<'a> {
    model: &'a Model,
    solver: Solver,
    /// One output for each variable, with the leaves of a routine. `Leaf::State` counts variables.
    rates: &'a Program,
    slots: &'a [usize],
    /// The slot of the log weight, and how many slots there are.
    weight: usize,
    spare: usize,
    /// The variables whose rate is not 0. Vectors of terms have an entry for each of these.
    moving: Vec<usize>,
}

/// The step that a lane is about to try.
#[derive(Clone, Copy)]
struct Trial<'a> {
    time: Term<'a>,
    h: Term<'a>,
    /// Above 0 if it ends the interval.
    is_last: Term<'a>,
}

/// What came of it.
struct Outcome<'a> {
    next: Vec<Term<'a>>,
    error: Vec<Term<'a>>,
    /// The power of h with which that falls.
    order: f64,
}

/// What a lane makes of that. The flags are 0 or 1.
struct Verdict<'a> {
    stores: Stores<'a>,
    /// The inverse of the error that each variable may have.
    precisions: Vec<Term<'a>>,
    is_taken: Term<'a>,
    goes_on: Term<'a>,
    steps_left: Term<'a>,
}

/// 1 where x is above 0, and else 0.
fn flag(x: Term) -> Term {
    x.choose(x.algebra.number(1.0), x.algebra.number(0.0))
}

/// y + h Σ aₖ kₖ.
fn ahead<'a>(y: &[Term<'a>], h: Term<'a>, weights: &[f64], stages: &[Vec<Term<'a>>]) -> Vec<Term<'a>> {
    let sum = |i: usize| h.algebra.sum(weights.iter().zip(stages).map(|(&a, k)| a * k[i]));
    (0..y.len()).map(|i| y[i] + h * sum(i)).collect()
}

impl<'a> Equations<'a> {
    /// `slots` has that of each variable, of `count` in all.
    pub fn new(
        model: &'a Model,
        solver: Solver,
        rates: &'a Program,
        slots: &'a [usize],
        [weight, count]: [usize; 2],
    ) -> Self {
        let moving = (0..rates.outputs.len()).filter(|&v| rates.constant(v) != Some(0.0)).collect();
        Self { model, solver, rates, slots, weight, spare: count, moving }
    }

    /// `plain` is one fixed step of the same, from which the work is judged.
    pub fn routine(&self, plain: Routine) -> Routine {
        let phase = |repeat, stores: &dyn for<'t> Fn(&'t Algebra) -> Stores<'t>| {
            let algebra = Algebra::default();
            Phase { repeat, routine: Routine::storing(&algebra, &stores(&algebra)) }
        };
        let until_done = |spare| Repeat::While(self.slot(spare) as u32);
        let implicit = phase(until_done(Spare::Implicit), &|algebra| self.implicit(algebra));
        let mut phases = vec![phase(Repeat::Once, &|algebra| self.begin(algebra))];
        let mut spare = Spare::Each as usize + 2 * self.moving.len();
        if self.has_exponential() {
            phases.push(phase(Repeat::Once, &|algebra| self.scale(algebra)));
            phases.push(phase(until_done(Spare::Squarings), &|algebra| self.square(algebra)));
            phases.push(phase(Repeat::Once, &|algebra| self.map(algebra)));
            spare += self.map_slots();
        } else if self.solver.first == Scheme::Fixed {
            phases.push(phase(Repeat::Counted, &|algebra| self.fixed(algebra)));
            phases.push(phase(Repeat::Once, &|algebra| self.judge_fixed(algebra)));
        }
        phases.push(phase(until_done(Spare::Opening), &|algebra| self.open(algebra)));
        if self.solver.first != Scheme::Implicit {
            // Seven evaluations, and about 60 operations for each variable.
            let explicit_cost = 7 * self.rates.nodes.len() + 60 * self.moving.len();
            let dearer = implicit.routine.program.nodes.len() as f64 / explicit_cost as f64;
            phases.push(phase(until_done(Spare::Explicit), &|algebra| self.explicit(algebra, dearer)));
        }
        phases.extend([implicit, phase(Repeat::Once, &|algebra| self.end(algebra))]);
        plain.in_phases(phases, spare)
    }

    fn slot(&self, spare: Spare) -> usize {
        self.spare + spare as usize
    }

    fn get<'t>(&self, algebra: &'t Algebra, spare: Spare) -> Term<'t> {
        algebra.state(self.slot(spare))
    }

    fn each(&self) -> Range<usize> {
        self.slot(Spare::Each)..self.slot(Spare::Each) + self.moving.len()
    }

    fn starts(&self) -> Range<usize> {
        self.each().end..self.each().end + self.moving.len()
    }

    fn own_slots(&self) -> impl Iterator<Item = usize> {
        self.moving.iter().map(|&v| self.slots[v])
    }

    fn state<'t>(&self, algebra: &'t Algebra) -> Vec<Term<'t>> {
        self.own_slots().map(|slot| algebra.state(slot)).collect()
    }

    fn bounded<'t>(&self, y: &[Term<'t>]) -> Vec<Term<'t>> {
        let variables = self.moving.iter().map(|&v| &self.model.variables[v]);
        y.iter().zip(variables).map(|(y, v)| y.clamp(v.min, v.max)).collect()
    }

    /// The rates as they are written.
    fn raw_rates<'t>(&self, y: &[Term<'t>], time: Term<'t>) -> Vec<Term<'t>> {
        let algebra = time.algebra;
        let all = algebra.apply(self.rates, |leaf| match leaf {
            Leaf::State(tap) => {
                let v = tap.variable as usize;
                self.moving.binary_search(&v).map_or_else(|_| algebra.state(self.slots[v]), |n| y[n])
            }
            Leaf::Time => time,
            other => algebra.leaf(other),
        });
        self.moving.iter().map(|&v| all[v]).collect()
    }

    /// A variable stays at a bound that its rate presses it against. The error estimate then sees it arrive and leave.
    fn rates<'t>(&self, y: &[Term<'t>], time: Term<'t>) -> Vec<Term<'t>> {
        let zero = time.algebra.number(0.0);
        let mut rates = self.raw_rates(&self.bounded(y), time);
        for ((rate, &y), &v) in rates.iter_mut().zip(y).zip(&self.moving) {
            let variable = &self.model.variables[v];
            if variable.min.is_finite() {
                *rate = (y - variable.min).choose(*rate, rate.positive_part());
            }
            if variable.max.is_finite() {
                *rate = (variable.max - y).choose(*rate, rate.choose(zero, *rate));
            }
        }
        rates
    }

    /// Above 0 unless a value has overflowed or is not a number.
    fn soundness<'t>(algebra: &'t Algebra, y: &[Term<'t>]) -> Term<'t> {
        OVERFLOW - algebra.sum(y.iter().map(|y| y.abs()))
    }

    /// What each variable's error is measured against, if it is one of the coefficients of a delay's window.
    fn window_sizes<'t>(&self, algebra: &'t Algebra) -> Vec<Option<Term<'t>>> {
        let size =
            |window: &Range<usize>| algebra.sum(window.clone().take(3).map(|v| algebra.state(self.slots[v]).abs()));
        self.moving.iter().map(|v| self.model.memory.windows.iter().find(|own| own.contains(v)).map(size)).collect()
    }

    /// 1 for a lane that has not overflowed.
    fn is_alive<'t>(&self, algebra: &'t Algebra, y: &[Term<'t>]) -> Term<'t> {
        flag(Self::soundness(algebra, y)) * flag(f64::MAX - algebra.state(self.weight).abs())
    }

    fn begin<'t>(&self, algebra: &'t Algebra) -> Stores<'t> {
        let cleared = [Spare::Explicit, Spare::Implicit, Spare::Failed, Spare::Margin, Spare::Spoilt];
        let mut stores: Stores = cleared.map(|spare| (self.slot(spare), algebra.number(0.0))).into();
        let y = self.state(algebra);
        stores.push((self.slot(Spare::Opening), self.is_alive(algebra, &y)));
        stores.extend(self.starts().zip(y));
        stores
    }

    /// One step of RK4.
    fn fixed<'t>(&self, algebra: &'t Algebra) -> Stores<'t> {
        let (y, time, h) = (self.state(algebra), algebra.leaf(Leaf::Time), algebra.leaf(Call::DT));
        let rates = |slope: &[Term<'t>], h: Term<'t>| {
            self.raw_rates(&y.iter().zip(slope).map(|(&y, &slope)| y + h * slope).collect::<Vec<_>>(), time + h)
        };
        let k1 = self.raw_rates(&y, time);
        let k2 = rates(&k1, 0.5 * h);
        let k3 = rates(&k2, 0.5 * h);
        let k4 = rates(&k3, h);
        let next: Vec<Term> = (0..y.len()).map(|i| y[i] + h / 6.0 * (k1[i] + k4[i] + 2.0 * (k2[i] + k3[i]))).collect();
        let mut margin = self.get(algebra, Spare::Margin);
        for (i, window) in self.window_sizes(algebra).into_iter().enumerate() {
            let size = window.unwrap_or(y[i].abs()) + h * k2[i].abs();
            margin = margin.min(size - h / FIXED_SHARE * (k3[i] - k2[i]).abs() - h * (k4[i] - k3[i]).abs());
        }
        let spoilt = self.get(algebra, Spare::Spoilt) + algebra.sum(next.iter().map(|y| y.abs())).poison(OVERFLOW);
        let notes = [(self.slot(Spare::Margin), margin), (self.slot(Spare::Spoilt), spoilt)];
        self.own_slots().zip(self.bounded(&next)).chain(notes).collect()
    }

    /// Takes a lane back to the start of the interval, unless all its fixed steps passed.
    fn judge_fixed<'t>(&self, algebra: &'t Algebra) -> Stores<'t> {
        let passed = flag(self.get(algebra, Spare::Margin) + self.get(algebra, Spare::Spoilt) + f64::MIN_POSITIVE);
        let kept = |(slot, start)| (slot, passed.choose(algebra.state(slot), algebra.state(start)));
        let opening = (self.slot(Spare::Opening), (1.0 - passed) * self.get(algebra, Spare::Opening));
        self.own_slots().zip(self.starts()).map(kept).chain([opening]).collect()
    }

    fn longest_step<'t>(&self, algebra: &'t Algebra) -> Term<'t> {
        match algebra.leaf(Call::SPAN) {
            _ if self.solver.is_capped => algebra.leaf(Call::DT),
            span if self.rates.leaves().any(|leaf| leaf == Leaf::Time) => span / FEWEST_FORCED_STEPS,
            span => span,
        }
    }

    /// Hands the lanes that wait to the first scheme with error control.
    fn open<'t>(&self, algebra: &'t Algebra) -> Stores<'t> {
        let (y, zero) = (self.state(algebra), algebra.number(0.0));
        let first = if self.solver.first == Scheme::Implicit { Spare::Implicit } else { Spare::Explicit };
        let notes = [
            (first, self.get(algebra, Spare::Opening)),
            (Spare::Opening, zero),
            (Spare::Done, zero),
            (Spare::Attempts, zero),
            (Spare::Suspicion, zero),
            (Spare::Step, self.longest_step(algebra)),
            (Spare::Size, y.iter().fold(zero, |size, y| size.max(y.abs()))),
        ];
        let rates = self.each().zip(self.rates(&y, algebra.leaf(Leaf::Time)));
        notes.into_iter().map(|(spare, value)| (self.slot(spare), value)).chain(rates).collect()
    }

    fn trial<'t>(&self, algebra: &'t Algebra) -> Trial<'t> {
        let [done, step] = [Spare::Done, Spare::Step].map(|spare| self.get(algebra, spare));
        let left = algebra.leaf(Call::SPAN) - done;
        // A step is stretched a little rather than leave a sliver.
        let is_last = 1.01 * step - left;
        Trial { time: algebra.leaf(Leaf::Time) + done, h: is_last.choose(left, step), is_last }
    }

    /// Takes the step or rejects it, in the lanes of a `scheme`, and chooses the next (Hairer, Nørsett and Wanner, II.4).
    fn judge<'t>(&self, scheme: Spare, Trial { h, is_last, .. }: Trial<'t>, outcome: &Outcome<'t>) -> Verdict<'t> {
        let algebra = h.algebra;
        let get = |spare| self.get(algebra, spare);
        let (y, span, tolerance) = (self.state(algebra), algebra.leaf(Call::SPAN), self.solver.tolerance);
        let Outcome { next, error, order } = outcome;
        let floor = ROUNDING * next.iter().fold(get(Spare::Size), |size, y| size.max(y.abs())) + 1e-300;
        let precision = |(i, window): (usize, Option<Term<'t>>)| {
            let size = y[i].abs().max(next[i].abs());
            let change = (next[i] - y[i]).abs() + (y[i] - algebra.state(self.starts().start + i)).abs();
            let of_change = || OF_CHANGE[0] * change + OF_CHANGE[1] * size;
            1.0 / (tolerance * window.map_or_else(|| size.min(of_change()), |window| window + size) + floor)
        };
        let precisions: Vec<Term> = self.window_sizes(algebra).into_iter().enumerate().map(precision).collect();
        let is_sound = flag(Self::soundness(algebra, next));
        let squares =
            algebra.sum(error.iter().zip(&precisions).map(|(&error, &precision)| (error * precision).square()));
        // The limit also stands for NaN.
        let squares = is_sound.choose(squares.min(algebra.number(1e30)), algebra.number(1e30));

        let (is_active, shortest) = (get(scheme), ROUNDING * span);
        let is_shortest = flag(1.5 * shortest - h);
        let is_taken = is_active * flag(1.0 - squares).max(is_shortest * is_sound);
        let factor = (0.9 * ((squares + 1e-30).ln() * (-0.5 / order)).exp()).clamp(0.1, 6.0);
        let step = (h * factor).max(shortest).min(self.longest_step(algebra));
        let done = is_taken.choose(get(Spare::Done) + h, get(Spare::Done));
        let attempts = get(Spare::Attempts) + is_active;
        let fixed_steps = span / algebra.leaf(Call::DT);
        let most = MOST_ATTEMPTS
            + 3.0 * if self.solver.is_capped { fixed_steps } else { fixed_steps.clamp(0.0, MOST_COUNTED_STEPS) };
        let unfinished = is_active - is_taken * flag(is_last);
        let fails = unfinished * flag(attempts - most).max(is_shortest * (1.0 - is_sound));

        let moved = self.bounded(next).into_iter().zip(y).map(|(next, y)| is_taken.choose(next, y));
        let notes = [
            (Spare::Done, done),
            (Spare::Step, is_active.choose(step, get(Spare::Step))),
            (Spare::Attempts, attempts),
            (Spare::Failed, get(Spare::Failed) + fails),
        ];
        let stores = self.own_slots().zip(moved).chain(notes.map(|(spare, value)| (self.slot(spare), value))).collect();
        Verdict { stores, precisions, is_taken, goes_on: unfinished - fails, steps_left: (span - done) / step }
    }

    /// A lane that failed has overflowed.
    fn end<'t>(&self, algebra: &'t Algebra) -> Stores<'t> {
        let failed = self.get(algebra, Spare::Failed) + 1.0 - flag(Self::soundness(algebra, &self.state(algebra)));
        let spoilt = |slot| (slot, failed.choose(algebra.number(0.0).ln(), algebra.state(slot)));
        self.own_slots().chain([self.weight]).map(spoilt).collect()
    }
}
