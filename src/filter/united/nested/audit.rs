//! Checks approximate normal filters against particle filters, which have noise but no bias.
//!
//! At some draws from the posterior, δ is the difference of the two log-likelihoods. Its mean is the
//! error of the log evidence. Its slope along a standardised unknown is the error of that one's mean in sds.

use super::inner::Inner;
use super::members::{self, Replicates};
use super::mixture::Component;
use super::proposal::{Axes, column};
use super::replayer::Replayer;
use super::sampler::Sampler;
use crate::error::Result;

/// The members grow, up to this many, while their estimates have a variance over `QUIET`.
const MOST_MEMBERS: usize = 1024;
const QUIET: f64 = 0.2;
/// The errors that are let pass: of a mean in sds, of δ in any shape, and of the log evidence.
const MOST_SHIFT: f64 = 0.2;
const MOST_SCATTER: f64 = 0.4;
const MOST_LEVEL: f64 = 0.7;
/// With more variance than this, the particle filters only give a bound from below.
const MOST_NOISE: f64 = 3.0;

/// If the normal filters fail, the members that particle filters need.
/// `width` is the number of members to try first, and becomes the number that was used.
pub fn audit(
    sampler: &Sampler,
    replayer: &mut Replayer,
    inner: &mut Inner,
    width: &mut usize,
) -> Result<Option<usize>> {
    let unknowns = sampler.inner.system.unknowns.len();
    let count = 24 + 4 * unknowns;
    let cycle = replayer.record.cycles() - 1;
    let mut replicates = Replicates::run(sampler, replayer, inner, [count, *width], cycle)?;
    let wanted = members::rounded(*width as f64 * replicates.noise() / QUIET).min(MOST_MEMBERS);
    if wanted >= 2 * *width {
        *width = wanted;
        replicates = Replicates::run(sampler, replayer, inner, [count, wanted], cycle)?;
    }
    let noise = replicates.noise();
    let members = members::rounded(*width as f64 * noise / members::AIM);
    let difference = |(&k, [a, b]): (&u32, &[f64; 2])| (k, a.midpoint(*b) - sampler.filters.after[k as usize]);
    let mut differences: Vec<(u32, f64)> = replicates.chosen.iter().zip(&replicates.pairs).map(difference).collect();
    differences.retain(|(_, delta)| delta.is_finite());
    if differences.len() < count - count / 4 {
        return Ok(None);
    }
    let n = differences.len() as f64;
    let mean = differences.iter().map(|(_, delta)| delta).sum::<f64>() / n;
    let variance = differences.iter().map(|(_, delta)| (delta - mean).powi(2)).sum::<f64>() / (n - 1.0);
    let doubt = 3.5 * (variance / n).sqrt();
    if noise > MOST_NOISE {
        return Ok((mean > MOST_LEVEL + doubt).then_some(members));
    }

    // The log of an unbiased estimate is low by about half its variance.
    let level_is_off = (mean + noise / 2.0).abs() > MOST_LEVEL + doubt + noise / 4.0;
    // Each δ is the mean of two estimates. Chance makes its variance 4 times too large once in 2,000 audits.
    let scatter = if variance > 4.0 * noise / 2.0 { (variance - noise / 2.0).sqrt() } else { 0.0 };
    let shift = if unknowns > 0 { shift(sampler, &differences) } else { 0.0 };
    if std::env::var("NESTED_TRACE").is_ok() {
        eprintln!(
            "TRACE audit c={} noise={noise:.3} mean={mean:.2} var={variance:.3} scatter={scatter:.2} shift={shift:.2} level={level_is_off}",
            replayer.record.cycles()
        );
    }
    let is_off = level_is_off || scatter > MOST_SCATTER || shift > MOST_SHIFT;
    Ok(is_off.then_some(members))
}

/// The length of δ's slope in the standardised unknowns, or 0 if chance can explain it.
fn shift(sampler: &Sampler, differences: &[(u32, f64)]) -> f64 {
    let priors = &sampler.inner.system.unknowns;
    let size = priors.len();
    let n = differences.len();
    let chosen = sampler.particles.select(&differences.iter().map(|(k, _)| *k).collect::<Vec<_>>());
    let normal = Component::of(&Axes { priors, open: false }.points(&chosen, 0..n).0);
    let mut white = vec![vec![1.0; size + 1]; n];
    for (k, white) in white.iter_mut().enumerate() {
        normal.whiten(&column(&chosen, k), &mut white[..size]);
    }
    // The whitened draws are orthogonal, so each slope is a plain mean of products.
    let fit: Vec<f64> = (0..=size)
        .map(|i| white.iter().zip(differences).map(|(z, (_, delta))| z[i] * delta).sum::<f64>() / n as f64)
        .collect();
    let miss = |(z, (_, delta)): (&Vec<f64>, &(u32, f64))| delta - z.iter().zip(&fit).map(|(z, b)| z * b).sum::<f64>();
    let slope_variance =
        white.iter().zip(differences).map(miss).map(|miss| miss * miss).sum::<f64>() / ((n - size - 1) * n) as f64;
    let squared: f64 = fit[..size].iter().map(|slope| slope * slope).sum();
    // About the 99.9% point of size·F(size, 25).
    let by_chance = (size as f64).sqrt() + 2.9;
    if squared > by_chance.powi(2) * slope_variance { (squared - size as f64 * slope_variance).sqrt() } else { 0.0 }
}
