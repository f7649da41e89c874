//! An expression of the model language in some variables of the files.

use crate::analysis::formula::Formula;
use crate::model::language::{Meaning, Scope};
use crate::model::{AXES, Shape, Variable};
use crate::names::{nearest, quoted};

/// What a variable `t` is called while it is compiled, since the language keeps that name for the time.
const T: &str = "t_variable";

/// The words that need no declaration, beside the functions.
const OF_LANGUAGE: [&str; 5] = ["pi", "π", "and", "or", "not"];

/// Its operands are the positions, among the names that it was compiled with, of those that it reads. They rise.
pub struct Expression {
    pub value: Formula,
    /// With its slope in each operand too.
    pub gradient: Formula,
}

/// The names and the numbers in a text, and each other sign by itself.
pub fn words(text: &str) -> Vec<String> {
    let is_letter = |c: char| c.is_alphanumeric() || c == '_';
    let letters: Vec<char> = text.chars().collect();
    letters.chunk_by(|&a, &b| is_letter(a) && is_letter(b)).map(String::from_iter).collect()
}

impl Expression {
    pub fn compile(text: &str, names: &[&str]) -> Result<Self, String> {
        let words = words(text);
        let spelled = |word: &str| if word == "t" { T } else { word }.to_owned();
        let is_unknown = |&(n, word): &(usize, &String)| {
            let is_called = words[n + 1..].iter().find(|next| !next.trim().is_empty()).is_some_and(|next| next == "(");
            word.starts_with(char::is_alphabetic)
                && !is_called
                && !names.contains(&&**word)
                && !OF_LANGUAGE.contains(&&**word)
        };
        if let Some((_, word)) = words.iter().enumerate().find(is_unknown) {
            return Err(format!("there is no variable {}.{}", quoted(word), nearest(word, names)));
        }
        let scalar = |(row, name): (usize, &&str)| Variable::new(&spelled(name), Shape([1; AXES]), [None; AXES], row);
        let variables: Vec<Variable> = names.iter().enumerate().map(scalar).collect();
        let mut scope = Scope::new(&[], &variables, None);
        for (n, variable) in (0..).zip(&variables) {
            // A name that an expression cannot spell is still read by itself.
            let _ = scope.declare(&variable.name, Meaning::Scalar(n));
        }
        let part = scope.part(&words.iter().map(|word| spelled(word)).collect::<String>(), None);
        let operator = part.and_then(|part| scope.operator(&part, &[]));
        let gradient = operator.map_err(|mistake| mistake.message.replace(T, "t"))?.gradient;
        let mut operands: Vec<usize> = gradient.taps().map(|tap| tap.variable as usize).collect();
        operands.sort_unstable();
        operands.dedup();
        if operands.is_empty() {
            return Err("it reads no variable; name one".into());
        }
        Ok(Self {
            value: Formula::new(gradient.select(&[0]), operands.clone()),
            gradient: Formula::new(gradient, operands),
        })
    }
}
