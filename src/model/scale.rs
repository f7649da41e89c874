//! The scale on which a parameter is sampled.

/// Filters and [`Leaf::Parameter`](super::program::Leaf) hold the sampled value. Users see the natural one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Scale {
    #[default]
    Linear,
    Log,
    /// The log-odds of a share.
    Logit,
}

impl Scale {
    pub fn natural(self, sampled: f64) -> f64 {
        match self {
            Self::Linear => sampled,
            Self::Log => sampled.exp(),
            Self::Logit => 1.0 / (1.0 + (-sampled).exp()),
        }
    }

    /// Infinite at the ends of the natural range, and beyond them.
    pub fn sampled(self, natural: f64) -> f64 {
        match self {
            Self::Linear => natural,
            Self::Log => natural.max(0.0).ln(),
            Self::Logit => natural.max(0.0).ln() - (-natural.min(1.0)).ln_1p(),
        }
    }

    /// The slope of the natural value by the sampled one.
    pub fn slope(self, natural: f64) -> f64 {
        match self {
            Self::Linear => 1.0,
            Self::Log => natural,
            Self::Logit => natural * (1.0 - natural),
        }
    }
}
