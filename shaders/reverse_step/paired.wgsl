// Pseudo-steps in registers, for operators that read one state value. `a` holds the samples z and
// `b` their denoised values. A thread takes four values, which share each step's numbers and whose
// steps overlap in the pipeline.
//
// With ONE_STEP it takes any single step. Otherwise the first step is a multiple of 4, and each
// hash gives the noise of four steps.

struct Args {
    steps: array<PseudoStep, MOST_STEPS>,
    key: vec2<u32>,
    first_step: u32,
    step_count: u32,
    samples_at: u32,
    denoised_at: u32,
    first_row: u32,
    // Its number in the whole model, which decides its noise.
    first_drawn: u32,
    rows: u32,
    columns: u32,
    // `work` holds the rows' centres. Unless there are no readings, `lists` has for each row of the
    // state, and one more, where in `lists` the numbers of its readings start.
    has_readings: u32,
    parameters: u32,
    given: u32,
}

struct Sample {
    z: f32,
    denoised: f32,
    centre: f32,
    row: u32,
    column: u32,
    // The row's first reading, and 1 / its variance, which is 0 if there is none.
    reading: Reading,
    weight: f32,
    // Where its readings start and end in `lists`. There is more than one only if SEVERAL.
    listed: vec2<u32>,
}

fn parameter(p: u32, column: u32) -> f32 {
    return number(args.parameters + p);
}

fn sample_at(n: u32) -> Sample {
    let row = n / args.columns;
    let state_row = args.first_row + row;
    var listed = vec2(0u);
    if args.has_readings != 0u {
        listed = vec2(lists[state_row], lists[state_row + 1u]);
    }
    var reading = Reading(0u, NONE, 0u, 0.0, 1.0);
    if listed.x < listed.y {
        reading = nth_reading(lists[listed.x]);
    }
    let weight = f32(listed.x < listed.y) / (reading.sd * reading.sd);
    let z = a[args.samples_at + n];
    let denoised = b[args.denoised_at + n];
    return Sample(z, denoised, work[row], args.first_drawn + row, n % args.columns, reading, weight, listed);
}

fn felt(s: Sample, z: f32) -> vec2<f32> {
    let x = s.centre + z;
    var sum = force_and_stiffness(pointwise(s.reading, x, 0u), s.reading.value, s.weight);
    if SEVERAL {
        for (var at = s.listed.x + 1u; at < s.listed.y; at++) {
            let reading = nth_reading(lists[at]);
            sum += force_and_stiffness(pointwise(reading, x, 0u), reading.value, 1.0 / (reading.sd * reading.sd));
        }
    }
    return sum;
}

fn stepped(step: PseudoStep, s: Sample, z: f32, xi: f32) -> f32 {
    if EULER {
        return euler_step(step, z, s.denoised, felt(s, z).x, xi);
    }
    let moved = prior_step(step, z, s.denoised, xi);
    return implicit_step(step, moved, felt(s, moved));
}

// Step n of all four, unless it is past the last.
fn all_stepped(n: u32, count: u32, s: array<Sample, 4>, z: vec4<f32>, xi: vec4<f32>) -> vec4<f32> {
    let step = args.steps[n];
    let next = vec4(
        stepped(step, s[0], z.x, xi.x),
        stepped(step, s[1], z.y, xi.y),
        stepped(step, s[2], z.z, xi.z),
        stepped(step, s[3], z.w, xi.w),
    );
    return select(z, next, n < count);
}

fn draw(s: Sample) -> f32 {
    return normal(args.key, s.row, s.column, args.first_step);
}

fn draws(s: Sample, block: u32) -> vec4<f32> {
    return four_normals(args.key, s.row, s.column, block);
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let total = args.rows * args.columns;
    let cells = group_number(group) * 4u * GROUP + id.thread + vec4(0u, 1u, 2u, 3u) * GROUP;
    let read = min(cells, vec4(total - 1u));
    let s = array(sample_at(read.x), sample_at(read.y), sample_at(read.z), sample_at(read.w));
    let count = args.step_count;

    var z = vec4(s[0].z, s[1].z, s[2].z, s[3].z);
    if ONE_STEP {
        z = all_stepped(0u, 1u, s, z, vec4(draw(s[0]), draw(s[1]), draw(s[2]), draw(s[3])));
    } else {
        for (var n = 0u; n < count; n += 4u) {
            let block = (args.first_step + n) / 4u;
            let xi = transpose(mat4x4(draws(s[0], block), draws(s[1], block), draws(s[2], block), draws(s[3], block)));
            z = all_stepped(n, count, s, z, xi[0]);
            z = all_stepped(n + 1u, count, s, z, xi[1]);
            z = all_stepped(n + 2u, count, s, z, xi[2]);
            z = all_stepped(n + 3u, count, s, z, xi[3]);
        }
    }
    for (var k = 0u; k < 4u; k++) {
        if cells[k] < total {
            a[args.samples_at + cells[k]] = z[k];
        }
    }
}
