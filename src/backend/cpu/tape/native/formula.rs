//! A formula in which each operation is one vector instruction.

use std::cell::{Ref, RefCell};
use std::collections::HashMap;

/// Where a value is without being computed. Each is numbered among its kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Source {
    Constant(usize),
    Scalar(usize),
    Slot(usize),
}

/// The predicates of `vcmpps`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Test {
    Equal = 0,
    Unordered = 3,
    Less = 17,
    /// True for NaN too.
    NotLess = 21,
}

/// An operation on the operands a, b and c.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Op {
    Read(Source),
    /// To the slot of this number.
    Write(usize),
    Add,
    Sub,
    Mul,
    Div,
    /// These two give b if either is NaN.
    Min,
    Max,
    And,
    Or,
    Xor,
    AddInt,
    SubInt,
    Sqrt,
    Round,
    Floor,
    ToInt,
    ToFloat,
    ShiftLeft(u8),
    /// Keeps the sign.
    ShiftRight(u8),
    /// a·b + c
    MulAdd,
    /// a·b − c
    MulSub,
    /// c − a·b
    MulFrom,
    /// −a·b − c
    NegatedMulAdd,
    /// Makes a mask.
    Compare(Test),
    /// b where the mask c is set, else a.
    Blend,
    /// a, but for the sine or cosine of b where the mask c is set. That takes a call, and is rare.
    FarSine {
        is_cosine: bool,
    },
    /// AVX-512 only: 1/a to 14 bits.
    Reciprocal,
    /// AVX-512 only: the mask of what is infinite or NaN.
    NotFinite,
    /// AVX-512 only: the bits of a where c has a 1, else those of b.
    Merge,
    /// AVX-512 only: a, with its special values replaced as the table b says.
    FixUp,
}

impl Op {
    pub fn makes_mask(self) -> bool {
        matches!(self, Self::Compare(_) | Self::NotFinite)
    }
}

/// Operands are positions of earlier lines.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Line {
    pub op: Op,
    pub operands: Vec<usize>,
}

/// Lines in the order made, with none repeated.
#[derive(Default)]
pub struct Formula {
    /// Whether it is for AVX-512.
    pub wide: bool,
    lines: RefCell<Vec<Line>>,
    known: RefCell<HashMap<Line, usize>>,
    constants: RefCell<Vec<u32>>,
}

#[derive(Clone, Copy)]
pub struct Value<'f> {
    pub formula: &'f Formula,
    id: usize,
}

/// A value, or a number that becomes a constant.
pub trait Operand<'f> {
    fn value(self, formula: &'f Formula) -> Value<'f>;
}

impl<'f> Operand<'f> for Value<'f> {
    fn value(self, _: &'f Formula) -> Value<'f> {
        self
    }
}

impl<'f> Operand<'f> for f32 {
    fn value(self, formula: &'f Formula) -> Value<'f> {
        self.to_bits().value(formula)
    }
}

impl<'f> Operand<'f> for u32 {
    fn value(self, formula: &'f Formula) -> Value<'f> {
        let mut constants = formula.constants.borrow_mut();
        let n = constants.iter().position(|&bits| bits == self).unwrap_or(constants.len());
        if n == constants.len() {
            constants.push(self);
        }
        formula.line(Op::Read(Source::Constant(n)), &[])
    }
}

impl Formula {
    pub fn new(wide: bool) -> Self {
        Self { wide, ..Self::default() }
    }

    pub fn line(&self, op: Op, operands: &[Value]) -> Value<'_> {
        let line = Line { op, operands: operands.iter().map(|v| v.id).collect() };
        let mut lines = self.lines.borrow_mut();
        let id = *self.known.borrow_mut().entry(line.clone()).or_insert_with(|| {
            lines.push(line);
            lines.len() - 1
        });
        Value { formula: self, id }
    }

    pub fn lines(&self) -> Ref<'_, Vec<Line>> {
        self.lines.borrow()
    }

    /// The lines that are not reads.
    pub fn len(&self) -> usize {
        self.lines().iter().filter(|line| !matches!(line.op, Op::Read(_))).count()
    }

    pub fn constants(&self) -> Ref<'_, Vec<u32>> {
        self.constants.borrow()
    }
}

impl<'f> Value<'f> {
    /// A constant of the same formula.
    pub fn like(self, number: impl Operand<'f>) -> Self {
        number.value(self.formula)
    }

    pub fn unary(self, op: Op) -> Self {
        self.formula.line(op, &[self])
    }

    pub fn binary(self, op: Op, b: impl Operand<'f>) -> Self {
        self.formula.line(op, &[self, self.like(b)])
    }

    pub fn ternary(self, op: Op, b: impl Operand<'f>, c: impl Operand<'f>) -> Self {
        self.formula.line(op, &[self, self.like(b), self.like(c)])
    }

    pub fn mul_add(self, b: impl Operand<'f>, c: impl Operand<'f>) -> Self {
        self.ternary(Op::MulAdd, b, c)
    }

    pub fn test(self, test: Test, b: impl Operand<'f>) -> Self {
        self.binary(Op::Compare(test), b)
    }

    pub fn below(self, b: impl Operand<'f>) -> Self {
        self.test(Test::Less, b)
    }

    pub fn above(self, b: impl Operand<'f>) -> Self {
        self.like(b).below(self)
    }

    /// Of a mask.
    pub fn select(self, set: impl Operand<'f>, clear: impl Operand<'f>) -> Self {
        self.like(clear).ternary(Op::Blend, set, self)
    }

    /// Of a mask: 0 where it is clear. AVX2 has more units for `And` than for `Blend`.
    pub fn keep(self, set: impl Operand<'f>) -> Self {
        if self.formula.wide { self.select(set, 0.0) } else { self.binary(Op::And, set) }
    }
}

macro_rules! operators {
    ($($name:ident $method:ident),*) => {$(
        impl<'f, B: Operand<'f>> std::ops::$name<B> for Value<'f> {
            type Output = Self;
            fn $method(self, b: B) -> Self {
                self.binary(Op::$name, b)
            }
        }
    )*};
}
operators!(Add add, Sub sub, Mul mul, Div div);
