// Hands the effects of a run's readings on to the rows near them, with a team for each row. A run has
// workgroups for `args.rows` rows, and may need fewer.

// For each reading, its increments and then its regressors.
var<workgroup> effects: array<vec4<f32>, RUN_READINGS * 2u * QUADS>;

fn increments_of(reading: u32, quad: u32) -> vec4<f32> {
    return effects[2u * reading * QUADS + quad];
}

fn regressors_of(reading: u32, quad: u32) -> vec4<f32> {
    return effects[(2u * reading + 1u) * QUADS + quad];
}

// A barrier must follow.
fn load_effects(run: Run) {
    for (var n = place; n < run.count * 2u * QUADS; n += GROUP) {
        let j = effects_of(run, 0u) + n / QUADS * COLUMNS + columns_of(n % QUADS);
        effects[n] = vec4(work[j.x], work[j.y], work[j.z], work[j.w]);
    }
}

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

// The scalars come first, and then each field's cells. A field has one cell along an axis that it lacks.
fn nth_row(n: u32, box: Box) -> Row {
    var own = Located(n, vec3(0u), vec3(0u));
    var exists = true;
    if n >= SCALARS {
        let cells = box.shape.x * box.shape.y * box.shape.z;
        let field = (n - SCALARS) / cells;
        let steps = nth_cell(n - SCALARS - field * cells, box.shape);
        own.strides = field_strides(min(field, ROWS_OF_SITE - 1u));
        own.cell = (box.first + steps) % grid_shape;
        own.row = SCALARS + field + dot(own.cell, own.strides) * FIELDS;
        exists = (field < FIELDS) & all((own.strides > vec3(0u)) | (steps == vec3(0u)));
    }
    return loaded(own, exists);
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let teams = GROUP / TEAM;
    let groups = (args.rows + teams - 1u) / teams;
    if group_number(group) >= args.run_count * groups {
        return;
    }
    let run = nth_run(group_number(group) / groups);
    let box = box_of(run);
    let first = FIXED_SCALARS + group_number(group) % groups * teams;
    if first >= SCALARS + FIELDS * box.shape.x * box.shape.y * box.shape.z {
        return;
    }

    load_geometry();
    var row = nth_row(first + take_place(id) / TEAM, box);
    load_footprints(run);
    load_effects(run);
    workgroupBarrier();
    for (var k = 0u; k < run.count; k++) {
        regress(&row, k);
    }
    if row.is_moved {
        let at = stored_at(row.own.row);
        for (var k = 0u; k < QUADS_OF_LANE; k++) {
            if is_own_quad(k) {
                store_quad(at, own_quad(k), row.first + row.x[k]);
            }
        }
    }
}
