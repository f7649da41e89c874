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

// The nth run's.
fn reading_of(n: u32) -> Reading {
    effects_at = effects_of(nth_run(n), 0u);
    return nth_reading(position(nth_run(n), 0u));
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let me = seat(id, group, args.run_count * args.rows);
    let n = group_number(group);
    load_geometry();
    if REGRESS {
        regress(me, reading_of(me.job / args.rows), me.job % args.rows);
    } else if n < args.run_count {
        take(nth_run(n).before, position(nth_run(n), 0u), reading_of(n));
    }
}
