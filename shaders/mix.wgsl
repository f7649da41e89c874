// Inflates and reflects the members, and moves columns along the probes' DIFFERENCES.
// A team takes a row of `b` (or of `a`, if IN_PLACE) and rebuilds it in `a`. `c` holds the inflation.
//
// The reflections in MIRRORS v turn the anomalies x into x − Σ (x·w) v, where the host works out
// each w. So a row is read twice and written once, however many mirrors there are.

struct Args {
    from_at: u32,
    from_columns: u32,
    to_at: u32,
    to_columns: u32,
    rows: u32,
    members: u32,
    // The first row's position in `c`, or NONE.
    inflation: u32,
    mirrors: u32,
    duals: u32,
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
fn main(id: Invocation, group: Workgroup) {
    let me = seat(id, group, args.rows);
    let old_row = args.from_at + me.job * args.from_columns;
    let new_row = args.to_at + me.job * args.to_columns;
    let members = select(0u, args.members, me.busy);

    // What the lanes have in common is read before any of them writes.
    let first = source(old_row);
    var differences: array<f32, max(DIFFERENCES, 1u)>;
    for (var q = 0u; q < DIFFERENCES; q++) {
        differences[q] = source(old_row + members + 1u + q) - source(old_row + members);
    }
    // Each w sums to 0, so any member serves as the mean.
    var sum = 0.0;
    var along: array<f32, max(MIRRORS, 1u)>;
    for (var j = me.lane; j < members; j += TEAM) {
        let difference = source(old_row + j) - first;
        sum += difference;
        for (var m = 0u; m < MIRRORS; m++) {
            along[m] += difference * number(args.duals + m * args.members + j);
        }
    }
    let offset = team_sum(sum) / f32(args.members);
    for (var m = 0u; m < MIRRORS; m++) {
        along[m] = team_sum(along[m]);
    }
    if TEAM > 1u {
        storageBarrier();
    }

    var inflation = 1.0;
    if args.inflation != NONE {
        inflation = c[args.inflation + me.job];
    }
    for (var j = me.lane; me.busy && j < args.to_columns; j += TEAM) {
        var moved = offset;
        if j < members {
            var anomaly = (source(old_row + j) - first) - offset;
            for (var m = 0u; m < MIRRORS; m++) {
                anomaly -= along[m] * number(args.mirrors + m * args.members + j);
            }
            moved += inflation * anomaly;
        }
        for (var q = 0u; q < DIFFERENCES; q++) {
            moved += differences[q] * number(args.blend + q * args.to_columns + j);
        }
        let value = first + moved;
        a[new_row + j] = select(value, within(value, args.low, args.high), j < members);
    }
}
