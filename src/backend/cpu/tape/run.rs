//! The interpreter.

use std::ops::Range;

use fearless_simd::Level;
use fearless_simd::prelude::*;

use super::super::math::{self, divide};
use super::super::simd::{LANES, V, is_wide, simd, splat, with};
use super::{BLOCK, Bound, Code, Instruction, Place};
use crate::model::program::Unary;

/// The positions that a tape runs over.
#[derive(Clone)]
pub struct Pass {
    pub range: Range<usize>,
    /// See [`super::Walk`].
    pub period: usize,
    pub shift: usize,
}

impl Bound<'_> {
    pub fn run(&self, level: Level, arena: &mut [f32], pass: Pass) {
        simd!(level, s => if is_wide(s.level()) {
            interpret::<_, { BLOCK / LANES }>(s, &self.instructions, arena, pass)
        } else {
            interpret::<_, 4>(s, &self.instructions, arena, pass)
        });
    }
}

type Block<const N: usize> = [[f32; LANES]; N];

#[inline(always)]
fn block<const N: usize>(arena: &mut [f32], at: usize) -> &mut Block<N> {
    arena[at..].as_chunks_mut().0.first_chunk_mut().expect("an array has a block to spare")
}

#[inline(always)]
fn interpret<S: Simd, const N: usize>(s: S, instructions: &[Instruction<Place>], arena: &mut [f32], pass: Pass) {
    let zero = splat(s, 0.0);
    let (mut position, mut phase) = (pass.range.start, pass.range.start % pass.period);
    let stride = N * LANES % pass.period;
    while position < pass.range.end {
        // In the order of `Walk`.
        let walked = [0, position, phase, position + pass.shift];
        let mut x = [zero; N];
        for Instruction { code, operands } in instructions {
            macro_rules! at {
                ($n:literal) => {
                    operands[$n].0.wrapping_add(walked[operands[$n].1 as usize])
                };
            }
            // Sets each vector of the accumulator to a formula in it and the operands named.
            macro_rules! each {
                ($x:ident $(, $a:ident = $n:literal)* => $value:expr) => {{
                    $(let $a: Block<N> = *block(arena, at!($n));)*
                    for k in 0..N {
                        let $x = x[k];
                        $(let $a = V::load_array_ref(s, &$a[k]);)*
                        x[k] = $value;
                    }
                }};
            }
            match *code {
                Code::Load => each!(_x, a = 0 => a),
                Code::Store => {
                    let to = block::<N>(arena, at!(0));
                    for k in 0..N {
                        x[k].store_array(&mut to[k]);
                    }
                }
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
                Code::StoreMulAdd => {
                    let (a, b): (Block<N>, Block<N>) = (*block(arena, at!(0)), *block(arena, at!(1)));
                    let to = block::<N>(arena, at!(2));
                    for k in 0..N {
                        x[k].mul_add(a[k], b[k]).store_array(&mut to[k]);
                    }
                }
                Code::Abs => each!(x => x.abs()),
                Code::Finite => each!(x => x.is_finite().select(x, zero)),
                Code::IfFinite => each!(x, a = 0 => a.is_finite().select(x, zero)),
                Code::Clamp => each!(x, a = 0, b = 1 => x.is_finite().select(x.max(a).min(b), x)),
                Code::Choose => each!(x, a = 0, b = 1 => x.simd_gt(0.0).select(a, b)),
                // A copy goes to the long functions, so that the accumulator never has an address.
                Code::Pow | Code::Call(_) => {
                    let mut copy = x;
                    let live = &mut copy[..(pass.range.end - position).div_ceil(LANES).min(N)];
                    match *code {
                        Code::Call(op) => call(s, op, live),
                        _ => power(s, live, block::<N>(arena, at!(0))),
                    }
                    x = copy;
                }
            }
        }
        position += N * LANES;
        phase += stride;
        phase -= if phase >= pass.period { pass.period } else { 0 };
    }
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
        Unary::Sqrt => each!(x => x.sqrt()),
        Unary::Exp => each!(x => math::exp(x)),
        Unary::Log => each!(x => math::log(x)),
        Unary::Sin => each!(x => math::sine(x, 0.0)),
        Unary::Cos => each!(x => math::sine(x, 0.5)),
        Unary::Tan => each!(x => math::sine(x, 0.0) / math::sine(x, 0.5)),
        Unary::Atan => each!(x => math::atan(x)),
        Unary::Tanh => each!(x => math::tanh(x)),
        Unary::Step => each!(x => math::step(x, 0.0)),
        Unary::Sign => each!(x => math::step(x, -1.0)),
    }
}

#[inline(never)]
fn power<S: Simd>(s: S, bases: &mut [V<S>], exponents: &[[f32; LANES]]) {
    with!(
        s,
        for (base, exponent) in bases.iter_mut().zip(exponents) {
            *base = math::pow(*base, V::load_array_ref(s, exponent));
        }
    );
}
