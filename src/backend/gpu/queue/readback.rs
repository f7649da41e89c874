//! Brings results to the host. Requests gather in one buffer, and one wait answers them all.

use std::ops::Range;

use wgpu::Buffer;

use super::{Queue, Slot};
use crate::error::Result;

/// Takes some words when they have been read back.
pub type Receiver = Box<dyn FnOnce(&[u32]) + Send>;

impl Queue {
    /// Has `take` called with some words of a buffer, as they are now, when the host next waits.
    pub fn request(
        &mut self,
        from: &Buffer,
        words: Range<usize>,
        take: impl FnOnce(&[u32]) + Send + 'static,
    ) -> Result<()> {
        let place = self.copy_to_readback(from, words)?;
        self.requests.push((place, Box::new(take)));
        Ok(())
    }

    /// Has `then` called once the requests so far are answered. If there are none, that is now.
    pub fn after_requests(&mut self, then: impl FnOnce() + Send + 'static) {
        if self.requests.is_empty() {
            return then();
        }
        let end = self.requested();
        self.requests.push((end..end, Box::new(|_| then())));
    }

    /// Runs everything recorded to its end, and answers the requests.
    pub fn finish(&mut self) -> Result<()> {
        self.read_back(0..0, |_| ())
    }

    /// `finish`, which also hands `take` some words of a buffer.
    pub fn download<T>(&mut self, from: &Buffer, words: Range<usize>, take: impl FnOnce(&[u32]) -> T) -> Result<T> {
        let place = self.copy_to_readback(from, words)?;
        self.read_back(place, take)
    }

    /// `download`, of `work`.
    pub fn results<T>(&mut self, words: Range<usize>, take: impl FnOnce(&[u32]) -> T) -> Result<T> {
        let work = self.slots[&Slot::Work].clone();
        self.download(&work, words, take)
    }

    /// The words of the read-back buffer that are spoken for.
    fn requested(&self) -> usize {
        self.requests.last().map_or(1, |(place, _)| place.end)
    }

    fn copy_to_readback(&mut self, from: &Buffer, words: Range<usize>) -> Result<Range<usize>> {
        let wanted = self.requested() + words.len();
        if 4 * wanted as u64 > self.slots[&Slot::Readback].size() {
            if !self.requests.is_empty() {
                self.finish()?;
            }
            self.reserve(Slot::Readback, wanted.min(self.tuning.window).max(1 + words.len()))?;
        }
        let readback = self.slots[&Slot::Readback].clone();
        let place = self.requested()..self.requested() + words.len();
        self.copy(from, words, &readback, place.start)?;
        Ok(place)
    }

    /// The one place where results reach the host. None does unless the tally is right.
    fn read_back<T>(&mut self, place: Range<usize>, take: impl FnOnce(&[u32]) -> T) -> Result<T> {
        let readback = self.slots[&Slot::Readback].clone();
        let bytes = 4 * self.requested().max(place.end) as u64;
        self.copy(&self.tally.raised.clone(), 0..1, &readback, 0)?;
        self.submit()?;
        let (sender, receiver) = futures_intrusive::channel::shared::oneshot_channel();
        readback.map_async(wgpu::MapMode::Read, ..bytes, move |mapped| drop(sender.send(mapped)));
        self.submitter.wait()?;
        // Another thread's wait on the same device may be the one that runs the callback.
        if pollster::block_on(receiver.receive()).is_none_or(|mapped| mapped.is_err()) {
            return Err(self.device.fail("its results could not be read"));
        }
        let view = readback.get_mapped_range(..bytes).map_err(|cause| self.device.fail(cause))?;
        let words: &[u32] = bytemuck::cast_slice(&view);
        if words[0] != self.tally.expected {
            return Err(self.device.fail("it dropped some of its work without an error, so its results are wrong"));
        }
        self.requests.drain(..).for_each(|(place, take)| take(&words[place]));
        let taken = take(&words[place]);
        drop(view);
        readback.unmap();
        self.submitter.traffic.bytes_read_back += bytes;
        Ok(taken)
    }
}
