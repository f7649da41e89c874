//! The interpreter.

use fearless_simd::Level;
use fearless_simd::prelude::*;

use super::super::math::{self, divide};
use super::super::simd::{LANES, V, is_wide, simd, splat, with};
use super::{BLOCK, Code, Instruction, Pass, Place, QUARTER, Walk, counts, gamma};
use crate::model::program::Unary;

/// Instructions with their addresses.
pub struct Program(Vec<Instruction<Operand>>);

#[derive(Clone, Copy)]
struct Operand {
    at: isize,
    walk: Walk,
    /// From one quarter of its block to the next.
    step: u32,
}

impl Program {
    pub(super) fn new(instructions: impl Iterator<Item = Instruction<Place>>) -> Self {
        let operand =
            |Place(at, walk)| Operand { at, walk, step: if walk == Walk::Uniform { 0 } else { QUARTER as u32 } };
        Self(instructions.map(|i| Instruction { code: i.code, operands: i.operands.map(operand) }).collect())
    }

    /// # Safety
    /// Every operand must lie within `arena`, up to a quarter of a block past the pass's range.
    pub unsafe fn run(&self, level: Level, arena: *mut f32, mut pass: Pass) {
        // Each accumulator stops where the next smaller one wastes less.
        // SAFETY: the operands fit, and no block ends over a quarter past the range.
        simd!(level, s => unsafe {
            if is_wide(s.level()) {
                interpret::<_, { BLOCK / LANES }>(s, &self.0, arena, &mut pass, BLOCK - QUARTER);
            }
            interpret::<_, { QUARTER / LANES }>(s, &self.0, arena, &mut pass, LANES);
            interpret::<_, 1>(s, &self.0, arena, &mut pass, 0);
        });
    }
}

/// Runs blocks of N vectors from the start of the range, until at most `rest` positions are left.
///
/// # Safety
/// Each operand of each block must lie within `arena`.
#[inline(always)]
unsafe fn interpret<S: Simd, const N: usize>(
    s: S,
    instructions: &[Instruction<Operand>],
    arena: *mut f32,
    pass: &mut Pass,
    rest: usize,
) {
    let zero = splat(s, 0.0);
    while pass.range.len() > rest {
        let position = pass.range.start;
        let phase = position.checked_rem(pass.period).unwrap_or(position);
        let walked = [0, 0, position, phase, position + pass.shift].map(|by| arena.wrapping_add(by));
        let mut x = [zero; N];
        for Instruction { code, operands } in instructions {
            // Where each quarter of an operand starts.
            macro_rules! quarters {
                ($n:literal) => {{
                    let Operand { at, walk, step } = operands[$n];
                    let first = walked[walk as usize].wrapping_offset(at);
                    let step = step as usize;
                    [first, first.wrapping_add(step), first.wrapping_add(2 * step), first.wrapping_add(3 * step)]
                }};
            }
            // Sets each vector of the accumulator to a formula in it and the operands named, or
            // stores the formula in an operand. It is spelled out, to keep them all in registers.
            macro_rules! each {
                ($x:ident $(, $a:ident = $n:literal)* => $value:expr $(, $to:ident = $m:literal)?) => {{
                    $(let $a = quarters!($n);)*
                    $(let $to = quarters!($m);)?
                    macro_rules! one {
                        ($k:literal) => {
                            if let Some(held) = x.get_mut($k) {
                                let $x = *held;
                                // SAFETY: as this function requires.
                                $(let $a = V::load_array(s, unsafe { vector(&$a, $k).read() });)*
                                put!($value, held, $k $(, $to)?);
                            }
                        };
                    }
                    one!(0); one!(1); one!(2); one!(3); one!(4); one!(5); one!(6); one!(7);
                    one!(8); one!(9); one!(10); one!(11); one!(12); one!(13); one!(14); one!(15);
                }};
            }
            macro_rules! put {
                ($value:expr, $held:ident, $k:literal) => {
                    *$held = $value
                };
                ($value:expr, $held:ident, $k:literal, $to:ident) => {
                    // SAFETY: as this function requires.
                    unsafe { vector(&$to, $k).write($value.to_array()) }
                };
            }
            match *code {
                Code::Load => each!(_x, a = 0 => a),
                Code::Store => each!(x => x, to = 0),
                Code::Add => each!(x, a = 0 => x + a),
                Code::Sub => each!(x, a = 0 => x - a),
                Code::From => each!(x, a = 0 => a - x),
                Code::Mul => each!(x, a = 0 => x * a),
                Code::Div => each!(x, a = 0 => divide(x, a)),
                Code::Into => each!(x, a = 0 => divide(a, x)),
                Code::Min => each!(x, a = 0 => x.min_precise(a)),
                Code::Max => each!(x, a = 0 => x.max_precise(a)),
                Code::MulAdd => each!(x, a = 0, b = 1 => x.mul_add(a, b)),
                Code::MulSub => each!(x, a = 0, b = 1 => x.mul_sub(a, b)),
                Code::MulFrom => each!(x, a = 0, b = 1 => (-x).mul_add(a, b)),
                Code::AddProduct => each!(x, a = 0, b = 1 => a.mul_add(b, x)),
                Code::SubProduct => each!(x, a = 0, b = 1 => (-a).mul_add(b, x)),
                Code::FromProduct => each!(x, a = 0, b = 1 => a.mul_sub(b, x)),
                Code::StoreMulAdd => each!(x, a = 0, b = 1 => x.mul_add(a, b), to = 2),
                Code::Abs => each!(x => x.abs()),
                Code::Finite => each!(x => x.is_finite().select(x, zero)),
                Code::IfFinite => each!(x, a = 0 => a.is_finite().select(x, zero)),
                Code::Clamp => each!(x, a = 0, b = 1 => x.is_finite().select(x.max(a).min(b), x)),
                Code::Limit => each!(x, a = 0, b = 1 => x.is_nan().select(x, x.max(a).min(b))),
                Code::Choose => each!(x, a = 0, b = 1 => x.simd_gt(0.0).select(a, b)),
                // A copy goes to the long functions, so that the accumulator never has an address.
                Code::Call(op) => {
                    let mut copy = x;
                    call(s, op, &mut copy[..pass.range.len().div_ceil(LANES).min(N)]);
                    x = copy;
                }
                Code::Pow => {
                    let mut bases = x;
                    each!(_x, a = 0 => a);
                    let exponents = x;
                    power(s, &mut bases[..pass.range.len().div_ceil(LANES).min(N)], &exponents);
                    x = bases;
                }
                Code::Poisson | Code::Gamma | Code::Binomial => {
                    let mut first = x;
                    each!(_x, a = 0 => a);
                    let second = x;
                    if *code == Code::Binomial {
                        each!(_x, b = 1 => b);
                    }
                    let normals = x;
                    draw(s, *code, &mut first[..pass.range.len().div_ceil(LANES).min(N)], &second, &normals);
                    x = first;
                }
            }
        }
        pass.range.start += N * LANES;
    }
}

