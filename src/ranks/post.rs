//! One rank's messages: sent without waiting for a receiver, kept until they are asked for, and given
//! up for lost once another rank has failed.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::{decode, encode, out_of_step};
use crate::error::{Error, Result};

/// A rank that has waited this long sleeps between looks, for a hundredth of its wait up to the second.
const PATIENCE: Duration = Duration::from_millis(5);
const LONGEST_SLEEP: Duration = Duration::from_millis(2);

/// Carries bytes between ranks. Those from one rank to another arrive in order.
pub trait Link: Send + Sync {
    /// Calls `meanwhile` again and again until they are on their way.
    fn send(&self, to: usize, bytes: &[u8], meanwhile: &mut dyn FnMut());
    /// What has arrived from any rank, if anything has.
    fn poll(&self) -> Option<(usize, Vec<u8>)>;
}

/// A binomial tree, in which the ranks under a rank follow it without a gap.
#[derive(Clone, Copy)]
pub struct Tree {
    pub rank: usize,
    pub count: usize,
}

impl Tree {
    pub fn parent(self) -> Option<usize> {
        (self.rank > 0).then(|| self.rank & (self.rank - 1))
    }

    pub fn children(self) -> impl Iterator<Item = usize> {
        (0..self.rank.trailing_zeros())
            .map(move |bit| self.rank + (1 << bit))
            .take_while(move |&rank| rank < self.count)
    }
}

/// Names one call of `Ranks::together`, alike on every rank.
type Scope = u64;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// Of the scope that the rank is in.
    Data,
    /// Of the ranks' agreement on how this scope ended.
    End(Scope),
}

/// The last byte of a message, after that of its scope.
const DATA: u8 = 0;
const END: u8 = 1;
const FAILED: u8 = 2;

/// An error, as other ranks learn of it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Failure {
    is_input: bool,
    text: String,
}

impl Failure {
    pub fn of(error: &Error) -> Self {
        Self { is_input: matches!(error, Error::Input(_)), text: error.to_string() }
    }
}

impl From<Failure> for Error {
    fn from(Failure { is_input, text }: Failure) -> Self {
        if is_input { Self::Input(text) } else { Self::Device(text) }
    }
}

struct Letter {
    from: usize,
    label: (Scope, u8),
    bytes: Vec<u8>,
}

pub struct Post {
    link: Box<dyn Link>,
    rank: usize,
    state: Mutex<State>,
}

struct State {
    /// The scopes that the rank is in, the outermost first, each with how many it has entered within it.
    scopes: Vec<(Scope, u64)>,
    inbox: Vec<Letter>,
    failed: HashMap<Scope, Failure>,
}

impl State {
    fn label(&self, kind: Kind) -> (Scope, u8) {
        match kind {
            Kind::Data => (self.scopes[self.scopes.len() - 1].0, DATA),
            Kind::End(scope) => (scope, END),
        }
    }

    fn check(&self) -> Result<()> {
        self.scopes.iter().find_map(|(scope, _)| self.failed.get(scope)).map_or(Ok(()), |own| Err(own.clone().into()))
    }
}

impl Post {
    #[cfg(any(test, feature = "mpi"))]
    pub fn new(link: Box<dyn Link>, rank: usize) -> Self {
        Self {
            link,
            rank,
            state: Mutex::new(State { scopes: vec![(0, 0)], inbox: Vec::new(), failed: HashMap::new() }),
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn enter(&self) {
        let scopes = &mut self.state().scopes;
        let last = scopes.len() - 1;
        scopes[last].1 += 1;
        scopes.push((BuildHasherDefault::<DefaultHasher>::new().hash_one(scopes[last]), 0));
    }

    /// Leaves the innermost scope, and tells its ranks if it ended in a failure. Returns it, with
    /// any failure of it that another rank has told of.
    pub fn leave(&self, tree: Tree, failure: Option<Failure>) -> (Scope, Option<Failure>) {
        let state = &mut self.state();
        let (scope, _) = state.scopes.pop().unwrap_or_default();
        let told = state.failed.get(&scope).cloned();
        if let Some(failure) = failure {
            self.spread(state, scope, tree, failure, None);
        }
        state.inbox.retain(|letter| letter.label != (scope, DATA));
        (scope, told)
    }

    pub fn send(&self, to: usize, kind: Kind, bytes: Vec<u8>) -> Result<()> {
        let state = &mut self.state();
        state.check()?;
        let label = state.label(kind);
        self.post(state, to, label, bytes);
        Ok(())
    }

    pub fn receive(&self, from: usize, kind: Kind) -> Result<Vec<u8>> {
        let state = &mut self.state();
        let label = state.label(kind);
        let since = Instant::now();
        loop {
            while let Some(n) = state.inbox.iter().position(|letter| letter.label.1 == FAILED) {
                let letter = state.inbox.remove(n);
                let (count, failure) = decode(&letter.bytes)?;
                self.spread(state, letter.label.0, Tree { rank: self.rank, count }, failure, Some(letter.from));
            }
            if let Some(n) = state.inbox.iter().position(|letter| letter.from == from && letter.label == label) {
                return Ok(state.inbox.remove(n).bytes);
            }
            state.check()?;
            // It has left the scope without an error, and without sending this.
            if state.inbox.iter().any(|letter| letter.from == from && letter.label == (label.0, END)) {
                return Err(out_of_step());
            }
            self.collect(&mut state.inbox, since);
        }
    }

    /// Takes in what comes while it waits, so that ranks which send to each other cannot stall.
    fn post(&self, state: &mut State, to: usize, (scope, kind): (Scope, u8), mut bytes: Vec<u8>) {
        bytes.extend(scope.to_le_bytes().into_iter().chain([kind]));
        let since = Instant::now();
        self.link.send(to, &bytes, &mut || self.collect(&mut state.inbox, since));
    }

    /// Takes in one message, or else pauses.
    fn collect(&self, inbox: &mut Vec<Letter>, since: Instant) {
        let Some((from, mut bytes)) = self.link.poll() else {
            return match since.elapsed() {
                waited if waited < PATIENCE => std::thread::yield_now(),
                waited => std::thread::sleep(LONGEST_SLEEP.min(waited / 100)),
            };
        };
        if let Some((rest, &[ref scope @ .., kind])) = bytes.split_last_chunk::<9>() {
            let label = (Scope::from_le_bytes(*scope), kind);
            bytes.truncate(rest.len());
            inbox.push(Letter { from, label, bytes });
        }
    }

    /// Notes that a scope has failed, and passes that on along the tree, once.
    fn spread(&self, state: &mut State, scope: Scope, tree: Tree, failure: Failure, from: Option<usize>) {
        if state.failed.contains_key(&scope) {
            return;
        }
        let bytes = encode(&(tree.count, &failure)).unwrap_or_default();
        state.failed.insert(scope, failure);
        for to in tree.parent().into_iter().chain(tree.children()).filter(|&to| Some(to) != from) {
            self.post(state, to, (scope, FAILED), bytes.clone());
        }
    }
}
