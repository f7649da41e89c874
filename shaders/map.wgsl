// A formula for each element of some vectors, whose parts the host has copied to `work`.
// A thread takes an element. The host writes `evaluate` from the formula.

struct Args {
    // The first element's position in its segment, and the number of elements.
    first_site: u32,
    count: u32,
    // In `data`: for each operand its value or its last block, and then the constants.
    numbers: u32,
    // Where the terms of the sums go, a row for each element.
    terms_at: u32,
}

// `work` has `count` words for each operand that is a vector, and then for each result.
fn part(number: u32) -> u32 {
    return number * args.count;
}

// An element's block, counted from the first element's.
fn block_of(n: u32, last_block: u32) -> u32 {
    return min((args.first_site + n) / BLOCK, last_block) - min(args.first_site / BLOCK, last_block);
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation) {
    if thread_number(id) < args.count {
        evaluate(thread_number(id));
    }
}
