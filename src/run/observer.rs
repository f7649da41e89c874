//! The caller's observer, and whether it has asked to stop.

use std::ops::ControlFlow;

use super::Event;
use crate::error::Result;
use crate::ranks::Ranks;

pub struct Observer<'a> {
    callback: &'a mut dyn FnMut(Event) -> ControlFlow<()>,
    asked_to_stop: bool,
}

impl<'a> Observer<'a> {
    pub fn new(callback: &'a mut dyn FnMut(Event) -> ControlFlow<()>) -> Self {
        Self { callback, asked_to_stop: false }
    }

    pub fn tell(&mut self, event: Event) {
        self.asked_to_stop |= (self.callback)(event).is_break();
    }

    pub fn warn(&mut self, warnings: &[String]) {
        warnings.iter().for_each(|warning| self.tell(Event::Warning(warning)));
    }

    /// Whether that of any rank has asked to.
    pub fn stops(&self, ranks: &Ranks) -> Result<bool> {
        ranks.any(self.asked_to_stop)
    }
}
