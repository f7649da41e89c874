// A pseudo-step for operators that read several state values, on a window of the samples `a`.
// A thread takes one value of one of the rows listed.
//
// First, in as many dispatches as it takes, `work` gathers each value's force and stiffness, and
// `b` holds the state's centre. Then a dispatch with MOVE applies them, and `b` is the window of
// the denoised values.

struct Args {
    step: PseudoStep,
    key: vec2<u32>,
    step_number: u32,
    columns: u32,
    // `lists` starts with three words a row: its place in the window and in the state, and its first term.
    first_listed: u32,
    listed_count: u32,
    // Two words a term: the number of a reading, and which corner of which tap the row is.
    terms: u32,
    // Which of each row's terms this dispatch adds.
    first_term: u32,
    term_count: u32,
    // The sums of rows listed from here on start from 0.
    first_fresh: u32,
    // For `window_row`: the window's table and origin, and the table of the whole state.
    first_rows: u32,
    origin: i32,
    sites: i32,
    state_rows: u32,
    parameters: u32,
    given: u32,
}

fn value_in(row: u32, column: u32) -> f32 {
    let centre = b[window_row(row, args.state_rows, 0, args.sites)];
    return centre + a[window_row(row, args.first_rows, args.origin, args.sites) * args.columns + column];
}

fn parameter(p: u32, column: u32) -> f32 {
    return number(args.parameters + p);
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let n = args.first_listed + thread_number(id, group) / args.columns;
    let column = thread_number(id, group) % args.columns;
    if n >= args.listed_count {
        return;
    }
    let entry = 3u * n;
    let sums = 2u * (n * args.columns + column);
    var felt = vec2(work[sums], work[sums + 1u]);

    if MOVE {
        let at = lists[entry] * args.columns + column;
        if EULER {
            let xi = normal(args.key, lists[entry + 1u], column, args.step_number);
            a[at] = euler_step(args.step, a[at], b[at], felt.x, xi);
        } else {
            a[at] = implicit_step(args.step, a[at], felt);
        }
        return;
    }

    felt = select(felt, vec2(0.0), n >= args.first_fresh);
    let start = lists[entry + 2u] + args.first_term;
    for (var term = start; term < min(start + args.term_count, lists[entry + 5u]); term++) {
        let reading = nth_reading(lists[args.terms + 2u * term]);
        let k = lists[args.terms + 2u * term + 1u];
        let weight = corner_weight(reading, k % CORNERS) / (reading.sd * reading.sd);
        felt += force_and_stiffness(gradient(reading, k / CORNERS, column), reading.value, weight);
    }
    work[sums] = felt.x;
    work[sums + 1u] = felt.y;
}
