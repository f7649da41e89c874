// The local score analysis, in place on a window `a`. A workgroup takes a run of readings in order.
//
// For each, `assimilate` (if ASSIMILATE) works out the increments of what the reading measures,
// and `regress` (if REGRESS) hands them on to the rows nearby. A reading that moves many values
// has a dispatch for each part, and the second has several workgroups to a run.

struct Args {
    columns: u32,
    members: u32,
    sites: i32,
    // The site at position 0 of the window, and the number of positions.
    origin: i32,
    span: i32,
    reach: i32,
    taper: u32,
    // The rows of the scalars, and then the first row of each field.
    variables: u32,
    scalars: u32,
    // How many rows a reading moves, and how many of them a workgroup takes.
    rows: u32,
    rows_per_group: u32,
    // Unless NONE, the rows follow one another from here and have no taper.
    everywhere_at: u32,
    // Three words a run: its first reading, the one after its last, and the number of its slab.
    runs: u32,
    run_count: u32,
    readings: u32,
    parameters: u32,
    given: u32,
    // In `work`: the innovations are at 0.
    scales_at: u32,
    grams_at: u32,
    slabs_at: u32,
    slab_size: u32,
}

// Where in `work` a run keeps what its present reading does.
struct Slab {
    // For each column.
    increments: u32,
    // The members' anomalies over their sum of squares.
    regressor: u32,
    // The innovation and each later probe's shift of the prediction, over the predicted sd.
    residuals: u32,
}

fn state(reading: Reading, tap: u32, column: u32) -> f32 {
    let row = tap_row(reading, tap);
    if row == NONE {
        return 0.0;
    }
    return a[row * args.columns + column];
}

fn parameter(p: u32, column: u32) -> f32 {
    return number(args.parameters + p * args.columns + column);
}

struct Neighbour {
    at: u32,
    taper: f32,
    exists: bool,
}

// The nth row that a reading moves. Scalars are near everything.
fn neighbour(reading: Reading, n: u32) -> Neighbour {
    if args.everywhere_at != NONE {
        return Neighbour(args.everywhere_at + n * args.columns, 1.0, true);
    }
    if n < args.scalars {
        return Neighbour(data[args.variables + n] * args.columns, 1.0, true);
    }
    let width = u32(2 * args.reach + 1);
    let field = (n - args.scalars) / width;
    let offset = i32(n - args.scalars - field * width) - args.reach;
    let site = i32(reading.site) + offset;
    var position = site - args.origin;
    position += select(0, args.sites, position < 0);
    position -= select(0, args.sites, position >= args.span);
    let exists = PERIODIC || (site >= 0 && site < args.sites);
    let row = data[args.variables + args.scalars + field] + u32(select(0, position, exists));
    return Neighbour(row * args.columns, number(args.taper + u32(abs(offset))), exists);
}

// A team takes a row.
fn regress(thread: u32, reading: Reading, slab: Slab, start: u32, end: u32) {
    let lane = thread % TEAM;
    let members = args.members;
    let columns = args.columns;
    for (var top = start; top < end; top += GROUP / TEAM) {
        let n = top + thread / TEAM;
        let row = neighbour(reading, min(n, end - 1u));
        // The regressor sums to 0, so any member serves as the mean.
        let first = a[row.at];
        var sum = 0.0;
        for (var j = lane; j < members; j += TEAM) {
            sum += (a[row.at + j] - first) * work[slab.regressor + j];
        }
        let slope = row.taper * team_sum(sum, thread);
        if TEAM > SUBGROUP {
            storageBarrier();
        }
        for (var j = select(columns, lane, n < end && row.exists); j < columns; j += TEAM) {
            a[row.at + j] += slope * work[slab.increments + j];
        }
    }
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation) {
    let run = args.runs + 3u * (group_number(id) % args.run_count);
    let start = group_number(id) / args.run_count * args.rows_per_group;
    if start >= args.rows {
        return;
    }
    let at = args.slabs_at + data[run + 2u] * args.slab_size;
    let slab = Slab(at, at + args.columns, at + args.columns + args.members);
    let probes = args.columns - args.members;
    let gram = args.grams_at + data[run + 2u] * probes * probes;

    let first = data[run];
    let end = data[run + 1u];
    for (var n = first; n < end; n++) {
        let reading = reading_at(args.readings + n * READING_WORDS);
        if ASSIMILATE {
            let said = assimilate(id.thread, reading, slab);
            if id.thread == 0u {
                work[n] = said.innovation;
                work[args.scales_at + n] = said.scale;
                work[slab.residuals] = said.innovation;
            }
            storageBarrier();
            for (var k = id.thread; k < probes * probes; k += GROUP) {
                let product = work[slab.residuals + k / probes] * work[slab.residuals + k % probes];
                work[gram + k] = select(work[gram + k], 0.0, n == first) + product;
            }
        }
        if REGRESS {
            regress(id.thread, reading, slab, start, min(start + args.rows_per_group, args.rows));
            storageBarrier();
        }
    }
}
