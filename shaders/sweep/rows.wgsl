// What the forms of the sweep share: their arguments, and which rows a reading moves.

struct Args {
    sites: i32,
    // The site at position 0 of the window `a`.
    origin: i32,
    // The farthest that a reading moves a row, and the farthest that it moves or reads one.
    reach: i32,
    halo: i32,
    taper: u32,
    // In `data`, three words each: the grid's shape, whether its axes wrap, the taper's shape, and
    // the box that holds any reading's footprint. Then each field's strides, and whether each
    // channel is located.
    geometry: u32,
    first_rows: u32,
    // How many rows a reading moves, or for `sweep/spread.wgsl` how many a run does.
    rows: u32,
    // Unless NONE, the rows follow one another in `a` from here, and have no taper.
    everywhere_at: u32,
    // In `lists`: each reading's position in the order of the tiles, unless NONE, and the runs.
    order: u32,
    runs: u32,
    run_count: u32,
    parameters: u32,
    given: u32,
    adjustments_given: u32,
    residuals_key: u32,
    // All the readings of the set. `b` gets their innovations, then their scales, then their gains.
    count: u32,
    // In `work`, which starts with a row of PROBES residuals for each reading of the runs.
    effects_at: u32,
}

const COLUMNS = MEMBERS + PROBES;

struct Run {
    // Its readings, in the order of the tiles, and how many of the batch's come before them.
    first: u32,
    count: u32,
    before: u32,
    // The corners of the box that holds their cells.
    low: vec3<u32>,
    high: vec3<u32>,
}

fn listed_triple(at: u32) -> vec3<u32> {
    return vec3(lists[at], lists[at + 1u], lists[at + 2u]);
}

fn nth_run(n: u32) -> Run {
    let at = args.runs + RUN_WORDS * n;
    return Run(lists[at], lists[at + 1u], lists[at + 2u], listed_triple(at + 3u), listed_triple(at + 6u));
}

// That of a run's kth reading in the set.
fn position(run: Run, k: u32) -> u32 {
    if args.order == NONE {
        return run.first + k;
    }
    return lists[args.order + run.first + k];
}

// Where in `work` its increments are. Its regressors follow them.
fn effects_of(run: Run, k: u32) -> u32 {
    return args.effects_at + 2u * COLUMNS * (run.before + k);
}

fn parameter(p: u32, column: u32) -> f32 {
    return number(args.parameters + p * COLUMNS + column);
}

// A row's number when the sites are counted from `origin`, which may be negative.
fn counted_from(origin: i32, row: u32) -> u32 {
    if row < SCALARS {
        return row;
    }
    let site = (row - SCALARS) / ROWS_OF_SITE;
    return row + (wrapped(i32(site) - origin, args.sites) - site) * FIELDS;
}

// Where a row starts in `a`.
fn stored_at(row: u32) -> u32 {
    return window_row(row, args.first_rows, args.origin, args.sites) * COLUMNS;
}

struct Neighbour {
    row: u32,
    taper: f32,
    exists: bool,
}

// What loops over readings need of `args.geometry`. A compiler would load it again in each round.
var<private> grid_shape: vec3<u32>;
var<private> grid_wraps: vec3<bool>;
var<private> taper_shape: vec3<u32>;

// Every form starts with this.
fn load_geometry() {
    grid_shape = triple(args.geometry);
    grid_wraps = triple(args.geometry + 3u) != vec3(0u);
    taper_shape = triple(args.geometry + 6u);
}

fn footprint_shape() -> vec3<u32> {
    return triple(args.geometry + 9u);
}

fn field_strides(field: u32) -> vec3<u32> {
    return triple(args.geometry + 12u + 3u * field);
}

// A reading's box in a variable, as in `backend::taper`. Steps count from its first cell, and wrap round.
struct Footprint {
    first: vec3<u32>,
    count: vec3<u32>,
    // The first and the last step at distance 0.
    low: vec3<u32>,
    high: vec3<u32>,
}

fn footprint(reading: Reading, strides: vec3<u32>) -> Footprint {
    let shape = grid_shape;
    let reach = taper_shape - 1u;
    let has_axis = strides > vec3(0u);
    let is_tapered = has_axis & (triple(args.geometry + 12u + 3u * (FIELDS + reading.channel)) != vec3(0u));
    let cell = cell_of(reading);
    let next = vec3<u32>(shares_between(reading) > vec3(0.0));
    let before = min(reach, select(cell, (shape - 1u - next) / 2u, grid_wraps));
    let after = min(reach + next, shape - 1u - select(cell, before, grid_wraps));
    let first = cell + select(vec3(0u), shape, before > cell) - before;
    return Footprint(
        select(vec3(0u), first, is_tapered),
        select(select(vec3(1u), shape, has_axis), before + 1u + after, is_tapered),
        select(vec3(0u), before, is_tapered),
        select(shape, before + next, is_tapered),
    );
}

fn weight_at(box: Footprint, steps: vec3<u32>) -> f32 {
    let distance = max(box.low, steps) - min(box.high, steps);
    let taper = number(args.taper + numbered(min(distance, taper_shape - 1u), taper_shape));
    return select(0.0, taper, all(steps < box.count));
}

// A field's row at the nth cell of the box that holds any footprint.
fn in_footprint(reading: Reading, field: u32, n: u32) -> Neighbour {
    let strides = field_strides(field);
    let box = footprint(reading, strides);
    let steps = nth_cell(n, footprint_shape());
    let taper = weight_at(box, steps);
    return Neighbour(SCALARS + dot((box.first + steps) % grid_shape, strides) * FIELDS + field, taper, taper > 0.0);
}

// A row with its variable's strides, which are 0 along the axes that it lacks, and its cell along the others.
struct Located {
    row: u32,
    strides: vec3<u32>,
    cell: vec3<u32>,
}

fn located(row: u32) -> Located {
    if row < SCALARS {
        return Located(row, vec3(0u), vec3(0u));
    }
    let strides = field_strides((row - SCALARS) % ROWS_OF_SITE);
    return Located(row, strides, vec3((row - SCALARS) / ROWS_OF_SITE) / max(strides, vec3(1u)) % grid_shape);
}

// The weight at any row, in a reading's footprint on all the axes.
fn taper_in(box: Footprint, at: Located) -> f32 {
    let steps = at.cell + select(vec3(0u), grid_shape, at.cell < box.first) - box.first;
    return select(weight_at(box, select(box.low, steps, at.strides > vec3(0u))), 0.0, at.row < FIXED_SCALARS);
}

// The nth row that a reading moves. Scalars are near everything, unless they are FIXED_SCALARS.
fn neighbour(reading: Reading, nth: u32) -> Neighbour {
    let n = FIXED_SCALARS + nth;
    if n < SCALARS {
        return Neighbour(n, 1.0, true);
    }
    let step = (n - SCALARS) / ROWS_OF_SITE;
    if !ARE_SITES {
        let near = in_footprint(reading, (n - SCALARS) % ROWS_OF_SITE, step);
        return Neighbour(near.row, near.taper, near.exists & (nth < args.rows));
    }
    let offset = i32(step) - args.reach;
    let site = i32(reading.site) + offset;
    // On an even ring the last step may come back to the first.
    let exists = (nth < args.rows) & (select(u32(site), step, PERIODIC) < u32(args.sites));
    let taper = number(args.taper + u32(min(abs(offset), args.reach)));
    return Neighbour(n + (wrapped(site, args.sites) - step) * FIELDS, taper, exists);
}
