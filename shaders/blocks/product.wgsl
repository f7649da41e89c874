// to = factor·left·right + diagonal·I.

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let n = thread_number(id, group);
    let e = element(n);
    if e.node >= args.nodes || e.i == MEMBERS {
        return;
    }
    var sum = 0.0;
    for (var k = 0u; k < MEMBERS; k++) {
        sum += entry(args.left, e, e.i, k) * entry(args.right, e, k, e.j);
    }
    a[args.to + n] = args.factor * sum + select(0.0, args.diagonal, e.i == e.j);
}
