//! All that a filter is told before the readings come. A twin's truth is no part of it.

use std::sync::Arc;

use super::prior::{JointPrior, ParameterPrior};
use super::smoothing::Smoothing;
use crate::backend::Precision;
use crate::error::Result;
use crate::model::{Dynamics, Model};
use crate::readings::TimeAxis;
use crate::share::Share;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum MethodKind {
    #[default]
    United,
    UnitedPaper,
    Ensf,
    AugEnkf,
    Letkf,
}

impl MethodKind {
    pub const ALL: [Self; 5] = [Self::United, Self::UnitedPaper, Self::Ensf, Self::AugEnkf, Self::Letkf];

    pub fn name(self) -> &'static str {
        match self {
            Self::United => "united",
            Self::UnitedPaper => "united-paper",
            Self::Ensf => "ensf",
            Self::AugEnkf => "aug-enkf",
            Self::Letkf => "letkf",
        }
    }
}

/// The noise schedule of the score filter's reverse SDE.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Schedule {
    #[default]
    Stable,
    /// That of the score filter's authors (arXiv:2309.00983).
    Authors,
}

/// The `[filter]` table. Each method chooses for itself what is left `None`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Settings {
    pub method: MethodKind,
    /// J, at least 2.
    pub members: Option<usize>,
    /// K, at least 2.
    pub particles: Option<usize>,
    /// The taper's half-width in the axes' units; infinite for none.
    pub localization: Option<f64>,
    /// A factor on the anomalies in each cycle, at least 1.
    pub inflation: Option<f64>,
    pub precision: Precision,
    pub pseudo_steps: Option<usize>,
    /// M; cut down to J.
    pub batch: Option<usize>,
    /// L.
    pub iterations: Option<usize>,
    /// The sd of the direct filter's jitter, in the parameters' own units.
    pub jitter: Option<f64>,
    pub schedule: Schedule,
    /// From [`Options::smooth`](super::Options::smooth).
    pub smoothing: Option<Smoothing>,
    /// Whether the run goes on from a checkpoint of format 1, and so keeps the form and the sizes
    /// that such runs had.
    pub began_in_format_1: bool,
    /// Whether it starts from the user's members, which the nested form cannot.
    pub has_own_members: bool,
    /// Whether the subjects are filtered as one model in any case: their records are long, or a checkpoint has them so.
    pub keeps_subjects_together: bool,
}

#[derive(Clone)]
pub struct Problem {
    pub model: Arc<Model>,
    /// A model given as code. `model.dynamics` then holds every variable still, so that the
    /// backend adds only the noise and the bounds.
    pub code: Option<Arc<dyn Dynamics>>,
    /// The rows of the model that this process has.
    pub share: Share,
    /// The state's prior, a number for each of them.
    pub mean: Vec<f64>,
    pub sd: Vec<f64>,
    /// For each variable, whether its prior's mean is 0 in every cell of the grid.
    pub starts_at_zero: Vec<bool>,
    /// In the order of `model.parameters`.
    pub parameters: Vec<ParameterPrior>,
    pub joint: Arc<JointPrior>,
    pub axis: TimeAxis,
    pub settings: Settings,
    /// Reasons in the readings themselves not to trust the results.
    pub doubts: Vec<String>,
}

impl Problem {
    /// How many rows this process has.
    pub fn rows(&self) -> usize {
        self.share.rows(&self.model.variables)
    }

    /// Those that results have.
    pub fn declared_rows(&self) -> usize {
        self.share.rows(self.model.declared())
    }

    pub fn set_mean(&mut self, mean: Vec<f64>) -> Result<()> {
        let own = self.share.variables(&self.model.variables).map(|(_, rows)| mean[rows].iter().all(|&x| x == 0.0));
        let merge = |all: &mut Vec<bool>, own: Vec<bool>| all.iter_mut().zip(own).for_each(|(all, own)| *all &= own);
        self.starts_at_zero = self.share.ranks.reduce(own.collect(), merge)?;
        self.mean = mean;
        Ok(())
    }
}
