// What one reading does to the variable that it measures. The workgroup shares out the columns.

struct Said {
    innovation: f32,
    scale: f32,
}

// A curved function of one state value is followed by the flow. Any other operator's prediction
// is treated as one more variable, which the reading measures directly.
fn measured(reading: Reading, curved: bool, column: u32) -> f32 {
    if curved {
        return state(reading, 0u, column);
    }
    return predicted(reading, column);
}

fn group_min(x: f32, thread: u32) -> f32 {
    return -reduced(-x, thread, GROUP, true);
}

fn visit_member(s: Scalar, first: f32, offset: f32, member: u32) -> Visit {
    let x = state(s.reading, 0u, member);
    return visit(s, (x - first) - offset, pointwise(s.reading, x, 0u));
}

// The first of the likeliest members.
fn likeliest(thread: u32, s: Scalar, first: f32, offset: f32) -> Visit {
    var least = LARGEST;
    var member = 0u;
    for (var j = thread; j < args.members; j += GROUP) {
        let cost = visit_member(s, first, offset, j).cost;
        member = select(member, j, cost < least);
        least = min(cost, least);
    }
    let best = group_min(select(LARGEST, f32(member), least == group_min(least, thread)), thread);
    return visit_member(s, first, offset, u32(best));
}

fn assimilate(thread: u32, reading: Reading, slab: Slab) -> Said {
    let members = args.members;
    let curved = is_curved(reading.channel) && tap_row(reading, 0u) != NONE;
    let first = measured(reading, curved, 0u);
    var sum = 0.0;
    for (var j = thread; j < members; j += GROUP) {
        let difference = measured(reading, curved, j) - first;
        work[slab.increments + j] = difference;
        sum += difference;
    }
    let offset = group_sum(sum, thread) / f32(members);
    var squares = 0.0;
    for (var j = thread; j < members; j += GROUP) {
        let anomaly = work[slab.increments + j] - offset;
        squares += anomaly * anomaly;
    }
    squares = group_sum(squares, thread);

    let s = Scalar(reading, first + offset, 0.0, squares / f32(members - 1u));
    var fit = tangent(s, 1.0, (reading.value - first) - offset);
    if curved {
        fit = mode(s, likeliest(thread, s, first, offset));
    }
    let explained = s.v * fit.slope * fit.slope;
    let variance = explained + reading.sd * reading.sd;
    let kept = reading.sd * reading.sd / variance;
    let scale = sqrt(variance);

    for (var j = thread; j < members; j += GROUP) {
        let anomaly = work[slab.increments + j] - offset;
        var z = anomaly / sqrt(s.v);
        if curved {
            z = flow(s, fit.centre, kept, z);
        }
        work[slab.increments + j] = select(0.0, fit.centre + sqrt(s.v * kept) * z - anomaly, s.v > 0.0);
        work[slab.regressor + j] = select(0.0, anomaly / squares, s.v > 0.0);
    }
    for (var q = thread; members + q < args.columns; q += GROUP) {
        let difference = measured(reading, curved, members + q) - measured(reading, curved, members);
        work[slab.increments + members + q] = -explained / variance * difference;
        if q > 0u {
            work[slab.residuals + q] = fit.slope * difference / scale;
        }
    }
    // An overflow shows in the innovation even where the operator levels off.
    return Said(select(squares, fit.miss / scale, is_finite(squares)), scale);
}
