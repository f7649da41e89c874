//! Ranks that are threads of one process, and the tests of what passes between ranks.

use std::sync::Mutex;
use std::sync::mpsc::{Receiver, Sender, channel};

use super::post::{Link, Tree};
use super::{ExactSum, Node, Ranks};
use crate::error::{Error, Result};

type Parcel = (usize, Vec<u8>);

struct Channels {
    rank: usize,
    senders: Vec<Sender<Parcel>>,
    receiver: Mutex<Receiver<Parcel>>,
}

impl Link for Channels {
    fn send(&self, to: usize, bytes: &[u8], _: &mut dyn FnMut()) {
        self.senders[to].send((self.rank, bytes.to_vec())).expect("the other rank has ended");
    }

    fn poll(&self) -> Option<Parcel> {
        self.receiver.lock().unwrap().try_recv().ok()
    }
}

/// What the work gives on each of so many ranks. A panic on one is an error on the others.
pub fn on_ranks<T: Send>(count: usize, work: impl Fn(&Ranks) -> Result<T> + Sync) -> Vec<Result<T>> {
    let (senders, receivers): (Vec<_>, Vec<_>) = (0..count).map(|_| channel()).unzip();
    let link = |(rank, receiver): (usize, Receiver<Parcel>)| {
        let link = Channels { rank, senders: senders.clone(), receiver: receiver.into() };
        Ranks::linked(link, Tree { rank, count }, Node { rank, ranks: count, sharing_cores: count })
    };
    let all: Vec<Ranks> = receivers.into_iter().enumerate().map(link).collect();
    let guarded = |ranks: &Ranks| {
        let caught = || std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| work(ranks)));
        ranks.together(|| caught().unwrap_or_else(|_| Err(Error::Device(format!("rank {} panicked", ranks.rank())))))
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> = all.iter().map(|ranks| scope.spawn(|| guarded(ranks))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

#[test]
fn every_rank_gets_the_whole_in_the_order_of_the_ranks() {
    for count in [1, 2, 3, 5, 8, 11] {
        let work = |ranks: &Ranks| {
            let rank = ranks.rank();
            assert_eq!(ranks.concat(vec![rank; rank])?, (0..count).flat_map(|n| vec![n; n]).collect::<Vec<_>>());
            assert_eq!(ranks.before(rank + 1)?, [rank * (rank + 1) / 2, count * (count + 1) / 2]);
            assert_eq!(ExactSum::values(&ranks.add_up(vec![0.5.into()])?), [0.5 * count as f64]);
            let all: Vec<u8> = (0..3 * count as u8).collect();
            let own = crc32fast::hash(&all[3 * rank..][..3]);
            assert_eq!(ranks.checksum((own, 3))?, (crc32fast::hash(&all), all.len() as u64));
            if let Some(some) = ranks.first(3) {
                assert_eq!(some.concat(vec![rank])?.len(), count.min(3));
            }
            Ok(())
        };
        on_ranks(count, work).into_iter().for_each(Result::unwrap);
    }
}

#[test]
fn a_failure_on_any_rank_reaches_those_that_wait_for_it_and_the_ranks_then_go_on() {
    for failing in 0..6 {
        let work = |ranks: &Ranks| {
            let rank = ranks.rank();
            let failed = ranks.together(|| {
                if rank == failing {
                    return Err(Error::Input("no such file".into()));
                }
                ranks.send((rank + 1) % 6, &rank)?;
                // Some wait for a neighbour, and some within work that the failing rank never began.
                ranks.receive::<usize>((rank + 5) % 6)?;
                ranks.together(|| ranks.meet())
            });
            assert!(matches!(failed, Err(Error::Input(text)) if text == "no such file"));
            ranks.together(|| ranks.concat(vec![rank]))
        };
        on_ranks(6, work).into_iter().for_each(|all| assert_eq!(all.unwrap(), [0, 1, 2, 3, 4, 5]));
    }
}

#[test]
fn a_rank_that_ends_without_sending_is_an_error() {
    let outcomes = on_ranks(2, |ranks| if ranks.leads() { ranks.receive::<u8>(1) } else { Ok(0) });
    outcomes.into_iter().for_each(|outcome| assert!(outcome.unwrap_err().to_string().contains("out of step")));
}
