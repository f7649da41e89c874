// The local score analysis of readings that move everything, or whose own rows are too long for
// workgroup memory. A run is one reading, and has two dispatches: one finds its effects, and one (REGRESS)
// hands them on to the rows nearby. No thread reads what another writes in the same dispatch.

// Where in `work` the run's increments are. Its regressors follow them.
var<private> effects_at: u32;

fn value_in(row: u32, column: u32) -> f32 {
    return a[stored_at(row) + column];
}

fn keep_effect(column: u32, effect: Effect) {
    work[effects_at + column] = effect.increment;
    work[effects_at + COLUMNS + column] = effect.regressor;
}

// x ← x + taper · (x · regressors) · increments, for the nth row x that the reading moves.
fn regress(me: Seat, reading: Reading, n: u32) {
    var near = Neighbour(n, 1.0, true);
    var at = args.everywhere_at + n * COLUMNS;
    if args.everywhere_at == NONE {
        near = neighbour(reading, n);
        at = stored_at(near.row);
    }
    let columns = select(0u, COLUMNS, me.busy && near.exists);
    // The regressors sum to 0, so any member serves as the mean. The lane that owns it passes it on.
    var first = 0.0;
    if me.lane == 0u && columns > 0u {
        first = a[at];
    }
    first = team_sum(first);
    var product = 0.0;
    for (var j = me.lane; j < min(columns, MEMBERS); j += TEAM) {
        product += (a[at + j] - first) * work[effects_at + COLUMNS + j];
    }
    let slope = near.taper * team_sum(product);
    for (var j = me.lane; j < columns; j += TEAM) {
        a[at + j] += slope * work[effects_at + j];
    }
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let me = seat(id, group, args.run_count * args.rows);
    let n = select(group_number(group), me.job / args.rows, REGRESS);
    if !REGRESS && n >= args.run_count {
        return;
    }
    load_geometry();
    let run = nth_run(n);
    effects_at = effects_of(run, 0u);
    let reading = nth_reading(position(run, 0u));
    if REGRESS {
        regress(me, reading, me.job % args.rows);
    } else {
        take(run.before, position(run, 0u), reading);
    }
}
