//! Tables in, batches of readings out.

mod batch;
mod time;

pub use batch::{Batch, Reading};
pub use time::TimeAxis;
