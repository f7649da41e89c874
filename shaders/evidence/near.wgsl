// Six arrays in `work`, of the sums over the readings of each block of sites and of its two
// neighbours. `lists` holds each block's first reading, and one more. A team takes a block.

struct Args {
    count: u32,
    blocks: u32,
    // Whether the first and the last block are neighbours.
    wraps: u32,
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation) {
    let me = seat(id, args.blocks);
    var sums = Terms();
    var count = 0u;
    for (var offset = 0u; offset < 3u; offset++) {
        let block = (me.job + args.blocks + offset - 1u) % args.blocks;
        if args.wraps != 0u || block + 1u == me.job + offset {
            let start = lists[block];
            let end = lists[block + 1u];
            count += end - start;
            for (var n = start + me.lane; n < end; n += TEAM) {
                sums = plus_reading(sums, n);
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
