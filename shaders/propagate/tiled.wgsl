// One whole Runge-Kutta step on a plane, with one load and one store a value. A workgroup takes WIDTH columns of a
// square of cells through the stages, and its threads exchange each stage's input in workgroup memory.
//
// The equations read one cell far. So each stage spoils one more ring of the square, and what is left is stored.

const HALO = i32(STAGES);
const INNER = i32(SIDE) - 2 * HALO;
// The square's cells are its spots. A thread has one column at so many of them.
const SPOTS = SIDE * SIDE * WIDTH / GROUP;
// The rim reads this far beyond the square.
const MARGIN = SIDE + 1u;

var<workgroup> held: array<array<f32, (SIDE * SIDE + 2u * MARGIN) * WIDTH>, VARIABLES>;

// A variable so many cells away from a thread's place in `held`.
fn nearby(variable: u32, at: u32, along_first: i32, along_second: i32) -> f32 {
    return held[variable][i32(at) + (along_first * i32(SIDE) + along_second) * i32(WIDTH)];
}

fn place_in_held(thread: u32, k: u32) -> u32 {
    return MARGIN * WIDTH + k * GROUP + thread;
}

fn spot(thread: u32, k: u32) -> vec2<i32> {
    let n = (k * GROUP + thread) / WIDTH;
    return vec2(i32(n / SIDE), i32(n % SIDE));
}

// Every axis wraps here. Where a variable's does not, its taps do not cross the ends.
fn site_at(cell: vec2<i32>) -> i32 {
    return modulo(cell.x, i32(FIRST_SIZE)) * i32(SECOND_SIZE) + modulo(cell.y, i32(SECOND_SIZE));
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let size = vec2(i32(FIRST_SIZE), i32(SECOND_SIZE));
    let across = (size.y + INNER - 1) / INNER;
    let bundles = (args.columns + WIDTH - 1u) / WIDTH;
    let square = i32(group_number(group) / bundles);
    let corner = vec2(square / across, square % across) * INNER - HALO;
    let own_column = group_number(group) % bundles * WIDTH + id.thread % WIDTH;
    column = min(own_column, args.columns - 1u);
    load_parameters();

    var entries: array<Entry, SPOTS>;
    for (var k = 0u; k < SPOTS; k++) {
        let site = site_at(corner + spot(id.thread, k));
        entries[k] = entered(site, site);
    }
    for (var stage = 0u; stage < STAGES; stage++) {
        for (var k = 0u; k < SPOTS; k++) {
            for (var v = 0u; v < VARIABLES; v++) {
                held[v][place_in_held(id.thread, k)] = entries[k].now[v];
            }
        }
        workgroupBarrier();
        for (var k = 0u; k < SPOTS; k++) {
            let e = entries[k];
            entries[k] = after_stage(e, rates(e, place_in_held(id.thread, k), given_at(0u, stage)), stage);
        }
        workgroupBarrier();
    }
    for (var k = 0u; k < SPOTS; k++) {
        let own = spot(id.thread, k);
        let is_inner = all(own >= vec2(HALO)) & all(own < vec2(HALO + INNER));
        if is_inner & all(corner + own < size) & (own_column < args.columns) {
            deliver_cell(entries[k].site, bounded(finished(entries[k], 0u)));
        }
    }
}
