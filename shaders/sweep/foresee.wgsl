// The effects of a run of readings whose neighbours do not fit in workgroup memory. A workgroup holds
// copies of only the rows that they read, and moves those of the later readings by each in turn.
// `sweep/spread.wgsl` then does the same to the ensemble.

// The rows of a reading: one for each corner of each tap, even where another reading has it too.
const READ = TAPS * CORNERS;

// The row of the state that each held one is, or NONE.
var<workgroup> sources: array<u32, HELD_ROWS>;

// The present reading's first held row, and its effects' place in `work`.
var<private> present: u32;
var<private> present_effects: u32;

fn state(reading: Reading, tap: u32, column: u32) -> f32 {
    var sum = 0.0;
    for (var corner = 0u; corner < CORNERS; corner++) {
        sum += corner_weight(reading, corner) * held_value(present + tap * CORNERS + corner, column);
    }
    return sum;
}

fn keep_effect(column: u32, effect: Effect) {
    effects[column] = vec2(effect.increment, effect.regressor);
    work[present_effects + column] = effect.increment;
    work[present_effects + COLUMNS + column] = effect.regressor;
}

fn held_neighbour(reading: Reading, n: u32, end: u32) -> Neighbour {
    let row = sources[min(n, end - 1u)];
    let at = located(select(row, 0u, row == NONE));
    let taper = taper_in(footprint(reading, at.strides), at);
    return Neighbour(n, taper, (n < end) & (row != NONE) & (taper > 0.0));
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    if group_number(group) >= args.run_count {
        return;
    }
    take_place(id);
    load_geometry();
    let run = nth_run(group_number(group));
    let rows = run.count * READ;
    for (var n = place; n < rows * QUADS; n += GROUP) {
        let own = n / QUADS;
        let row = tap_row(nth_reading(position(run, own / READ)), own % READ / CORNERS, own % CORNERS);
        var quad = vec4(0.0);
        if row != NONE {
            quad = load_quad(stored_at(row), n % QUADS);
        }
        held[own * STRIDE + n % QUADS] = quad;
        if n % QUADS == 0u {
            sources[own] = row;
        }
    }
    workgroupBarrier();
    for (var k = 0u; k < run.count; k++) {
        let n = position(run, k);
        let reading = nth_reading(n);
        present = k * READ;
        present_effects = effects_of(run, k);
        take(run.before + k, n, reading);
        workgroupBarrier();
        regress(reading, (k + 1u) * READ, rows);
        workgroupBarrier();
    }
}
