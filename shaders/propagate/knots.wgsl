// The white noise behind a correlated field: a normal for each knot and column. See `model::correlation`.

struct Args {
    // Where the key's two words are in `data`.
    key: u32,
    step: u32,
    to_at: u32,
    count: u32,
    columns: u32,
    first_column: u32,
    // The number of the first knot on the first axis of the whole grid.
    origin: u32,
    // The knots along the second and the third axis, and how many of them are distinct along each of the three.
    second: u32,
    third: u32,
    distinct_first: u32,
    distinct_second: u32,
    distinct_third: u32,
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let n = thread_number(id, group);
    if n >= args.count {
        return;
    }
    let knot = n / args.columns;
    let line = knot / args.third;
    let i = (args.origin + line / args.second) % args.distinct_first;
    let j = (line % args.second) % args.distinct_second;
    let k = (knot % args.third) % args.distinct_third;
    let row = (i * args.distinct_second + j) * args.distinct_third + k;
    let key = vec2(data[args.key], data[args.key + 1u]);
    work[args.to_at + n] = normal(key, row, args.first_column + n % args.columns, args.step);
}
