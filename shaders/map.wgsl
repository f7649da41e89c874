// A formula for each element of some vectors, whose parts the host has copied to `work`.
// A thread takes an element. The host writes `evaluate` from the formula.

struct Args {
    // The first element's position in its segment, and the number of elements.
    first_site: u32,
    count: u32,
    // In `data`: for each operand its value, or where its block 0 would be.
    numbers: u32,
    // Where the terms of the sums go, a row for each element.
    terms_at: u32,
    // In `data`: the segment's shape, and the number of blocks along each axis.
    shapes: u32,
}

// `work` has `count` words for each operand that has as many, and then for each result.
fn part(number: u32) -> u32 {
    return number * args.count;
}

fn block_of(n: u32) -> u32 {
    let counts = triple(args.shapes + 3u);
    return numbered(min(nth_cell(args.first_site + n, triple(args.shapes)) / BLOCK, counts - 1u), counts);
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    if thread_number(id, group) < args.count {
        evaluate(thread_number(id, group));
    }
}
