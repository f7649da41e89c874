//! The readings of one time.

use crate::model::Columns;

/// What is known at one time. A row whose readings are all missing still makes a batch.
///
/// [`Filter::batch`](crate::Filter::batch) builds one.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Batch {
    /// In model time.
    pub(crate) time: f64,
    /// As measured: not yet transformed.
    pub(crate) readings: Columns,
    /// The value of each known input from this time on; NaN keeps its last value.
    pub(crate) inputs: Vec<f64>,
}
