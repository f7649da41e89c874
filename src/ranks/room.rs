//! How much more memory this machine will give.

use std::fs;
use std::path::Path;

use super::Ranks;
use crate::error::{Error, Result};

/// The addresses that glibc sets aside for a thread's heap, for as long as there are so many left.
const HEAP: u64 = 64 << 20;
const STACK: u64 = 2 << 20;

pub struct Room {
    /// What the ranks on this machine can still have, all together. `None` where the system does not say.
    pub bytes: Option<u64>,
    /// Whether fewer threads would leave more.
    is_cut_by_threads: bool,
}

impl Room {
    /// For work on so many more `threads`. On Linux it is the least of the free memory, and of what is left under the
    /// limits of the control groups and of the process.
    pub fn now(threads: usize, ranks: &Ranks) -> Self {
        let read = |name: &str| fs::read_to_string(Path::new("/proc").join(name)).unwrap_or_default();
        let [meminfo, status, limits, groups] = ["meminfo", "self/status", "self/limits", "self/cgroup"].map(read);
        let kib = |text: &str, label: &str| number_after(text, label).map(|count| count.saturating_mul(1024));
        let Some(free) = kib(&meminfo, "MemAvailable:") else { return Self { bytes: None, is_cut_by_threads: false } };
        let free = free + kib(&meminfo, "SwapFree:").unwrap_or(0);

        let of_all = |bytes: u64| bytes.saturating_mul(ranks.node().ranks as u64);
        let used = |label: &str| kib(&status, label).unwrap_or(0);
        let left = |limit: &str, label: &str| Some(number_after(&limits, limit)?.saturating_sub(used(label)));
        let addresses = left("Max address space", "VmSize:").map(|left| after_threads(left, threads as u64));
        let [addresses, data] = [addresses, left("Max data size", "VmData:")].map(|own| own.map(of_all));
        let of_groups = groups.lines().filter_map(|line| match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => group_limit("/sys/fs/cgroup", group, "memory.max"),
            [_, "memory", group] => group_limit("/sys/fs/cgroup/memory", group, "memory.limit_in_bytes"),
            _ => None,
        });
        let of_groups = of_groups.map(|limit| limit.saturating_sub(of_all(used("RssAnon:"))));
        let bytes = of_groups.chain(addresses).chain(data).chain([free]).min();
        Self { bytes, is_cut_by_threads: threads > 0 && bytes == addresses }
    }

    /// Refuses an analysis that needs so many more bytes for the members' predictions, if they cannot be had.
    pub fn check_readings(&self, members: usize, readings: usize, needed: u64) -> Result<()> {
        let Some(room) = self.shortage(needed) else { return Ok(()) };
        Err(Error::Input(format!(
            "{members} members and {readings} readings need about {} of memory, and {room}; thin the readings, or analyse a part of them at a time",
            amount(needed)
        )))
    }

    /// Why so many bytes cannot be had, if they cannot.
    pub fn shortage(&self, needed: u64) -> Option<String> {
        let cause = if self.is_cut_by_threads { " under `ulimit -v`, where fewer `--threads` leave more" } else { "" };
        match self.bytes {
            Some(left) => (needed > left).then(|| format!("only {} is available{cause}", amount(left))),
            // The system can still refuse to promise that much.
            None => {
                let promise = Vec::<u8>::new().try_reserve_exact(needed.try_into().unwrap_or(usize::MAX));
                promise.err().map(|_| "the system cannot give that much".into())
            }
        }
    }
}

/// How many threads are meant, where 0 is every core.
pub fn threads_of(asked: usize) -> usize {
    if asked > 0 { asked } else { std::thread::available_parallelism().map_or(1, usize::from) }
}

/// The addresses that are left once each thread has its stack and its heap.
fn after_threads(left: u64, threads: u64) -> u64 {
    let left = left.saturating_sub(threads * STACK);
    let beside_heaps = left - HEAP * threads.min(left / HEAP);
    // When nothing else is left, small arrays go into one of those heaps.
    beside_heaps.max(left.min(HEAP / 2))
}

/// A number of bytes as people read it.
pub fn amount(bytes: u64) -> String {
    let power = (bytes.max(1).ilog2() / 10).clamp(1, 4);
    format!("{:.1} {}", bytes as f64 / 1024f64.powi(power as i32), ["KiB", "MiB", "GiB", "TiB"][power as usize - 1])
}

/// The lowest limit on a control group or a group above it.
fn group_limit(root: &str, group: &str, file: &str) -> Option<u64> {
    let limit = |group| number_after(&fs::read_to_string(Path::new(root).join(group).join(file)).ok()?, "");
    Path::new(group.trim_start_matches('/')).ancestors().filter_map(limit).min()
}

/// `None` also for a word such as `max` or `unlimited`.
fn number_after(text: &str, label: &str) -> Option<u64> {
    text.lines().find_map(|line| line.strip_prefix(label))?.split_whitespace().next()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::after_threads;

    #[test]
    fn threads_take_addresses_while_there_are_any() {
        let left = |mib: u64, threads| after_threads(mib << 20, threads) >> 20;
        assert_eq!([left(1000, 0), left(1000, 3), left(1000, 100), left(20, 3)], [1000, 802, 32, 14]);
    }
}
