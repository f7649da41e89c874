// The sum of r·rᵀ over each BLOCK rows r of the matrix that starts `work`.
// A thread takes one entry of one sum.

struct Args {
    to_at: u32,
    rows: u32,
    width: u32,
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let n = thread_number(id, group);
    let first = n / (args.width * args.width) * BLOCK;
    if first >= args.rows {
        return;
    }
    let columns = vec2(n / args.width % args.width, n % args.width);
    var sum = 0.0;
    for (var row = first; row < min(first + BLOCK, args.rows); row++) {
        sum += work[columns.x + row * args.width] * work[columns.y + row * args.width];
    }
    work[args.to_at + n] = sum;
}
