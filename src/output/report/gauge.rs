//! Which readings can be drawn over a state variable, and at what height.

use serde::{Deserialize, Serialize};

use crate::model::likelihood::Support;
use crate::model::program::{Leaf, Node, Unary};
use crate::model::{Anchor, Channel, Model, Reading};
use crate::readings::Batch;

/// How a channel's operator is undone. Only those that keep noise in proportion are: the inverse
/// of `atan` would throw a noisy reading far off the chart.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
enum Inverse {
    /// The operator is `scale * x + shift`.
    Affine { scale: f64, shift: f64 },
    /// The operator is `log(x)`.
    Log,
}

impl Inverse {
    fn of(channel: &Channel) -> Option<Self> {
        let operator = &channel.operator;
        // A binomial's operator is a probability, and its readings are counts.
        let is_share = channel.likelihood.distribution.support() == Support::Successes;
        if is_share || channel.taps.len() != 1 || operator.leaves().any(|leaf| !matches!(leaf, Leaf::State(_))) {
            return None;
        }
        if let [Node::Leaf(_), Node::Unary(Unary::Log, _)] = operator.nodes[..] {
            return Some(Self::Log);
        }
        let at = |x: f64| operator.evaluate(&mut Vec::new(), |_| x).next();
        let scale = at(1.0)? - at(0.0)?;
        let shift = at(0.0)?;
        (channel.is_linear() && scale.is_normal()).then_some(Self::Affine { scale, shift })
    }
}

/// The value of `i` at which a reading's operator is taken.
pub fn site(channel: &Channel, reading: &Reading) -> usize {
    match channel.anchor {
        Anchor::Nowhere => 0,
        Anchor::Fixed(site) => site as usize,
        Anchor::Indexed => reading.site as usize,
    }
}

/// For each channel, its inverse if it has one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Gauges(Vec<Option<Inverse>>);

impl Gauges {
    pub fn new(model: &Model) -> Self {
        Self(model.channels.iter().map(|own| Inverse::of(own).filter(|_| !model.reads_derived(own))).collect())
    }

    /// Whether a channel's readings, as they were measured, are values of a state variable.
    pub fn is_direct(&self, model: &Model, channel: usize) -> bool {
        let same = if model.channels[channel].log_transform {
            Inverse::Log
        } else {
            Inverse::Affine { scale: 1.0, shift: 0.0 }
        };
        self.0[channel] == Some(same)
    }

    /// The readings that measure one state value at a cell, each with that value's row.
    pub fn rows<'a>(&'a self, model: &'a Model, batch: &'a Batch) -> impl Iterator<Item = (usize, Reading)> {
        batch.readings.iter().filter_map(|reading| Some((self.row(model, &reading)?, reading)))
    }

    pub fn row(&self, model: &Model, reading: &Reading) -> Option<usize> {
        let n = reading.channel as usize;
        self.0.get(n)?.filter(|_| !reading.place().is_between())?;
        let channel = &model.channels[n];
        model.row(channel.taps[0], site(channel, reading))
    }

    /// The state value that a reading suggests; NaN if it is missing.
    pub fn value(&self, model: &Model, reading: &Reading) -> f64 {
        let n = reading.channel as usize;
        let value = if model.channels[n].log_transform { reading.value.ln() } else { reading.value };
        match self.0[n] {
            Some(Inverse::Affine { scale, shift }) => (value - shift) / scale,
            Some(Inverse::Log) => value.exp(),
            None => f64::NAN,
        }
    }
}
