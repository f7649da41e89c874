// An invocation of a kernel with teams, on a device with subgroups.

struct Invocation {
    @builtin(local_invocation_index) thread: u32,
    @builtin(subgroup_id) subgroup: u32,
    @builtin(subgroup_size) lanes: u32,
    @builtin(subgroup_invocation_id) lane: u32,
}

// WGSL does not say which invocations share a subgroup, so threads are numbered by their lanes.
fn number_by_lane(id: Invocation) -> u32 {
    return id.subgroup * id.lanes + id.lane;
}

fn from_lane(x: vec2<f32>, distance: u32) -> vec2<f32> {
    return subgroupShuffleXor(x, distance);
}
