//! The link between ranks that are MPI's processes. Nothing else touches MPI.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Mutex, PoisonError};

use mpi::Threading;
use mpi::point_to_point::MatchedReceiveVec;
use mpi::topology::SimpleCommunicator;
use mpi::traits::{Communicator, CommunicatorCollectives, Destination, Source};

use super::post::{Link, Tree};
use super::{Node, Ranks};

/// MPI counts in 32 bits, so a longer message goes in parts of so many bytes.
const PART: usize = 1 << 30;

/// The tags of a message's last part, and of any other.
const LAST: i32 = 0;
const MORE: i32 = 1;

/// The parts that each rank has sent of a message so far.
#[derive(Default)]
struct World(Mutex<HashMap<usize, Vec<u8>>>);

impl Link for World {
    fn send(&self, to: usize, bytes: &[u8], meanwhile: &mut dyn FnMut()) {
        let world = SimpleCommunicator::world();
        for (n, part) in bytes.chunks(PART).enumerate() {
            let tag = if (n + 1) * PART < bytes.len() { MORE } else { LAST };
            mpi::request::scope(|scope| {
                let mut request = world.process_at_rank(to as i32).immediate_send_with_tag(scope, part, tag);
                while let Err(unfinished) = request.test() {
                    request = unfinished;
                    meanwhile();
                }
            });
        }
    }

    fn poll(&self) -> Option<(usize, Vec<u8>)> {
        let (mut bytes, status) =
            SimpleCommunicator::world().any_process().immediate_matched_probe()?.matched_receive_vec();
        let from = status.source_rank() as usize;
        let mut begun = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(mut earlier) = begun.remove(&from) {
            earlier.append(&mut bytes);
            bytes = earlier;
        }
        if status.tag() == MORE {
            begun.insert(from, bytes);
            return None;
        }
        Some((from, bytes))
    }
}

/// Starts MPI, does the work and ends it. `None` if MPI was started before. A panic ends the whole job.
/// The work is told whether any thread may call MPI, one at a time.
pub fn with_ranks<T>(work: impl FnOnce(Ranks, bool) -> T) -> Option<T> {
    let (universe, granted) = mpi::initialize_with_threading(Threading::Serialized)?;
    let world = universe.world();
    let tree = Tree { rank: world.rank() as usize, count: world.size() as usize };
    let ranks = Ranks::linked(World::default(), tree, node(&world));
    let takes_threads = granted >= Threading::Serialized;
    Some(catch_unwind(AssertUnwindSafe(|| work(ranks, takes_threads))).unwrap_or_else(|_| world.abort(1)))
}

fn node(world: &SimpleCommunicator) -> Node {
    let machine = world.split_shared(world.rank());
    // Where the system does not say which cores a process may use, all are taken to use the same.
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let cores = status.lines().find(|line| line.starts_with("Cpus_allowed:")).unwrap_or_default();
    let own = crc32fast::hash(cores.as_bytes());
    let mut all = vec![0; machine.size() as usize];
    machine.all_gather_into(&own, &mut all[..]);
    let sharing_cores = all.iter().filter(|&&other| other == own).count();
    Node { rank: machine.rank() as usize, ranks: all.len(), sharing_cores }
}
