//! The expression language: text in, checked [`Program`](super::program::Program)s out.
//!
//! `tokens` and `syntax` parse. `scope` and `functions` give names their meaning, `frame` and `index` the indices
//! theirs, and `arrays` and `sums` keep what the grid adds. `graph` shares and folds nodes, `gradient`
//! differentiates, and `compile` and `reading` check what each place in a model may read.

mod arrays;
mod compile;
mod frame;
mod functions;
mod gradient;
mod graph;
mod index;
mod memory;
#[cfg(test)]
pub mod random;
mod reading;
mod scope;
mod sums;
mod syntax;
#[cfg(test)]
mod tests;
pub mod time;
mod tokens;
mod vectors;

pub use compile::Change;
pub use graph::Graph;
pub use memory::Past;
pub use reading::{Operator, Part};
pub use scope::{Meaning, Scope};
pub use syntax::brackets;
pub use tokens::is_name;

/// The most bytes in a model's equations, or in one expression.
pub const MAX_TEXT: usize = 1 << 20;
/// The deepest nesting of brackets, signs and powers.
pub const MAX_DEPTH: usize = 100;
/// The most distinct operations in a model, with its helpers written out.
pub const MAX_NODES: usize = 100_000;
/// The most random draws in a step of one cell.
pub const MAX_DRAWS: u32 = 1000;
/// How many sites an expression may read on either side of its own.
pub const MAX_REACH: i32 = 32;

/// The most sums and fixed cells in a forecast, and the most ways in which it reads array constants.
pub const MAX_SUMS: usize = 2000;
/// The deepest nesting of sums, where each axis and each fixed index counts.
pub const MAX_SUM_DEPTH: usize = 16;

/// Bytes of the text being compiled.
pub type Span = std::ops::Range<usize>;

/// What is wrong with a text, and where in it.
#[derive(Clone, Debug, PartialEq)]
pub struct Mistake {
    pub span: Span,
    pub message: String,
}

type Parsed<T> = Result<T, Mistake>;

fn refuse<T>(span: &Span, message: impl Into<String>) -> Parsed<T> {
    Err(Mistake { span: span.clone(), message: message.into() })
}
