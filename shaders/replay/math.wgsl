// The language's functions in f64, for which WGSL has only arithmetic and square roots.

fn infinity() -> f64 {
    return f64(bitcast<f32>(0x7f800000u ^ opaque.x));
}

fn no_number() -> f64 {
    return f64(bitcast<f32>(0x7fc00000u ^ opaque.x));
}

fn is_number(x: f64) -> bool {
    return (bits_of(f32(x)) << 1u) <= 0xff000000u;
}

fn is_bounded(x: f64) -> bool {
    return abs(x) <= 1.79e308lf && is_number(x);
}

// x − x, which a compiler would fold to 0.
fn poison(x: f64) -> f64 {
    return select(no_number(), 0.0lf, is_bounded(x));
}

// A choice that goes the same way for NaN whatever the compiler assumes.
fn choose(test: f64, above: f64, otherwise: f64) -> f64 {
    return select(otherwise, above, test > 0.0lf && is_number(test));
}

fn least(x: f64, y: f64) -> f64 {
    return select(x, y, !is_number(x) || (y < x && is_number(y)));
}

fn greatest(x: f64, y: f64) -> f64 {
    return -least(-x, -y);
}

// 2ⁿ for n from −126 to 127.
fn two_to(n: i32) -> f64 {
    return f64(bitcast<f32>((n + 127) << 23u));
}

fn exponential(x: f64) -> f64 {
    let bounded = least(greatest(x, -707.0lf), 710.0lf);
    let n = i32(round(f32(bounded) * 1.442695));
    let r = bounded - f64(n) * 0.6931471805599453lf;
    // The series at r/4, squared twice.
    let q = 0.25lf * r;
    let tail = 1.0lf / 120.0lf + q * (1.0lf / 720.0lf + q * (1.0lf / 5040.0lf + q * (1.0lf / 40320.0lf)));
    let root = 1.0lf + q * (1.0lf + q * (0.5lf + q * (1.0lf / 6.0lf + q * (1.0lf / 24.0lf + q * tail))));
    let sixteenth = two_to(n >> 4u);
    let fourth = root * ((sixteenth * sixteenth) * (sixteenth * sixteenth));
    let y = (fourth * fourth) * two_to(n & 15) * (fourth * fourth);
    return select(x, select(0.0lf, y, x > -707.0lf), is_number(x));
}

// ln x = n ln 2 + 2 atanh((m − 1)/(m + 1)), for x = 2ⁿm with m between √½ and √2.
fn logarithm(x: f64) -> f64 {
    // The 16th root of any f64 is an f32, whose logarithm gives n.
    let n = i32(round(16.0 * log2(f32(sqrt(sqrt(sqrt(sqrt(greatest(x, 1e-307lf)))))))));
    let sixteenth = two_to(-(n >> 4u));
    let fourth = (sixteenth * sixteenth) * (sixteenth * sixteenth);
    let m = (x * (fourth * fourth)) * (two_to(-(n & 15)) * (fourth * fourth));
    let t = (m - 1.0lf) / (m + 1.0lf);
    let s = t * t;
    let tail = 1.0lf / 9.0lf + s * (1.0lf / 11.0lf + s * (1.0lf / 13.0lf + s * (1.0lf / 15.0lf + s * (1.0lf / 17.0lf))));
    let y = f64(n) * 0.6931471805599453lf + 2.0lf * t * (1.0lf + s * (1.0lf / 3.0lf + s * (0.2lf + s * (1.0lf / 7.0lf + s * tail))));
    return choose(x, select(x, y, is_bounded(x)), select(no_number(), -infinity(), x == 0.0lf && is_number(x)));
}

// sin(x + shift·π), for a shift of 0 or ½.
fn wave(x: f64, shift: f64) -> f64 {
    let n = floor(x * 0.3183098861837907lf + shift + 0.5lf);
    let r = x - (n - shift) * 3.141592653589793lf;
    // sin 3q = sin q (3 − 4 sin² q).
    let q = r / 3.0lf;
    let s = q * q;
    let tail = 1.0lf / 362880.0lf - s * (1.0lf / 39916800.0lf - s * (1.0lf / 6227020800.0lf));
    let third = q * (1.0lf - s * (1.0lf / 6.0lf - s * (1.0lf / 120.0lf - s * (1.0lf / 5040.0lf - s * tail))));
    return (1.0lf - 2.0lf * (n - 2.0lf * floor(0.5lf * n))) * third * (3.0lf - 4.0lf * third * third);
}

fn wave_ratio(x: f64) -> f64 {
    return wave(x, 0.0lf) / wave(x, 0.5lf);
}

// The f32 angle, and the tangent of what it misses by.
fn angle(x: f64) -> f64 {
    let bounded = least(greatest(x, -1e30lf), 1e30lf);
    let rough = f64(arctangent(f32(bounded)));
    let s = wave(rough, 0.0lf);
    let c = wave(rough, 0.5lf);
    return select(x, rough + (bounded * c - s) / (c + bounded * s), is_number(x));
}

fn squash(x: f64) -> f64 {
    let far = 1.0lf - 2.0lf / (exponential(2.0lf * abs(x)) + 1.0lf);
    return select(select(far, -far, x < 0.0lf), x * (1.0lf - x * x / 3.0lf), abs(x) < 1e-3lf);
}

// As `f64::powf`.
fn raised(base: f64, exponent: f64) -> f64 {
    let size = select(exponential(exponent * logarithm(abs(base))), 1.0lf, exponent == 0.0lf);
    let signed = select(-size, size, floor(0.5lf * exponent) == 0.5lf * exponent);
    return select(size, select(no_number(), signed, floor(exponent) == exponent), base < 0.0lf);
}

fn step_up(x: f64) -> f64 {
    return choose(x, 1.0lf, 0.0lf);
}

fn sign_of(x: f64) -> f64 {
    return step_up(x) - step_up(-x);
}

// Draws are made in f32.
fn poisson_draw(mean: f64, z: f64) -> f64 {
    return f64(poisson(f32(mean), f32(z)));
}

fn gamma_draw(shape: f64, z: f64) -> f64 {
    return f64(gamma(f32(shape), f32(z)));
}

fn binomial_draw(trials: f64, probability: f64, z: f64) -> f64 {
    let count = f64(binomial(f32(trials), f32(probability), f32(z)));
    // Trials past 2²⁴ may have been rounded up.
    return choose(count - greatest(trials, 0.0lf), floor(trials), count);
}
