// One term of x₀ + Σ w·(x − x₀), where `b` holds x₀ and `c` holds x. `a` gathers the sum, and with
// the last term gets x₀ too. A thread takes one value.

struct Args {
    to_at: u32,
    base_at: u32,
    term_at: u32,
    count: u32,
    weight: f32,
    is_first: u32,
    is_last: u32,
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let n = thread_number(id, group);
    if n >= args.count {
        return;
    }
    let base = b[args.base_at + n];
    var sum = args.weight * (c[args.term_at + n] - base);
    if args.is_first == 0u {
        sum += a[args.to_at + n];
    }
    a[args.to_at + n] = select(sum, base + sum, args.is_last != 0u);
}
