// Readings, and the rows that they read.
//
// Rows are numbered here by site: the SCALARS first, and then the FIELDS of each site in turn.
// The numbers then hold in every window, and the rows near a reading follow one another.

// PLACE_WORDS a reading: its channel, its site, and the row of each of its channel's taps.
@group(0) @binding(6) var<storage, read> places: array<u32>;
// Each reading's value and sd. If any is censored, each one's side follows those.
@group(0) @binding(7) var<storage, read> values: array<vec2<f32>>;

// A divisor, in a model without fields too.
const ROWS_OF_SITE = max(FIELDS, 1u);

struct Reading {
    at: u32,
    channel: u32,
    site: u32,
    value: f32,
    sd: f32,
}

fn nth_reading(n: u32) -> Reading {
    let at = n * PLACE_WORDS;
    let value_and_sd = values[n];
    return Reading(at, places[at], places[at + 1u], value_and_sd.x, value_and_sd.y);
}

// NONE beyond a boundary of zeros.
fn tap_row(reading: Reading, tap: u32) -> u32 {
    return places[reading.at + 2u + tap];
}

// A site that may be up to one turn off the ring, brought back onto it.
fn wrapped(site: i32, sites: i32) -> u32 {
    return u32(site + select(0, sites, site < 0) - select(0, sites, site >= sites));
}

// Where a window has a row. `first_rows` is its table in `data`, and `origin` its first site.
fn window_row(row: u32, first_rows: u32, origin: i32, sites: i32) -> u32 {
    if row < SCALARS {
        return data[first_rows + row];
    }
    let site = (row - SCALARS) / ROWS_OF_SITE;
    return data[first_rows + row - site * FIELDS] + wrapped(i32(site) - origin, sites);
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
