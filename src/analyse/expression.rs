//! A reading's `variable`, when it is an expression in the model language.

use std::cell::RefCell;

use super::layout::Layout;
use crate::analysis::readings::{Formula, Quantity};
use crate::model::language::{Meaning, Scope};
use crate::model::program::{Leaf, Program};
use crate::model::{AXES, Shape, Variable};

/// What a variable `t` is called while it is compiled, since the language keeps that name for the time.
const T: &str = "t_variable";

struct Expression {
    /// Its value, and its slope in each operand.
    gradient: Program,
    operands: Vec<usize>,
    is_linear: bool,
}

impl Formula for Expression {
    fn evaluate(&self, operands: &[f64]) -> (f64, f64) {
        thread_local!(static SCRATCH: RefCell<Vec<f64>> = RefCell::default());
        let leaf = |leaf: Leaf| match leaf {
            Leaf::State(tap) => operands[self.operands.partition_point(|&n| n < tap.variable as usize)],
            _ => f64::NAN,
        };
        SCRATCH.with_borrow_mut(|scratch| {
            let mut outputs = self.gradient.evaluate(scratch, leaf);
            (outputs.next().unwrap_or(f64::NAN), outputs.next().unwrap_or(0.0))
        })
    }

    fn is_linear(&self) -> bool {
        self.is_linear
    }
}

pub fn compile(text: &str, layout: &Layout) -> Result<Quantity, String> {
    let is_letter = |c: char| c.is_alphanumeric() || c == '_';
    let letters: Vec<char> = text.chars().collect();
    let words: Vec<String> = letters.chunk_by(|&a, &b| is_letter(a) && is_letter(b)).map(String::from_iter).collect();
    let spelled = |word: &str| if word == "t" { T } else { word }.to_owned();
    if words.iter().any(|word| word == "t") && !layout.names().contains(&"t") {
        return Err(layout.lacks("t"));
    }
    let scalar = |(row, name): (usize, &str)| Variable::new(&spelled(name), Shape([1; AXES]), [None; AXES], row);
    let variables: Vec<Variable> = layout.names().into_iter().enumerate().map(scalar).collect();
    let mut scope = Scope::new(&[], &variables, None);
    for (n, variable) in (0..).zip(&variables) {
        // A name that an expression cannot spell is still read by itself.
        let _ = scope.declare(&variable.name, Meaning::Scalar(n));
    }
    let part = scope.part(&words.iter().map(|word| spelled(word)).collect::<String>(), None);
    let operator =
        part.and_then(|part| scope.operator(&part, &[])).map_err(|mistake| mistake.message.replace(T, "t"))?;
    let variable = |leaf: Leaf| if let Leaf::State(tap) = leaf { Some(tap.variable as usize) } else { None };
    let mut operands: Vec<usize> = operator.gradient.leaves().filter_map(variable).collect();
    operands.sort_unstable();
    operands.dedup();
    if operands.is_empty() {
        return Err("it reads no variable; name one".into());
    }
    let is_linear = operator.gradient.has_fixed_slopes();
    let formula = Box::new(Expression { gradient: operator.gradient, is_linear, operands: operands.clone() });
    Ok(Quantity::new(text.into(), operands, Some(formula)))
}
