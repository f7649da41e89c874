// What the two forms of the sweep share: their arguments, and which rows a reading moves.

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
    // How many rows a reading moves.
    rows: u32,
    // Unless NONE, the rows follow one another in `a` from here, and have no taper.
    everywhere_at: u32,
    // In `lists`, three words a run: see `Run`.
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
    // Its first reading, and the one after its last.
    first: u32,
    end: u32,
    // Its first row of residuals.
    residuals: u32,
}

fn nth_run(n: u32) -> Run {
    let at = args.runs + 3u * n;
    return Run(lists[at], lists[at + 1u], lists[at + 2u]);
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

// A field's row at the nth cell of the box, as in `backend::taper`.
fn in_footprint(reading: Reading, field: u32, n: u32) -> Neighbour {
    let shape = triple(args.geometry);
    let wraps = triple(args.geometry + 3u) != vec3(0u);
    let distances = triple(args.geometry + 6u);
    let steps = nth_cell(n, triple(args.geometry + 9u));
    let strides = triple(args.geometry + 12u + 3u * field);
    let is_tapered = (strides > vec3(0u)) & (triple(args.geometry + 12u + 3u * (FIELDS + reading.channel)) != vec3(0u));

    let cell = cell_of(reading);
    let next = vec3<u32>(shares_between(reading) > vec3(0.0));
    let before = min(distances - 1u, select(cell, (shape - 1u - next) / 2u, wraps));
    let after = min(distances - 1u + next, shape - 1u - select(cell, before, wraps));
    let count = select(select(vec3(1u), shape, strides > vec3(0u)), before + 1u + after, is_tapered);
    let distance = select(vec3(0u), max(before, steps) - steps + steps - min(before + next, steps), is_tapered);
    let taper = number(args.taper + numbered(min(distance, distances - 1u), distances));
    let place = (select(vec3(0u), cell + shape - before, is_tapered) + steps) % shape;
    return Neighbour(SCALARS + dot(place, strides) * FIELDS + field, taper, all(steps < count) & (taper > 0.0));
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
