// One axis of a correlated field, from lines of knots to lines of cells. All of it is in `work`.

struct Args {
    from_at: u32,
    to_at: u32,
    count: u32,
    // For each cell, its first knot and then its weights.
    band: u32,
    taps: u32,
    // The knots and the cells in a line, and the consecutive values that each has.
    knots: u32,
    cells: u32,
    inner: u32,
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let n = thread_number(id, group);
    if n >= args.count {
        return;
    }
    let place = n / args.inner;
    let own = args.band + (place % args.cells) * (1u + args.taps);
    let first = args.from_at + (place / args.cells * args.knots + u32(work[own])) * args.inner + n % args.inner;
    var total = 0.0;
    for (var tap = 0u; tap < args.taps; tap++) {
        total += work[own + 1u + tap] * work[first + tap * args.inner];
    }
    work[args.to_at + n] = total;
}
