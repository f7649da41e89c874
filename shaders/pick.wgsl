// Copies chosen values of `a` to `work`. A thread takes one.

struct Args {
    picks: u32,
    count: u32,
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let n = thread_number(id, group);
    if n < args.count {
        work[n] = a[data[args.picks + n]];
    }
}
