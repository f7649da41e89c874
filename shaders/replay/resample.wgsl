// Systematic resampling of one part of particle filters, in three dispatches: a thread for each
// filter adds up its weights, and then a thread for each lane fetches its parent, and stores it.

struct Args {
    key: vec2<u32>,
    stage: u32,
    // Tells this resampling's uniform numbers from those of others.
    event: u32,
    lanes: u32,
    first_lane: u32,
    slots: u32,
    width: u32,
    // The part's slots. The first is its log weight.
    first_slot: u32,
    end_slot: u32,
}

// Laid out as `slots`: the parents' values, and in a weight's place the cumulative weight. After
// those, each filter has its log mean weight, and 1 if it is to be resampled.
@group(0) @binding(5) var<storage, read_write> fetched: array<f64>;

fn verdict_at(owner: u32) -> u32 {
    return args.lanes * args.slots + 2u * owner;
}

fn add_up(owner: u32) {
    let first = owner * args.width;
    var top = -1e308lf;
    for (var lane = first; lane < first + args.width; lane++) {
        let log_weight = slots[slot_at(lane, args.first_slot)];
        top = select(top, greatest(top, log_weight), is_bounded(log_weight));
    }
    var total = 0.0lf;
    var squares = 0.0lf;
    for (var lane = first; lane < first + args.width; lane++) {
        let log_weight = slots[slot_at(lane, args.first_slot)];
        let weight = select(0.0lf, exponential(log_weight - top), is_bounded(log_weight));
        total += weight;
        squares += weight * weight;
        fetched[slot_at(lane, args.first_slot)] = total;
    }
    let count = f64(args.width);
    fetched[verdict_at(owner)] = top + logarithm(total / count);
    fetched[verdict_at(owner) + 1u] = step_up(f64(RESAMPLE_BELOW) * count * squares - total * total);
}

fn fetch(lane: u32, owner: u32) {
    let bits = pcg4d(vec4(args.key, args.first_lane / args.width + owner, args.event)).x;
    let offset = (f64(bits) + 0.5lf) / 4294967296.0lf;
    var low = owner * args.width;
    var high = low + args.width - 1u;
    let point = (f64(lane - low) + offset) / f64(args.width) * fetched[slot_at(high, args.first_slot)];
    while low < high {
        let middle = (low + high) / 2u;
        if fetched[slot_at(middle, args.first_slot)] > point {
            high = middle;
        } else {
            low = middle + 1u;
        }
    }
    for (var slot = args.first_slot + 1u; slot < args.end_slot; slot++) {
        fetched[slot_at(lane, slot)] = slots[slot_at(low, slot)];
    }
}

fn put_back(lane: u32, owner: u32) {
    slots[slot_at(lane, args.first_slot)] = fetched[verdict_at(owner)];
    for (var slot = args.first_slot + 1u; slot < args.end_slot; slot++) {
        slots[slot_at(lane, slot)] = fetched[slot_at(lane, slot)];
    }
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let n = thread_number(id, group);
    if args.stage == 0u {
        if n < args.lanes / args.width {
            add_up(n);
        }
        return;
    }
    let owner = n / args.width;
    if n >= args.lanes || fetched[verdict_at(owner) + 1u] == 0.0lf {
        return;
    }
    if args.stage == 1u {
        fetch(n, owner);
    } else {
        put_back(n, owner);
    }
}
