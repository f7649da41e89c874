//! The language's functions in single instructions, by the methods and polynomials of `math`.

use std::f32::consts::{FRAC_1_PI, FRAC_1_SQRT_2, FRAC_PI_2, LN_2, LOG2_E};

use super::super::super::math::{ATAN, EXP, EXP_RANGE, FAR, LN_2_PARTS, LOG, PI_PARTS, SINE, TANH, TANH_NEAR};
use super::formula::{Op, Operand, Test, Value};
use crate::model::program::Unary;

const SIGN: u32 = 1 << 31;

/// A table for [`Op::FixUp`]: 0 for NaN and the infinities, and every other class as it is.
const ONLY_FINITE: u32 = 0x0088_0088;

impl<'f> Value<'f> {
    pub fn function(self, function: Unary) -> Self {
        match function {
            Unary::Neg => self.binary(Op::Xor, SIGN),
            Unary::Abs => self.abs(),
            Unary::Sqrt => self.unary(Op::Sqrt),
            Unary::Exp => self.exp(),
            Unary::Log => self.log(),
            Unary::Atan => self.atan(),
            Unary::Tanh => self.tanh(),
            Unary::Step => self.above(0.0).keep(1.0),
            Unary::Sign => self.above(0.0).select(1.0, self.below(0.0).keep(-1.0)),
            Unary::Sin => self.sine(false),
            Unary::Cos => self.sine(true),
            Unary::Tan => self.sine(false) / self.sine(true),
            Unary::Floor => self.unary(Op::Floor),
        }
    }

    pub fn abs(self) -> Self {
        self.binary(Op::And, !SIGN)
    }

    /// This value, which is not negative, with the sign of another.
    fn signed(self, other: Self) -> Self {
        match self.formula.wide {
            true => other.ternary(Op::Merge, self, SIGN),
            false => other.binary(Op::And, SIGN).binary(Op::Or, self),
        }
    }

    pub fn not_finite(self) -> Self {
        if self.formula.wide { self.unary(Op::NotFinite) } else { self.abs().test(Test::NotLess, f32::INFINITY) }
    }

    /// 0 in place of what is not finite.
    pub fn finite(self) -> Self {
        if self.formula.wide { self.binary(Op::FixUp, ONLY_FINITE) } else { self.if_finite(self) }
    }

    /// 0 where `test` is not finite.
    pub fn if_finite(self, test: Self) -> Self {
        if self.formula.wide { test.not_finite().select(0.0, self) } else { test.abs().below(f32::INFINITY).keep(self) }
    }

    /// Within bounds, unless it is NaN.
    pub fn limit(self, low: impl Operand<'f>, high: impl Operand<'f>) -> Self {
        self.like(high).binary(Op::Min, self.like(low).binary(Op::Max, self))
    }

    /// [`Op::Min`] or [`Op::Max`], of which a NaN leaves the other operand.
    pub fn extreme(self, op: Op, b: Self) -> Self {
        b.test(Test::Unordered, b).select(self, self.binary(op, b))
    }

    /// A quotient without the divider, as `math::divide` has it.
    pub fn divide_by_reciprocal(self, b: Self) -> Self {
        let reciprocal = b.unary(Op::Reciprocal);
        let rough = self * reciprocal;
        let exact = b.ternary(Op::MulFrom, rough, self).mul_add(reciprocal, rough);
        exact.not_finite().select(rough, exact)
    }

    fn polynomial(self, terms: &[f32]) -> Self {
        let terms = terms.iter().rev().map(|&term| self.like(term));
        terms.reduce(|sum, term| sum.mul_add(self, term)).unwrap_or(self)
    }

    /// 2ⁿ, of a whole n from -126 to 127.
    fn power_of_two(self) -> Self {
        self.binary(Op::AddInt, 127).unary(Op::ShiftLeft(23))
    }

    fn exp(self) -> Self {
        let x = self.limit(EXP_RANGE.0, EXP_RANGE.1);
        let n = (x * LOG2_E).unary(Op::Round);
        let y = LN_2_PARTS.iter().fold(x, |rest, &part| n.mul_add(-part, rest)).polynomial(&EXP);
        let n = n.unary(Op::ToInt);
        let half = n.unary(Op::ShiftRight(1));
        y * half.power_of_two() * n.binary(Op::SubInt, half).power_of_two()
    }

    fn log(self) -> Self {
        let tiny = self.below(f32::MIN_POSITIVE);
        let root = FRAC_1_SQRT_2.to_bits();
        let bits = tiny.select(self * 8_388_608.0, self).binary(Op::SubInt, root);
        let f = bits.binary(Op::And, 0x7f_ffff).binary(Op::AddInt, root) - 1.0;
        let n = bits.unary(Op::ShiftRight(23)).unary(Op::ToFloat) - tiny.keep(23.0);
        let inside = self.not_finite().select(self, f.polynomial(&LOG).mul_add(f, n * LN_2));
        self.above(0.0).select(inside, self.test(Test::Equal, 0.0).select(f32::NEG_INFINITY, f32::NAN))
    }

    fn sine(self, is_cosine: bool) -> Self {
        let shift = if is_cosine { 0.5 } else { 0.0 };
        let n = self.mul_add(FRAC_1_PI, shift).unary(Op::Round);
        let r = PI_PARTS.iter().fold(self, |rest, &part| (n - shift).mul_add(-part, rest));
        let near = (r * (r * r).polynomial(&SINE)).binary(Op::Xor, n.unary(Op::ToInt).unary(Op::ShiftLeft(31)));
        near.ternary(Op::FarSine { is_cosine }, self, self.abs().above(FAR))
    }

    /// Beyond 1 it is ±π/2 + atan(−1/x).
    fn atan(self) -> Self {
        let far = self.abs().above(1.0);
        let inverse = if self.formula.wide {
            // The reciprocal of infinity has a correction that is NaN, which `Min` drops.
            let rough = self.unary(Op::Reciprocal);
            rough.ternary(Op::NegatedMulAdd, self.ternary(Op::MulFrom, rough, 1.0).binary(Op::Min, 1.0), rough)
        } else {
            self.like(-1.0) / self
        };
        let t = far.select(inverse, self);
        let sum = (t * t).polynomial(&ATAN);
        sum.mul_add(t, far.keep(self.like(FRAC_PI_2).signed(self)))
    }

    fn tanh(self) -> Self {
        let far = self.like(1.0) - self.like(2.0) / ((self.abs() * 2.0).exp() + 1.0);
        self.abs().below(TANH_NEAR).select(self * (self * self).polynomial(&TANH), far.signed(self))
    }

    pub fn pow(self, exponent: Self) -> Self {
        let size = self.abs().test(Test::Equal, 1.0).select(1.0, (exponent * self.abs().log()).exp());
        let size = exponent.test(Test::Equal, 0.0).select(1.0, size);
        let is_whole = |x: Self| x.unary(Op::Floor).test(Test::Equal, x);
        let signed = is_whole(exponent * 0.5).select(size, size.binary(Op::Xor, SIGN));
        self.below(0.0).select(is_whole(exponent).select(signed, f32::NAN), size)
    }
}
