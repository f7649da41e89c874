// One stage of one step, for stencils too wide for registers and for whole grids.

@compute @workgroup_size(GROUP)
fn main(id: Invocation) {
    let strip = claim_strip(id);
    for (var position = strip.x; position < strip.y; position++) {
        let place = Place(position, modulo(args.origin + position, args.sites));
        var e = entered(position, place.site);
        if args.stage > 0u {
            e.sum = kept(SUMS, position);
        }
        e = after_stage(e, rates(place, given_at(0u, args.stage)), args.stage);
        if args.stage + 1u == STAGES {
            deliver_cell(position, bounded(finished(e, 0u)));
        } else {
            keep((args.stage + 1u) % 2u, position, e.now);
            keep(SUMS, position, e.sum);
        }
    }
}
