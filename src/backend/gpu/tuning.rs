//! How work is cut up for a device.

use wgpu::DeviceType;

use crate::model::program::{Binary, Node, Program, Ternary};

/// The threads of most workgroups.
pub const GROUP: usize = 64;

/// The most threads in a workgroup, which is WebGPU's default limit.
pub const LARGEST_GROUP: usize = 256;

/// The most loop iterations that a thread makes in one dispatch. Mesa's software driver silently
/// ends a shader's loops after 65,535 in all, and a GPU's watchdog ends a long dispatch.
pub const ITERATIONS: usize = 30_000;

/// The most cells times steps in one dispatch: well under a second on a small GPU.
pub const CELL_STEPS: usize = 1 << 28;

/// [`Tuning::window`] and [`Tuning::most_work`] of a device that is not a card of its own.
pub const SMALL_WINDOW: usize = 1 << 23;
pub const SMALL_WORK: usize = 1 << 29;

#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    /// Whether to shape the work for a CPU, where barriers are dear and coalescing gains nothing.
    pub software: bool,
    /// The lanes that every subgroup has; 1 without subgroups.
    pub subgroup: usize,
    /// The lanes that a subgroup is likely to have, which a narrower workgroup would leave idle.
    pub lanes: usize,
    /// The most words of workgroup memory.
    pub workgroup_memory: usize,
    /// The most words in a buffer.
    pub binding: usize,
    /// The most words in a shard.
    pub shard: usize,
    /// The words of a matrix that a kernel takes at a time. It does not follow from the shards,
    /// so that sums are taken in one order however the matrix is sharded.
    pub window: usize,
    /// The most loop iterations of all the threads of a submission: well under a second on a small GPU of its kind.
    pub most_work: usize,
}

impl Tuning {
    /// `subgroups` are the least and the greatest size that the driver reports, if shaders can use them.
    pub fn new(limits: &wgpu::Limits, kind: DeviceType, subgroups: Option<[u32; 2]>) -> Self {
        // Shaders index by signed 32-bit numbers, and some drivers by signed 32-bit byte offsets.
        let bytes = limits.max_storage_buffer_binding_size.min(limits.max_buffer_size).min(1 << 30);
        let binding = bytes as usize / 4;
        let workgroup_memory = limits.max_compute_workgroup_storage_size as usize / 4;
        let subgroup = subgroups.map_or(1, |[least, _]| least.max(1)) as usize;
        // Metal reports 4 to 64 for every device, and Apple's have 32. So have most others.
        let lanes = subgroups.map_or(32, |[least, greatest]| greatest.min(32).max(least).max(1)) as usize;
        // A card has the memory for larger windows, which save the copies of halos, and is at least four times as fast.
        let times = if kind == DeviceType::DiscreteGpu { 4 } else { 1 };
        let window = (binding / 8).clamp(SMALL_WINDOW, times * SMALL_WINDOW);
        let most_work = times * SMALL_WORK;
        let software = kind == DeviceType::Cpu;
        Self { software, subgroup, lanes, workgroup_memory, binding, shard: binding, window, most_work }
    }

    /// The threads that keep the device busy. An H100 runs 270,000 at once.
    pub fn threads(&self) -> usize {
        if self.software { 256 } else { 1 << 19 }
    }

    /// How many threads share a row of this many columns, if each value takes `passes` loop
    /// iterations. The choices are few, since each is a shader to compile.
    pub fn team(&self, columns: usize, passes: usize) -> usize {
        let choices = if self.software { [(1, 512), (8, 1 << 14)] } else { [(4, 32), (32, 1024)] };
        let fits =
            |&(team, widest): &(usize, usize)| columns <= widest && columns.div_ceil(team) * passes <= ITERATIONS;
        choices.into_iter().find(fits).map_or(LARGEST_GROUP, |(team, _)| team)
    }
}

/// The operations of a program that count as one iteration of a loop.
pub const NODES_OF_ITERATION: usize = 16;

/// The iterations that one run of a program counts as, with the most that the loops of `shared/quantiles.wgsl` make.
pub fn effort_of(program: &Program) -> usize {
    let loops = |node: &Node| match node {
        Node::Binary(Binary::Poisson, ..) | Node::Ternary(Ternary::Binomial, ..) => 64,
        // Up to 12 of Newton's steps, each with a series of 28 terms.
        Node::Binary(Binary::Gamma, ..) => 12 * 30,
        _ => 0,
    };
    1 + program.nodes.len() / NODES_OF_ITERATION + program.nodes.iter().map(loops).sum::<usize>()
}
