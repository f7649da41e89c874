// The counter-based normal draws of `backend::random`.

fn stirred(v: vec4<u32>) -> vec4<u32> {
    let x = v.x + v.y * v.w;
    let y = v.y + v.z * x;
    let z = v.z + x * y;
    return vec4(x, y, z, v.w + y * z);
}

fn pcg4d(counter: vec4<u32>) -> vec4<u32> {
    let v = stirred(counter * 1664525u + 1013904223u);
    return stirred(v ^ (v >> vec4(16u)));
}

// A Box-Muller pair.
fn normal_pair(bits: vec2<u32>) -> vec2<f32> {
    let radius = sqrt(-2.0 * ln_positive(f32(i32((bits.x >> 8u) | 1u)) * (1.0 / 16777216.0)));
    // The top bit picks a half of the circle, and the others an angle πr from its middle. WGSL
    // promises only 11 bits of `sin` and `cos`.
    let r = bitcast<f32>((bits.y >> 8u) | 0x3f800001u) - 1.5;
    let q = r * r;
    let sine = r * (3.141582 + q * (-5.167143 + q * (2.541899 + q * -0.5546362)));
    let minus_cosine = -0.99999994 + q * (4.934793 + q * (-4.058412 + q * (1.3318802 + q * -0.2196968)));
    return bitcast<f32>(bitcast<u32>(radius) ^ (bits.y & 0x80000000u)) * vec2(sine, minus_cosine);
}

// Draws 4·block to 4·block + 3 of a cell.
fn four_normals(key: vec2<u32>, row: u32, column: u32, block: u32) -> vec4<f32> {
    let bits = pcg4d(vec4(row, column, key.x + block, key.y));
    return vec4(normal_pair(bits.xy), normal_pair(bits.zw));
}

fn normal(key: vec2<u32>, row: u32, column: u32, n: u32) -> f32 {
    let bits = pcg4d(vec4(row, column, key.x + n / 4u, key.y));
    let pair = normal_pair(select(bits.xy, bits.zw, (n & 2u) != 0u));
    return select(pair.x, pair.y, (n & 1u) != 0u);
}
