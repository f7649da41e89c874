// An invocation of a kernel that uses no subgroups: each thread counts as a subgroup of its own.

struct Invocation {
    @builtin(local_invocation_index) thread: u32,
}

fn number_by_lane(id: Invocation) -> u32 {
    return id.thread;
}

fn from_lane(x: vec2<f32>, distance: u32) -> vec2<f32> {
    return x;
}
