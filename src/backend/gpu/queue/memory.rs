//! A queue's buffers, and the count of their bytes.
//!
//! The slots grow to the largest use and are then kept, so a steady cycle allocates none.

use wgpu::{Buffer, BufferUsages};

use super::Queue;
use crate::backend::gpu::tuning::Tuning;
use crate::error::{Error, Result};

const COPIES: BufferUsages = BufferUsages::COPY_SRC.union(BufferUsages::COPY_DST);
pub const STORAGE: BufferUsages = BufferUsages::STORAGE.union(COPIES);
const READBACK: BufferUsages = BufferUsages::MAP_READ.union(BufferUsages::COPY_DST);

/// The buffers that a queue keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Slot {
    Data,
    Work,
    /// Windows of up to three matrices.
    A,
    B,
    C,
    Halos,
    Readback,
}

/// The words of a buffer for `words`, with room to spare, since the number of readings varies.
pub fn roomy(words: usize, tuning: &Tuning) -> usize {
    let step = words.next_power_of_two().div_ceil(4);
    words.max(1024).next_multiple_of(step).min(tuning.binding).max(words)
}

fn mebibytes(bytes: u64) -> String {
    format!("{} MiB", bytes.div_ceil(1 << 20))
}

impl Queue {
    /// The memory in use: buffers, and the most that the staging of uploads has taken.
    pub fn bytes_held(&self) -> u64 {
        self.bytes_allocated + self.submitter.peak_staging
    }

    /// A new buffer of zeros. `later` is how many words the caller will ask for next, for the error.
    pub fn allocate(&mut self, words: usize, later: usize, usage: BufferUsages) -> Result<Buffer> {
        let name = &self.device.info.name;
        let bytes = 4 * words as u64;
        if words > self.tuning.binding {
            let needed = mebibytes(bytes);
            let most = mebibytes(4 * self.tuning.binding as u64);
            return Err(Error::Device(format!(
                "this run needs {needed} in one buffer, and `{name}` allows {most}. \
                 Use fewer `filter.members` or `filter.particles`, a shorter `filter.localization`, or `--backend cpu`"
            )));
        }
        let buffer = self.device.buffer(words, usage);
        self.device.check()?;
        let buffer = buffer.ok_or_else(|| {
            let held = self.bytes_held();
            let needed = held + bytes + 4 * later as u64;
            Error::Device(format!(
                "this run needs at least {} of memory on `{name}`, which ran out after {}. \
                 Use fewer `filter.members`, `filter.precision = \"f16\"`, or `--backend cpu`",
                mebibytes(needed),
                mebibytes(held)
            ))
        })?;
        self.bytes_allocated += bytes;
        #[cfg(test)]
        (self.log.allocations += 1);
        Ok(buffer)
    }

    /// The slot's buffer, with room for `words`. If it has to grow, what it held is lost.
    pub fn reserve(&mut self, slot: Slot, words: usize) -> Result<Buffer> {
        if let Some(buffer) = self.slots.get(&slot).filter(|buffer| buffer.size() >= 4 * words as u64) {
            return Ok(buffer.clone());
        }
        let usage = if slot == Slot::Readback { READBACK } else { STORAGE };
        let buffer = self.allocate(roomy(words, &self.tuning), 0, usage)?;
        if let Some(outgrown) = self.slots.insert(slot, buffer.clone()) {
            self.release(&outgrown);
        }
        Ok(buffer)
    }

    /// Lets go of a buffer from `allocate`. It is freed when the work that uses it has run.
    pub fn release(&mut self, buffer: &Buffer) {
        self.bytes_allocated -= buffer.size();
        self.bind_groups.clear();
    }
}
