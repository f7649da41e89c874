//! Why the nested form's posterior may be wrong, in words for the user.

use super::record::MOST_ENTRIES;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// Moves hardly changed the particles.
    Stuck,
    /// The likelihood's estimates are too noisy, even with the most members.
    Noisy,
    /// The record is past its cap, so the particles were jittered.
    Unrecorded,
    /// Normal filters failed their audit, and particle filters cannot take their place.
    NotNormal,
}

impl Fault {
    pub fn kind(self) -> &'static str {
        match self {
            Self::Stuck => "stuck",
            Self::Noisy => "noisy-likelihood",
            Self::Unrecorded => "unrecorded",
            Self::NotNormal => "not-normal",
        }
    }

    pub fn explain(self, time: &str) -> String {
        match self {
            Self::Stuck => format!(
                "At time {time} the parameter particles could hardly move, so their intervals may be too narrow. \
                Look for a wild reading there. If the model is chaotic or imperfect, give its state some `noise`; \
                else raise `filter.particles`."
            ),
            Self::Noisy => format!(
                "At time {time} few simulations of the model came near the readings, so the posterior rests on luck. \
                Look for a wild reading there, or allow the readings more scatter. Fewer `filter.particles` leave \
                room for more simulations under each."
            ),
            Self::Unrecorded => format!(
                "By time {time} the run had more readings and times than the {MOST_ENTRIES} that it keeps, and the \
                parameters have moved since, so their intervals may be too narrow. Average the readings over longer \
                times, or give parameters that change a `drift`."
            ),
            Self::NotNormal => format!(
                "By time {time} the state was too far from normal for the filter in use, and a particle filter would \
                take too long, so the estimates may be biased. Fewer `filter.particles`, or a shorter series, leave \
                room for one. Or write the model on a scale where it is closer to linear, such as logarithms."
            ),
        }
    }
}
