// What one reading does to the variable that it measures. A thread takes a member, or a few.
//
// The form of the sweep declares `state`, to read the ensemble, and `keep_effect`.

// The threads that have a column, as a power of two. Sums among them need no barrier if they are one subgroup.
const CREW = min(GROUP, 2u << firstLeadingBit(max(COLUMNS, 2u) - 1u));

// Only the crew gets them.
fn crew_sums(x: vec2<f32>) -> vec2<f32> {
    return reduced(x, CREW, SUM);
}

// What a reading does to one column.
struct Effect {
    increment: f32,
    // A member's anomaly over the members' sum of squares; 0 for a probe. A row's slope on the
    // measured variable is its dot product with these.
    regressor: f32,
}

// A curved function of one state value is followed by the flow. Any other operator's prediction
// is treated as one more variable, which the reading measures directly.
fn measured(reading: Reading, curved: bool, column: u32) -> f32 {
    if curved {
        return state(reading, 0u, column);
    }
    return predicted(reading, column);
}

// The first of the members with the highest posterior density. Their mean is `first + offset`.
fn likeliest(prior: Prior, first: f32, offset: f32) -> Visit {
    var best = vec2(LARGEST, 0.0);
    for (var j = place; j < MEMBERS; j += GROUP) {
        let x = state(prior.reading, 0u, j);
        let cost = visit(prior, (x - first) - offset, pointwise(prior.reading, x, 0u)).cost;
        best = select(best, vec2(cost, f32(j)), cost < best.x);
    }
    let x = state(prior.reading, 0u, u32(reduced(best, CREW, LEAST).y));
    return visit(prior, (x - first) - offset, pointwise(prior.reading, x, 0u));
}

// Takes reading number n, which is normal. So many of its batch come `before` it.
fn assimilate(before: u32, n: u32, reading: Reading) {
    var is_inside = false;
    for (var corner = 0u; corner < CORNERS; corner++) {
        is_inside |= tap_row(reading, 0u, corner) != NONE;
    }
    let curved = is_curved(reading.channel) && is_inside;
    // Measured from one member, since the spread may be tiny beside the mean.
    let first = measured(reading, curved, 0u);
    var sums = vec2(0.0);
    for (var j = place; j < MEMBERS; j += GROUP) {
        let difference = measured(reading, curved, j) - first;
        sums += vec2(difference, difference * difference);
    }
    sums = crew_sums(sums);
    let offset = sums.x / f32(MEMBERS);
    let squares = sums.y - sums.x * offset;

    let prior = Prior(reading, first + offset, 0.0, squares / f32(MEMBERS - 1u));
    var fit = linear_fit(prior, 1.0, (reading.value - first) - offset);
    if curved {
        fit = mode(prior, likeliest(prior, first, offset));
    }
    // The reading's predicted variance, and the share of the prior's that the posterior keeps.
    let explained = prior.v * fit.slope * fit.slope;
    let variance = explained + reading.sd * reading.sd;
    let kept = reading.sd * reading.sd / variance;
    let scale = sqrt(variance);

    for (var j = place; j < MEMBERS; j += GROUP) {
        let anomaly = (measured(reading, curved, j) - first) - offset;
        var z = anomaly / sqrt(prior.v);
        if curved {
            z = flow(prior, fit.centre, kept, z);
        }
        let increment = fit.centre + sqrt(prior.v * kept) * z - anomaly;
        keep_effect(j, Effect(select(0.0, increment, prior.v > 0.0), select(0.0, anomaly / squares, prior.v > 0.0)));
    }

    // An overflow shows in the innovation even where the operator levels off.
    let innovation = select(squares, fit.miss / scale, is_finite(squares));
    for (var q = place; q < PROBES; q += GROUP) {
        let difference = measured(reading, curved, MEMBERS + q) - measured(reading, curved, MEMBERS);
        keep_effect(MEMBERS + q, Effect(-explained / variance * difference, 0.0));
        let residual = select(fit.slope * difference / scale, innovation, q == 0u);
        work[before * PROBES + q] = residual;
    }
    if place == 0u {
        b[n] = innovation;
        b[args.count + n] = scale;
        b[2u * args.count + n] = explained / variance;
    }
}
