//! Tables in, batches of readings out.

mod batch;
mod builder;
mod spec;
mod table;
mod time;

pub use batch::{Batch, Reading};
pub use builder::BatchBuilder;
pub use spec::TableSpec;
pub use table::{Table, read, read_array, read_text};
pub use time::TimeAxis;
