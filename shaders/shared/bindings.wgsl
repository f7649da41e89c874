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
// Bindings 6 and 7 hold readings.
// Tables in which a kernel looks things up. Only what comes from a read-only buffer counts as the same in all the
// threads of a workgroup, and so may decide whether they reach a barrier.
@group(0) @binding(8) var<storage, read> lists: array<u32>;
// Zeros, which the compiler cannot know.
@group(0) @binding(9) var<uniform> opaque: vec4<u32>;

// The position of a row or an array that is not there.
const NONE = 0xffffffffu;

// It stands apart from the `Invocation`, since a struct counts as the same in all threads only if all its members do.
struct Workgroup {
    @builtin(workgroup_id) id: vec3<u32>,
    @builtin(num_workgroups) count: vec3<u32>,
}

// Workgroups form one line, which the host folds when it is too long. There may be some to spare.
fn group_number(group: Workgroup) -> u32 {
    return group.id.y * group.count.x + group.id.x;
}

fn thread_number(id: Invocation, group: Workgroup) -> u32 {
    return group_number(group) * GROUP + id.thread;
}

fn number(at: u32) -> f32 {
    return bitcast<f32>(data[at]);
}

// A compiler with fast math may assume that floats are finite, and see through a plain bit cast.
fn bits_of(x: f32) -> u32 {
    return bitcast<u32>(x) ^ opaque.x;
}

fn is_finite(x: f32) -> bool {
    return (bits_of(x) & 0x7f800000u) != 0x7f800000u;
}

// Keeps a value within bounds. An overflow stays visible.
fn within(x: f32, low: f32, high: f32) -> f32 {
    return select(x, clamp(x, low, high), is_finite(x));
}
