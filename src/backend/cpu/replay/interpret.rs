//! Runs instructions on one block of lanes. A block is long enough to hide the cost of decoding.

use fearless_simd::Level;
use fearless_simd::prelude::*;

use super::code::{Instruction, Operation, Register};
use super::math::{self, D};
use super::normals::Normals;
use super::quantiles::{self, REACH};
use crate::backend::cpu::simd::simd;
use crate::backend::replay::{BLOCK, Block};
use crate::model::program::{Binary, Leaf, Ternary, Unary};

/// The vectors in a block.
pub const VECTORS: usize = BLOCK / 8;

#[inline(always)]
pub fn vector<S: Simd>(s: S, block: &Block, n: usize) -> D<S> {
    D::load_array_ref(s, &block.as_chunks().0[n])
}

/// The block of `$value`, in which each `$name` is a vector of its `$block`.
macro_rules! across {
    ($s:ident, $($name:ident in $block:expr),+ => $value:expr) => {{
        let mut result = [0.0; $crate::backend::replay::BLOCK];
        for (n, to) in result.as_chunks_mut::<8>().0.iter_mut().enumerate() {
            $(let $name = $crate::backend::cpu::replay::interpret::vector($s, $block, n);)+
            *to = $value.to_array();
        }
        result
    }};
}
pub(super) use across;

/// Where instructions run.
#[derive(Clone, Copy)]
pub struct Span<'a> {
    /// The first register of each region, for the first block.
    pub starts: [usize; 3],
    pub blocks: usize,
    /// From one block's slots to the next one's.
    pub stride: usize,
    pub normals: &'a [Normals],
}

impl Span<'_> {
    /// For instructions that read no slot.
    pub fn kept(first: usize) -> Self {
        Self { starts: [0, first, 0], blocks: 1, stride: 0, normals: &[] }
    }
}

/// Fills in a leaf's value.
pub type Leaves<'a> = &'a mut dyn FnMut(Leaf, &mut Block);

pub fn interpret(level: Level, instructions: &[Instruction], registers: &mut [Block], span: Span, leaf: Leaves) {
    let [scratch, kept, slots] = span.starts;
    simd!(level, s => for block in 0..span.blocks {
        run(s, instructions, registers, [scratch, kept, slots + block * span.stride], (span.normals, block), leaf);
    })
}

