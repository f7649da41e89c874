// The local score analysis on one axis. A workgroup holds all the rows that a run of readings
// touches, takes the readings in order, and stores the rows again.
//
// For each reading, a thread for each member works out its increment. Then a team for each row
// nearby regresses the row on the measured variable.

// Each row is kept as quads of columns, STRIDE apart.
var<workgroup> held: array<vec4<f32>, HELD_ROWS * STRIDE>;
// Each column's increment and regressor.
var<workgroup> effects: array<vec2<f32>, COLUMNS>;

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
    return held[tap_rows[k] * STRIDE + column / 4u][column % 4u];
}

fn keep_effect(column: u32, effect: Effect) {
    effects[column] = vec2(effect.increment, effect.regressor);
}

// x ← x + taper · (x · regressors) · increments, with a team for each row x nearby. The regressors sum to 0, so
// any member serves as the mean.
fn regress(reading: Reading) {
    var increments: Part;
    var regressors: Part;
    for (var k = 0u; k < QUADS_OF_LANE; k++) {
        let j = columns_of(own_quad(k));
        let four = transpose(mat4x2(effects[j.x], effects[j.y], effects[j.z], effects[j.w]));
        increments[k] = four[0];
        regressors[k] = four[1];
    }
    for (var top = 0u; top < args.rows; top += GROUP / TEAM) {
        let near = neighbour(reading, top + place / TEAM);
        let exists = near.exists & (top + place / TEAM < args.rows);
        let at = counted_from(tile_origin, near.row) * STRIDE;
        var x: Part;
        if exists {
            for (var k = 0u; k < QUADS_OF_LANE; k++) {
                x[k] = held[at + own_quad(k)];
            }
        }
        let first = first_column(&x);
        var products = vec4(0.0);
        for (var k = 0u; k < QUADS_OF_LANE; k++) {
            products += select(vec4(0.0), (x[k] - first) * regressors[k], are_members(k));
        }
        let slope = near.taper * team_sum(dot(products, vec4(1.0)));
        for (var k = 0u; k < QUADS_OF_LANE; k++) {
            if exists & is_own_quad(k) {
                held[at + own_quad(k)] = x[k] + slope * increments[k];
            }
        }
    }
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
    // Each reading is fetched a turn ahead, so that no turn waits for the memory.
    var next = nth_reading(position(run, 0u));
    for (var k = 0u; k < run.count; k++) {
        let reading = next;
        next = nth_reading(position(run, min(k + 1u, run.count - 1u)));
        locate_taps(reading);
        take(run.before + k, position(run, k), reading);
        workgroupBarrier();
        regress(reading);
        workgroupBarrier();
    }
    store(rows);
}
