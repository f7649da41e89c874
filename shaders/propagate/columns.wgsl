// Copies some columns of a chunk of rows, `a`, to their place among all the rows of those columns, `b`, or BACK.

struct Args {
    at: u32,
    first_row: u32,
    rows: u32,
    columns: u32,
    first_column: u32,
    width: u32,
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let n = thread_number(id, group);
    let row = n / args.width;
    if row >= args.rows {
        return;
    }
    let in_chunk = args.at + row * args.columns + args.first_column + n % args.width;
    let in_grid = args.first_row * args.width + n;
    if BACK {
        a[in_chunk] = b[in_grid];
    } else {
        b[in_grid] = a[in_chunk];
    }
}
