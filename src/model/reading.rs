//! One number that was measured.

/// Whether a reading is the measured value, or only a limit that the value lay beyond.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Censoring {
    #[default]
    None,
    /// Written `<value`. A count is then strictly less.
    Below,
    /// Written `>value`.
    Above,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reading {
    /// A position in `Model::channels`.
    pub channel: u32,
    /// The value of `i`: the index given, a fixed channel's site, or 0.
    pub site: u32,
    pub value: f64,
    /// The noise's sd. Before `Channel::resolve`, NaN stands for the channel's own. After it, NaN
    /// means that the likelihood has a scale, or needs none.
    pub sd: f64,
    pub censoring: Censoring,
}

impl Reading {
    /// A reading that is not censored.
    pub fn new(channel: u32, site: u32, value: f64, sd: f64) -> Self {
        Self { channel, site, value, sd, censoring: Censoring::None }
    }
}
