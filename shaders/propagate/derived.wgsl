// Copies `a` to `b` with the derived variables set, once their sums are there. The host writes `derived`.

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let strip = claim_strip(id, group);
    for (var site = strip.x; site < strip.y; site++) {
        deliver_cell(site, derived(Place(site, site), given_at(0u, 0u), loaded(site)));
    }
}
