// Weighted moments of the rows of `a`, in two dispatches. `work` gets one member's values, the
// means' offsets from them, and then the matrix. A team takes one mean, or one entry if PRODUCTS.

struct Args {
    rows: u32,
    columns: u32,
    weights: u32,
    // A column whose weight is above 0.
    first: u32,
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let me = seat(id, group, select(args.rows, args.rows * args.rows, PRODUCTS));
    let rows = vec2(me.job % args.rows, me.job / args.rows);
    let at = rows * args.columns;
    let first = vec2(a[at.x + args.first], a[at.y + args.first]);
    var offset = vec2(0.0);
    if PRODUCTS {
        offset = vec2(work[args.rows + rows.x], work[args.rows + rows.y]);
    }
    var sum = 0.0;
    for (var j = me.lane; j < args.columns; j += TEAM) {
        let weight = number(args.weights + j);
        let d = (vec2(a[at.x + j], a[at.y + j]) - first) - offset;
        sum += select(0.0, weight * select(d.x, d.x * d.y, PRODUCTS), weight > 0.0);
    }
    sum = team_sum(sum);
    if !me.busy || me.lane != 0u {
        return;
    }
    if PRODUCTS {
        work[2u * args.rows + me.job] = sum;
    } else {
        work[me.job] = first.x;
        work[args.rows + me.job] = sum;
    }
}
