// What the kernels rely on and a driver may get wrong. Each thread puts RESULTS numbers in `work`,
// from one input, in the order of the checks in `gpu/self_test.rs`.

struct Args {
    key: vec2<u32>,
    inputs: u32,
    // The largest f32, which the compiler must not see.
    largest: f32,
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let thread = take_place(id);
    let x = number(args.inputs + thread);
    let overflow = args.largest * (2.0 + x * x);
    let results = array<f32, RESULTS>(
        team_sum(x),
        group_sum(x),
        f32(is_finite(x)) + 2.0 * f32(is_finite(overflow)) + 4.0 * f32(is_finite(ln(-1.0 - x * x))),
        f32(is_finite(within(overflow, 0.0, 1.0))),
        sine(64.0 * x),
        exp(x),
        ln(1.0 + x * x),
        arctangent(x),
        normal(args.key, thread, 0u, 0u),
    );
    for (var n = 0u; n < RESULTS; n++) {
        work[thread * RESULTS + n] = results[n];
    }
}
