//! The readings of one time.

/// One number that was measured.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reading {
    /// A position in `Model::channels`.
    pub channel: u32,
    /// The value of `i`: the index given, a fixed channel's site, or 0.
    pub site: u32,
    pub value: f64,
    /// The noise's sd. Before `Channel::resolve`, NaN stands for the channel's own.
    pub sd: f64,
}

/// What is known at one time. A row whose readings are all missing still makes a batch.
///
/// [`Filter::batch`](crate::Filter::batch) builds one.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Batch {
    /// In model time.
    pub(crate) time: f64,
    /// As measured: not yet transformed.
    pub(crate) readings: Vec<Reading>,
    /// The value of each known input from this time on; NaN keeps its last value.
    pub(crate) inputs: Vec<f64>,
}
