// A row that a team carries in its registers through a run of up to RUN_READINGS readings.
//
// The form of the sweep declares `increments_of` and `regressors_of`, which give a quad of the run's kth reading.

var<workgroup> footprints: array<Footprint, RUN_READINGS>;

// A barrier must follow.
fn load_footprints(run: Run) {
    for (var k = place; k < run.count; k += GROUP) {
        footprints[k] = footprint(nth_reading(position(run, k)), vec3(1u));
    }
}

struct Row {
    own: Located,
    exists: bool,
    is_moved: bool,
    // The columns are measured from the first, since the spread may be tiny beside the mean.
    first: f32,
    x: Part,
}

fn loaded(own: Located, exists: bool) -> Row {
    var x: Part;
    if exists {
        let at = stored_at(own.row);
        for (var k = 0u; k < QUADS_OF_LANE; k++) {
            x[k] = load_quad(at, own_quad(k));
        }
    }
    let first = first_column(&x);
    for (var k = 0u; k < QUADS_OF_LANE; k++) {
        x[k] -= first;
    }
    return Row(own, exists, false, first, x);
}

// x ← x + taper · (x · regressors) · increments. The regressors sum to 0, so the origin of x does not matter.
fn regress(row: ptr<function, Row>, reading: u32) {
    let taper = select(0.0, taper_in(footprints[reading], (*row).own), (*row).exists);
    var products = vec4(0.0);
    if taper > 0.0 {
        for (var k = 0u; k < QUADS_OF_LANE; k++) {
            products += select(vec4(0.0), (*row).x[k] * regressors_of(reading, own_quad(k)), are_members(k));
        }
    }
    let slope = taper * team_sum(dot(products, vec4(1.0)));
    if taper > 0.0 {
        (*row).is_moved = true;
        for (var k = 0u; k < QUADS_OF_LANE; k++) {
            (*row).x[k] += slope * increments_of(reading, own_quad(k));
        }
    }
}
