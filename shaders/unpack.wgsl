// Widens half-precision rows into `a`. A thread takes one word of two offsets.

struct Args {
    at: u32,
    packed_at: u32,
    rows: u32,
    columns: u32,
}

@group(0) @binding(4) var<storage, read_write> packed_rows: array<u32>;

fn widened(bits: u32, header: u32) -> f32 {
    let value = bitcast<f32>(header & 0xffffff00u) + bitcast<f32>((header & 0xffu) << 23u) * unpack2x16float(bits).x;
    return bitcast<f32>(select(bitcast<u32>(value), 0x7fc00000u, (bits & 0x7c00u) == 0x7c00u));
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let pairs = (args.columns + 1u) / 2u;
    let row = thread_number(id, group) / pairs;
    let pair = thread_number(id, group) - row * pairs;
    if row >= args.rows {
        return;
    }
    let start = args.packed_at + row * (pairs + 1u);
    let header = packed_rows[start];
    let word = packed_rows[start + 1u + pair];
    let at = args.at + row * args.columns + 2u * pair;
    a[at] = widened(word, header);
    if 2u * pair + 1u < args.columns {
        a[at + 1u] = widened(word >> 16u, header);
    }
}
