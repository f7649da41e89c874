//! Takes inner filters through the record, on the backend.

use std::borrow::Cow;
use std::ops::Range;

use rand::rngs::Xoshiro256PlusPlus;

use super::inner::{Action, Inner};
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

    pub fn latest_key(&self) -> Key {
        self.key.child(self.streams)
    }

    fn next_key(&mut self) -> Key {
        self.streams += 1;
        self.latest_key()
    }

    pub fn rng(&mut self) -> Xoshiro256PlusPlus {
        self.next_key().rng()
    }

    /// `unknowns` has a row for each unknown, with a value for each filter.
    pub fn call(&mut self, inner: &mut Inner, unknowns: &[f64], lanes: &mut Lanes, calls: &[Call]) -> Result<()> {
        self.call_from(inner, unknowns, lanes, calls, None)
    }

    /// Only calls that are the record's, from its `first` on, are steered.
    fn call_from(
        &mut self,
        inner: &mut Inner,
        unknowns: &[f64],
        lanes: &mut Lanes,
        calls: &[Call],
        first: Option<usize>,
    ) -> Result<()> {
        inner.learn(&self.record.actions);
        let (mut calls, mut inputs) = (Cow::from(calls), Cow::from(&self.record.inputs));
        if let Some(steering) = &inner.steering {
            let (known, draws) = (inner.system.step_inputs() as usize, inner.system.step_draws().len());
            let inputs = inputs.to_mut();
            let is_step = |call: &Call| self.record.actions[call.routine as usize] == Action::STEP;
            for (n, call) in calls.to_mut().iter_mut().enumerate().filter(|(_, call)| is_step(call)) {
                let own = std::mem::replace(&mut call.inputs, inputs.len() as u32) as usize;
                inputs.extend_from_within(own..own + known);
                let learned = |draw: usize| first.and_then(|first| steering.get((first + n) * draws + draw));
                inputs.extend((0..draws).flat_map(|draw| learned(draw).unwrap_or(&[0.0, 1.0])));
            }
        }
        let replay = Replay {
            routines: &inner.routines,
            calls: &calls,
            inputs: &inputs,
            parameters: unknowns,
            parts: &inner.layout.parts,
            key: self.next_key(),
            ranked_by: inner.ranked_by,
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
        self.call_from(inner, unknowns, lanes, &self.record.calls[calls.clone()], Some(calls.start))?;
        Ok(inner.log_likelihoods(lanes))
    }
}
