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
// `c`, for kernels that look things up in it.
@group(0) @binding(5) var<storage, read_write> lists: array<u32>;
// Bindings 6 and 7 hold readings. This one holds zeros, which the compiler cannot know.
@group(0) @binding(8) var<uniform> opaque: vec4<u32>;

// The position of a row or an array that is not there.
const NONE = 0xffffffffu;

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
