// The squared correlation of two rows of a window `a`, and 1 if the pair counts, side by side in
// `work`. A team takes one site and one distance.

struct Args {
    // Where the field starts, and how many of its sites the window holds.
    at: u32,
    span: u32,
    columns: u32,
    members: u32,
    first_position: u32,
    stride: u32,
    anchors: u32,
    count: u32,
    // The number of the cell at the first position, and what a step along the axis adds to it.
    first_cell: u32,
    step: u32,
    // The cells of the axis, whether distances wrap round it, and the cells of the field.
    length: u32,
    wraps: u32,
    cells: u32,
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let me = seat(id, group, args.anchors * args.count);
    let onwards = me.job / args.count * args.stride;
    let here = args.first_position + onwards;
    let lag = 1u + me.job % args.count;
    let is_past_end = (args.first_cell + onwards) / max(args.step, 1u) % args.length + lag >= args.length;
    // A window that is not the whole field already wraps round the first axis.
    let line = args.length * args.step;
    let there = here + lag * args.step - select(0u, line, is_past_end && line < args.cells);
    let row_x = args.at + here * args.columns;
    let row_y = args.at + there % args.span * args.columns;
    let first = vec2(a[row_x], a[row_y]);
    var sums = vec2(0.0);
    var products = vec3(0.0);
    for (var j = me.lane; j < args.members; j += TEAM) {
        let d = vec2(a[row_x + j], a[row_y + j]) - first;
        sums += d;
        products += d.xyx * d.xyy;
    }
    sums = team_sums(sums);
    products = vec3(team_sums(products.xy), team_sum(products.z));
    products -= sums.xyx * (sums.xyy / f32(args.members));

    if me.busy && me.lane == 0u {
        let counts = (args.wraps != 0u || !is_past_end) && products.x > 0.0 && products.y > 0.0 && is_finite(products.z);
        work[2u * me.job] = select(0.0, (products.z / products.x) * (products.z / products.y), counts);
        work[2u * me.job + 1u] = f32(counts);
    }
}
