// A part of one sum along an axis. A thread adds `strip` of the `count` terms from index `first` on, for one
// cell of the result and one column. The host writes `summed_site` and `term`.

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let n = thread_number(id, group);
    let job = n / args.columns;
    column = n - job * args.columns;
    let start = args.first + i32(job / args.cells) * args.strip;
    let end = min(start + args.strip, args.first + args.count);
    if start >= end {
        return;
    }
    load_parameters();
    var total = 0.0;
    for (var index = start; index < end; index++) {
        let site = summed_site(i32(job % args.cells), index);
        total += term(Place(site, site), given_at(0u, args.stage));
    }
    work[args.parts + n] = total;
}
