// One level of a sum down the columns of a matrix in `work`: each BLOCK rows become one.

struct Args {
    from_at: u32,
    to_at: u32,
    rows: u32,
    width: u32,
    // Whether the sums are added to what is there.
    adding: u32,
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let n = thread_number(id, group);
    let block = n / args.width;
    let column = n - block * args.width;
    if block * BLOCK >= args.rows {
        return;
    }
    // Kahan's sum. `bits_of` keeps fast math from cancelling the correction.
    var sum = 0.0;
    var lost = 0.0;
    for (var row = block * BLOCK; row < min((block + 1u) * BLOCK, args.rows); row++) {
        let term = work[args.from_at + row * args.width + column] + lost;
        let next = bitcast<f32>(bits_of(sum + term));
        lost = select(0.0, term - bitcast<f32>(bits_of(next - sum)), is_finite(next));
        sum = next;
    }
    if args.adding != 0u {
        sum += work[args.to_at + n];
    }
    work[args.to_at + n] = sum;
}
