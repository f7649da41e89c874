// One stage of one step, for stencils too wide for registers and for whole grids.

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let strip = claim_strip(id, group);
    var site = modulo(args.origin + strip.x, args.sites);
    for (var position = strip.x; position < strip.y; position++) {
        var e = entered(position, site);
        if !FIRST_STAGE {
            e.sum = kept(SUMS, position);
        }
        e = after_stage(e, rates(Place(position, site), given_at(0u, args.stage)), args.stage);
        if LAST_STAGE {
            deliver_cell(position, bounded(finished(e, 0u)));
        } else {
            keep((args.stage + 1u) % 2u, position, e.now);
            keep(SUMS, position, e.sum);
        }
        site = following(site, args.sites);
    }
}
