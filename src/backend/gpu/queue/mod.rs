//! Records dispatches and copies, and submits them when the host needs a result.

mod memory;
mod readback;
mod submission;

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use wgpu::{Buffer, BufferUsages};

use super::array::Spare;
use super::bounded_loop;
use super::device::Device;
use super::shader::{ARGS_BYTES, Args, Shader, Variant, args, shader};
use super::tuning::Tuning;
use crate::backend::Workers;
use crate::backend::traffic::Traffic;
use crate::error::Result;
pub use memory::{STORAGE, Slot, roomy};
use readback::Receiver;
pub use submission::CHUNK_WORDS;
use submission::{Dispatch, Pass, Submitter, Transfer};

/// The bytes of arguments in one submission, and their alignment, which is the most a device asks.
const ARGS_CAPACITY: usize = 1 << 17;
const ARGS_ALIGNMENT: usize = 256;

/// Commands are submitted before their estimated work passes `Tuning::most_work`, to keep clear of a driver's time
/// limit. The unit is one loop iteration of every lane of a small GPU.
const SMALL_GPU_LANES: usize = 2048;
/// What a dispatch costs besides, in that unit.
const DISPATCH_WORK: usize = 16;

/// The words that the read-back buffer starts with.
const READBACK_WORDS: usize = 1 << 14;

/// Bind groups beyond this many are forgotten.
const MOST_BIND_GROUPS: usize = 4096;

args!(TallyArgs { ticket: u32 });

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
    /// They prepare large uploads.
    pub workers: Arc<Workers>,
    submitter: Submitter,
    /// What is recorded and not yet submitted, and its estimated work.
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
    unread: Buffer,
    pub spare: Arc<Spare>,
    pipelines: HashMap<Variant, wgpu::ComputePipeline>,
    bind_groups: HashMap<[Buffer; 6], wgpu::BindGroup>,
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

impl Queue {
    /// `threads` are the host's, 0 for every core.
    pub fn new(device: Arc<Device>, tuning: Tuning, threads: usize) -> Result<Self> {
        let make = |words, usage| device.buffer(words, usage).ok_or_else(|| device.fail("it ran out of memory"));
        static QUEUES: AtomicU64 = AtomicU64::new(0);
        let mut queue = Self {
            id: QUEUES.fetch_add(1, Ordering::Relaxed),
            unread: make(2, STORAGE)?,
            spare: Arc::default(),
            args_buffer: make((ARGS_CAPACITY + 2 * ARGS_BYTES) / 4, BufferUsages::UNIFORM | BufferUsages::COPY_DST)?,
            unused: [make(1, STORAGE)?, make(1, STORAGE)?, make(1, STORAGE)?],
            tally: Tally { raised: make(1, STORAGE)?, relayed: make(1, STORAGE)?, expected: 0 },
            submitter: Submitter::new(device.clone()),
            workers: Workers::new(Workers::alone().level, threads)?.into(),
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

    /// Copies words from the host.
    pub fn upload(&mut self, words: &[u32], to: &Buffer, to_at: usize) -> Result<()> {
        for (n, part) in words.chunks(CHUNK_WORDS).enumerate() {
            if self.submitter.is_loaded() {
                self.submit()?;
            }
            let (chunk, at) = self.submitter.load(part)?;
            self.copy(&chunk, at..at + part.len(), to, to_at + n * CHUNK_WORDS)?;
        }
        Ok(())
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
        if self.tuning.software {
            bounded_loop(shader.effort, "operations and draws in one pass")?;
        }
        let work = DISPATCH_WORK + shader.effort * shader.threads(jobs).div_ceil(SMALL_GPU_LANES);
        if self.args.len() >= ARGS_CAPACITY || self.work + work > self.tuning.most_work / SMALL_GPU_LANES {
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
        let [places, values] = shader.readings.map_or([&self.unread; 2], |r| [&r.places.buffer, &r.values.buffer]);
        let key = [a, b, c, places, values, shader.lists.unwrap_or(&self.unread)].map(Buffer::clone);
        let create = |matrices: &[Buffer; 6]| {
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
}
