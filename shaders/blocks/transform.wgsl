// work = z + Σ weight·zW, over the rows of W from `first` to `last`. A thread takes one member of one column in
// four layers, which share the blend of W.

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let n = thread_number(id, group);
    let column = n % TILE;
    let j = n / TILE % MEMBERS;
    let quads = (args.layers + 3u) / 4u;
    let quad = n / (TILE * MEMBERS) % quads;
    let tile = n / (TILE * MEMBERS) / quads;
    if tile >= args.tiles {
        return;
    }
    let layers = 4u * quad + vec4(0u, 1u, 2u, 3u);
    let starts = (tile * args.layers + min(layers, vec4(args.layers - 1u))) * MEMBERS * TILE + column;
    // The sums go on from the last dispatch's, so that where the rows are cut changes no bit.
    let own = starts + j * TILE;
    var sums = vec4(0.0);
    if args.first > 0u {
        sums = vec4(work[own.x], work[own.y], work[own.z], work[own.w]);
    }
    for (var k = args.first; k < args.last; k++) {
        var blend = 0.0;
        for (var term = lists[tile]; term < lists[tile + 1u]; term += TERM) {
            blend += weight_of(term, column) * b[lists[term] + k * MEMBERS + j];
        }
        let at = starts + k * TILE;
        sums += blend * vec4(a[at.x], a[at.y], a[at.z], a[at.w]);
    }
    for (var l = 0u; l < 4u && layers[l] < args.layers; l++) {
        work[own[l]] = sums[l] + select(0.0, a[own[l]], args.last == MEMBERS);
    }
}
