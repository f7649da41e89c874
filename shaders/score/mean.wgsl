// Takes a block's weighted members into the denoised values of a tile of samples and of rows.

fn four_of_work(at: vec4<u32>) -> vec4<f32> {
    return vec4(work[at.x], work[at.y], work[at.z], work[at.w]);
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let first_sample = group_number(group) % tiles(args.columns) * TILE;
    let first_row = group_number(group) / tiles(args.columns) * TILE;
    let keys = keys_of_tile(first_sample);
    if first_row >= args.rows || keys == 0u {
        return;
    }

    let x = id.thread % QUADS;
    let y = id.thread / QUADS;
    let samples = min(four_from(first_sample + 4u * x), vec4(args.columns - 1u));
    let rows = args.members_at + min(four_from(first_row + 4u * y), vec4(args.rows - 1u)) * args.columns;
    let first_member = (batch_start(first_sample) + args.first_key) % args.columns;
    var sums: mat4x4<f32>;
    for (var top = 0u; top < keys; top += DEPTH) {
        let depth = min(DEPTH, keys - top);
        // Neighbouring threads load neighbouring numbers from both matrices.
        for (var k = y; k < depth; k += QUADS) {
            left[k * QUADS + x] = four_of_work(args.block_at + (top + k) * args.columns + samples);
        }
        for (var k = x; k < depth; k += QUADS) {
            right[k * QUADS + y] = four_members(rows + (first_member + top + k) % args.columns);
        }
        workgroupBarrier();
        for (var k = 0u; k < depth; k++) {
            let w = left[k * QUADS + x];
            let u = right[k * QUADS + y];
            sums += mat4x4(w * u.x, w * u.y, w * u.z, w * u.w);
        }
        workgroupBarrier();
    }

    let row = first_row + 4u * y;
    let sample = first_sample + 4u * x;
    put_four(row, sample, sums[0]);
    put_four(row + 1u, sample, sums[1]);
    put_four(row + 2u, sample, sums[2]);
    put_four(row + 3u, sample, sums[3]);
}

fn put_four(row: u32, sample: u32, sums: vec4<f32>) {
    put(row, sample, sums.x);
    put(row, sample + 1u, sums.y);
    put(row, sample + 2u, sums.z);
    put(row, sample + 3u, sums.w);
}

fn put(row: u32, sample: u32, sum: f32) {
    if row < args.rows && sample < args.columns {
        let at = args.denoised_at + row * args.columns + sample;
        var value = sum;
        if LATER_BLOCK {
            value += work[2u * args.columns + sample] * b[at];
        }
        b[at] = value;
    }
}
