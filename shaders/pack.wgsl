// Rounds rows of `a` to the half-precision form of `backend::stored`. A team takes a row.
// A packed row is its header, and then two offsets to a word.

struct Args {
    at: u32,
    packed_at: u32,
    rows: u32,
    columns: u32,
}

@group(0) @binding(4) var<storage, read_write> packed_rows: array<u32>;

// The 16 bits of an offset. It is rounded here, since `pack2x16float` truncates on some devices.
fn half_bits(x: f32, base: f32, shrink: f32) -> u32 {
    let nearest = bitcast<f32>((bitcast<u32>((x - base) * shrink) + 0x1000u) & 0xffffe000u);
    return select(0x7e00u, pack2x16float(vec2(nearest, 0.0)), is_finite(x));
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let me = seat(id, group, args.rows);
    let row = args.at + me.job * args.columns;
    // A member that overflowed has no say in the header, so the others are kept.
    let first = select(0.0, a[row], is_finite(a[row]));
    var sum = 0.0;
    var count = 0.0;
    var low = 3e38;
    var high = -3e38;
    for (var j = me.lane; j < args.columns; j += TEAM) {
        let x = a[row + j];
        if is_finite(x) {
            sum += x - first;
            count += 1.0;
            low = min(low, x);
            high = max(high, x);
        }
    }
    let mean = first + team_sum(sum) / max(team_sum(count), 1.0);
    let base = bitcast<f32>(bitcast<u32>(mean) & 0xffffff00u);
    let largest = team_max(max(max(high - mean, mean - low), 0.0)) + abs(mean - base);
    let exponent = max((bitcast<u32>(largest) >> 23u) & 0xffu, 11u) - 10u;
    let shrink = bitcast<f32>((254u - exponent) << 23u);
    if !me.busy {
        return;
    }

    let pairs = (args.columns + 1u) / 2u;
    let header = args.packed_at + me.job * (pairs + 1u);
    if me.lane == 0u {
        packed_rows[header] = bitcast<u32>(base) | exponent;
    }
    for (var n = me.lane; n < pairs; n += TEAM) {
        let second = a[row + min(2u * n + 1u, args.columns - 1u)];
        packed_rows[header + 1u + n] = half_bits(a[row + 2u * n], base, shrink) | (half_bits(second, base, shrink) << 16u);
    }
}
