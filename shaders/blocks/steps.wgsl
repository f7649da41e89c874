// z += weight·(z·r)u for the terms from `first` to `last` in turn. A thread takes one cell.

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let n = thread_number(id, group);
    let column = n % TILE;
    let tile = n / TILE / args.layers;
    if tile >= args.tiles {
        return;
    }
    let z = n / TILE * MEMBERS * TILE + column;
    let end = min(lists[tile] + args.last * TERM, lists[tile + 1u]);
    for (var term = lists[tile] + args.first * TERM; term < end; term += TERM) {
        let item = lists[term];
        var slope = 0.0;
        for (var j = 0u; j < MEMBERS; j++) {
            slope += a[z + j * TILE] * b[item + j];
        }
        slope *= weight_of(term, column);
        for (var j = 0u; j < MEMBERS; j++) {
            a[z + j * TILE] += slope * b[item + MEMBERS + j];
        }
    }
}
