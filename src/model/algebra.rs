//! Arithmetic that records a program instead of computing, so that a filter reads like its formulas.
//!
//! Equal terms are shared and products with a constant 0 vanish, so a sparse model gives a sparse filter.

use std::cell::RefCell;
use std::ops::{Add, Div, Mul, Neg, Sub};

use crate::model::language::Graph;
use crate::model::program::{Binary, Leaf, Node, NodeId, Program, Tap, Ternary, Unary};

#[derive(Default)]
pub struct Algebra(RefCell<Graph>);

#[derive(Clone, Copy)]
pub struct Term<'a> {
    pub algebra: &'a Algebra,
    id: NodeId,
}

/// A term, or a number.
pub trait Argument<'a> {
    fn term(self, algebra: &'a Algebra) -> Term<'a>;
}

impl<'a> Argument<'a> for Term<'a> {
    fn term(self, _: &'a Algebra) -> Term<'a> {
        self
    }
}

impl<'a> Argument<'a> for f64 {
    fn term(self, algebra: &'a Algebra) -> Term<'a> {
        algebra.number(self)
    }
}

impl Algebra {
    fn build(&self, node: impl FnOnce(&mut Graph) -> NodeId) -> Term<'_> {
        Term { algebra: self, id: node(&mut self.0.borrow_mut()) }
    }

    pub fn number(&self, value: f64) -> Term<'_> {
        self.build(|graph| graph.constant(value))
    }

    pub fn leaf(&self, leaf: Leaf) -> Term<'_> {
        self.build(|graph| graph.leaf(leaf))
    }

    /// A variable of a system, or a slot of a routine.
    pub fn state(&self, n: usize) -> Term<'_> {
        self.leaf(Leaf::State(Tap::here(n as u32)))
    }

    pub fn sum<'a>(&'a self, terms: impl IntoIterator<Item = Term<'a>>) -> Term<'a> {
        terms.into_iter().fold(self.number(0.0), Add::add)
    }

    /// A program's outputs, with `leaf` for each of its leaves.
    pub fn apply<'a>(&'a self, program: &Program, leaf: impl Fn(Leaf) -> Term<'a>) -> Vec<Term<'a>> {
        let mut leaves = program.leaves().map(|name| leaf(name).id).collect::<Vec<_>>().into_iter();
        let outputs = self.0.borrow_mut().inline(program, |_, _| leaves.next().unwrap_or_default());
        outputs.into_iter().map(|id| Term { algebra: self, id }).collect()
    }

    /// As [`Self::apply`], for the variables alone.
    pub fn at<'a>(&'a self, program: &Program, variable: impl Fn(usize) -> Term<'a>) -> Vec<Term<'a>> {
        self.apply(program, |leaf| match leaf {
            Leaf::State(tap) => variable(tap.variable as usize),
            other => self.leaf(other),
        })
    }

    pub fn program(&self, outputs: &[Term]) -> Program {
        self.0.borrow_mut().program(&outputs.iter().map(|term| term.id).collect::<Vec<_>>())
    }
}

impl<'a> Term<'a> {
    /// Whether the two are the same formula.
    pub fn is(self, other: Term) -> bool {
        self.id == other.id
    }

    pub fn is_zero(self) -> bool {
        self.node() == Node::Constant(0.0)
    }

    fn node(self) -> Node {
        self.algebra.0.borrow().node(self.id)
    }

    fn unary(self, op: Unary) -> Self {
        self.algebra.build(|graph| graph.unary(op, self.id))
    }

    fn binary(self, op: Binary, other: Self) -> Self {
        match op {
            Binary::Sub if self.is(other) => self.algebra.number(0.0),
            Binary::Div if self.is_zero() => self,
            _ => self.algebra.build(|graph| graph.binary(op, self.id, other.id)),
        }
    }

    pub fn square(self) -> Self {
        self * self
    }

    pub fn sqrt(self) -> Self {
        self.unary(Unary::Sqrt)
    }

    pub fn abs(self) -> Self {
        self.unary(Unary::Abs)
    }

    pub fn floor(self) -> Self {
        self.unary(Unary::Floor)
    }

    pub fn exp(self) -> Self {
        self.unary(Unary::Exp)
    }

    pub fn ln(self) -> Self {
        match self.node() {
            Node::Unary(Unary::Exp, id) => Self { id, ..self },
            _ => self.unary(Unary::Log),
        }
    }

    /// As `f64::max`, which drops a NaN.
    pub fn max(self, other: impl Argument<'a>) -> Self {
        self.binary(Binary::Max, other.term(self.algebra))
    }

    pub fn min(self, other: impl Argument<'a>) -> Self {
        self.binary(Binary::Min, other.term(self.algebra))
    }

