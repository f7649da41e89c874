//! Records dispatches and copies, and submits them when the host needs a result.
//!
//! Its buffers grow to the largest use and are then kept, so a steady cycle allocates none.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use wgpu::{Buffer, BufferUsages};

use super::device::Device;
use super::shader::{ARGS_BYTES, Args, Shader, Variant};
use super::tuning::Tuning;
use crate::error::{Error, Result};

/// The bytes of arguments in one submission, and their alignment, which is the most a device asks.
const ARGS_CAPACITY: usize = 1 << 17;
const ARGS_ALIGNMENT: usize = 256;

/// The workgroups after which commands are submitted, to keep clear of a driver's time limit.
const SUBMISSION_GROUPS: usize = 1 << 19;

/// The most workgroups along one axis of a dispatch.
const AXIS_GROUPS: usize = 65_535;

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

enum Command {
    Dispatch { pipeline: wgpu::ComputePipeline, bindings: wgpu::BindGroup, args_at: u32, groups: usize },
    Copy { from: Buffer, from_at: usize, to: Buffer, to_at: usize, words: usize },
}

pub struct Queue {
    pub device: Arc<Device>,
    pub tuning: Tuning,
    commands: Vec<Command>,
    groups: usize,
    args: Vec<u8>,
    args_buffer: Buffer,
    /// What is staged and not yet sent. It belongs in the data buffer from `data_sent` on.
    data: Vec<u32>,
    data_sent: usize,
    slots: HashMap<Slot, Buffer>,
    /// For bindings that a kernel does not use.
    unused: [Buffer; 3],
    pipelines: HashMap<Variant, wgpu::ComputePipeline>,
    bind_groups: HashMap<[Buffer; 3], wgpu::BindGroup>,
    running: Option<wgpu::SubmissionIndex>,
    pub bytes_allocated: u64,
    pub bytes_read_back: u64,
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

pub fn mebibytes(bytes: u64) -> String {
    format!("{} MiB", bytes.div_ceil(1 << 20))
}

impl Queue {
    pub fn new(device: Arc<Device>, tuning: Tuning) -> Result<Self> {
        let make = |words, usage| device.buffer(words, usage).ok_or_else(|| device.fail("it ran out of memory"));
        let mut queue = Self {
            args_buffer: make((ARGS_CAPACITY + ARGS_BYTES) / 4, BufferUsages::UNIFORM | BufferUsages::COPY_DST)?,
            unused: [make(1, STORAGE)?, make(1, STORAGE)?, make(1, STORAGE)?],
            device,
            tuning,
            commands: Vec::new(),
            groups: 0,
            args: Vec::new(),
            data: Vec::new(),
            data_sent: 0,
            slots: HashMap::new(),
            pipelines: HashMap::new(),
            bind_groups: HashMap::new(),
            running: None,
            bytes_allocated: 0,
            bytes_read_back: 0,
            #[cfg(test)]
            log: Default::default(),
        };
        queue.reserve(Slot::Data, (1 << 18).min(tuning.binding))?;
        queue.reserve(Slot::Work, 1)?;
        Ok(queue)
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
            let needed = self.bytes_allocated + bytes + 4 * later as u64;
            let held = self.bytes_allocated;
            Error::Device(format!(
                "this run needs at least {} of memory on `{name}`, which ran out after {}. \
                 Use fewer `filter.members`, `filter.precision = \"f16\"`, or `--backend cpu`",
                mebibytes(needed),
                mebibytes(held)
            ))
        })?;
        self.bytes_allocated += bytes;
        #[cfg(test)]
        (self.log.creations += 1);
        Ok(buffer)
    }

    /// The slot's buffer, with room for `words`. If it has to grow, what it held is lost.
    pub fn reserve(&mut self, slot: Slot, words: usize) -> Result<Buffer> {
        let held = self.slots.get(&slot);
        if let Some(buffer) = held.filter(|buffer| buffer.size() >= 4 * words as u64) {
            return Ok(buffer.clone());
        }
        self.bytes_allocated -= held.map_or(0, Buffer::size);
        // Room to spare, since the number of readings varies from cycle to cycle.
        let step = words.next_power_of_two().div_ceil(4);
        let roomy = words.max(1024).next_multiple_of(step).min(self.tuning.binding).max(words);
        let buffer = self.allocate(roomy, 0, if slot == Slot::Readback { READBACK } else { STORAGE })?;
        self.bind_groups.clear();
        self.slots.insert(slot, buffer.clone());
        Ok(buffer)
    }

    /// Puts arrays in `data`, and returns their positions, which hold until the next call.
    pub fn stage<const N: usize>(&mut self, arrays: [&[u32]; N]) -> Result<[u32; N]> {
        let words: usize = arrays.iter().map(|array| array.len()).sum();
        if 4 * (self.data_sent + self.data.len() + words) as u64 > self.slots[&Slot::Data].size() {
            self.submit()?;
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
        self.copy(&data, at as usize..at as usize + words.len(), to, to_at);
        Ok(())
    }

    pub fn copy(&mut self, from: &Buffer, words: Range<usize>, to: &Buffer, to_at: usize) {
        if !words.is_empty() {
            let from = from.clone();
            let to = to.clone();
            self.commands.push(Command::Copy { from, from_at: words.start, to, to_at, words: words.len() });
        }
    }

    /// Runs a thread, or a team, for each of `jobs`. The shader sees `matrices` as `a`, `b` and `c`.
    pub fn dispatch<A: Args>(&mut self, shader: &Shader, args: &A, matrices: &[&Buffer], jobs: usize) -> Result<()> {
        if jobs == 0 {
            return Ok(());
        }
        if self.args.len() >= ARGS_CAPACITY || self.groups >= SUBMISSION_GROUPS {
            self.submit()?;
        }
        if !self.pipelines.contains_key(&shader.variant) {
            let source = shader.source(self.tuning.subgroup);
            #[cfg(test)]
            self.log.shaders.push((source.clone(), A::FIELDS));
            self.pipelines.insert(shader.variant.clone(), self.device.pipeline(shader.variant.name, source)?);
        }
        let pipeline = self.pipelines[&shader.variant].clone();
        let bindings = self.bind(matrices);
        let args_at = self.args.len() as u32;
        let groups = jobs.div_ceil(shader.jobs_per_group());
        self.args.extend_from_slice(bytemuck::bytes_of(args));
        self.args.resize(self.args.len().next_multiple_of(ARGS_ALIGNMENT), 0);
        self.groups += groups;
        self.commands.push(Command::Dispatch { pipeline, bindings, args_at, groups });
        Ok(())
    }

    fn bind(&mut self, matrices: &[&Buffer]) -> wgpu::BindGroup {
        let key: [Buffer; 3] = std::array::from_fn(|n| matrices.get(n).copied().unwrap_or(&self.unused[n]).clone());
        let create = |matrices: &[Buffer; 3]| {
            #[cfg(test)]
            (self.log.creations += 1);
            let size = wgpu::BufferSize::new(ARGS_BYTES as u64);
            let args =
                wgpu::BindingResource::Buffer(wgpu::BufferBinding { buffer: &self.args_buffer, offset: 0, size });
            let storage = [&self.slots[&Slot::Data], &self.slots[&Slot::Work]].into_iter().chain(matrices);
            let resources = std::iter::once(args).chain(storage.map(Buffer::as_entire_binding));
            let entries: Vec<_> =
                resources.zip(0..).map(|(resource, binding)| wgpu::BindGroupEntry { binding, resource }).collect();
            let layout = &self.device.bindings;
            self.device.gpu.create_bind_group(&wgpu::BindGroupDescriptor { label: None, layout, entries: &entries })
        };
        self.bind_groups.entry(key).or_insert_with_key(create).clone()
    }

    /// Sends what was recorded, and waits for the submission before it, so that uploads cannot pile up.
    pub fn submit(&mut self) -> Result<()> {
        let device = &self.device;
        device.check()?;
        if !self.args.is_empty() {
            device.queue.write_buffer(&self.args_buffer, 0, &self.args);
        }
        if !self.data.is_empty() {
            let at = 4 * self.data_sent as u64;
            device.queue.write_buffer(&self.slots[&Slot::Data], at, bytemuck::cast_slice(&self.data));
        }
        let submission = device.queue.submit([encode(&device.gpu, &self.commands)]);
        self.data_sent += self.data.len();
        self.groups = 0;
        self.args.clear();
        self.data.clear();
        self.commands.clear();
        #[cfg(test)]
        (self.log.submissions += 1);
        let submission = submission.ok_or_else(|| device.fail("it refused its work"))?;
        self.running.replace(submission).map_or(Ok(()), |earlier| device.wait(earlier))
    }

    /// Runs everything recorded, to its end.
    pub fn finish(&mut self) -> Result<()> {
        self.submit()?;
        self.running.take().map_or(Ok(()), |submission| self.device.wait(submission))
    }

    /// Runs everything recorded, and hands `take` some words of a buffer. Nothing else reads back.
    pub fn download<T>(&mut self, from: &Buffer, words: Range<usize>, take: impl FnOnce(&[u32]) -> T) -> Result<T> {
        if words.is_empty() {
            return Ok(take(&[]));
        }
        let readback = self.reserve(Slot::Readback, words.len())?;
        let bytes = 4 * words.len() as u64;
        self.copy(from, words, &readback, 0);
        self.submit()?;
        let (sender, receiver) = futures_intrusive::channel::shared::oneshot_channel();
        readback.map_async(wgpu::MapMode::Read, ..bytes, move |mapped| drop(sender.send(mapped)));
        self.running.take().map_or(Ok(()), |submission| self.device.wait(submission))?;
        // Another thread's wait on the same device may be the one that runs the callback.
        if pollster::block_on(receiver.receive()).is_none_or(|mapped| mapped.is_err()) {
            return Err(self.device.fail("its results could not be read"));
        }
        let view = readback.get_mapped_range(..bytes).map_err(|cause| self.device.fail(cause))?;
        let taken = take(bytemuck::cast_slice(&view));
        drop(view);
        readback.unmap();
        self.bytes_read_back += bytes;
        Ok(taken)
    }

    /// `download`, of `work`.
    pub fn results<T>(&mut self, words: Range<usize>, take: impl FnOnce(&[u32]) -> T) -> Result<T> {
        let work = self.slots[&Slot::Work].clone();
        self.download(&work, words, take)
    }
}

fn encode(gpu: &wgpu::Device, commands: &[Command]) -> wgpu::CommandBuffer {
    let mut encoder = gpu.create_command_encoder(&Default::default());
    let mut pass = None;
    for command in commands {
        match command {
            Command::Dispatch { pipeline, bindings, args_at, groups } => {
                let pass =
                    pass.get_or_insert_with(|| encoder.begin_compute_pass(&Default::default()).forget_lifetime());
                pass.set_pipeline(pipeline);
                pass.set_bind_group(0, bindings, &[*args_at]);
                let folds = groups.div_ceil(AXIS_GROUPS);
                pass.dispatch_workgroups(groups.div_ceil(folds) as u32, folds as u32, 1);
            }
            Command::Copy { from, from_at, to, to_at, words } => {
                pass = None;
                encoder.copy_buffer_to_buffer(from, 4 * *from_at as u64, to, 4 * *to_at as u64, 4 * *words as u64);
            }
        }
    }
    drop(pass);
    encoder.finish()
}
