// The squared distances between a tile of samples and a tile of keys, over one slice of the rows.

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let tile = group_number(group);
    let first_sample = tile % tiles(args.columns) * TILE;
    let first_key = tile / tiles(args.columns) % tiles(args.keys) * TILE;
    let slice = tile / (tiles(args.columns) * tiles(args.keys));
    let start = slice * args.slice_rows;
    let end = min(start + args.slice_rows, args.rows);
    if start >= end || first_key >= keys_of_tile(first_sample) {
        return;
    }

    let x = id.thread % QUADS;
    let y = id.thread / QUADS;
    let samples = min(four_from(first_sample + 4u * x), vec4(args.columns - 1u));
    let members = four_from(batch_start(first_sample) + args.first_key + first_key + 4u * x) % args.columns;
    var sums: mat4x4<f32>;
    for (var top = start; top < end; top += DEPTH) {
        let depth = min(DEPTH, end - top);
        for (var k = y; k < depth; k += QUADS) {
            let row = (top + k) * args.columns;
            let at = args.samples_at + row + samples;
            left[k * QUADS + x] = vec4(b[at.x], b[at.y], b[at.z], b[at.w]);
            right[k * QUADS + x] = args.alpha * four_members(args.members_at + row + members);
        }
        workgroupBarrier();
        // Differences, not |z|² − 2z·u + |u|², which cancels for the nearest member.
        var part: mat4x4<f32>;
        for (var k = 0u; k < depth; k++) {
            let z = left[k * QUADS + x];
            let u = right[k * QUADS + y];
            let d = mat4x4(z - u.x, z - u.y, z - u.z, z - u.w);
            part += mat4x4(d[0] * d[0], d[1] * d[1], d[2] * d[2], d[3] * d[3]);
        }
        sums += part;
        workgroupBarrier();
    }

    let at = args.slices_at + slice * args.keys * args.columns;
    let key = first_key + 4u * y;
    put(at, key, samples, sums[0]);
    put(at, key + 1u, samples, sums[1]);
    put(at, key + 2u, samples, sums[2]);
    put(at, key + 3u, samples, sums[3]);
}

// Samples beyond the last stand for the last, and write the same number there.
fn put(at: u32, key: u32, samples: vec4<u32>, distances: vec4<f32>) {
    if key < args.keys {
        let places = at + key * args.columns + samples;
        work[places.x] = distances.x;
        work[places.y] = distances.y;
        work[places.z] = distances.z;
        work[places.w] = distances.w;
    }
}
