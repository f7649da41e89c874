// Six arrays in `work`, of the sums over the readings of each block of sites and of those that it
// touches. A team takes a block.
//
// `lists` holds where each block's readings start, and one more. On several axes the readings'
// numbers follow, block by block.

struct Args {
    count: u32,
    blocks: u32,
    // In `data`: the blocks along each axis, and whether the first and the last are neighbours.
    shapes: u32,
}

fn listed(n: u32) -> u32 {
    if TOUCHING > 3u {
        return lists[args.blocks + 1u + n];
    }
    return n;
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let me = seat(id, group, args.blocks);
    var sums = Terms();
    var count = 0u;
    let counts = triple(args.shapes);
    let own = nth_cell(me.job, counts);
    for (var k = 0u; k < TOUCHING; k++) {
        // 0, 1 or 2 for the block before, this one and the next. An axis that the grid lacks has 1.
        let steps = select(vec3(1u), vec3(k % 3u, k / 3u % 3u, k / 9u), vec3(1u, 3u, 9u) < vec3(TOUCHING));
        let other = (own + counts + steps - 1u) % counts;
        if all((triple(args.shapes + 3u) != vec3(0u)) | (other + 1u == own + steps)) {
            let block = numbered(other, counts);
            let start = lists[block];
            let end = lists[block + 1u];
            count += end - start;
            for (var n = start + me.lane; n < end; n += TEAM) {
                sums = plus_reading(sums, listed(n));
            }
        }
    }
    let excess = team_sums(sums.excess);
    let by_gain = vec3(team_sums(sums.by_gain.xy), team_sum(sums.by_gain.z));
    if me.busy && me.lane == 0u {
        work[me.job] = f32(count);
        work[args.blocks + me.job] = excess.x;
        work[2u * args.blocks + me.job] = excess.y;
        work[3u * args.blocks + me.job] = by_gain.x;
        work[4u * args.blocks + me.job] = by_gain.y;
        work[5u * args.blocks + me.job] = by_gain.z;
    }
}
