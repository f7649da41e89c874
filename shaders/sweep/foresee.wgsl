// The effects of a run of readings whose neighbours do not fit in workgroup memory. A workgroup carries
// copies of only the rows that they read, and moves those of the later readings by each in turn.
// `sweep/spread.wgsl` then does the same to the ensemble.

// The rows of a reading: one for each corner of each tap, even where another reading has it too.
const READ = TAPS * CORNERS;

// The present reading's rows, and each column's increment and regressor.
var<workgroup> present: array<vec4<f32>, READ * QUADS>;
var<workgroup> increments: array<f32, 4u * QUADS>;
var<workgroup> regressors: array<f32, 4u * QUADS>;

// Where in `work` its effects go.
var<private> present_effects: u32;

fn state(reading: Reading, tap: u32, column: u32) -> f32 {
    var sum = 0.0;
    for (var corner = 0u; corner < CORNERS; corner++) {
        sum += corner_weight(reading, corner) * present[(tap * CORNERS + corner) * QUADS + column / 4u][column % 4u];
    }
    return sum;
}

fn keep_effect(column: u32, effect: Effect) {
    increments[column] = effect.increment;
    regressors[column] = effect.regressor;
    work[present_effects + column] = effect.increment;
    work[present_effects + COLUMNS + column] = effect.regressor;
}

fn increments_of(reading: u32, quad: u32) -> vec4<f32> {
    let j = columns_of(quad);
    return vec4(increments[j.x], increments[j.y], increments[j.z], increments[j.w]);
}

fn regressors_of(reading: u32, quad: u32) -> vec4<f32> {
    let j = columns_of(quad);
    return vec4(regressors[j.x], regressors[j.y], regressors[j.z], regressors[j.w]);
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    if group_number(group) >= args.run_count {
        return;
    }
    let team = take_place(id) / TEAM;
    load_geometry();
    let run = nth_run(group_number(group));
    load_footprints(run);

    // The reading whose row this team has.
    let reader = team / READ;
    var source = NONE;
    if reader < run.count {
        source = tap_row(nth_reading(position(run, reader)), team % READ / CORNERS, team % CORNERS);
    }
    var row = loaded(located(select(source, 0u, source == NONE)), source != NONE);

    // Each reading is fetched a turn ahead, so that no turn waits for the memory.
    var next = nth_reading(position(run, 0u));
    for (var k = 0u; k < run.count; k++) {
        let reading = next;
        next = nth_reading(position(run, min(k + 1u, run.count - 1u)));
        if reader == k {
            row.exists = false;
            for (var q = 0u; q < QUADS_OF_LANE; q++) {
                if is_own_quad(q) {
                    present[team % READ * QUADS + own_quad(q)] = row.first + row.x[q];
                }
            }
        }
        workgroupBarrier();
        present_effects = effects_of(run, k);
        take(run.before + k, position(run, k), reading);
        workgroupBarrier();
        regress(&row, k);
    }
}
