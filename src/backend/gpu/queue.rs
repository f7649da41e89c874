//! Records dispatches and copies, and submits them when the host needs a result.
//!
//! Its buffers grow to the largest use and are then kept, so a steady cycle allocates none.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use wgpu::{Buffer, BufferUsages};

use super::array::Spare;
use super::device::Device;
use super::shader::{ARGS_BYTES, Args, Shader, Variant, args, shader};
use super::submission::{Dispatch, Pass, Submitter, Transfer};
use super::tuning::Tuning;
use crate::backend::traffic::Traffic;
use crate::error::{Error, Result};

/// The bytes of arguments in one submission, and their alignment, which is the most a device asks.
const ARGS_CAPACITY: usize = 1 << 17;
const ARGS_ALIGNMENT: usize = 256;

/// The estimated work after which commands are submitted, to keep clear of a driver's time limit.
/// The unit is one loop iteration of every lane of a small GPU, which takes under a microsecond.
const SUBMISSION_WORK: usize = 1 << 18;
const SMALL_GPU_LANES: usize = 2048;
/// What a dispatch costs besides, in that unit.
const DISPATCH_WORK: usize = 16;

/// The words that the read-back buffer starts with.
const READBACK_WORDS: usize = 1 << 14;

/// Bind groups beyond this many are forgotten.
const MOST_BIND_GROUPS: usize = 4096;

args!(TallyArgs { ticket: u32 });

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

/// Takes some words when they have been read back.
type Receiver = Box<dyn FnOnce(&[u32]) + Send>;

/// The counter of `shaders/tally.wgsl`, which shows work that a driver dropped.
struct Tally {
    raised: Buffer,
    relayed: Buffer,
    /// The passes recorded so far.
    expected: u32,
}

pub struct Queue {
    /// Tells what it keeps in a vector or a set of readings from what other queues keep there.
    pub id: u64,
    pub device: Arc<Device>,
    pub tuning: Tuning,
    submitter: Submitter,
    passes: Vec<Pass>,
    work: usize,
    tally: Tally,
    args: Vec<u8>,
    args_buffer: Buffer,
    /// What is staged and not yet sent. It belongs in the data buffer from `data_sent` on.
    data: Vec<u32>,
    data_sent: usize,
    slots: HashMap<Slot, Buffer>,
    /// Who waits for which words of the read-back buffer. Its first word is the tally.
    requests: Vec<(Range<usize>, Receiver)>,
    /// For bindings that a kernel does not use.
    pub unused: [Buffer; 3],
    no_readings: Buffer,
    pub spare: Arc<Spare>,
    pipelines: HashMap<Variant, wgpu::ComputePipeline>,
    bind_groups: HashMap<[Buffer; 5], wgpu::BindGroup>,
    bytes_allocated: u64,
    #[cfg(test)]
    pub log: super::tests::Log,
}

/// Numbers as a shader reads them from `data`.
pub fn floats<'a>(values: impl IntoIterator<Item = &'a f64>) -> Vec<u32> {
    values.into_iter().map(|&x| (x as f32).to_bits()).collect()
}

pub fn widen(words: &[u32]) -> impl Iterator<Item = f64> {
    words.iter().map(|&bits| f64::from(f32::from_bits(bits)))
}

/// The words of a buffer for `words`, with room to spare, since the number of readings varies.
pub fn roomy(words: usize, tuning: &Tuning) -> usize {
    let step = words.next_power_of_two().div_ceil(4);
    words.max(1024).next_multiple_of(step).min(tuning.binding).max(words)
}

pub fn mebibytes(bytes: u64) -> String {
    format!("{} MiB", bytes.div_ceil(1 << 20))
}

impl Queue {
    pub fn new(device: Arc<Device>, tuning: Tuning) -> Result<Self> {
        let make = |words, usage| device.buffer(words, usage).ok_or_else(|| device.fail("it ran out of memory"));
        static QUEUES: AtomicU64 = AtomicU64::new(0);
        let mut queue = Self {
            id: QUEUES.fetch_add(1, Ordering::Relaxed),
            no_readings: make(2, STORAGE)?,
            spare: Arc::default(),
            args_buffer: make((ARGS_CAPACITY + 2 * ARGS_BYTES) / 4, BufferUsages::UNIFORM | BufferUsages::COPY_DST)?,
            unused: [make(1, STORAGE)?, make(1, STORAGE)?, make(1, STORAGE)?],
            tally: Tally { raised: make(1, STORAGE)?, relayed: make(1, STORAGE)?, expected: 0 },
            submitter: Submitter::new(device.clone()),
            device,
            tuning,
            passes: Vec::new(),
            work: 0,
            requests: Vec::new(),
            args: Vec::new(),
            data: Vec::new(),
            data_sent: 0,
            slots: HashMap::new(),
            pipelines: HashMap::new(),
            bind_groups: HashMap::new(),
            bytes_allocated: 0,
            #[cfg(test)]
            log: Default::default(),
        };
        queue.reserve(Slot::Data, (1 << 18).min(tuning.binding))?;
        queue.reserve(Slot::Work, 1)?;
        queue.reserve(Slot::Readback, READBACK_WORDS)?;
        Ok(queue)
    }

    pub fn traffic(&self) -> Traffic {
        self.submitter.traffic
    }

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

    /// Puts arrays in `data`, and returns their positions, which hold until the next call.
    pub fn stage<const N: usize>(&mut self, arrays: [&[u32]; N]) -> Result<[u32; N]> {
        let words: usize = arrays.iter().map(|array| array.len()).sum();
        if 4 * (self.data_sent + self.data.len() + words) as u64 > self.slots[&Slot::Data].size() {
            self.submit()?;
            self.data.clear();
            self.data_sent = 0;
            self.reserve(Slot::Data, words)?;
        }
        Ok(arrays.map(|array| {
            let at = self.data_sent + self.data.len();
            self.data.extend_from_slice(array);
            at as u32
        }))
    }

