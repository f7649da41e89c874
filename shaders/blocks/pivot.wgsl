// One step of Gauss-Jordan inversion, from `left` to `to`. The last row is carried along as it is.

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let n = thread_number(id, group);
    let e = element(n);
    if e.node >= args.nodes {
        return;
    }
    let k = args.first;
    let own = a[args.left + n];
    let scaled = select(entry(args.left, e, k, e.j), 1.0, e.j == k) / entry(args.left, e, k, k);
    let reduced = select(own, 0.0, e.j == k) - entry(args.left, e, e.i, k) * scaled;
    a[args.to + n] = select(select(reduced, scaled, e.i == k), own, e.i == MEMBERS);
}
