// Hands the effects of a run's readings on to the rows near them. A team keeps four rows of one variable in
// its registers through all the readings, so that each load of an effect serves four. A run has
// workgroups for `args.rows` such bundles, and may need fewer.

// The cells that some reading of a run may move. They wrap round from the first.
struct Box {
    first: vec3<u32>,
    shape: vec3<u32>,
}

// It decides whether a workgroup reaches its barriers, so it reads no private variable: those may differ among threads.
fn box_of(run: Run) -> Box {
    let shape = triple(args.geometry);
    let wraps = triple(args.geometry + 3u) != vec3(0u);
    let reach = triple(args.geometry + 6u) - 1u;
    let is_whole = footprint_shape() >= shape;
    let before = select(select(min(run.low, reach), reach, wraps), run.low, is_whole);
    let room = select(shape + before - run.low, shape, wraps);
    let count = min(before + run.high - run.low + footprint_shape() - reach, room);
    return Box((run.low + shape - before) % shape, select(count, shape, is_whole));
}

fn quad_of_work(at: u32, quad: u32) -> vec4<f32> {
    let j = at + columns_of(quad);
    return vec4(work[j.x], work[j.y], work[j.z], work[j.w]);
}

// Which rows a team has: those at four cells of the box, from its `first` on. A scalar has one.
struct Bundle {
    // The variable's row at cell 0.
    row: u32,
    strides: vec3<u32>,
    first: u32,
    cells: u32,
}

// The scalars come first, and then each field's cells.
fn nth_bundle(n: u32, cells: u32) -> Bundle {
    if n < SCALARS {
        return Bundle(n, vec3(0u), 0u, 1u);
    }
    let of_field = (cells + 3u) / 4u;
    let field = (n - SCALARS) / of_field;
    let first = 4u * (n - SCALARS - field * of_field);
    return Bundle(SCALARS + field, field_strides(min(field, ROWS_OF_SITE - 1u)), first, select(0u, cells, field < FIELDS));
}

struct Row {
    own: Located,
    exists: bool,
    is_moved: bool,
    x: Part,
}

// A field has one cell along an axis that it lacks.
fn loaded(bundle: Bundle, box: Box, n: u32) -> Row {
    let steps = nth_cell(bundle.first + n, box.shape);
    let cell = (box.first + steps) % grid_shape;
    var row: Row;
    row.own = Located(bundle.row + dot(cell, bundle.strides) * FIELDS, bundle.strides, cell);
    row.exists = (bundle.first + n < bundle.cells) & all((bundle.strides > vec3(0u)) | (steps == vec3(0u)));
    if row.exists {
        let at = stored_at(row.own.row);
        for (var k = 0u; k < QUADS_OF_LANE; k++) {
            row.x[k] = load_quad(at, own_quad(k));
        }
    }
    return row;
}

fn weight(row: Row, box: Footprint) -> f32 {
    return select(0.0, taper_in(box, row.own), row.exists);
}

fn regressed(before: Row, taper: f32, regressors: ptr<function, Part>, increments: ptr<function, Part>) -> Row {
    var x = before.x;
    let slope = taper * slope_of(&x, regressors);
    for (var k = 0u; k < QUADS_OF_LANE; k++) {
        x[k] = select(x[k], x[k] + slope * (*increments)[k], taper > 0.0);
    }
    return Row(before.own, before.exists, before.is_moved | (taper > 0.0), x);
}

fn store(row: Row) {
    if row.is_moved {
        let at = stored_at(row.own.row);
        var x = row.x;
        for (var k = 0u; k < QUADS_OF_LANE; k++) {
            if is_own_quad(k) {
                store_quad(at, own_quad(k), x[k]);
            }
        }
    }
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let teams = GROUP / TEAM;
    let groups = (args.rows + teams - 1u) / teams;
    if group_number(group) >= args.run_count * groups {
        return;
    }
    load_geometry();
    let run = nth_run(group_number(group) / groups);
    let box = box_of(run);
    let cells = box.shape.x * box.shape.y * box.shape.z;
    let first = FIXED_SCALARS + group_number(group) % groups * teams;
    if first >= SCALARS + FIELDS * ((cells + 3u) / 4u) {
        return;
    }

    let bundle = nth_bundle(first + take_place(id) / TEAM, cells);
    var x0 = loaded(bundle, box, 0u);
    var x1 = loaded(bundle, box, 1u);
    var x2 = loaded(bundle, box, 2u);
    var x3 = loaded(bundle, box, 3u);
    for (var r = 0u; r < run.count; r++) {
        let near = footprint(nth_reading(position(run, r)), bundle.strides);
        let tapers = vec4(weight(x0, near), weight(x1, near), weight(x2, near), weight(x3, near));
        var regressors: Part;
        var increments: Part;
        if any(tapers > vec4(0.0)) {
            for (var k = 0u; k < QUADS_OF_LANE; k++) {
                increments[k] = quad_of_work(effects_of(run, r), own_quad(k));
                regressors[k] = quad_of_work(effects_of(run, r) + COLUMNS, own_quad(k));
            }
        }
        x0 = regressed(x0, tapers.x, &regressors, &increments);
        x1 = regressed(x1, tapers.y, &regressors, &increments);
        x2 = regressed(x2, tapers.z, &regressors, &increments);
        x3 = regressed(x3, tapers.w, &regressors, &increments);
    }
    store(x0);
    store(x1);
    store(x2);
    store(x3);
}
