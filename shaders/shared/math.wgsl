// The functions that WGSL leaves imprecise or undefined somewhere, as Rust has them.

fn not_a_number(x: f32) -> f32 {
    return bitcast<f32>(bitcast<u32>(x) | 0x7fc00000u);
}

// A size, with the sign of x.
fn signed_as(size: f32, x: f32) -> f32 {
    return bitcast<f32>(bitcast<u32>(size) | (bitcast<u32>(x) & 0x80000000u));
}

// The logarithm of a positive normal number. Unlike `log`, it is precise near 1.
fn ln_positive(x: f32) -> f32 {
    // x = 2^e·m with m between √½ and √2, and ln m = 2 atanh((m − 1)/(m + 1)).
    let e = (bitcast<i32>(x) - 0x3f3504f3) >> 23u;
    let m = bitcast<f32>(bitcast<i32>(x) - (e << 23u));
    let s = (m - 1.0) / (m + 1.0);
    let q = s * s;
    return f32(e) * 0.69314718 + s * (2.0 + q * (0.666667765 + q * (0.39977527 + q * 0.298721547)));
}

fn ln(x: f32) -> f32 {
    let bits = bits_of(x);
    var result = select(bitcast<u32>(ln_positive(x)), bits, bits >= 0x7f800000u);
    result = select(result, 0x7fc00000u, bits > 0x80000000u);
    return bitcast<f32>(select(result, 0xff800000u, (bits << 1u) == 0u));
}

// WGSL bounds the error of `sin` and `cos` only within ±π, and there only to 11 bits.
fn sine_and_cosine(x: f32) -> vec2<f32> {
    // x = kπ/2 + r. π/2 is split into parts whose products with k are exact (Cody and Waite), and
    // `bits_of` keeps fast math from adding the parts up again.
    let k = round(x * 0.636619772);
    let coarse = bitcast<f32>(bits_of(x - k * 1.5703125));
    let fine = bitcast<f32>(bits_of(coarse - k * 4.83751297e-4));
    let r = clamp(fine - k * 7.54978995e-8, -1.0, 1.0);
    // Taylor's series.
    let q = r * r;
    let s = r + r * q * (-1.0 / 6.0 + q * (1.0 / 120.0 + q * (-1.0 / 5040.0 + q * (1.0 / 362880.0))));
    let c = 1.0 + q * (-0.5 + q * (1.0 / 24.0 + q * (-1.0 / 720.0 + q * (1.0 / 40320.0))));
    let quadrant = i32(k);
    let turned = select(vec2(s, c), vec2(c, -s), (quadrant & 1) != 0);
    return select(vec2(not_a_number(x)), select(turned, -turned, (quadrant & 2) != 0), is_finite(x));
}

fn sine(x: f32) -> f32 {
    return sine_and_cosine(x).x;
}

fn cosine(x: f32) -> f32 {
    return sine_and_cosine(x).y;
}

fn tangent(x: f32) -> f32 {
    let both = sine_and_cosine(x);
    return both.x / both.y;
}

fn arctangent(x: f32) -> f32 {
    let far = abs(x) > 1.0;
    let t = select(x, -1.0 / x, far);
    let q = t * t;
    // Estrin's scheme, whose halves need not wait for each other.
    let q2 = q * q;
    let low = (1.0 + q * -0.333324631) + q2 * (0.19975608 + q * -0.140503732);
    let high = (0.0999544645 + q * -0.0606096289) + q2 * (0.0250353271 + q * -0.00490981447);
    return t * (low + q2 * q2 * high) + select(0.0, signed_as(1.57079633, x), far);
}

// `tanh` overflows far from 0 on some devices, and cancels near it on others.
fn hyperbolic_tangent(x: f32) -> f32 {
    let q = x * x;
    let near = x + x * q * (-1.0 / 3.0 + q * (2.0 / 15.0 + q * (-17.0 / 315.0 + q * (62.0 / 2835.0))));
    let e = exp(-2.0 * min(abs(x), 20.0));
    let far = sign(x) * (1.0 - e) / (1.0 + e);
    return select(select(far, near, q < 0.09), x, (bits_of(x) << 1u) > 0xff000000u);
}

// `pow` is undefined for a base of 0 or below.
fn power(base: f32, exponent: f32) -> f32 {
    let size = exp(exponent * ln(abs(base)));
    let odd = fract(0.5 * exponent) == 0.5;
    let negative = select(not_a_number(size), select(size, -size, odd), fract(exponent) == 0.0);
    return select(select(size, negative, base < 0.0), 1.0, exponent == 0.0 && is_finite(exponent));
}

fn positive(x: f32) -> f32 {
    return f32(x > 0.0);
}

fn signum(x: f32) -> f32 {
    return f32(x > 0.0) - f32(x < 0.0);
}
