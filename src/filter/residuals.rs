//! Randomised quantile residuals (Dunn and Smyth 1996): standard normal for an honest forecast,
//! whatever the readings' distribution, counts and censored readings included.

use rand::RngExt;

use super::engine::{Cycle, Engine};
use crate::backend::random::Purpose;
use crate::model::special::normal_quantile;
use crate::model::{Censoring, Distribution, Reading};

/// The draw from 0 to 1 that places a cycle's reading number `m` within its own probability.
pub fn uniform(engine: &Engine, cycle: &Cycle, m: usize) -> f64 {
    engine.key(Purpose::Diagnosis, cycle.number).child(m as u64).rng().sample(rand::distr::Open01)
}

/// The normal score of a reading whose forecast has the probabilities `below` and `above` on either
/// side of it. It lies within ±38, where an f64's tail ends.
pub fn score(below: f64, above: f64, uniform: f64) -> f32 {
    let own = (1.0 - below - above).max(0.0);
    // What is left of a continuous reading's own probability is rounding, which would hide a far tail.
    let own = if own < 1e-12 { 0.0 } else { own };
    let lower = below + uniform * own;
    let upper = above + (1.0 - uniform) * own;
    let tail = normal_quantile(lower.min(upper).max(f64::MIN_POSITIVE));
    (if lower < upper { tail } else { -tail }) as f32
}

/// The residual of a reading under weighted members, each with its `of`, scale and shape. Members
/// whose numbers make no distribution are left out.
pub fn of(
    reading: &Reading,
    distribution: Distribution,
    uniform: f64,
    members: impl IntoIterator<Item = (f64, [f64; 3])>,
) -> f32 {
    let mut total = 0.0;
    let mut below = 0.0;
    let mut above = 0.0;
    for (weight, [of, scale, shape]) in members {
        let tails = distribution.beyond(reading.value, of, scale, shape);
        if weight > 0.0 && tails.lower.is_finite() && tails.upper.is_finite() {
            total += weight;
            below += weight * tails.lower;
            above += weight * tails.upper;
        }
    }
    match reading.censoring {
        Censoring::None => score(below / total, above / total, uniform),
        Censoring::Below => score(uniform * below / total, 1.0 - uniform * below / total, uniform),
        Censoring::Above => score(1.0 - uniform * above / total, uniform * above / total, uniform),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::random::Key;
    use crate::model::special::normal_cdf;

    #[test]
    fn an_honest_forecasts_residuals_are_standard_normal() {
        let mut rng = Key::new(1, Purpose::Diagnosis, 0).rng();
        for &distribution in Distribution::ALL.iter().filter(|&&own| own != Distribution::Written) {
            let members = [(0.7, [0.2, 0.5, 4.0]), (0.3, [0.8, 1.0, 4.0])];
            for limits in [-1e9..1e9, 1.0..2.0] {
                let mut residual = || {
                    let [mean, scale, shape] = members[usize::from(rng.random_bool(0.3))].1;
                    let value = distribution.sample(mean, scale, shape, &mut rng);
                    let censoring = match value {
                        _ if value < limits.start => Censoring::Below,
                        _ if value > limits.end => Censoring::Above,
                        _ => Censoring::None,
                    };
                    let reading =
                        Reading { censoring, ..Reading::new(0, 0, value.clamp(limits.start, limits.end), 1.0) };
                    f64::from(of(&reading, distribution, rng.random(), members))
                };
                let residuals: Vec<f64> = (0..16_000).map(|_| residual()).collect();
                for z in [-2.0, -1.0, 0.0, 1.0, 2.0] {
                    let share = residuals.iter().filter(|&&r| r < z).count() as f64 / 16_000.0;
                    assert!((share - normal_cdf(z)).abs() < 0.015, "{distribution:?}, {limits:?}: {share} under {z}");
                }
            }
        }
    }

    #[test]
    fn a_normal_readings_residual_is_its_z_score_in_either_tail() {
        for z in [-30.0, -1.0, 0.5, 30.0] {
            let found = of(&Reading::new(0, 0, 2.0 * z, 2.0), Distribution::Normal, 0.3, [(1.0, [0.0, 2.0, 0.0])]);
            assert!((f64::from(found) - z).abs() < 1e-4, "{found}, not {z}");
        }
    }
}