    /// Infinite limits cost nothing. A NaN becomes a limit.
    pub fn clamp(self, low: f64, high: f64) -> Self {
        let raised = if low.is_finite() { self.max(low) } else { self };
        if high.is_finite() { raised.min(high) } else { raised }
    }

    pub fn at_least(self, low: f64) -> Self {
        self.clamp(low, f64::INFINITY)
    }

    /// 0 in place of a negative value. A NaN is kept.
    pub fn positive_part(self) -> Self {
        match self.node() {
            Node::Unary(Unary::Exp, _) => self,
            _ => (-self).choose(0.0, self),
        }
    }

    /// `above` where this is above 0, and else `otherwise`.
    pub fn choose(self, above: impl Argument<'a>, otherwise: impl Argument<'a>) -> Self {
        let (above, otherwise) = (above.term(self.algebra), otherwise.term(self.algebra));
        self.algebra.build(|graph| graph.ternary(Ternary::If, self.id, above.id, otherwise.id))
    }

    /// 0, or NaN where the size of this is over `limit` or is not a number.
    pub fn poison(self, limit: f64) -> Self {
        let huge = self * (f64::MAX / limit);
        self.algebra.build(|graph| graph.binary(Binary::Sub, huge.id, huge.id))
    }

    /// Its derivative by each variable that it reads.
    pub fn gradient(self) -> Vec<(usize, Self)> {
        let slopes = self.algebra.0.borrow_mut().gradient(self.id);
        slopes.into_iter().map(|(tap, id)| (tap.variable as usize, Self { id, ..self })).collect()
    }
}

impl Neg for Term<'_> {
    type Output = Self;

    fn neg(self) -> Self {
        self.unary(Unary::Neg)
    }
}

/// An operator between two terms, and between a term and a number on either side.
macro_rules! operator {
    ($name:ident, $method:ident) => {
        impl $name for Term<'_> {
            type Output = Self;

            fn $method(self, other: Self) -> Self {
                self.binary(Binary::$name, other)
            }
        }

        impl $name<f64> for Term<'_> {
            type Output = Self;

            fn $method(self, other: f64) -> Self {
                self.binary(Binary::$name, self.algebra.number(other))
            }
        }

        impl<'a> $name<Term<'a>> for f64 {
            type Output = Term<'a>;

            fn $method(self, other: Term<'a>) -> Term<'a> {
                other.algebra.number(self).binary(Binary::$name, other)
            }
        }
    };
}

operator!(Add, add);
operator!(Sub, sub);
operator!(Mul, mul);
operator!(Div, div);

/// Special functions, from the operations that every backend has.
impl Term<'_> {
    /// ln Γ(x) for x above 0, to 1e-8, by Stirling's series at w = x + 6. Its factors are over w, so as not to overflow.
    pub fn ln_gamma(self) -> Self {
        let w = self + 6.0;
        let over = 1.0 / w;
        let r = over.square();
        let series = (1.0 / 12.0 - r * (1.0 / 360.0 - r * (1.0 / 1260.0))) * over;
        let factors = (1..6).fold(self * over, |product, n| product * ((self + f64::from(n)) * over));
        (w - 6.5) * w.ln() - w + 0.5 * std::f64::consts::TAU.ln() + series - factors.ln()
    }

    /// ln Φ(−a) for a ≥ 0, to 1e-7: it is −a²/2 + ln t + a polynomial fitted in t = 1 / (1 + a/3).
    pub fn ln_normal_tail(self) -> Self {
        const FIT: [f64; 11] = [
            -2.017_550_879_827,
            1.000_013_282_584,
            0.388_395_231_432_8,
            0.118_061_209_584_4,
            -0.100_338_784_261_1,
            0.055_909_152_752_26,
            -0.439_131_090_283_1,
            0.233_555_312_406_3,
            0.322_658_618_368_4,
            -0.350_315_161_393,
            0.095_596_000_645_33,
        ];
        let t = 3.0 / (self + 3.0);
        FIT.iter().rev().fold(self.algebra.number(0.0), |sum, &term| sum * t + term) + t.ln() - 0.5 * self.square()
    }

    /// To 1e-7: within ±½ by Maclaurin's series, and beyond from the normal's tail.
    pub fn erf(self) -> Self {
        let near = self.clamp(-0.5, 0.5);
        let deeper = |rest, n: i32| 1.0 / f64::from(2 * n + 1) - rest * near.square() * (1.0 / f64::from(n + 1));
        let series = (0..8).rev().fold(self.algebra.number(0.0), deeper) * near * std::f64::consts::FRAC_2_SQRT_PI;
        let far = 1.0 - 2.0 * (self.abs() * std::f64::consts::SQRT_2).ln_normal_tail().exp();
        (0.5 - self.abs()).choose(series, self.choose(far, -far))
    }
}
