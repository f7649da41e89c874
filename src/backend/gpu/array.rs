//! Arrays that stay on the device, and the [`Vector`]s made of them.
//!
//! An array that is dropped hands its buffer to the next one, so a steady cycle allocates none.
//! That is safe while its commands are still queued, since a queue runs them in order.

use std::ops::Range;
use std::sync::{Arc, Mutex, Weak};

use wgpu::Buffer;

use super::device::lock;
use super::matrix::cut;
use super::queue::{CHUNK_WORDS, Queue, STORAGE, Slot, floats, roomy, widen};
use super::shader::{args, shader};
use crate::backend::{Pending, Vector};
use crate::error::Result;

/// The most buffers that wait for another use.
const MOST_SPARE: usize = 64;

args!(PickArgs { picks: u32, count: u32 });

/// The buffers of dropped arrays, oldest first.
pub type Spare = Mutex<Vec<Buffer>>;

pub struct Array {
    pub buffer: Buffer,
    spare: Weak<Spare>,
}

impl Drop for Array {
    fn drop(&mut self) {
        if let Some(spare) = self.spare.upgrade() {
            lock(&spare).push(self.buffer.clone());
        }
    }
}

impl Array {
    /// With room for `words`, which hold anything.
    pub fn new(q: &mut Queue, words: usize) -> Result<Self> {
        let size = roomy(words, &q.tuning);
        let shared = q.spare.clone();
        let mut spare = lock(&shared);
        let buffer = match spare.iter().rposition(|buffer| buffer.size() == 4 * size as u64) {
            Some(n) => spare.remove(n),
            None => {
                let surplus = spare.len().saturating_sub(MOST_SPARE);
                spare.drain(..surplus).for_each(|buffer| q.release(&buffer));
                q.allocate(size, 0, STORAGE)?
            }
        };
        Ok(Self { buffer, spare: Arc::downgrade(&shared) })
    }

    pub fn of(q: &mut Queue, words: &[u32]) -> Result<Self> {
        let array = Self::new(q, words.len())?;
        q.upload(words, &array.buffer, 0)?;
        Ok(array)
    }

    /// Of `count` items of `width` words, which `make` appends a range at a time. So they never leave the cache.
    pub fn made(
        q: &mut Queue,
        count: usize,
        width: usize,
        make: impl Fn(Range<usize>, &mut Vec<u32>) + Sync,
    ) -> Result<Self> {
        let array = Self::new(q, count * width)?;
        let pieces: Vec<_> = cut(0..count, (CHUNK_WORDS / width).max(1)).collect();
        let workers = q.workers.clone();
        let q = Mutex::new(q);
        let uploads = workers.map(count * width, pieces.len(), Vec::new, |words, n| {
            words.clear();
            make(pieces[n].clone(), words);
            lock(&q).upload(words, &array.buffer, pieces[n].start * width)
        });
        uploads.into_iter().collect::<Result<()>>().map(|()| array)
    }

    pub fn into_vector(self, q: &Queue, length: usize) -> Result<Vector> {
        Vector::on_device(q.id, length, self)
    }
}

/// N arrays of one size.
pub fn arrays<const N: usize>(q: &mut Queue, words: usize) -> Result<[Array; N]> {
    let made = (0..N).map(|_| Array::new(q, words)).collect::<Result<Vec<_>>>()?;
    Ok(made.try_into().unwrap_or_else(|_| unreachable!("N were made")))
}

/// A vector's buffer. A vector from the host is uploaded the first time.
pub fn resident(q: &mut Queue, vector: &Vector) -> Result<Buffer> {
    Ok(vector.device(q.id, |values| Array::of(q, &floats(values)))?.buffer.clone())
}

/// `resident`, or a stand-in that fills binding number `n` of `a`, `b` and `c`.
pub fn resident_or_unused(q: &mut Queue, vector: Option<&Vector>, n: usize) -> Result<Buffer> {
    match vector {
        Some(vector) => resident(q, vector),
        None => Ok(q.unused[n].clone()),
    }
}

/// Copies some values of a vector, to word `at` of a buffer.
pub fn gather(q: &mut Queue, vector: &Vector, values: Range<usize>, to: &Buffer, at: usize) -> Result<()> {
    let from = resident(q, vector)?;
    q.copy(&from, values, to, at)
}

pub fn download(q: &mut Queue, vector: &Vector, picks: Option<&[usize]>) -> Result<Pending<Vec<f64>>> {
    let mut from = resident(q, vector)?;
    if let Some(picks) = picks {
        let work = q.reserve(Slot::Work, picks.len())?;
        let [at] = q.stage([&picks.iter().map(|&n| n as u32).collect::<Vec<_>>()])?;
        q.dispatch(&shader!("pick"), &PickArgs { picks: at, count: picks.len() as u32 }, &[&from], picks.len())?;
        from = work;
    }
    let pending = Pending::new();
    let promised = pending.clone();
    q.request(&from, 0..picks.map_or(vector.len(), <[usize]>::len), |words| promised.fill(widen(words).collect()))?;
    Ok(pending)
}
