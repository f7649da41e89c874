// Readings, and the rows that they read.
//
// Rows are numbered here by site: the SCALARS first, and then the FIELDS of each site in turn.
// The numbers then hold in every window, and the rows near a reading follow one another.
// A field that lacks an axis counts its own cells as sites.

// For each reading: its channel and its site; unless they ARE_SITES, its cell and its share of the
// way to the next along each axis; and for each of its channel's TAPS, a row for each of its CORNERS.
@group(0) @binding(6) var<storage, read> places: array<u32>;
// Each reading's value and sd. If any is censored, each one's side follows those.
@group(0) @binding(7) var<storage, read> values: array<vec2<f32>>;

const PLACE_WORDS = HEAD_WORDS + TAPS * CORNERS;
// Whether there is one axis at most, and no reading between cells.
const ARE_SITES = HEAD_WORDS == 2u;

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

// NONE beyond a boundary of zeros, and for a corner that has no weight.
fn tap_row(reading: Reading, tap: u32, corner: u32) -> u32 {
    return places[reading.at + HEAD_WORDS + tap * CORNERS + corner];
}

fn cell_of(reading: Reading) -> vec3<u32> {
    if ARE_SITES {
        return vec3(reading.site, 0u, 0u);
    }
    return vec3(places[reading.at + 2u], places[reading.at + 3u], places[reading.at + 4u]);
}

fn shares_between(reading: Reading) -> vec3<f32> {
    if CORNERS == 1u {
        return vec3(0.0);
    }
    return bitcast<vec3<f32>>(vec3(places[reading.at + 5u], places[reading.at + 6u], places[reading.at + 7u]));
}

fn index_along(reading: Reading, axis: u32) -> f32 {
    return (vec3<f32>(cell_of(reading)) + shares_between(reading))[axis];
}

// Bit a of `corner` picks the next cell along axis a.
fn corner_weight(reading: Reading, corner: u32) -> f32 {
    let shares = shares_between(reading);
    let factors = select(1.0 - shares, shares, (vec3(corner) & vec3(1u, 2u, 4u)) != vec3(0u));
    return factors.x * factors.y * factors.z;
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
