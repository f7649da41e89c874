// Runs a routine some times. A thread takes one lane. The host writes `routine` from its program.

struct Args {
    time: f64,
    dt: f64,
    value: f64,
    sd: f64,
    key: vec2<u32>,
    // The numbers of the first run, within the call and within the replay.
    first_step: u32,
    first_run: u32,
    runs: u32,
    // The lanes at hand, and the number of the first among all.
    lanes: u32,
    first_lane: u32,
    slots: u32,
    width: u32,
    filters: u32,
    // The call's known inputs in `givens`.
    inputs: u32,
    spare: u32,
}

// Each parameter's value for every filter, and then the known inputs.
@group(0) @binding(4) var<storage, read_write> givens: array<f64>;

fn parameter(lane: u32, n: u32) -> f64 {
    return givens[n * args.filters + (args.first_lane + lane) / args.width];
}

fn draw(lane: u32, run: u32, n: u32) -> f64 {
    return f64(normal(args.key, run, args.first_lane + lane, n));
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let lane = thread_number(id, group);
    if lane >= args.lanes {
        return;
    }
    for (var k = 0u; k < args.runs; k++) {
        routine(lane, args.first_run + k, args.time + f64(args.first_step + k) * args.dt);
    }
}
