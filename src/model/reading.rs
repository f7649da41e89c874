//! One number that was measured.

use serde::{Deserialize, Serialize};

use super::{AXES, Place};

/// Whether a reading is the measured value, or only a limit that the value lay beyond.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Censoring {
    #[default]
    None,
    /// Written `<value`. A count is then strictly less.
    Below,
    /// Written `>value`.
    Above,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Reading {
    /// A position in `Model::channels`.
    pub channel: u32,
    /// Its [`Place`]: the one given, a fixed channel's site, or site 0.
    pub site: u32,
    pub between: [f32; AXES],
    pub value: f64,
    /// The noise's sd. Before `Channel::resolve`, NaN stands for the channel's own. After it, NaN
    /// means that the likelihood has a scale, or needs none.
    pub sd: f64,
    pub censoring: Censoring,
}

impl Reading {
    /// A reading at a site that is not censored.
    pub fn new(channel: u32, site: u32, value: f64, sd: f64) -> Self {
        Self::placed(channel, Place::at(site), value, sd)
    }

    pub fn placed(channel: u32, Place { site, between }: Place, value: f64, sd: f64) -> Self {
        Self { channel, site, between, value, sd, censoring: Censoring::None }
    }

    #[inline]
    pub fn place(&self) -> Place {
        Place { site: self.site, between: self.between }
    }
}
