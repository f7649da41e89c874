// Ends every compute pass by raising a counter. A copy after the pass relays it to the next one.
//
// It rises only from the value that the host expects. So once a driver drops a pass, a copy or an
// upload of arguments, it stays behind for good, and the host sees that at the next read-back.

struct Args {
    // The complement of the expected value, which stale arguments do not hold by chance.
    ticket: u32,
}

@group(0) @binding(3) var<storage, read_write> relayed: array<u32>;
@group(0) @binding(4) var<storage, read_write> raised: array<u32>;

@compute @workgroup_size(GROUP)
fn main() {
    if relayed[0] == ~args.ticket {
        raised[0] = ~args.ticket + 1u;
    }
}
