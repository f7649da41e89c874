// What a reading that is censored or not normal does to the value that it measures: see
// `likelihood::adjustment`. The host writes `adjusted`, `plan_of` and `covariate_tap` from the channels.

// How a channel's readings are taken.
struct Plan {
    is_adjusted: bool,
    // Whether the value that is measured is the first tap's, and not the operator's prediction.
    measures_state: bool,
    shifts_prediction: bool,
    covariates: u32,
}

struct Outcome {
    centre: f32,
    kept: f32,
    score: f32,
    scale: f32,
    gain: f32,
    pull: f32,
    factor: f32,
    response: f32,
}

// In the order of `likelihood::adjustment::input`.
var<private> inputs: array<f32, FIRST_COVARIATE + 2u * COVARIATES>;

fn probe_shift(reading: Reading, plan: Plan, q: u32) -> f32 {
    let of_state = plan.measures_state && !plan.shifts_prediction;
    return measured(reading, of_state, MEMBERS + q) - measured(reading, of_state, MEMBERS);
}

// A tap's mean, and its covariance with the measured value, whose mean is `first + offset`.
fn covariate_moments(reading: Reading, plan: Plan, tap: u32, first: f32, offset: f32) -> vec2<f32> {
    let origin = state(reading, tap, 0u);
    var sums = vec2(0.0);
    for (var j = place; j < MEMBERS; j += GROUP) {
        let anomaly = (measured(reading, plan.measures_state, j) - first) - offset;
        sums += (state(reading, tap, j) - origin) * vec2(1.0, anomaly);
    }
    return vec2(origin, 0.0) + crew_sums(sums) / vec2(f32(MEMBERS), f32(MEMBERS - 1u));
}

// As `assimilate`.
fn adjust(before: u32, n: u32, reading: Reading, plan: Plan) {
    let first = measured(reading, plan.measures_state, 0u);
    var sums = vec2(0.0);
    for (var j = place; j < MEMBERS; j += GROUP) {
        let difference = measured(reading, plan.measures_state, j) - first;
        sums += vec2(difference, difference * difference);
    }
    sums = crew_sums(sums);
    let offset = sums.x / f32(MEMBERS);
    let squares = max(sums.y - sums.x * offset, 0.0);
    var largest = 0.0;
    for (var q = 1u; q < PROBES; q++) {
        largest = max(largest, abs(probe_shift(reading, plan, q)));
    }

    let bits = pcg4d(vec4(reading.site, reading.channel, data[args.residuals_key], data[args.residuals_key + 1u])).x;
    inputs[0] = reading.value;
    inputs[1] = reading.sd;
    inputs[2] = values[select(n, args.count + n, CENSORED)].x;
    inputs[3] = (f32(bits >> 9u) + 0.5) / 8388608.0;
    inputs[4] = first + offset;
    inputs[5] = squares / f32(MEMBERS - 1u);
    inputs[6] = measured(reading, plan.measures_state, min(MEMBERS, COLUMNS - 1u));
    inputs[7] = largest * largest;
    for (var k = 0u; k < min(plan.covariates, COVARIATES); k++) {
        let moments = covariate_moments(reading, plan, covariate_tap(reading.channel, k), first, offset);
        inputs[FIRST_COVARIATE + 2u * k] = moments.x;
        inputs[FIRST_COVARIATE + 2u * k + 1u] = moments.y;
    }
    let outcome = adjusted(reading, 0u);

    for (var j = place; j < MEMBERS; j += GROUP) {
        let anomaly = (measured(reading, plan.measures_state, j) - first) - offset;
        let increment = outcome.centre + (sqrt(outcome.kept) - 1.0) * anomaly;
        keep_effect(j, Effect(select(0.0, increment, squares > 0.0), select(0.0, anomaly / squares, squares > 0.0)));
    }
    for (var q = place; q < PROBES; q += GROUP) {
        let shift = probe_shift(reading, plan, q);
        keep_effect(MEMBERS + q, Effect(outcome.response * shift, 0.0));
        work[before * PROBES + q] = select(outcome.factor * shift, outcome.pull, q == 0u);
    }
    if place == 0u {
        b[n] = outcome.score;
        b[args.count + n] = outcome.scale;
        b[2u * args.count + n] = outcome.gain;
    }
}

// Takes reading number n. So many of its batch come `before` it.
fn take(before: u32, n: u32, reading: Reading) {
    let plan = plan_of(reading.channel);
    if ADJUSTS && plan.is_adjusted {
        adjust(before, n, reading, plan);
    } else {
        assimilate(before, n, reading);
    }
}