#[inline(always)]
fn vector(quarters: &[*mut f32; 4], k: usize) -> *mut [f32; LANES] {
    quarters[k / 4].wrapping_add(k % 4 * LANES).cast()
}

#[inline(never)]
fn call<S: Simd>(s: S, op: Unary, values: &mut [V<S>]) {
    macro_rules! each {
        ($x:ident => $value:expr) => {
            with!(
                s,
                for value in values {
                    let $x = *value;
                    *value = $value;
                }
            )
        };
    }
    match op {
        Unary::Neg => each!(x => -x),
        Unary::Abs => each!(x => x.abs()),
        Unary::Floor => each!(x => x.floor()),
        Unary::Sqrt => each!(x => x.sqrt()),
        Unary::Exp => each!(x => math::exp(x)),
        Unary::Log => each!(x => math::log(x)),
        Unary::Sin => each!(x => math::sine(x, 0.0)),
        Unary::Cos => each!(x => math::sine(x, 0.5)),
        Unary::Tan => each!(x => math::sine(x, 0.0) / math::sine(x, 0.5)),
        Unary::Atan => with!(s, {
            let (fours, rest) = values.split_at_mut(if is_wide(s.level()) { values.len() / 4 * 4 } else { 0 });
            for four in fours.as_chunks_mut::<4>().0 {
                *four = math::atan(*four);
            }
            for value in rest {
                [*value] = math::atan([*value]);
            }
        }),
        Unary::Tanh => each!(x => math::tanh(x)),
        Unary::Step => each!(x => math::step(x, 0.0)),
        Unary::Sign => each!(x => math::step(x, -1.0)),
    }
}

#[inline(never)]
fn power<S: Simd>(s: S, bases: &mut [V<S>], exponents: &[V<S>]) {
    with!(
        s,
        for (base, exponent) in bases.iter_mut().zip(exponents) {
            *base = math::pow(*base, *exponent);
        }
    );
}

/// Replaces each of a draw's first arguments by the draw.
#[inline(never)]
fn draw<S: Simd>(s: S, code: Code, values: &mut [V<S>], probabilities: &[V<S>], normals: &[V<S>]) {
    with!(
        s,
        for ((value, &p), &z) in values.iter_mut().zip(probabilities).zip(normals) {
            *value = match code {
                Code::Poisson => counts::poisson([*value], [z])[0],
                Code::Binomial => counts::binomial([*value], [p], [z])[0],
                _ => gamma::gamma(*value, z),
            };
        }
    );
}
