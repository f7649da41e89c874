//! The processes that share one run, and all that passes between them.
//!
//! Every rank runs the same code on its own share, and so makes the same calls here in the same order.
//! A process that runs alone is one rank, for which each call is over at once.

mod exact;
pub mod launch;
#[cfg(feature = "mpi")]
mod mpi;
mod post;
pub mod room;
#[cfg(test)]
pub mod tests;

use std::ops::Range;
use std::sync::Arc;

pub use exact::ExactSum;
use post::{Failure, Kind, Post, Tree};
use rayon::{ThreadPool, ThreadPoolBuilder};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{Error, Result};

/// What can be sent to another rank.
pub trait Message: Serialize + DeserializeOwned {}
impl<T: Serialize + DeserializeOwned> Message for T {}

/// Where a rank stands on its machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Node {
    /// Its number among the machine's ranks, and how many they are.
    pub rank: usize,
    pub ranks: usize,
    /// How many of them may run on the same cores as it.
    pub sharing_cores: usize,
}

/// The ranks from 0 up to some count, as one of them sees them. By default it is alone.
#[derive(Clone)]
pub struct Ranks {
    post: Option<Arc<Post>>,
    tree: Tree,
    node: Node,
}

impl Default for Ranks {
    fn default() -> Self {
        Self { post: None, tree: Tree { rank: 0, count: 1 }, node: Node { rank: 0, ranks: 1, sharing_cores: 1 } }
    }
}

impl Ranks {
    #[cfg(any(test, feature = "mpi"))]
    fn linked(link: impl post::Link + 'static, tree: Tree, node: Node) -> Self {
        Self { post: Some(Arc::new(Post::new(Box::new(link), tree.rank))), tree, node }
    }

    pub fn rank(&self) -> usize {
        self.tree.rank
    }

    pub fn count(&self) -> usize {
        self.tree.count
    }

    pub fn is_alone(&self) -> bool {
        self.tree.count == 1
    }

    /// Rank 0 speaks, and does what is done once.
    pub fn leads(&self) -> bool {
        self.tree.rank == 0
    }

    pub fn node(&self) -> Node {
        self.node
    }

    /// The threads of a rank that is not told how many to use: its part of its cores. 0 is every core.
    pub fn threads(&self, asked: usize) -> usize {
        let cores = || std::thread::available_parallelism().map_or(1, usize::from);
        if asked > 0 || self.is_alone() { asked } else { (cores() / self.node.sharing_cores).max(1) }
    }

    /// A pool of so many [threads](Self::threads).
    pub fn pool(&self, asked: usize) -> Result<ThreadPool> {
        let pool = ThreadPoolBuilder::new().num_threads(self.threads(asked)).build();
        pool.map_err(|cause| Error::Device(format!("cannot start the threads: {cause}")))
    }

    /// The first `count` ranks, if this is one of them.
    pub fn first(&self, count: usize) -> Option<Self> {
        let tree = Tree { count: count.min(self.tree.count), ..self.tree };
        let node = Node { ranks: self.node.ranks.min(tree.count), ..self.node };
        (tree.rank < tree.count).then(|| Self { tree, node, ..self.clone() })
    }

    /// This rank's part of so many things, when they are cut evenly.
    pub fn part_of(&self, count: usize) -> Range<usize> {
        let cut = |rank: usize| (count as u128 * rank as u128 / self.count() as u128) as usize;
        cut(self.rank())..cut(self.rank() + 1)
    }

    /// Does the work on rank 0 alone. The others go on at once.
    pub fn once(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        if self.leads() { work() } else { Ok(()) }
    }

    fn post(&self) -> Result<&Post> {
        self.post.as_deref().ok_or_else(out_of_step)
    }

    /// Never waits for the other rank to ask for it.
    pub fn send(&self, to: usize, message: &impl Serialize) -> Result<()> {
        self.post()?.send(to, Kind::Data, encode(message)?)
    }

    /// The oldest message from that rank which has not been received.
    pub fn receive<T: DeserializeOwned>(&self, from: usize) -> Result<T> {
        decode(&self.post()?.receive(from, Kind::Data)?)
    }

