//! Takes inner filters through the record, on the backend.

use std::ops::Range;

use rand::rngs::Xoshiro256PlusPlus;

use super::inner::Inner;
use super::record::Record;
use crate::backend::Backend;
use crate::backend::random::Key;
use crate::backend::replay::{Call, Lanes, Replay};
use crate::error::Result;

pub struct Replayer<'a> {
    backend: &'a mut dyn Backend,
    pub record: &'a Record,
    key: Key,
    /// How many streams of draws have been taken from `key`.
    streams: u64,
}

impl<'a> Replayer<'a> {
    pub fn new(backend: &'a mut dyn Backend, record: &'a Record, key: Key) -> Self {
        Self { backend, record, key, streams: 0 }
    }

    fn next_key(&mut self) -> Key {
        self.streams += 1;
        self.key.child(self.streams)
    }

    pub fn rng(&mut self) -> Xoshiro256PlusPlus {
        self.next_key().rng()
    }

    /// `unknowns` has a row for each unknown, with a value for each filter.
    pub fn call(&mut self, inner: &mut Inner, unknowns: &[f64], lanes: &mut Lanes, calls: &[Call]) -> Result<()> {
        inner.learn(&self.record.actions);
        let replay = Replay {
            routines: &inner.routines,
            calls,
            inputs: &self.record.inputs,
            parameters: unknowns,
            parts: &inner.layout.parts,
            key: self.next_key(),
        };
        self.backend.replay(lanes, &replay)
    }

    /// Makes some of the record's calls, and returns the filters' log-likelihoods after them.
    pub fn run(
        &mut self,
        inner: &mut Inner,
        unknowns: &[f64],
        lanes: &mut Lanes,
        calls: Range<usize>,
    ) -> Result<Vec<f64>> {
        self.call(inner, unknowns, lanes, &self.record.calls[calls])?;
        Ok(inner.log_likelihoods(lanes))
    }
}
