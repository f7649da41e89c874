// Maps columns of `a` into `b`; or, for DISTANCES, puts the squares of the results in `work`.
// A thread makes one value.

struct Args {
    from_rows: u32,
    from_columns: u32,
    to_at: u32,
    to_rows: u32,
    to_columns: u32,
    parents: u32,
    origin: u32,
    coefficients: u32,
    shift: u32,
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let n = thread_number(id, group);
    let row = n / args.to_columns;
    if row >= args.to_rows {
        return;
    }
    var parent = n - row * args.to_columns;
    if !DISTANCES {
        parent = data[args.parents + parent];
    }
    var sum = 0.0;
    for (var r = 0u; r < args.from_rows; r++) {
        let coefficient = number(args.coefficients + row * args.from_rows + r);
        sum += coefficient * (a[r * args.from_columns + parent] - number(args.origin + r));
    }
    let value = number(args.shift + row) + sum;
    if DISTANCES {
        work[n] = value * value;
    } else {
        b[args.to_at + n] = value;
    }
}
