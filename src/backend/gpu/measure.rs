//! For benchmarks: the time that work takes, and the most that the device can do.

use std::time::Instant;

use wgpu::BufferUsages;

use super::Gpu;
use super::queue::STORAGE;
use super::shader::{args, shader};
use crate::error::Result;

args!(PeakArgs { rounds: u32, factor: f32 });

/// In seconds.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    pub wall: f64,
    /// Between timestamp queries, where the device has them.
    pub device: Option<f64>,
}

/// In a second.
#[derive(Clone, Copy, Debug)]
pub struct Peak {
    pub flops: f64,
    /// Read and written.
    pub bytes: f64,
}

impl Gpu {
    /// Times `work` from an idle device to an idle device.
    pub fn timed(&mut self, work: impl FnOnce(&mut Self) -> Result<()>) -> Result<Timing> {
        let device = self.queue.device.clone();
        let queries = device.gpu.features().contains(wgpu::Features::TIMESTAMP_QUERY).then(|| {
            device.gpu.create_query_set(&wgpu::QuerySetDescriptor {
                label: None,
                ty: wgpu::QueryType::Timestamp,
                count: 2,
            })
        });
        let record = |commands: &dyn Fn(&mut wgpu::CommandEncoder, &wgpu::QuerySet)| {
            let mut encoder = device.gpu.create_command_encoder(&Default::default());
            queries.iter().for_each(|queries| commands(&mut encoder, queries));
            device.queue.submit([encoder.finish()]);
        };
        let stamp = |index| {
            record(&|encoder, query_set| {
                let beginning_of_pass_write_index = None;
                let end_of_pass_write_index = Some(index);
                let writes = wgpu::ComputePassTimestampWrites {
                    query_set,
                    beginning_of_pass_write_index,
                    end_of_pass_write_index,
                };
                encoder
                    .begin_compute_pass(&wgpu::ComputePassDescriptor { label: None, timestamp_writes: Some(writes) });
            });
        };

        self.queue.finish()?;
        let start = Instant::now();
        stamp(0);
        work(self)?;
        self.queue.submit()?;
        stamp(1);
        self.queue.finish()?;
        let wall = start.elapsed().as_secs_f64();

        let usage = BufferUsages::QUERY_RESOLVE | BufferUsages::COPY_SRC;
        let Some(resolved) = queries.as_ref().and_then(|_| device.buffer(4, usage)) else {
            return Ok(Timing { wall, device: None });
        };
        record(&|encoder, queries| encoder.resolve_query_set(queries, 0..2, &resolved, 0));
        let ticks = |words: &[u32]| u64::from(words[0]) | u64::from(words[1]) << 32;
        let elapsed = self.queue.download(&resolved, 0..4, |words| ticks(&words[2..]).saturating_sub(ticks(words)))?;
        let seconds = elapsed as f64 * f64::from(device.queue.get_timestamp_period()) * 1e-9;
        Ok(Timing { wall, device: (seconds > 0.0).then_some(seconds) })
    }

    /// The rates of a shader of nothing but multiply-adds, and of one that copies up to 256 MiB.
    pub fn peak(&mut self) -> Result<Peak> {
        let tuning = self.queue.tuning;
        let words = tuning.binding.min(if tuning.software { 1 << 24 } else { 1 << 26 });
        let from = self.queue.allocate(words, words, STORAGE)?;
        let to = self.queue.allocate(words, 0, STORAGE)?;
        // The best of three, of which the first also compiles the shader.
        let mut seconds = |arithmetic: bool, threads: usize, rounds: usize| {
            let shader = shader!("peak").flag("ARITHMETIC", arithmetic);
            let args = PeakArgs { rounds: rounds as u32, factor: 0.5 };
            (0..3).try_fold(f64::INFINITY, |best, _| {
                let timing = self.timed(|gpu| gpu.queue.dispatch(&shader, &args, &[&from, &to], threads))?;
                Result::<f64>::Ok(best.min(timing.device.unwrap_or(timing.wall)))
            })
        };
        let threads = if tuning.software { 1 << 13 } else { 1 << 21 };
        let rounds = 8192;
        let flops = (threads * rounds * 2 * 8) as f64 / seconds(true, threads, rounds)?;
        let bytes = (2 * 4 * words) as f64 / seconds(false, words / 16, 16)?;
        self.queue.release(&from);
        self.queue.release(&to);
        Ok(Peak { flops, bytes })
    }
}
