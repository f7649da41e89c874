// The local score analysis on one axis, in workgroup memory.
// A workgroup loads the rows that a run of readings
// touches, takes the readings in order, and stores the rows again.
//
// For each reading, a thread for each member works out its increment. Then a team for each row
// nearby regresses the row on the measured variable. Threads exchange nothing through `a`.

// Rows are kept as quads of columns, STRIDE apart.
const QUADS = (COLUMNS + 3u) / 4u;
const QUADS_OF_LANE = (QUADS + TEAM - 1u) / TEAM;

var<workgroup> tile: array<vec4<f32>, TILE_ROWS * STRIDE>;
// Each column's increment and regressor.
var<workgroup> effects: array<vec2<f32>, 4u * QUADS>;

// The tile's first site.
var<private> tile_origin: i32;
// Where in the tile the present reading's taps start, or NONE.
var<private> taps_at: array<u32, TAPS * CORNERS>;

fn in_tile(row: u32) -> u32 {
    return counted_from(tile_origin, row) * STRIDE;
}

fn locate_taps(reading: Reading) {
    for (var k = 0u; k < TAPS * CORNERS; k++) {
        let row = tap_row(reading, k / CORNERS, k % CORNERS);
        taps_at[k] = select(in_tile(row), NONE, row == NONE);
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
    if taps_at[k] == NONE {
        return 0.0;
    }
    return tile[taps_at[k] + column / 4u][column % 4u];
}

fn keep_effect(column: u32, effect: Effect) {
    effects[column] = vec2(effect.increment, effect.regressor);
}

fn columns_of(quad: u32) -> vec4<u32> {
    return 4u * quad + vec4(0u, 1u, 2u, 3u);
}

// Where the tile's nth quad is in `a`. Columns past the last stand for the last.
fn quad_stored_at(n: u32) -> vec4<u32> {
    return stored_at(counted_from(-tile_origin, n / QUADS)) + min(columns_of(n % QUADS), vec4(COLUMNS - 1u));
}

fn load(rows: u32) {
    for (var n = place; n < rows * QUADS; n += GROUP) {
        let at = quad_stored_at(n);
        tile[n / QUADS * STRIDE + n % QUADS] = vec4(a[at.x], a[at.y], a[at.z], a[at.w]);
    }
}

fn store(rows: u32) {
    for (var n = FIXED_SCALARS * QUADS + place; n < rows * QUADS; n += GROUP) {
        let at = quad_stored_at(n);
        let quad = tile[n / QUADS * STRIDE + n % QUADS];
        // Backwards, so that the last column is written after those that stand for it.
        a[at.w] = quad.w;
        a[at.z] = quad.z;
        a[at.y] = quad.y;
        a[at.x] = quad.x;
    }
}

// A lane's kth quad of a row. Those past the last stand for the last.
fn own_quad(k: u32) -> u32 {
    return min(place % TEAM + k * TEAM, QUADS - 1u);
}

// x ← x + taper · (x · regressors) · increments, for each row x that the reading moves.
// A lane has the same columns in every row, so their effects stay in its registers.
fn regress(reading: Reading) {
    let lane = place % TEAM;
    var increments: array<vec4<f32>, QUADS_OF_LANE>;
    var regressors: array<vec4<f32>, QUADS_OF_LANE>;
    for (var k = 0u; k < QUADS_OF_LANE; k++) {
        let j = columns_of(own_quad(k));
        let four = transpose(mat4x2(effects[j.x], effects[j.y], effects[j.z], effects[j.w]));
        increments[k] = four[0];
        regressors[k] = four[1];
    }
    for (var top = 0u; top < args.rows; top += GROUP / TEAM) {
        let near = neighbour(reading, top + place / TEAM);
        let at = in_tile(near.row);
        var x: array<vec4<f32>, QUADS_OF_LANE>;
        if near.exists {
            for (var k = 0u; k < QUADS_OF_LANE; k++) {
                x[k] = tile[at + own_quad(k)];
            }
        }
        // The regressors sum to 0, so any member serves as the mean.
        let first = team_sum(select(0.0, x[0].x, lane == 0u));
        var products = vec4(0.0);
        for (var k = 0u; k < QUADS_OF_LANE; k++) {
            let is_member = columns_of(lane + k * TEAM) < vec4(MEMBERS);
            products += select(vec4(0.0), (x[k] - first) * regressors[k], is_member);
        }
        let slope = near.taper * team_sum(dot(products, vec4(1.0)));
        for (var k = 0u; k < QUADS_OF_LANE; k++) {
            if near.exists & (lane + k * TEAM < QUADS) {
                tile[at + own_quad(k)] = x[k] + slope * increments[k];
            }
        }
    }
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation) {
    if group_number(id) >= args.run_count {
        return;
    }
    take_place(id);
    let run = nth_run(group_number(id));
    let first_site = i32(nth_reading(run.first).site);
    let sites = min(i32(nth_reading(run.end - 1u).site) + 1 - first_site + 2 * args.halo, args.sites);
    let rows = SCALARS + u32(sites) * FIELDS;
    tile_origin = select(i32(wrapped(first_site - args.halo, args.sites)), 0, sites == args.sites);

    load(rows);
    workgroupBarrier();
    for (var n = run.first; n < run.end; n++) {
        let reading = nth_reading(n);
        locate_taps(reading);
        take(run, n, reading);
        workgroupBarrier();
        regress(reading);
        workgroupBarrier();
    }
    store(rows);
}
