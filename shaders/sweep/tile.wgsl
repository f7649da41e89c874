// The local score analysis in workgroup memory. A workgroup loads the rows that a run of readings
// touches, takes the readings in order, and stores the rows again.
//
// For each reading, a thread for each member works out its increment. Then a team for each row
// nearby regresses the row on the measured variable. Threads exchange nothing through `a`.

// Rows are kept as quads of columns, STRIDE apart.
const QUADS = (COLUMNS + 3u) / 4u;

var<workgroup> tile: array<vec4<f32>, TILE_ROWS * STRIDE>;
var<workgroup> increments: array<f32, 4u * QUADS>;
var<workgroup> regressors: array<f32, 4u * QUADS>;

// The tile's first site.
var<private> tile_origin: i32;

fn in_tile(row: u32) -> u32 {
    return counted_from(tile_origin, row) * STRIDE;
}

fn state(reading: Reading, tap: u32, column: u32) -> f32 {
    let row = tap_row(reading, tap);
    if row == NONE {
        return 0.0;
    }
    return tile[in_tile(row) + column / 4u][column % 4u];
}

fn keep_effect(column: u32, effect: Effect) {
    increments[column] = effect.increment;
    regressors[column] = effect.regressor;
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

// x ← x + taper · (x · regressors) · increments, for each row x that the reading moves.
fn regress(reading: Reading) {
    let lane = place % TEAM;
    for (var top = 0u; top < args.rows; top += GROUP / TEAM) {
        let near = neighbour(reading, top + place / TEAM);
        let at = in_tile(near.row);
        var products = vec4(0.0);
        if near.exists {
            // The regressors sum to 0, so any member serves as the mean.
            let first = tile[at].x;
            for (var quad = lane; 4u * quad < MEMBERS; quad += TEAM) {
                let j = columns_of(quad);
                let weights = vec4(regressors[j.x], regressors[j.y], regressors[j.z], regressors[j.w]);
                products += select(vec4(0.0), (tile[at + quad] - first) * weights, j < vec4(MEMBERS));
            }
        }
        let slope = near.taper * team_sum(dot(products, vec4(1.0)));
        if near.exists {
            for (var quad = lane; quad < QUADS; quad += TEAM) {
                let j = columns_of(quad);
                tile[at + quad] += slope * vec4(increments[j.x], increments[j.y], increments[j.z], increments[j.w]);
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
        take(run, n, reading);
        workgroupBarrier();
        regress(reading);
        workgroupBarrier();
    }
    store(rows);
}
