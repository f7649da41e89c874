// One whole step of a stencil, with one load and one store a value and no barrier.
//
// The thread walks along its strip. Each stage keeps its last few sites in registers, and hands on
// the one in their middle, so it runs RIGHT sites behind the stage before it.

// The sites from LEFT before one to RIGHT after it.
alias Line = array<Entry, LEFT + 1u + RIGHT>;

fn through_stage(line: Line, stage: u32) -> Entry {
    return after_stage(line[LEFT], rates(line, given_at(0u, stage)), stage);
}

// Which offset from a site a mirror at the ends puts in place of `offset`.
fn mirrored(site: i32, offset: i32) -> i32 {
    let s = site + offset;
    return min(max(s, -1 - s), 2 * args.sites - 1 - s) - site;
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let strip = claim_strip(id, group);
    if strip.x >= strip.y {
        return;
    }
    var first: Line;
    var second: Line;
    var third: Line;
    var fourth: Line;
    var position = modulo(strip.x - i32(STAGES * LEFT), args.span);
    var site = modulo(args.origin + strip.x - i32(STAGES * LEFT), args.sites);
    for (var made = strip.x - i32(STAGES * (LEFT + RIGHT)); made < strip.y; made++) {
        first = pushed(first, entered(position, site));
        var e = through_stage(first, 0u);
        if STAGES == 4u {
            second = pushed(second, e);
            third = pushed(third, through_stage(second, 1u));
            fourth = pushed(fourth, through_stage(third, 2u));
            e = through_stage(fourth, 3u);
        }
        if made >= strip.x {
            deliver_cell(made, bounded(finished(e, 0u)));
        }
        position = following(position, args.span);
        site = following(site, args.sites);
    }
    report_misfit(id, group, strip);
}
