// Hands the effects of a run's readings on to the rows near them. A team keeps one row in its
// registers through all the readings. A run has workgroups for `args.rows` rows, and may need fewer.

// The cells that some reading of a run may move. They wrap round from the first.
struct Box {
    first: vec3<u32>,
    shape: vec3<u32>,
}

fn box_of(run: Run) -> Box {
    let shape = grid_shape();
    let reach = taper_shape() - 1u;
    let is_whole = footprint_shape() >= shape;
    let before = select(select(min(run.low, reach), reach, grid_wraps()), run.low, is_whole);
    let room = select(shape + before - run.low, shape, grid_wraps());
    let count = min(before + run.high - run.low + footprint_shape() - reach, room);
    return Box((run.low + shape - before) % shape, select(count, shape, is_whole));
}

fn quad_of_work(at: u32, quad: u32) -> vec4<f32> {
    let j = at + columns_of(quad);
    return vec4(work[j.x], work[j.y], work[j.z], work[j.w]);
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation) {
    let teams = GROUP / TEAM;
    let groups = (args.rows + teams - 1u) / teams;
    if group_number(id) >= args.run_count * groups {
        return;
    }
    let run = nth_run(group_number(id) / groups);
    let box = box_of(run);
    let cells = box.shape.x * box.shape.y * box.shape.z;
    let first = FIXED_SCALARS + group_number(id) % groups * teams;
    if first >= SCALARS + FIELDS * cells {
        return;
    }

    // The scalars come first, and then each field's cells. A field has one along an axis that it lacks.
    let n = first + take_place(id) / TEAM;
    var own = Located(n, vec3(0u), vec3(0u));
    var exists = n < SCALARS + FIELDS * cells;
    if n >= SCALARS {
        let field = min((n - SCALARS) / cells, ROWS_OF_SITE - 1u);
        let steps = nth_cell((n - SCALARS) % cells, box.shape);
        own.strides = field_strides(field);
        own.cell = (box.first + steps) % grid_shape();
        own.row = SCALARS + dot(own.cell, own.strides) * FIELDS + field;
        exists &= all((own.strides > vec3(0u)) | (steps == vec3(0u)));
    }
    var x: Part;
    if exists {
        for (var k = 0u; k < QUADS_OF_LANE; k++) {
            x[k] = load_quad(stored_at(own.row), own_quad(k));
        }
    }

    var is_moved = false;
    for (var r = 0u; r < run.count; r++) {
        let taper = select(0.0, taper_at(nth_reading(position(run, r)), own), exists);
        let at = effects_of(run, r);
        var regressors: Part;
        if taper > 0.0 {
            for (var k = 0u; k < QUADS_OF_LANE; k++) {
                regressors[k] = quad_of_work(at + COLUMNS, own_quad(k));
            }
        }
        let slope = taper * slope_of(&x, &regressors);
        if taper > 0.0 {
            is_moved = true;
            for (var k = 0u; k < QUADS_OF_LANE; k++) {
                x[k] += slope * quad_of_work(at, own_quad(k));
            }
        }
    }
    for (var k = 0u; k < QUADS_OF_LANE; k++) {
        if is_moved & is_own_quad(k) {
            store_quad(stored_at(own.row), own_quad(k), x[k]);
        }
    }
}
