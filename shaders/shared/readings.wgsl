// A reading in `data`: these four words, and then the row of each of its operator's taps.

struct Reading {
    at: u32,
    channel: u32,
    site: u32,
    value: f32,
    sd: f32,
}

fn reading_at(at: u32) -> Reading {
    return Reading(at, data[at], data[at + 1u], number(at + 2u), number(at + 3u));
}

// NONE beyond a boundary of zeros.
fn tap_row(reading: Reading, tap: u32) -> u32 {
    return data[reading.at + 4u + tap];
}

// An operator's value, its derivative by one tap, and the sum of the sizes of all its derivatives.
struct Gradient {
    value: f32,
    slope: f32,
    norm: f32,
}

// What a reading adds to the log-likelihood's gradient, and to the bound on its curvature.
fn force_and_stiffness(g: Gradient, value: f32, weight: f32) -> vec2<f32> {
    let terms = weight * vec2(g.slope * (value - g.value), abs(g.slope) * g.norm);
    // A sample outside the operator's domain feels no pull.
    return select(vec2(0.0), terms, weight > 0.0 && is_finite(g.value + g.norm));
}
