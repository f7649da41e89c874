// What the three stages of the score share. `a` holds the members u, and `b` the samples z or,
// in the last stage, their denoised values.
//
// Samples come in tiles of TILE. A tile's keys are the members of all its samples' batches, which
// are consecutive. The host takes them a block at a time, so no J×M matrix is ever stored.
// `work` holds each sample's running softmax, and a block's distances, which become its weights.

struct Args {
    members_at: u32,
    samples_at: u32,
    denoised_at: u32,
    rows: u32,
    columns: u32,
    batch: u32,
    first_key: u32,
    keys: u32,
    // Where the block is, a row of samples for each key, and where its slices' sums go.
    block_at: u32,
    slices_at: u32,
    slice_rows: u32,
    alpha: f32,
    // 1 / 2β².
    sharpness: f32,
}

// A workgroup makes TILE×TILE results, 4×4 in each thread's registers, from DEPTH terms at a time.
const QUADS = TILE / 4u;
const DEPTH = 16u;

var<workgroup> left: array<vec4<f32>, DEPTH * QUADS>;
var<workgroup> right: array<vec4<f32>, DEPTH * QUADS>;

fn tiles(count: u32) -> u32 {
    return (count + TILE - 1u) / TILE;
}

// The first member of a sample's batch, before it wraps round.
fn batch_start(sample: u32) -> u32 {
    return sample / args.batch * args.batch;
}

// How many of the block's keys the tile that starts with this sample has.
fn keys_of_tile(first_sample: u32) -> u32 {
    let total = batch_start(min(first_sample + TILE, args.columns) - 1u) + args.batch - batch_start(first_sample);
    return min(max(total, args.first_key) - args.first_key, args.keys);
}

fn four_from(first: u32) -> vec4<u32> {
    return first + vec4(0u, 1u, 2u, 3u);
}

fn four_members(at: vec4<u32>) -> vec4<f32> {
    return vec4(a[at.x], a[at.y], a[at.z], a[at.w]);
}
