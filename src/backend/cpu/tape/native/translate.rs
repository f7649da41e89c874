//! From a tape's instructions to a formula.

use std::collections::HashMap;

use super::super::{Code, Home, Instruction, Tape};
use super::formula::{Formula, Op, Source, Value};

/// The other instructions that AVX-512 gets through while its divider is busy with one quotient.
const BESIDE_A_DIVISION: usize = 20;

/// `None` if the tape draws counts or gammas, which takes a loop.
pub fn translate(tape: &Tape, wide: bool) -> Option<Formula> {
    let formula = with_divisions(tape, wide, usize::MAX)?;
    let divisions = formula.lines().iter().filter(|line| line.op == Op::Div).count();
    let hidden = formula.len() / BESIDE_A_DIVISION + 1;
    if wide && divisions > hidden { with_divisions(tape, wide, hidden) } else { Some(formula) }
}

/// The first `divisions` quotients go to the divider, and the rest use reciprocals.
fn with_divisions(tape: &Tape, wide: bool, mut divisions: usize) -> Option<Formula> {
    let formula = Formula::new(wide);
    let mut held = None::<Value>;
    let mut temporaries = HashMap::new();
    for &Instruction { code, operands } in &tape.instructions {
        let slot = |slot| tape.slots.binary_search(&slot).ok();
        let operand = |n: usize| match operands[n] {
            Home::Nowhere => None,
            Home::Slot(name) => Some(formula.line(Op::Read(Source::Slot(slot(name)?)), &[])),
            Home::Scalar(id) => Some(formula.line(Op::Read(Source::Scalar(tape.blocks[&id])), &[])),
            Home::Temporary(n) => temporaries.get(&n).copied(),
        };
        let x = held;
        let a = operand(0);
        let b = operand(1);
        let mut divide = |a, b| {
            let uses_divider = divisions > 0;
            divisions -= usize::from(uses_divider);
            if uses_divider { a / b } else { Value::divide_by_reciprocal(a, b) }
        };
        held = Some(match code {
            Code::Store | Code::StoreMulAdd => {
                let (value, to) = if code == Code::Store { (x?, 0) } else { (x?.mul_add(a?, b?), 2) };
                match operands[to] {
                    Home::Slot(name) => _ = value.unary(Op::Write(slot(name)?)),
                    Home::Temporary(n) => _ = temporaries.insert(n, value),
                    Home::Nowhere | Home::Scalar(_) => return None,
                }
                x?
            }
            Code::Load => a?,
            Code::Add => x? + a?,
            Code::Sub => x? - a?,
            Code::From => a? - x?,
            Code::Mul => x? * a?,
            Code::Div => divide(x?, a?),
            Code::Into => divide(a?, x?),
            Code::Min => x?.extreme(Op::Min, a?),
            Code::Max => x?.extreme(Op::Max, a?),
            Code::MulAdd => x?.mul_add(a?, b?),
            Code::MulSub => x?.ternary(Op::MulSub, a?, b?),
            Code::MulFrom => x?.ternary(Op::MulFrom, a?, b?),
            Code::AddProduct => a?.mul_add(b?, x?),
            Code::SubProduct => a?.ternary(Op::MulFrom, b?, x?),
            Code::FromProduct => a?.ternary(Op::MulSub, b?, x?),
            Code::Abs => x?.abs(),
            Code::Finite => x?.finite(),
            Code::IfFinite => x?.if_finite(a?),
            Code::Clamp => x?.not_finite().select(x?, x?.limit(a?, b?)),
            Code::Limit => x?.limit(a?, b?),
            Code::Choose => x?.above(0.0).select(a?, b?),
            Code::Pow => x?.pow(a?),
            Code::Poisson | Code::Gamma | Code::Binomial => return None,
            Code::Call(function) => x?.function(function),
        });
    }
    Some(formula)
}
