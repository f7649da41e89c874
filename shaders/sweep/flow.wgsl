// One variable's way from a normal prior to its posterior, given one reading of a curved function.
// Values are measured from the members' mean, since the spread may be tiny beside it.

const QUARTER_TURN = 1.57079633;
const LARGEST = 3e38;

// The prior N(m, v), and the reading.
struct Scalar {
    reading: Reading,
    origin: f32,
    m: f32,
    v: f32,
}

// The posterior if g were its tangent at some point.
struct Fit {
    centre: f32,
    slope: f32,
    // The reading's miss from the tangent at m.
    miss: f32,
}

struct Visit {
    // The negative log posterior, times 2v.
    cost: f32,
    x: f32,
    fit: Fit,
}

fn tangent(s: Scalar, slope: f32, miss: f32) -> Fit {
    return Fit(s.m + s.v * slope * miss / (s.v * slope * slope + s.reading.sd * s.reading.sd), slope, miss);
}

// A Gauss-Newton step from x. Outside g's domain the reading says nothing.
fn visit(s: Scalar, x: f32, g: Gradient) -> Visit {
    let known = is_finite(g.value) && is_finite(g.slope);
    let residual = s.reading.value - g.value;
    let cost = (x - s.m) * (x - s.m) + residual * residual * (s.v / (s.reading.sd * s.reading.sd));
    let fit = tangent(s, select(0.0, g.slope, known), select(0.0, residual + g.slope * (x - s.m), known));
    return Visit(select(LARGEST, cost, known && is_finite(cost)), x, fit);
}

fn visit_at(s: Scalar, x: f32) -> Visit {
    return visit(s, x, pointwise(s.reading, s.origin + x, 0u));
}

// The fit at the posterior's mode, searched from `start`. Its steps are bounded and must gain.
fn mode(s: Scalar, start: Visit) -> Fit {
    var best = start;
    var stride = bitcast<f32>(MODE_STRIDE_BITS) * sqrt(s.v);
    for (var n = 0u; n < MODE_STEPS; n++) {
        let step = clamp(best.fit.centre - best.x, -stride, stride);
        let tried = visit_at(s, best.x + step);
        if tried.cost <= best.cost * 1.0001 {
            best = tried;
        } else {
            stride = abs(step) / 4.0;
        }
    }
    return Fit(best.x + clamp(best.fit.centre - best.x, -stride, stride), best.fit.slope, best.fit.miss);
}

fn velocity(s: Scalar, centre: f32, kept: f32, z: f32, angle: f32) -> f32 {
    let alpha = cos(angle);
    let beta = sin(angle);
    let sd = sqrt(s.v * kept);
    // The prior, narrowed by what the noisy z says.
    let share = 1.0 / (kept * beta * beta + alpha * alpha);
    let m = centre + share * (kept * beta * beta * (s.m - centre) + alpha * sd * z);
    let given = Scalar(s.reading, s.origin, m, share * beta * beta * sd * sd);
    let straight = centre + alpha * sd * z;
    return clamp((straight - visit_at(given, straight).fit.centre) / (sd * beta), -1.0, 1.0);
}

// Carries a member's standard score along the reverse probability flow.
fn flow(s: Scalar, centre: f32, kept: f32, start: f32) -> f32 {
    let h = QUARTER_TURN / f32(FLOW_STEPS);
    // At π/2 the denoised value is the mode, so the first half step goes nowhere.
    var z = start - h * velocity(s, centre, kept, start, QUARTER_TURN - h / 2.0);
    var step = 1u;
    while step < FLOW_STEPS {
        let angle = QUARTER_TURN - f32(step) * h;
        z -= h * velocity(s, centre, kept, z - h / 2.0 * velocity(s, centre, kept, z, angle), angle - h / 2.0);
        step++;
    }
    return z;
}
