//! Hands recorded work to the driver, and keeps count of what is on its way.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use wgpu::Buffer;
use wgpu::util::StagingBelt;

use crate::backend::gpu::device::Device;
use crate::backend::traffic::Traffic;
use crate::error::Result;

/// The most workgroups along one axis of a dispatch.
const AXIS_GROUPS: usize = 65_535;

/// Beyond these the host waits for the device, since each upload holds a staging buffer until it has run.
const MOST_STAGING_BYTES: u64 = 64 << 20;
const MOST_IN_FLIGHT: usize = 64;

/// Large uploads go through mapped buffers of this size, which are used again. A driver is slow to make new ones.
pub const CHUNK_WORDS: usize = 1 << 17;

pub struct Dispatch {
    pub pipeline: wgpu::ComputePipeline,
    pub bindings: wgpu::BindGroup,
    pub args_at: u32,
    pub groups: usize,
}

/// Positions and lengths are in words.
pub struct Transfer {
    pub from: Buffer,
    pub from_at: usize,
    pub to: Buffer,
    pub to_at: usize,
    pub words: usize,
}

/// A compute pass and the copies that follow it. Its tally runs after its other dispatches.
pub struct Pass {
    pub dispatches: Vec<Dispatch>,
    pub tally: Dispatch,
    pub transfers: Vec<Transfer>,
}

/// Bytes from the host, for some byte of a buffer.
pub type Upload<'a> = (&'a Buffer, u64, &'a [u8]);

pub struct Submitter {
    device: Arc<Device>,
    belt: StagingBelt,
    /// The bytes that it holds for the next submission.
    loaded: u64,
    /// Oldest first, each with the bytes of its staging buffers.
    in_flight: VecDeque<(wgpu::SubmissionIndex, u64)>,
    pub traffic: Traffic,
    /// The most bytes that staging buffers have held at once.
    pub peak_staging: u64,
}

impl Submitter {
    pub fn new(device: Arc<Device>) -> Self {
        let belt = StagingBelt::new(device.gpu.clone(), 4 * CHUNK_WORDS as u64);
        Self { device, belt, loaded: 0, in_flight: VecDeque::new(), traffic: Traffic::default(), peak_staging: 0 }
    }

    fn staging(&self) -> u64 {
        self.in_flight.iter().map(|(_, bytes)| bytes).sum()
    }

    /// Puts up to [`CHUNK_WORDS`] where the next submission can copy them from: in a buffer, from some word on.
    pub fn load(&mut self, words: &[u32]) -> Result<(Buffer, usize)> {
        self.device.check()?;
        let size = wgpu::BufferSize::new(4 * words.len() as u64).unwrap_or(wgpu::BufferSize::MIN);
        let place = self.belt.allocate(size, wgpu::BufferSize::MIN);
        let mut view = place.get_mapped_range_mut().map_err(|cause| self.device.fail(cause))?;
        view.copy_from_slice(bytemuck::cast_slice(words));
        self.loaded += size.get();
        Ok((place.buffer().clone(), place.offset() as usize / 4))
    }

    /// Whether what is loaded should be on its way before there is more.
    pub fn is_loaded(&self) -> bool {
        self.loaded >= MOST_STAGING_BYTES / 4
    }

    /// Blocks only if too much is in flight already.
    pub fn submit(&mut self, uploads: &[Upload], passes: &[Pass]) -> Result<()> {
        let bytes = std::mem::take(&mut self.loaded) + uploads.iter().map(|(_, _, own)| own.len() as u64).sum::<u64>();
        while !self.in_flight.is_empty()
            && (self.staging() + bytes > MOST_STAGING_BYTES || self.in_flight.len() >= MOST_IN_FLIGHT)
        {
            self.wait_for(self.in_flight.len().div_ceil(2))?;
        }
        let device = &self.device;
        device.check()?;
        for &(buffer, at, bytes) in uploads.iter().filter(|(_, _, bytes)| !bytes.is_empty()) {
            device.queue.write_buffer(buffer, at, bytes);
        }
        let mut encoder = device.gpu.create_command_encoder(&Default::default());
        let dropped = usize::from(device.drops_next_submission());
        passes.iter().skip(dropped).for_each(|pass| pass.encode(&mut encoder));
        self.belt.finish_and_recall_on_submit(&encoder);
        let commands = encoder.finish();
        // A driver may hold the host here until earlier work has run.
        let start = Instant::now();
        let submission = device.queue.submit([commands]).ok_or_else(|| device.fail("it refused its work"))?;
        self.traffic.seconds_waiting += start.elapsed().as_secs_f64();

        self.in_flight.push_back((submission, bytes));
        self.peak_staging = self.peak_staging.max(self.staging());
        self.traffic.submissions += 1;
        for dispatch in passes.iter().flat_map(|pass| &pass.dispatches) {
            self.traffic.dispatches += 1;
            self.traffic.workgroups += dispatch.groups as u64;
        }
        self.traffic.bytes_sent += bytes;
        Ok(())
    }

    /// Blocks until all that was submitted has run.
    pub fn wait(&mut self) -> Result<()> {
        self.wait_for(self.in_flight.len())
    }

    /// Blocks until the oldest `count` submissions have run.
    fn wait_for(&mut self, count: usize) -> Result<()> {
        let Some((last, _)) = self.in_flight.drain(..count).next_back() else { return Ok(()) };
        let start = Instant::now();
        self.device.wait(last)?;
        self.traffic.waits += 1;
        self.traffic.seconds_waiting += start.elapsed().as_secs_f64();
        Ok(())
    }
}

impl Pass {
    fn encode(&self, encoder: &mut wgpu::CommandEncoder) {
        let mut pass = encoder.begin_compute_pass(&Default::default());
        for Dispatch { pipeline, bindings, args_at, groups } in self.dispatches.iter().chain([&self.tally]) {
            pass.set_pipeline(pipeline);
            pass.set_bind_group(0, bindings, &[*args_at]);
            let folds = groups.div_ceil(AXIS_GROUPS);
            pass.dispatch_workgroups(groups.div_ceil(folds) as u32, folds as u32, 1);
        }
        drop(pass);
        for Transfer { from, from_at, to, to_at, words } in &self.transfers {
            encoder.copy_buffer_to_buffer(from, 4 * *from_at as u64, to, 4 * *to_at as u64, 4 * *words as u64);
        }
    }
}
