// What every kernel sees. Each one declares its own `Args`, and the host puts the constants in
// capitals that it does not declare, such as GROUP (the threads of a workgroup), in front of it.

@group(0) @binding(0) var<uniform> args: Args;
// Arrays from the host. `Args` holds the position of each.
@group(0) @binding(1) var<storage, read> data: array<u32>;
// Intermediate values, and results for the host.
@group(0) @binding(2) var<storage, read_write> work: array<f32>;
// Up to three matrices, row-major.
@group(0) @binding(3) var<storage, read_write> a: array<f32>;
@group(0) @binding(4) var<storage, read_write> b: array<f32>;
@group(0) @binding(5) var<storage, read_write> c: array<f32>;

// The position of a row or an array that is not there.
const NONE = 0xffffffffu;

struct Invocation {
    @builtin(local_invocation_index) thread: u32,
    @builtin(workgroup_id) group: vec3<u32>,
    @builtin(num_workgroups) groups: vec3<u32>,
}

// Workgroups form one line, which the host folds when it is too long. There may be some to spare.
fn group_number(id: Invocation) -> u32 {
    return id.group.y * id.groups.x + id.group.x;
}

fn thread_number(id: Invocation) -> u32 {
    return group_number(id) * GROUP + id.thread;
}

fn number(at: u32) -> f32 {
    return bitcast<f32>(data[at]);
}

// By its bits, since a shader compiler may assume that floats are finite.
fn is_finite(x: f32) -> bool {
    return (bitcast<u32>(x) & 0x7f800000u) != 0x7f800000u;
}

// Keeps a value within bounds. An overflow stays visible.
fn within(x: f32, low: f32, high: f32) -> f32 {
    return select(x, clamp(x, low, high), is_finite(x));
}
