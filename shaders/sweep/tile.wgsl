// The local score analysis on one axis. A workgroup holds all the rows that a run of readings
// touches, takes the readings in order, and stores the rows again.
//
// For each reading, a thread for each member works out its increment. Then a team for each row
// nearby regresses the row on the measured variable.

// The tile's first site.
var<private> tile_origin: i32;
// Which of the held rows the present reading's taps read, or NONE.
var<private> tap_rows: array<u32, TAPS * CORNERS>;

fn locate_taps(reading: Reading) {
    for (var k = 0u; k < TAPS * CORNERS; k++) {
        let row = tap_row(reading, k / CORNERS, k % CORNERS);
        tap_rows[k] = select(counted_from(tile_origin, row), NONE, row == NONE);
    }
}

fn state(reading: Reading, tap: u32, column: u32) -> f32 {
    if CORNERS == 1u {
        return corner_value(tap, column);
    }
    let share = shares_between(reading).x;
    return (1.0 - share) * corner_value(tap * CORNERS, column) + share * corner_value((tap + 1u) * CORNERS - 1u, column);
}

fn corner_value(k: u32, column: u32) -> f32 {
    if tap_rows[k] == NONE {
        return 0.0;
    }
    return held_value(tap_rows[k], column);
}

fn keep_effect(column: u32, effect: Effect) {
    effects[column] = vec2(effect.increment, effect.regressor);
}

fn held_neighbour(reading: Reading, n: u32, end: u32) -> Neighbour {
    let near = neighbour(reading, n);
    return Neighbour(counted_from(tile_origin, near.row), near.taper, near.exists & (n < end));
}

fn load(rows: u32) {
    for (var n = place; n < rows * QUADS; n += GROUP) {
        let row = n / QUADS;
        held[row * STRIDE + n % QUADS] = load_quad(stored_at(counted_from(-tile_origin, row)), n % QUADS);
    }
}

fn store(rows: u32) {
    for (var n = FIXED_SCALARS * QUADS + place; n < rows * QUADS; n += GROUP) {
        let row = n / QUADS;
        store_quad(stored_at(counted_from(-tile_origin, row)), n % QUADS, held[row * STRIDE + n % QUADS]);
    }
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    if group_number(group) >= args.run_count {
        return;
    }
    take_place(id);
    load_geometry();
    let run = nth_run(group_number(group));
    let first_site = i32(run.low.x);
    let sites = min(i32(run.high.x) + 1 - first_site + 2 * args.halo, args.sites);
    let rows = SCALARS + u32(sites) * FIELDS;
    tile_origin = select(i32(wrapped(first_site - args.halo, args.sites)), 0, sites == args.sites);

    load(rows);
    workgroupBarrier();
    for (var k = 0u; k < run.count; k++) {
        let n = position(run, k);
        let reading = nth_reading(n);
        locate_taps(reading);
        take(run.before + k, n, reading);
        workgroupBarrier();
        regress(reading, 0u, args.rows);
        workgroupBarrier();
    }
    store(rows);
}
