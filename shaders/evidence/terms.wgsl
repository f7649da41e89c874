// What one reading adds to the sums of `backend::evidence`. `a` holds `args.count` innovations z,
// then as many scales, and then as many gains g.

struct Terms {
    // z² − 1, with z² capped and as it is.
    excess: vec2<f32>,
    // g, g·(capped z² − 1) and g².
    by_gain: vec3<f32>,
}

fn plus_reading(sums: Terms, n: u32) -> Terms {
    let z = a[n];
    let gain = a[2u * args.count + n];
    let excess = vec2(select(CAP, min(z * z, CAP), is_finite(z)), z * z) - 1.0;
    return Terms(sums.excess + excess, sums.by_gain + gain * vec3(1.0, excess.x, gain));
}
