// The parts of a step of the reverse SDE.

struct PseudoStep {
    keep: f32,
    pull: f32,
    noise: f32,
    likelihood: f32,
    // The prior's score is toward·û − away·z.
    toward: f32,
    away: f32,
    clip: f32,
    unused: f32,
}

fn prior_step(step: PseudoStep, z: f32, denoised: f32, xi: f32) -> f32 {
    return step.keep * z + step.pull * denoised + step.noise * xi;
}

// `felt` is the likelihood's force and stiffness.
fn implicit_step(step: PseudoStep, z: f32, felt: vec2<f32>) -> f32 {
    return z + step.likelihood * felt.x / (1.0 + step.likelihood * felt.y);
}

fn euler_step(step: PseudoStep, z: f32, denoised: f32, force: f32, xi: f32) -> f32 {
    let score = step.toward * denoised - step.away * z + step.likelihood * force;
    // `clamp` could hide a NaN.
    let clipped = select(score, signed_as(step.clip, score), abs(score) > step.clip);
    return step.keep * z + step.pull * clipped + step.noise * xi;
}
