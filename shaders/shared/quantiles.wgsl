// The draws of `model::draws`: quantile functions of a standard normal z.

// Φ(z), by Abramowitz and Stegun's 26.2.17.
fn normal_cdf(z: f32) -> f32 {
    let t = 1.0 / (1.0 + 0.2316419 * abs(z));
    let series = t * (0.1274148 + t * (-0.14224837 + t * (0.7107069 + t * (-0.726576 + t * 0.5307027))));
    let tail = series * exp(-0.5 * z * z);
    return select(tail, 1.0 - tail, z > 0.0);
}

// A binomial count with this mean and a probability p of at most ½. At p = 0 it is Poisson.
fn drawn_count(mean: f32, p: f32, z: f32) -> f32 {
    let q = 1.0 - p;
    if mean >= 12.0 {
        let sd = sqrt(mean * q);
        let skew = (2.0 + 2.0 * p + (q - p) * z * z) / 6.0;
        let kurtosis = z * (14.0 * p * q - 2.0 - (1.0 + 2.0 * p * q) * z * z) / (72.0 * sd);
        return max(floor(mean) + floor(fract(mean) + sd * z + skew + kurtosis), 0.0);
    }
    // ln q = −2 atanh(s), with s = p/(2 − p).
    let s2 = p * p / ((1.0 + q) * (1.0 + q));
    let series = 1.0 + s2 * (1.0 / 3.0 + s2 * (0.2 + s2 * (1.0 / 7.0 + s2 * (1.0 / 9.0 + s2 / 11.0))));
    var mass = exp(-2.0 * mean / (1.0 + q) * series);
    var left = normal_cdf(z) - mass;
    var k = 0.0;
    for (; k < 63.0 && left > 0.0 && mass > 1e-9; k += 1.0) {
        mass *= (mean - p * k) / (q * (k + 1.0));
        left -= mass;
    }
    return k;
}

fn poisson(mean: f32, z: f32) -> f32 {
    return select(not_a_number(mean), drawn_count(max(mean, 0.0), 0.0, z), is_finite(mean));
}

fn binomial(trials: f32, probability: f32, z: f32) -> f32 {
    let n = max(floor(trials), 0.0);
    let mirrored = probability > 0.5;
    let p = max(select(probability, 1.0 - probability, mirrored), 0.0);
    let rarer = min(drawn_count(n * p, p, select(z, -z, mirrored)), n);
    let has_probability = (bits_of(probability) << 1u) <= 0xff000000u;
    let found = select(not_a_number(n), select(rarer, n - rarer, mirrored), has_probability);
    return select(not_a_number(n), select(0.0, found, n > 0.0), is_finite(trials));
}

// ln Γ(a), by Stirling's series at a + 4.
fn ln_gamma(a: f32) -> f32 {
    let x = a + 4.0;
    let stirling = (x - 0.5) * ln(x) - x + 0.9189385 + (1.0 / 12.0 - 1.0 / (360.0 * x * x)) / x;
    return stirling - ln(a * (a + 1.0) * (a + 2.0) * (a + 3.0));
}

// γ(a, x) below a + 1, and Γ(a, x) from there on, over xᵃ e⁻ˣ. Both are summed from their far end.
fn gamma_ratio(a: f32, x: f32) -> f32 {
    var series = 1.0;
    var fraction = 0.0;
    for (var k = 28.0; k > 0.0; k -= 1.0) {
        series = 1.0 + series * min(x, a + 1.0) / (a + k);
        fraction = k * (a - k) / (max(x - a, 1.0) + 1.0 + 2.0 * k + fraction);
    }
    return select(1.0 / (x - a + 1.0 + fraction), series / a, x < a + 1.0);
}

// Newton's method in y = ln x, on the logarithm of the nearer tail.
fn small_gamma(a: f32, z: f32) -> f32 {
    let ln_whole = ln_gamma(a);
    let ln_lower = ln(normal_cdf(z));
    let ln_upper = ln(normal_cdf(-z));
    let least = (ln_lower + ln_whole + ln(a)) / a;
    let root = max(1.0 - 1.0 / (9.0 * a) + z / (3.0 * sqrt(a)), 0.0);
    var y = select(least, max(least, ln(a * root * root * root)), root > 1e-6);
    var change = 1.0;
    for (var n = 0; n < 12 && abs(change) > 1e-3; n++) {
        let x = exp(y);
        let ratio = gamma_ratio(a, x);
        let ln_tail = a * y - x - ln_whole + ln(ratio);
        change = select(ln_tail - ln_upper, ln_lower - ln_tail, x < a + 1.0) * ratio;
        y = clamp(y + change, min(least, 4.0), 4.0);
    }
    return exp(y);
}

fn gamma(shape: f32, z: f32) -> f32 {
    if !is_finite(shape) {
        return not_a_number(shape);
    }
    if shape <= 0.0 {
        return 0.0;
    }
    if shape < 10.0 {
        return small_gamma(shape, z);
    }
    let root = sqrt(shape);
    let third = z * (z * z - 7.0) / 36.0;
    let fourth = (16.0 - z * z * (7.0 + 3.0 * z * z)) / 810.0;
    return shape + root * z + (z * z - 1.0) / 3.0 + (third + fourth / root) / root;
}
