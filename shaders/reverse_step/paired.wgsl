// Pseudo-steps in registers, for operators that read one state value. `a` holds the samples z and
// `b` their denoised values. A thread takes two values, whose steps overlap in the pipeline.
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
    rows: u32,
    columns: u32,
    centre: u32,
    // For each row and one more, the position of its first reading among `readings`.
    starts: u32,
    readings: u32,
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
    // Where its readings end. There is more than one only if SEVERAL.
    end: u32,
}

fn parameter(p: u32, column: u32) -> f32 {
    return number(args.parameters + p);
}

fn sample_at(n: u32) -> Sample {
    let row = n / args.columns;
    let start = args.readings + data[args.starts + row] * READING_WORDS;
    let end = args.readings + data[args.starts + row + 1u] * READING_WORDS;
    var reading = Reading(start, NONE, 0u, 0.0, 1.0);
    if start < end {
        reading = reading_at(start);
    }
    let weight = f32(start < end) / (reading.sd * reading.sd);
    let z = a[args.samples_at + n];
    let denoised = b[args.denoised_at + n];
    return Sample(z, denoised, number(args.centre + row), args.first_row + row, n % args.columns, reading, weight, end);
}

fn felt(s: Sample, z: f32) -> vec2<f32> {
    let x = s.centre + z;
    var sum = force_and_stiffness(pointwise(s.reading, x, 0u), s.reading.value, s.weight);
    if SEVERAL {
        for (var at = s.reading.at + READING_WORDS; at < s.end; at += READING_WORDS) {
            let reading = reading_at(at);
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

// Step n of both samples, unless it is past the last.
fn both_stepped(n: u32, count: u32, s: Sample, t: Sample, z: vec2<f32>, xi: vec2<f32>) -> vec2<f32> {
    let step = args.steps[n];
    return select(z, vec2(stepped(step, s, z.x, xi.x), stepped(step, t, z.y, xi.y)), n < count);
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation) {
    let total = args.rows * args.columns;
    let first = group_number(id) * 2u * GROUP + id.thread;
    let second = first + GROUP;
    let s = sample_at(min(first, total - 1u));
    let t = sample_at(min(second, total - 1u));
    let key = args.key;
    let first_step = args.first_step;
    let count = args.step_count;

    var z = vec2(s.z, t.z);
    if ONE_STEP {
        let xi = vec2(normal(key, s.row, s.column, first_step), normal(key, t.row, t.column, first_step));
        z = both_stepped(0u, 1u, s, t, z, xi);
    } else {
        for (var n = 0u; n < count; n += 4u) {
            let p = four_normals(key, s.row, s.column, (first_step + n) / 4u);
            let q = four_normals(key, t.row, t.column, (first_step + n) / 4u);
            z = both_stepped(n, count, s, t, z, vec2(p.x, q.x));
            z = both_stepped(n + 1u, count, s, t, z, vec2(p.y, q.y));
            z = both_stepped(n + 2u, count, s, t, z, vec2(p.z, q.z));
            z = both_stepped(n + 3u, count, s, t, z, vec2(p.w, q.w));
        }
    }
    if first < total {
        a[args.samples_at + first] = z.x;
    }
    if second < total {
        a[args.samples_at + second] = z.y;
    }
}
