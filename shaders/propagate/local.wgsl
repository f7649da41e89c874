// Any number of steps in registers, for equations that read no other site. Unless STEPPING, it
// only applies the bounds.

fn through_stage(e: Entry, step: u32, stage: u32) -> Entry {
    return after_stage(e, rates(e, given_at(step, stage)), stage);
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let strip = claim_strip(id, group);
    for (var position = strip.x; position < strip.y; position++) {
        var e = entered(position, modulo(args.origin + position, args.sites));
        for (var step = 0u; STEPPING && step < args.steps; step++) {
            e = through_stage(e, step, 0u);
            if STAGES == 4u {
                e = through_stage(through_stage(through_stage(e, step, 1u), step, 2u), step, 3u);
            }
            let x = bounded(finished(e, step));
            e = Entry(e.site, x, x, Cell());
        }
        deliver_cell(position, e.start);
    }
    report_misfit(id, group, strip);
}
