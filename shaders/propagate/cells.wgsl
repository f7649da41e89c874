// What the ways of running a model share. A thread takes one column of a strip of positions in a
// window, reads it from `a` (or FROM_START) and writes it to `b` (or adds it TO_MISFIT).
//
// A `Cell` is the value of each variable at one site, scalars included: every site works out
// the same ones. The host writes the functions of cells from the equations:
// `loaded`, `bounded`, `rates`, `staged`, `finished` and `deliver_cell`.

struct Args {
    // Where the key's two words are in `data`. Lavapipe may take a uniform for a constant, and
    // would then compile the shader again for each cycle's key.
    key: u32,
    sites: i32,
    // The site at position 0, and the number of positions.
    origin: i32,
    span: i32,
    // The positions to make, and how many of them a thread takes.
    first: i32,
    count: i32,
    strip: i32,
    // The position that delivers the scalars, if any does.
    scalar_position: i32,
    columns: u32,
    // The number of column 0 among all the particles, which decides its noise.
    first_column: u32,
    noisy_columns: u32,
    first_step: u32,
    steps: u32,
    stage: u32,
    dt: f32,
    root_dt: f32,
    // The size of each of the three matrices in `c`.
    plane: u32,
    parameters: u32,
    given: u32,
    // In `work`.
    start: u32,
    aim: u32,
    weights: u32,
    // For a whole grid, where its tables start in `work`, and after them its sums and its correlated noise.
    tables: u32,
    // Which sum to work out, its number of cells, and where in `work` its parts go.
    sum: u32,
    cells: u32,
    parts: u32,
}

alias Cell = array<f32, VARIABLES>;

// A site in the middle of a step.
struct Entry {
    site: i32,
    start: Cell,
    // What the next stage reads.
    now: Cell,
    // The weighted sum of the rates so far, or a map's next value.
    sum: Cell,
}

var<private> column: u32;
var<private> misfit: f32;

// Takes the thread's column, and returns its strip's first position and the one after its last.
fn claim_strip(id: Invocation, group: Workgroup) -> vec2<i32> {
    let strip = thread_number(id, group) / args.columns;
    column = thread_number(id, group) - strip * args.columns;
    load_parameters();
    let start = args.first + i32(strip) * args.strip;
    return vec2(start, min(start + args.strip, args.first + args.count));
}

fn report_misfit(id: Invocation, group: Workgroup, strip: vec2<i32>) {
    if TO_MISFIT && strip.x < strip.y {
        work[thread_number(id, group)] = misfit;
    }
}

fn modulo(n: i32, size: i32) -> i32 {
    let rest = i32(u32(abs(n)) % u32(size));
    return select(rest, size - rest, n < 0 && rest > 0);
}

// The same for an n from 0 to before twice the size.
fn once_round(n: i32, size: i32) -> i32 {
    return select(n, n - size, n >= size);
}

// The cell that mirrors put at an index from 0 to before twice the size.
fn folded(index: i32, size: i32) -> i32 {
    return min(index, 2 * size - 1 - index);
}

// The same for any index.
fn reflected(index: i32, size: i32) -> i32 {
    return folded(modulo(index, 2 * size), size);
}

fn following(n: i32, size: i32) -> i32 {
    return select(n + 1, 0, n + 1 == size);
}

fn is_inside(site: i32) -> bool {
    return u32(site) < u32(args.sites);
}

fn fetch(row: i32) -> f32 {
    if FROM_START {
        return work[args.start + u32(row)];
    }
    return a[u32(row) * args.columns + column];
}

fn deliver(variable: u32, row: i32, value: f32) {
    if TO_MISFIT {
        let miss = value - work[args.aim + u32(row)];
        misfit += number(args.weights + variable) * miss * miss;
    } else {
        b[u32(row) * args.columns + column] = value;
    }
}

fn entered(position: i32, site: i32) -> Entry {
    let x = bounded(loaded(position));
    return Entry(site, x, x, Cell());
}

// Where the host put what the equations take from the time and the inputs, for a stage of a step.
fn given_at(step: u32, stage: u32) -> u32 {
    return args.given + step * GIVEN_OF_STEP + (stage + 1u) / 2u * GIVEN_OF_STAGE;
}

// Takes the rates of a stage into the sum, and sets up the next stage.
fn after_stage(e: Entry, k: Cell, stage: u32) -> Entry {
    let weight = select(1.0, select(1.0 / 6.0, 1.0 / 3.0, stage == 1u || stage == 2u), STAGES == 4u);
    return staged(e, k, weight, select(0.5, 1.0, stage == 2u) * args.dt, stage == 0u);
}

fn kick(sd: f32, row: i32, step: u32) -> f32 {
    let particle = args.first_column + column;
    let xi = normal(vec2(data[args.key], data[args.key + 1u]), u32(row), particle, args.first_step + step);
    return select(0.0, sd * args.root_dt * xi, particle < args.noisy_columns);
}

// x + change, with a `phase` of x's last place added to the change: see `model::increments`.
fn dithered(x: f32, change: f32, phase: f32) -> f32 {
    let last_place = abs(x) - bitcast<f32>(max(bitcast<u32>(abs(x)), 1u) - 1u);
    // Through its bits, so that no compiler adds the parts to x one at a time.
    return x + bitcast<f32>(bits_of(change + sign(x) * last_place * phase));
}
