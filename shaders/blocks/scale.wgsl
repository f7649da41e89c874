// The steps that need the trace of `right`.

// to = left + c²I, where `right` is K.
const ADD_LEFT_OUT = 0u;
// to = left·trace^factor.
const BY_TRACE = 1u;
// The last row of `to` becomes K·Σρsd, where `right` is K with Σρsd below it.
const MEAN_WEIGHTS = 2u;

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let n = thread_number(id, group);
    let e = element(n);
    if e.node >= args.nodes || (e.i == MEMBERS) != (STEP == MEAN_WEIGHTS) {
        return;
    }
    var sum = 0.0;
    for (var k = 0u; k < MEMBERS; k++) {
        if STEP == MEAN_WEIGHTS {
            sum += entry(args.right, e, k, e.j) * entry(args.right, e, MEMBERS, k);
        } else {
            sum += entry(args.right, e, k, k);
        }
    }
    if STEP == ADD_LEFT_OUT {
        let mean = (sum - 1.0 / (1.0 + number(args.along_ones + e.node))) / f32(MEMBERS - 1u);
        a[args.to + n] = a[args.left + n] + select(0.0, 1.0 / (mean * mean), e.i == e.j);
    } else if STEP == BY_TRACE {
        a[args.to + n] = a[args.left + n] * pow(sum, args.factor);
    } else {
        a[args.to + n] = sum;
    }
}
