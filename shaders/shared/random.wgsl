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
    let u = (vec2<f32>(vec2<i32>(bits >> vec2(9u))) + 0.5) * (1.0 / 8388608.0);
    let radius = sqrt(-2.0 * ln_positive(u.x));
    // WGSL promises only 11 bits of `sin` and `cos`. These are of half the angle, π(u − ½).
    let t = u.y - 0.5;
    let q = t * t;
    let sine = t * (3.14159258 + q * (-5.16770688 + q * (2.55003138 + q * (-0.598045183 + q * 0.0772201426))));
    let cosine = 0.999999953 + q * (-4.93479284 + q * (4.0584117 + q * (-1.33187903 + q * 0.21969478)));
    return radius * vec2(cosine * cosine - sine * sine, 2.0 * sine * cosine);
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
