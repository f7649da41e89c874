// Each reading's innovation, scale and gain, in three arrays of `c`, and its sharpness in `work`.
// The operator is taken as its tangent at the means `a`, whose variances are `b`. A thread takes a reading.

struct Args {
    count: u32,
    sites: i32,
    first_rows: u32,
    parameters: u32,
    given: u32,
}

fn value_in(row: u32, column: u32) -> f32 {
    return a[window_row(row, args.first_rows, 0, args.sites)];
}

fn parameter(p: u32, column: u32) -> f32 {
    return number(args.parameters + p);
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let n = thread_number(id, group);
    if n >= args.count {
        return;
    }
    let reading = nth_reading(n);
    var miss = reading.value - predicted(reading, 0u);
    // Σ slope² · variance and Σ slope², over the taps.
    var spread = 0.0;
    var steepness = 0.0;
    for (var tap = 0u; tap < TAPS; tap++) {
        let whole_slope = gradient(reading, tap, 0u).slope;
        for (var corner = 0u; corner < CORNERS; corner++) {
            let slope = whole_slope * corner_weight(reading, corner);
            let row = tap_row(reading, tap, corner);
            steepness += slope * slope;
            if row != NONE {
                spread += slope * slope * b[window_row(row, args.first_rows, 0, args.sites)];
            }
        }
    }
    // Outside the operator's domain the reading says nothing.
    if !is_finite(miss + spread) {
        miss = 0.0;
        spread = 0.0;
    }
    let noise = reading.sd * reading.sd;
    let scale = sqrt(spread + noise);
    c[n] = miss / scale;
    c[args.count + n] = scale;
    c[2u * args.count + n] = spread / (spread + noise);
    work[n] = select(0.0, steepness / noise, is_finite(steepness));
}
