//! Tables in, batches of readings out.

mod batch;
mod spec;
mod table;
mod time;

pub use batch::{Batch, Reading};
pub use spec::TableSpec;
pub use table::{Table, read, read_array, read_text};
pub use time::TimeAxis;