#[inline(always)]
fn run<S: Simd>(
    s: S,
    instructions: &[Instruction],
    registers: &mut [Block],
    starts: [usize; 3],
    (normals, block): (&[Normals], usize),
    leaf: Leaves,
) {
    let place = |register: Register| starts[register.region as usize] + register.index as usize;
    for (to, operation) in instructions {
        let to = place(*to);
        // Stores `$value`, in which each `$name` is a vector of the register of that name.
        macro_rules! set {
            ($($name:ident),+ => $value:expr) => {{
                $(let $name = place($name);)+
                for n in 0..VECTORS {
                    $(let $name = vector(s, &registers[$name], n);)+
                    registers[to].as_chunks_mut().0[n] = $value.to_array();
                }
            }};
        }
        macro_rules! block {
            ($register:ident) => {
                &registers[place($register)]
            };
        }
        match *operation {
            Operation::Native(ref native) => native.run(registers, starts, to),
            Operation::Constant(value) => registers[to] = [value; BLOCK],
            Operation::Leaf(name) => leaf(name, &mut registers[to]),
            Operation::Normal(n) => {
                let values = normals[n].0[block];
                for (to, value) in registers[to].iter_mut().zip(&values) {
                    *to = f64::from(*value);
                }
            }
            Operation::Copy(a) => set!(a => a),
            Operation::AddProduct(a, b, c) => set!(a, b, c => a.mul_add(b, c)),
            Operation::SubtractProduct(a, b, c) => set!(a, b, c => (-a).mul_add(b, c)),
            Operation::Unary(Unary::Neg, a) => set!(a => -a),
            Operation::Unary(Unary::Abs, a) => set!(a => a.abs()),
            Operation::Unary(Unary::Floor, a) => set!(a => a.floor()),
            Operation::Unary(Unary::Sqrt, a) => set!(a => a.sqrt()),
            Operation::Unary(Unary::Exp, a) => set!(a => math::exp(a)),
            Operation::Unary(Unary::Log, a) => set!(a => math::log(a)),
            Operation::Unary(Unary::Tanh, a) => set!(a => math::tanh(a)),
            Operation::Unary(Unary::Step, a) => set!(a => math::step(a, 0.0)),
            Operation::Unary(Unary::Sign, a) => set!(a => math::step(a, -1.0)),
            Operation::Unary(op @ (Unary::Sin | Unary::Cos), a)
                if within(block!(a), -math::SINE_RANGE, math::SINE_RANGE) =>
            {
                let shift = if op == Unary::Cos { 0.5 } else { 0.0 };
                set!(a => math::sine(a, shift));
            }
            Operation::Unary(op, a) => registers[to] = one_by_one([block!(a); 3], &|[a, ..]| op.apply(a)),
            Operation::Binary(Binary::Add, a, b) => set!(a, b => a + b),
            Operation::Binary(Binary::Sub, a, b) => set!(a, b => a - b),
            Operation::Binary(Binary::Mul, a, b) => set!(a, b => a * b),
            Operation::Binary(Binary::Div, a, b) => set!(a, b => a / b),
            // These settle a tie between 0 and −0 as the machine code does.
            Operation::Binary(Binary::Min, a, b) => set!(a, b => (a.simd_lt(b) | b.is_nan()).select(a, b)),
            Operation::Binary(Binary::Max, a, b) => set!(a, b => (a.simd_gt(b) | b.is_nan()).select(a, b)),
            Operation::Binary(Binary::Pow, a, b) if within(block!(a), 0.0, f64::INFINITY) => {
                set!(a, b => math::exp(b * math::log(a)));
            }
            Operation::Binary(Binary::Poisson, a, b) => {
                registers[to] = quantiles::poisson(s.level(), block!(a), block!(b))
            }
            Operation::GammaTable(shape) => {
                if quantiles::has_table(block!(shape)[0]) {
                    registers[to] = quantiles::gamma_table(s.level(), block!(shape)[0]);
                }
            }
            Operation::TabulatedGamma(table, shape, z)
                if quantiles::has_table(block!(shape)[0]) && within(block!(z), -REACH, REACH) =>
            {
                registers[to] = quantiles::tabulated_gamma(s, block!(table), block!(z));
            }
            Operation::Binary(Binary::Gamma, a, b) | Operation::TabulatedGamma(_, a, b) => {
                registers[to] = quantiles::gamma(s.level(), block!(a), block!(b));
            }
            Operation::Binary(op, a, b) => {
                registers[to] = one_by_one([block!(a), block!(b), block!(b)], &|[a, b, _]| op.apply(a, b));
            }
            Operation::Ternary(Ternary::If, a, b, c) => set!(a, b, c => a.simd_gt(0.0).select(b, c)),
            Operation::Ternary(Ternary::Binomial, a, b, c) => {
                registers[to] = quantiles::binomial(s.level(), block!(a), block!(b), block!(c));
            }
        }
    }
}

/// Whether no value is at or beyond the limits.
#[inline(always)]
fn within(block: &Block, low: f64, high: f64) -> bool {
    !block.iter().fold(false, |outside, &x| outside | (x <= low) | (x >= high))
}

/// For functions with no vector form. Lanes often have the same arguments as the one before.
fn one_by_one(blocks: [&Block; 3], function: &dyn Fn([f64; 3]) -> f64) -> Block {
    let mut last = ([f64::NAN; 3], f64::NAN);
    std::array::from_fn(|lane| {
        let arguments = blocks.map(|block| block[lane]);
        if arguments != last.0 {
            last = (arguments, function(arguments));
        }
        last.1
    })
}
