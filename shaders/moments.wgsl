// Each row's mean, variance and explained variance, in `b`, `c` and `work`. A team takes a row.

struct Args {
    at: u32,
    first_row: u32,
    rows: u32,
    columns: u32,
    members: u32,
    loadings: u32,
    loading_rows: u32,
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let me = seat(id, group, args.rows);
    let row = args.at + me.job * args.columns;
    // Measured from one member, since the spread may be tiny beside the mean.
    let first = a[row];
    var sums = vec2(0.0);
    for (var j = me.lane; j < args.members; j += TEAM) {
        let difference = a[row + j] - first;
        sums += vec2(difference, difference * difference);
    }
    sums = team_sums(sums);
    let offset = sums.x / f32(args.members);
    let squares = sums.y - sums.x * offset;

    let probes = row + args.members;
    let differences = args.columns - args.members - 1u;
    var explained = 0.0;
    for (var r = me.lane; r < args.loading_rows; r += TEAM) {
        var along = 0.0;
        for (var q = 0u; q < differences; q++) {
            along += number(args.loadings + r * differences + q) * (a[probes + 1u + q] - a[probes]);
        }
        explained += along * along;
    }
    explained = team_sum(explained);

    if me.busy && me.lane == 0u {
        b[args.first_row + me.job] = first + offset;
        c[args.first_row + me.job] = squares / f32(max(args.members, 2u) - 1u);
        work[me.job] = explained;
    }
}
