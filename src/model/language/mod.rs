//! The expression language: text in, checked [`Program`](super::program::Program)s out.
//!
//! `tokens` and `syntax` parse, `scope`, `functions` and `index` give names their meaning, `graph` shares and folds
//! nodes, `gradient` differentiates, and `compile` and `reading` check what each place in a model may read.

mod compile;
mod functions;
mod gradient;
mod graph;
mod index;
#[cfg(test)]
pub mod random;
mod reading;
mod scope;
mod syntax;
#[cfg(test)]
mod tests;
pub mod time;
mod tokens;

pub use compile::Change;
pub use graph::Graph;
pub use reading::{Operator, Part};
pub use scope::{Meaning, Scope};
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
