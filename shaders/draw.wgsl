// Scales rows of `a`, shifts them by `b`, and adds noise of sd `c`. A thread takes one value.

struct Args {
    key: vec2<u32>,
    at: u32,
    first_row: u32,
    rows: u32,
    columns: u32,
    noisy_columns: u32,
    scale: f32,
    // The first row's position in `b` and `c`.
    first_value: u32,
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let n = thread_number(id, group);
    let row = n / args.columns;
    let column = n - row * args.columns;
    if row >= args.rows {
        return;
    }
    var value = b[args.first_value + row];
    if args.scale != 0.0 {
        value += args.scale * a[args.at + n];
    }
    if column < args.noisy_columns {
        value += c[args.first_value + row] * normal(args.key, args.first_row + row, column, 0u);
    }
    a[args.at + n] = value;
}
