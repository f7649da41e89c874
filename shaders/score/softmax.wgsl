// Turns a block's distances into weights. A thread takes a sample, and keeps three numbers in
// `work`: its least distance, its total weight, and the share that earlier blocks have of that.

fn weight(excess: f32) -> f32 {
    let logit = -excess * args.sharpness;
    // Tiny weights become 0, since subnormal numbers are slow on a CPU.
    return select(exp(logit), 0.0, logit < -50.0);
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let sample = thread_number(id, group);
    let columns = args.columns;
    if sample >= columns {
        return;
    }
    // The sample's own batch, among the block's keys.
    let own = batch_start(sample) - batch_start(sample / TILE * TILE);
    let start = max(own, args.first_key) - args.first_key;
    let end = min(max(own + args.batch, args.first_key) - args.first_key, args.keys);
    let at = args.block_at + sample;

    var before = vec2(3e38, 0.0);
    if args.first_key > 0u {
        before = vec2(work[sample], work[columns + sample]);
    }
    var least = before.x;
    for (var key = start; key < end; key++) {
        least = min(least, work[at + key * columns]);
    }
    let earlier = before.y * weight(before.x - least);
    var total = earlier;
    for (var key = start; key < end; key++) {
        total += weight(work[at + key * columns] - least);
    }
    // The total stays 0 until the sample's batch begins.
    let share = 1.0 / select(total, 1.0, start >= end && before.y == 0.0);
    for (var key = 0u; key < args.keys; key++) {
        let place = at + key * columns;
        work[place] = select(0.0, share * weight(work[place] - least), key >= start && key < end);
    }
    work[sample] = least;
    work[columns + sample] = total;
    work[2u * columns + sample] = earlier * share;
}