    /// Copies words from the host. Like `stage`, it ends the life of what was staged.
    pub fn upload(&mut self, words: &[u32], to: &Buffer, to_at: usize) -> Result<()> {
        let [at] = self.stage([words])?;
        let data = self.slots[&Slot::Data].clone();
        self.copy(&data, at as usize..at as usize + words.len(), to, to_at)
    }

    pub fn copy(&mut self, from: &Buffer, words: Range<usize>, to: &Buffer, to_at: usize) -> Result<()> {
        if !words.is_empty() {
            let transfer =
                Transfer { from: from.clone(), from_at: words.start, to: to.clone(), to_at, words: words.len() };
            self.pass(|_| true)?.transfers.push(transfer);
            self.work += words.len().div_ceil(SMALL_GPU_LANES);
        }
        Ok(())
    }

    /// Runs a thread, or a team, for each of `jobs`. The shader sees `matrices` as `a`, `b` and `c`.
    pub fn dispatch<A: Args>(&mut self, shader: &Shader, args: &A, matrices: &[&Buffer], jobs: usize) -> Result<()> {
        if jobs == 0 {
            return Ok(());
        }
        let work = DISPATCH_WORK + shader.effort * shader.threads(jobs).div_ceil(SMALL_GPU_LANES);
        if self.args.len() >= ARGS_CAPACITY || self.work + work > SUBMISSION_WORK {
            self.submit()?;
        }
        self.work += work;
        let dispatch = self.prepare(shader, args, matrices, jobs)?;
        self.pass(|pass| pass.transfers.is_empty())?.dispatches.push(dispatch);
        Ok(())
    }

    /// The last pass if it `serves`, or else a new one.
    fn pass(&mut self, serves: impl Fn(&Pass) -> bool) -> Result<&mut Pass> {
        if !self.passes.last().is_some_and(serves) {
            let relayed = self.tally.relayed.clone();
            let raised = self.tally.raised.clone();
            let args = TallyArgs { ticket: !self.tally.expected };
            let tally = self.prepare(&shader!("tally").group(1), &args, &[&relayed, &raised], 1)?;
            self.tally.expected = self.tally.expected.wrapping_add(1);
            self.passes.push(Pass { dispatches: Vec::new(), tally, transfers: Vec::new() });
        }
        let last = self.passes.len() - 1;
        Ok(&mut self.passes[last])
    }

    fn prepare<A: Args>(&mut self, shader: &Shader, args: &A, matrices: &[&Buffer], jobs: usize) -> Result<Dispatch> {
        if !self.pipelines.contains_key(&shader.variant) {
            let source = shader.source(self.tuning.subgroup);
            #[cfg(test)]
            self.log.shaders.push((source.clone(), A::FIELDS));
            self.pipelines.insert(shader.variant.clone(), self.device.pipeline(shader.variant.name, source)?);
        }
        let pipeline = self.pipelines[&shader.variant].clone();
        let args_at = self.args.len() as u32;
        self.args.extend_from_slice(bytemuck::bytes_of(args));
        self.args.resize(self.args.len().next_multiple_of(ARGS_ALIGNMENT), 0);
        let groups = jobs.div_ceil(shader.jobs_per_group());
        Ok(Dispatch { pipeline, bindings: self.bind(shader, matrices), args_at, groups })
    }

    fn bind(&mut self, shader: &Shader, matrices: &[&Buffer]) -> wgpu::BindGroup {
        if self.bind_groups.len() >= MOST_BIND_GROUPS {
            self.bind_groups.clear();
        }
        let [a, b, c] = std::array::from_fn(|n| matrices.get(n).copied().unwrap_or(&self.unused[n]));
        let [places, values] = shader.readings.map_or([&self.no_readings; 2], |r| [&r.places.buffer, &r.values.buffer]);
        let key = [a, b, c, places, values].map(Buffer::clone);
        let create = |matrices: &[Buffer; 5]| {
            let size = wgpu::BufferSize::new(ARGS_BYTES as u64);
            let args =
                wgpu::BindingResource::Buffer(wgpu::BufferBinding { buffer: &self.args_buffer, offset: 0, size });
            let storage = [&self.slots[&Slot::Data], &self.slots[&Slot::Work]].into_iter().chain(matrices);
            let buffers = storage.chain([&self.device.zeros]).map(Buffer::as_entire_binding);
            let resources = std::iter::once(args).chain(buffers);
            let entries: Vec<_> =
                resources.zip(0..).map(|(resource, binding)| wgpu::BindGroupEntry { binding, resource }).collect();
            let layout = &self.device.bindings;
            self.device.gpu.create_bind_group(&wgpu::BindGroupDescriptor { label: None, layout, entries: &entries })
        };
        self.bind_groups.entry(key).or_insert_with_key(create).clone()
    }

    /// Sends what was recorded, without waiting for it.
    pub fn submit(&mut self) -> Result<()> {
        if self.passes.is_empty() {
            return self.device.check();
        }
        let Tally { raised, relayed, .. } = &self.tally;
        for pass in &mut self.passes {
            pass.transfers.push(Transfer { from: raised.clone(), from_at: 0, to: relayed.clone(), to_at: 0, words: 1 });
        }
        let args = (&self.args_buffer, 0, &self.args[..]);
        let data = (&self.slots[&Slot::Data], 4 * self.data_sent as u64, bytemuck::cast_slice(&self.data));
        self.submitter.submit(&[args, data], &self.passes)?;
        self.data_sent += self.data.len();
        self.work = 0;
        self.args.clear();
        self.data.clear();
        self.passes.clear();
        Ok(())
    }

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
