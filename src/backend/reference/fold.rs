//! Brings a cell's members back within its field's bounds, without piling them up there.

use super::{anomalies, dot, mean};
use crate::model::Variable;

/// A normal score's place in a normal's far tail, as a share of that tail's mean. The hyperbola
/// is positive, has about the tail's skew, and grows only linearly for an outlying member.
fn in_tail(z: f64) -> f64 {
    (0.9 * z + (0.9 * z).hypot(1.0)) / 1.3
}

/// If any member is outside:
///
/// - While their mean is inside, those outside are mirrored at the bounds. With `keep_mean`, all
///   are then drawn towards the nearer bound until their mean is what it was.
/// - If their mean is d sds outside, they stand for a normal of which only a tail is possible. They
///   go, in their order, into that tail, whose mean is 2 / (d + √(d² + 2π)) sds inside.
pub fn fold(members: &mut [f64], field: &Variable, keep_mean: bool) {
    let centre = mean(members);
    if !centre.is_finite() || members.iter().all(|x| (field.min..=field.max).contains(x)) {
        return;
    }
    let (edge, inward) = if centre - field.min < field.max - centre { (field.min, 1.0) } else { (field.max, -1.0) };
    let width = field.max - field.min;
    // A depth from the nearer bound, mirrored at both.
    let mirrored = |depth: f64| {
        let depth = if width.is_finite() && width > 0.0 { depth.abs() % (2.0 * width) } else { depth.abs() };
        depth.min(2.0 * width - depth)
    };
    let depth = inward * (centre - edge);
    let a = anomalies(members);
    let sd = (dot(&a, &a) / (a.len().max(2) - 1) as f64).sqrt();
    let depths: Vec<f64> = if depth > 0.0 {
        a.iter().map(|a| mirrored(depth + inward * a)).collect()
    } else if sd > 0.0 {
        let outside = -depth / sd;
        let tail = 2.0 * sd / (outside + (outside * outside + std::f64::consts::TAU).sqrt());
        a.iter().map(|a| mirrored(tail * in_tail(inward * a / sd))).collect()
    } else {
        vec![0.0; a.len()]
    };
    let scale = if keep_mean && depth > 0.0 { (depth / mean(&depths)).min(1.0) } else { 1.0 };
    members.iter_mut().zip(depths).for_each(|(x, depth)| *x = field.clamp(edge + inward * scale * depth));
}
