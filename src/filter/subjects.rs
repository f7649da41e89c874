//! What a problem of several subjects needs, unless the population form takes it.

use std::sync::Arc;

use super::{MethodKind, Problem, united};

/// The most variables, channels or inputs in a model that is filtered whole.
const MOST_TOGETHER: usize = 1000;
/// The most of its events, times its variables.
const MOST_JUMP_VALUES: usize = 10_000_000;

/// The population form takes a subject of r readings through r² / 2 of them, at some 15 points. One model takes it
/// through all the times in some 20 replays, at 5 points. So the second is cheaper if r² is over 13 times the times; but
/// its normal filter is biased by few readings.
const DEARER: usize = 13;
const LONG_RECORD: usize = 100;

const MORE: &str = "Only `united` takes more, where no parameter drifts and either the model is linear with normal \
    readings, or it has no noise, no `log_density` and up to 12 uncertain starting values";

impl Problem {
    /// Whether the subjects are filtered one at a time.
    pub fn is_population(&self) -> bool {
        self.settings.method == MethodKind::United && !self.settings.has_own_members && united::is_population(self)
    }

    /// Whether only the population form can take so many subjects.
    pub fn is_crowded(&self) -> bool {
        !self.model.subjects.is_empty() && self.longest_list() > MOST_TOGETHER
    }

    fn longest_list(&self) -> usize {
        self.model.variables.len().max(self.model.channels.len()).max(self.model.inputs.len())
    }

    /// Keeps the subjects together if that costs less, where each is read at about so many `own` times of `all`.
    pub fn weigh_records(&mut self, own: usize, all: usize) {
        let is_long = own > LONG_RECORD && own * own > DEARER * all;
        self.settings.keeps_subjects_together = is_long && !self.is_too_large_together();
    }

    fn is_too_large_together(&self) -> bool {
        self.is_crowded() || self.model.unmade_jumps().len() * self.model.variables.len() > MOST_JUMP_VALUES
    }

    /// Any other form steps all the subjects as one model, and looks at every jump of it.
    pub fn settle_subjects(&mut self) -> Result<(), String> {
        let model = &self.model;
        let events = model.unmade_jumps().len();
        let is_large = self.is_too_large_together();
        if (!is_large && events == 0) || self.is_population() {
            return Ok(());
        } else if self.is_crowded() {
            let count = model.subjects.len();
            let most = MOST_TOGETHER / (self.longest_list() / count);
            let limit = format!("{MOST_TOGETHER} variables, channels or inputs in all");
            return Err(format!("{count} subjects pass the limit of {limit}; this model can have {most}. {MORE}"));
        } else if is_large {
            let most = MOST_JUMP_VALUES / model.variables.len();
            return Err(format!("there are {events} events and resets, and this model can have {most}. {MORE}"));
        }
        let jumps: Vec<_> = model.unmade_jumps().map(|n| model.jump(n).into_owned()).collect();
        Arc::make_mut(&mut self.model).jumps.extend(jumps);
        Ok(())
    }
}