    /// Merges every rank's value into that of the rank before it, and gives all of them the result.
    pub fn reduce<T: Message>(&self, value: T, merge: impl Fn(&mut T, T)) -> Result<T> {
        self.reduce_as(Kind::Data, value, merge)
    }

    fn reduce_as<T: Message>(&self, kind: Kind, mut value: T, merge: impl Fn(&mut T, T)) -> Result<T> {
        if self.is_alone() {
            return Ok(value);
        }
        let post = self.post()?;
        for child in self.tree.children() {
            merge(&mut value, decode(&post.receive(child, kind)?)?);
        }
        let mut bytes = encode(&value)?;
        if let Some(parent) = self.tree.parent() {
            post.send(parent, kind, bytes)?;
            bytes = post.receive(parent, kind)?;
        }
        self.tree.children().try_for_each(|child| post.send(child, kind, bytes.clone()))?;
        decode(&bytes)
    }

    /// Returns once every rank has come this far.
    pub fn meet(&self) -> Result<()> {
        self.reduce((), |(), ()| {})
    }

    /// Whether it is true on any rank.
    pub fn any(&self, own: bool) -> Result<bool> {
        self.reduce(own, |any, next| *any |= next)
    }

    /// Every rank's items, in the order of the ranks.
    pub fn concat<T: Message>(&self, items: Vec<T>) -> Result<Vec<T>> {
        self.reduce(items, Vec::extend)
    }

    /// The totals over the ranks.
    pub fn add_up(&self, sums: Vec<ExactSum>) -> Result<Vec<ExactSum>> {
        self.reduce(sums, |sums, others| ExactSum::merge_each(sums, &others))
    }

    /// The total of the earlier ranks' counts, and that of all.
    pub fn before(&self, count: usize) -> Result<[usize; 2]> {
        let below = self.tree.children().map(|child| self.receive(child)).collect::<Result<Vec<usize>>>()?;
        let mut found = [0, count + below.iter().sum::<usize>()];
        if let Some(parent) = self.tree.parent() {
            self.send(parent, &found[1])?;
            found = self.receive(parent)?;
        }
        let mut next = found[0] + count;
        for (child, count) in self.tree.children().zip(below) {
            self.send(child, &[next, found[1]])?;
            next += count;
        }
        Ok(found)
    }

    /// The CRC-32 and the length of every rank's bytes in turn, from those of its own.
    pub fn checksum(&self, own: (u32, u64)) -> Result<(u32, u64)> {
        self.reduce(own, |(crc, length), (next, more)| {
            let mut both = crc32fast::Hasher::new_with_initial(*crc);
            both.combine(&crc32fast::Hasher::new_with_initial_len(next, more));
            (*crc, *length) = (both.finalize(), *length + more);
        })
    }

    /// Does some work on every rank, and fails on all if it fails on any.
    ///
    /// A rank that fails tells the others at once, and whatever they then wait for within the work
    /// gives them its error. Afterwards the ranks are in step again.
    pub fn together<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        if self.is_alone() {
            return work();
        }
        let post = self.post()?;
        post.enter();
        let outcome = work();
        let (scope, told) = post.leave(self.tree, outcome.as_ref().err().map(Failure::of));
        // What the work made of another rank's error, if it met one, says less than that error.
        let outcome = outcome.map_err(|own| told.map_or(own, Error::from));
        let own = outcome.as_ref().err().map(Failure::of);
        let first = self.reduce_as(Kind::End(scope), own, |first, next| *first = first.take().or(next));
        let value = outcome?;
        first?.map_or(Ok(value), |failure| Err(failure.into()))
    }
}

fn encode(message: &impl Serialize) -> Result<Vec<u8>> {
    postcard::to_allocvec(message).map_err(|_| out_of_step())
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    postcard::from_bytes(bytes).map_err(|_| out_of_step())
}

fn out_of_step() -> Error {
    Error::Device("the ranks are out of step; run one build of unifilter, with the same arguments, on all".into())
}
