// Puts each reading's predicted values in a row of `a`. A thread takes one value.

struct Args {
    columns: u32,
    count: u32,
    first_row: u32,
    parameter_row: u32,
    given: u32,
}

fn state(reading: Reading, tap: u32, column: u32) -> f32 {
    return a[tap_row(reading, tap, 0u) * args.columns + column];
}

fn parameter(p: u32, column: u32) -> f32 {
    return a[(args.parameter_row + p) * args.columns + column];
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let n = thread_number(id, group) / args.columns;
    let column = thread_number(id, group) - n * args.columns;
    if n < args.count {
        a[(args.first_row + n) * args.columns + column] = predicted(nth_reading(n), column);
    }
}
