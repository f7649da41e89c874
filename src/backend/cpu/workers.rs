//! The threads, and the instruction set that they use.
//!
//! Results never depend on the number of threads: a kernel cuts its work by the problem's size
//! alone, and adds up the pieces in order.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{LazyLock, Mutex, MutexGuard, Once, PoisonError};
use std::time::{Duration, Instant};

use fearless_simd::Level;
use rayon::{ThreadPool, ThreadPoolBuilder};

use super::simd::Aligned;
use crate::error::{Error, Result};

/// The least work, in nanoseconds, that repays waking one more thread.
pub const WORTH_A_THREAD: usize = 60_000;

/// How long the caller waits awake for the last piece, since being woken takes about as long.
const PATIENCE: Duration = Duration::from_micros(200);

pub struct Workers {
    pub level: Level,
    /// Counts the calling thread, which always takes part.
    pub threads: usize,
    /// The other threads.
    pool: Option<ThreadPool>,
    /// Scratch that earlier kernels left. New pages would cost as much as a pass over them, and more.
    spare: Mutex<Vec<Aligned>>,
}

impl Workers {
    /// `threads` is 0 for every core.
    pub fn new(level: Level, threads: usize) -> Result<Self> {
        keep_freed_pages();
        let threads = if threads == 0 { std::thread::available_parallelism().map_or(1, usize::from) } else { threads };
        let pool = (threads > 1).then(|| ThreadPoolBuilder::new().num_threads(threads - 1).build()).transpose();
        let pool =
            pool.map_err(|e| Error::Device(format!("cannot start {threads} threads: {e}. Lower `--threads`")))?;
        Ok(Self { level, threads, pool, spare: Mutex::default() })
    }

    /// The calling thread and no other.
    pub fn alone() -> &'static Self {
        static ALONE: LazyLock<Workers> =
            LazyLock::new(|| Workers { level: Level::new(), threads: 1, pool: None, spare: Mutex::default() });
        &ALONE
    }

    /// Scratch of any length and contents.
    pub fn lend(&self) -> Aligned {
        lock(&self.spare).pop().unwrap_or_default()
    }

    pub fn take_back(&self, scratch: &mut Aligned) {
        lock(&self.spare).push(std::mem::take(scratch));
    }

    /// Runs `job` on every item, with a workspace for each thread. `work` is a rough guess at the
    /// nanoseconds that one thread would take.
    pub fn each<T, W>(
        &self,
        work: usize,
        items: impl Iterator<Item = T> + Send,
        workspace: impl Fn() -> W + Sync,
        job: impl Fn(&mut W, T) + Sync,
    ) {
        let threads = self.threads.min(work / WORTH_A_THREAD).min(items.size_hint().1.unwrap_or(usize::MAX));
        let items = Mutex::new(items);
        let next = || lock(&items).next();
        self.together(threads, &|| {
            let mut space = None;
            while let Some(item) = next() {
                job(space.get_or_insert_with(&workspace), item);
            }
        });
    }

    /// As [`Self::each`] for the items 0 to `count`, with the results in order.
    pub fn map<R: Send, W>(
        &self,
        work: usize,
        count: usize,
        workspace: impl Fn() -> W + Sync,
        job: impl Fn(&mut W, usize) -> R + Sync,
    ) -> Vec<R> {
        let mut results: Vec<Option<R>> = (0..count).map(|_| None).collect();
        self.each(work, results.iter_mut().enumerate(), workspace, |space, (n, result)| *result = Some(job(space, n)));
        results.into_iter().flatten().collect()
    }

    /// Has `fill` work on each piece of some items, given where that starts. Returns whether it said yes to them all.
    /// It is for light work, of a few nanoseconds an item.
    pub fn fill<T: Send>(&self, items: &mut [T], fill: impl Fn(usize, &mut [T]) -> bool + Sync) -> bool {
        const PIECE: usize = 1 << 14;
        let all = AtomicBool::new(true);
        let job = |(): &mut (), (n, piece)| _ = all.fetch_and(fill(n * PIECE, piece), Ordering::Relaxed);
        self.each(items.len(), items.chunks_mut(PIECE).enumerate(), || (), job);
        all.into_inner()
    }

    fn together(&self, threads: usize, worker: &(dyn Fn() + Sync)) {
        let Some(pool) = self.pool.as_ref().filter(|_| threads > 1) else {
            return worker();
        };
        let busy = AtomicUsize::new(threads - 1);
        pool.in_place_scope(|scope| {
            for _ in 1..threads {
                scope.spawn(|_| {
                    worker();
                    busy.fetch_sub(1, Ordering::Relaxed);
                });
            }
            worker();
            let since = Instant::now();
            while busy.load(Ordering::Relaxed) > 0 && since.elapsed() < PATIENCE {
                std::thread::yield_now();
            }
        });
    }
}

/// glibc hands free memory back to the system, and each cycle's vectors would then fault in new pages. It keeps twice
/// the largest block that has been freed, of up to 32 MiB (`man mallopt`). This block is never touched.
fn keep_freed_pages() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| drop(std::hint::black_box(Vec::<u8>::with_capacity(31 << 20))));
}

/// Ignores poisoning: the panic that caused it reaches the caller anyway.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Piece `n` of `0..length` cut into `pieces` that differ by at most 1.
pub fn piece(length: usize, pieces: usize, n: usize) -> std::ops::Range<usize> {
    n * length / pieces..(n + 1) * length / pieces
}
