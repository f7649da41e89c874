// Brings the members of a field's rows back within its bounds: see `reference/fold.rs`. A team takes a row of `a`.

struct Args {
    at: u32,
    columns: u32,
    rows: u32,
    members: u32,
    low: f32,
    high: f32,
}

fn in_tail(z: f32) -> f32 {
    return (0.9 * z + sqrt(0.81 * z * z + 1.0)) / 1.3;
}

// A depth from the nearer bound, mirrored at both.
fn mirrored(depth: f32) -> f32 {
    let period = 4.0 * min(0.5 * args.high - 0.5 * args.low, 1e37);
    let turned = select(abs(depth), abs(depth) % period, abs(depth) > period && period > 0.0);
    return min(turned, period - turned);
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let me = seat(id, group, args.rows);
    let row = args.at + me.job * args.columns;
    let members = select(0u, args.members, me.busy);

    // The lane that owns the first member passes it on.
    var first = 0.0;
    if me.lane == 0u && me.busy {
        first = a[row];
    }
    first = team_sum(first);
    var sums = vec3(0.0);
    for (var j = me.lane; j < members; j += TEAM) {
        let x = a[row + j];
        sums += vec3(x - first, (x - first) * (x - first), f32(x < args.low || x > args.high));
    }
    let offset = team_sum(sums.x) / f32(args.members);
    let squares = team_sum(sums.y) - offset * offset * f32(args.members);
    let sd = sqrt(max(squares, 0.0) / f32(max(args.members, 2u) - 1u));
    let folds = team_sum(sums.z) > 0.0 && is_finite(first + offset);

    let is_low = (first + offset) - args.low < args.high - (first + offset);
    let edge = select(args.high, args.low, is_low);
    let inward = select(-1.0, 1.0, is_low);
    let depth = inward * ((first - edge) + offset);
    let outside = -depth / sd;
    let tail = 2.0 * sd / (outside + sqrt(outside * outside + 6.2831853));
    var total = 0.0;
    for (var j = me.lane; folds && j < members; j += TEAM) {
        let anomaly = inward * ((a[row + j] - first) - offset);
        let inside = select(0.0, tail * in_tail(anomaly / sd), sd > 0.0);
        let found = mirrored(select(inside, depth + anomaly, depth > 0.0));
        a[row + j] = found;
        total += found;
    }
    let kept = min(depth * f32(args.members) / team_sum(total), 1.0);
    let scale = select(1.0, kept, KEEP_MEAN && depth > 0.0);
    for (var j = me.lane; folds && j < members; j += TEAM) {
        a[row + j] = clamp(edge + inward * scale * a[row + j], args.low, args.high);
    }
}
