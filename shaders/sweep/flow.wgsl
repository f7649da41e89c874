// One variable's way from a normal prior to its posterior, given one reading of a curved function.
// Values are measured from the members' mean, since the spread may be tiny beside it.

// The flow's step in angle, and the cosine and sine of half of it.
const STEP = 1.57079633 / f32(FLOW_STEPS);
const HALF_STEP = vec2(cos(STEP / 2.0), sin(STEP / 2.0));
const LARGEST = 3e38;

// The prior N(m, v), and the reading.
struct Prior {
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

fn linear_fit(prior: Prior, slope: f32, miss: f32) -> Fit {
    return Fit(prior.m + prior.v * slope * miss / (prior.v * slope * slope + prior.reading.sd * prior.reading.sd), slope, miss);
}

// A Gauss-Newton step from x. Outside g's domain the reading says nothing.
fn visit(prior: Prior, x: f32, g: Gradient) -> Visit {
    let known = is_finite(g.value) && is_finite(g.slope);
    let residual = prior.reading.value - g.value;
    let cost = (x - prior.m) * (x - prior.m) + residual * residual * (prior.v / (prior.reading.sd * prior.reading.sd));
    let fit = linear_fit(prior, select(0.0, g.slope, known), select(0.0, residual + g.slope * (x - prior.m), known));
    return Visit(select(LARGEST, cost, known && is_finite(cost)), x, fit);
}

fn visit_at(prior: Prior, x: f32) -> Visit {
    return visit(prior, x, pointwise(prior.reading, prior.origin + x, 0u));
}

// The fit at the posterior's mode, searched from `start`. Its steps are bounded and must gain.
fn mode(prior: Prior, start: Visit) -> Fit {
    var best = start;
    var stride = MODE_STRIDE * sqrt(prior.v);
    for (var n = 0u; n < MODE_STEPS; n++) {
        let step = clamp(best.fit.centre - best.x, -stride, stride);
        let tried = visit_at(prior, best.x + step);
        if tried.cost <= best.cost * 1.0001 {
            best = tried;
        } else {
            stride = abs(step) / 4.0;
        }
    }
    return Fit(best.x + clamp(best.fit.centre - best.x, -stride, stride), best.fit.slope, best.fit.miss);
}

// How far one Gauss-Newton step moves the denoised value from where a linear g would put it.
// `angle` holds α and β, its cosine and sine.
fn velocity(prior: Prior, centre: f32, kept: f32, z: f32, angle: vec2<f32>) -> f32 {
    let alpha = angle.x;
    let beta = angle.y;
    let sd = sqrt(prior.v * kept);
    // The prior, narrowed by what the noisy z says.
    let share = 1.0 / (kept * beta * beta + alpha * alpha);
    let m = centre + share * (kept * beta * beta * (prior.m - centre) + alpha * sd * z);
    let given = Prior(prior.reading, prior.origin, m, share * beta * beta * sd * sd);
    let straight = centre + alpha * sd * z;
    return clamp((straight - visit_at(given, straight).fit.centre) / (sd * beta), -1.0, 1.0);
}

fn half_step_less(angle: vec2<f32>) -> vec2<f32> {
    return HALF_STEP.x * angle + HALF_STEP.y * vec2(angle.y, -angle.x);
}

// Carries a member's standard score along the reverse probability flow, by midpoint steps from the
// prior at angle π/2 to the posterior at 0.
fn flow(prior: Prior, centre: f32, kept: f32, start: f32) -> f32 {
    // At π/2 the denoised value is the mode, so the first half step goes nowhere.
    var angle = half_step_less(vec2(0.0, 1.0));
    var z = start - STEP * velocity(prior, centre, kept, start, angle);
    for (var step = 1u; step < FLOW_STEPS; step++) {
        angle = half_step_less(angle);
        let midpoint = z - STEP / 2.0 * velocity(prior, centre, kept, z, angle);
        angle = half_step_less(angle);
        z -= STEP * velocity(prior, centre, kept, midpoint, angle);
    }
    return z;
}
