// Inflates and reflects the members, and moves columns along the probes' DIFFERENCES.
// A team takes a row of `b` (or of `a`, if IN_PLACE) and rebuilds it in `a`.

struct Args {
    from_at: u32,
    from_columns: u32,
    to_at: u32,
    to_columns: u32,
    rows: u32,
    members: u32,
    inflation: u32,
    mirrors: u32,
    mirror_count: u32,
    blend: u32,
    low: f32,
    high: f32,
}

fn source(at: u32) -> f32 {
    if IN_PLACE {
        return a[at];
    }
    return b[at];
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation) {
    let me = seat(id, args.rows);
    let old_row = args.from_at + me.job * args.from_columns;
    let new_row = args.to_at + me.job * args.to_columns;
    let members = select(0u, args.members, me.busy);

    // What the lanes have in common is read before any of them writes.
    let first = source(old_row);
    var differences: array<f32, max(DIFFERENCES, 1u)>;
    for (var q = 0u; q < DIFFERENCES; q++) {
        differences[q] = source(old_row + members + 1u + q) - source(old_row + members);
    }
    var sum = 0.0;
    for (var j = me.lane; j < members; j += TEAM) {
        sum += source(old_row + j) - first;
    }
    let offset = team_sum(sum, id.thread) / f32(args.members);
    if TEAM > 1u {
        storageBarrier();
    }

    // The anomalies wait in the new row. Each pass reflects them in one mirror, and measures them
    // along the next.
    var along = 0.0;
    for (var j = me.lane; j < members; j += TEAM) {
        let anomaly = (source(old_row + j) - first) - offset;
        a[new_row + j] = anomaly;
        along += anomaly * number(args.mirrors + j);
    }
    for (var m = 0u; m < args.mirror_count; m++) {
        let twice = 2.0 * team_sum(along, id.thread);
        let mirror = args.mirrors + m * args.members;
        along = 0.0;
        for (var j = me.lane; j < members; j += TEAM) {
            let anomaly = a[new_row + j] - twice * number(mirror + j);
            a[new_row + j] = anomaly;
            along += anomaly * number(mirror + args.members + j);
        }
    }

    var inflation = 1.0;
    if args.inflation != NONE {
        inflation = number(args.inflation + me.job);
    }
    for (var j = me.lane; me.busy && j < args.to_columns; j += TEAM) {
        var moved = offset + select(0.0, inflation * a[new_row + j], j < members);
        for (var q = 0u; q < DIFFERENCES; q++) {
            moved += differences[q] * number(args.blend + q * args.to_columns + j);
        }
        let value = first + moved;
        a[new_row + j] = select(value, within(value, args.low, args.high), j < members);
    }
}
