// Adds some readings to I + Σρssᵀ in `to`, whose last row is Σρsd, and to Σρ²ssᵀ in `left`.
// `b` has the readings' rows. `lists` has where each node's list starts, and then pairs of a row and its ρ.

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let n = thread_number(id, group);
    let e = element(n);
    if e.node >= args.nodes {
        return;
    }
    var gram = 0.0;
    var noise = 0.0;
    let start = lists[e.node];
    let end = min(start + 2u * args.last, lists[e.node + 1u]);
    for (var at = start + 2u * args.first; at < end; at += 2u) {
        let row = lists[at];
        let weight = bitcast<f32>(lists[at + 1u]);
        let term = weight * b[row + e.i] * b[row + e.j];
        gram += term;
        noise += weight * term;
    }
    if args.first > 0u {
        gram += a[args.to + n];
        noise += a[args.left + n];
    } else if e.i < MEMBERS {
        gram += f32(e.i == e.j) + number(args.along_ones + e.node) / f32(MEMBERS);
    }
    a[args.to + n] = gram;
    a[args.left + n] = noise;
}
