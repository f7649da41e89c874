//! Steers the draws of particle filters towards the next reading.
//!
//! A step's standard normal ξ becomes z = μ + sξ, and the member's weight is multiplied by the ratio of the two
//! densities. The likelihood's estimate has no bias for any μ and s. It has far less noise when they are the mean and
//! the sd of z given the reading, above all where that is a surprise. A few pilot filters find them, as in the
//! cross-entropy method, and they serve all values of the unknowns.

use std::ops::Range;

use rand::Rng;

use super::inner::{Action, Inner};
use super::ranking;
use super::replayer::Replayer;
use super::sampler::Sampler;
use crate::backend::lattice::Lattice;
use crate::backend::random::Key;
use crate::backend::replay::Lanes;
use crate::error::Result;
use crate::filter::Particles;
use crate::filter::particles::resample;
use crate::model::special::rough_normal_quantile;

/// The pilot filters, and the members that are picked from each by their weights.
const PILOTS: usize = 32;
const PICKS: usize = 16;
/// s is the picked draws' sd times this, for the values of the unknowns that need more room. Fitted on the blowflies.
const WIDENING: f64 = 1.2;
/// And at most 1, and at least this: under √½ the weights could have infinite variance.
const LEAST_SCALE: f64 = 0.75;
/// Of so many runs of a call at most, since they share μ and s.
const MOST_RUNS: usize = 32;
/// The most cycles from which the ranking is chosen.
const RANKED_CYCLES: usize = 16;

/// Some filters at a cycle's time, before its readings.
pub struct Pilots {
    pub unknowns: Particles,
    pub lanes: Lanes,
}

impl Sampler {
    /// Learns the steering of all the cycles up to this one anew, and the ranking, for weighted draws from the posterior.
    pub fn learn_steering(&mut self, replayer: &mut Replayer, draws: &Particles, cycle: usize) -> Result<()> {
        let unknowns = draws.select(&resample(&draws.weights, PILOTS, &mut replayer.rng()));
        let mut lanes = Lanes::zeros(PILOTS, self.filters.lanes.width, self.inner.layout.slots());
        self.inner.steer(Some(self.inner.steering.clone().unwrap_or_default()));
        replayer.run(&mut self.inner, &unknowns.values, &mut lanes, 0..1)?;
        let mut merits = vec![0.0; lanes.slots];
        for own in 0..=cycle {
            if own.is_multiple_of((cycle + 1).div_ceil(RANKED_CYCLES)) {
                ranking::add_merits(replayer, &mut self.inner, &unknowns, lanes.clone(), own, &mut merits)?;
            }
            learn(replayer, &mut self.inner, &unknowns, &mut lanes, own)?;
        }
        self.inner.ranked_by =
            (0..merits.len()).filter(|&slot| merits[slot] > 0.0).max_by(|&a, &b| merits[a].total_cmp(&merits[b]));
        Ok(())
    }

    /// Learns that of a new cycle, if the filters are steered. Returns the pilots' forecast, which is not.
    pub fn steer_to(&mut self, replayer: &mut Replayer, cycle: usize) -> Result<Option<Pilots>> {
        let kept = replayer.record.forecast(cycle).start * self.inner.system.step_draws().len();
        let Some(steering) = &mut self.inner.steering else { return Ok(None) };
        steering.truncate(kept);
        let chosen = resample(&self.particles.weights, PILOTS, &mut replayer.rng());
        let unknowns = self.particles.select(&chosen);
        let lanes = learn(replayer, &mut self.inner, &unknowns, &mut self.filters.lanes.select(&chosen), cycle)?;
        Ok(Some(Pilots { unknowns, lanes }))
    }
}

/// Takes filters through a cycle, and sets its steering from them. Returns them as they were after the forecast.
fn learn(
    replayer: &mut Replayer,
    inner: &mut Inner,
    unknowns: &Particles,
    lanes: &mut Lanes,
    cycle: usize,
) -> Result<Lanes> {
    let record = replayer.record;
    // Without ranks, a member's draws follow from the key alone.
    let ranked_by = inner.ranked_by.take();
    replayer.run(inner, &unknowns.values, lanes, record.forecast(cycle))?;
    inner.ranked_by = ranked_by;
    let (key, forecast) = (replayer.latest_key(), lanes.clone());
    replayer.run(inner, &unknowns.values, lanes, record.readings(cycle))?;
    let rng = &mut replayer.rng();
    let picks: Vec<Picks> = inner.layout.parts.iter().map(|part| Picks::of(lanes, part, rng)).collect();
    let parts = inner.system.step_draws();
    let steering = inner.steering.get_or_insert_default();
    steering.resize(steering.len().max(record.forecast(cycle).end * parts.len()), [0.0, 1.0]);
    let mut run = 0;
    for (n, call) in record.forecast(cycle).map(|n| (n, &record.calls[n])) {
        let runs = run..run + call.count as usize;
        run = runs.end;
        if record.actions[call.routine as usize] == Action::STEP {
            for (draw, (own, &part)) in (0..).zip(steering[n * parts.len()..].iter_mut().zip(&parts)) {
                *own = picks[part].steering((key, lanes.width), runs.clone(), draw, *own);
            }
        }
    }
    Ok(forecast)
}

/// Lanes that were picked by their weights in one part, each with the times that it was.
struct Picks(Vec<(usize, f64)>);

impl Picks {
    fn of(lanes: &Lanes, part: &Range<usize>, rng: &mut impl Rng) -> Self {
        let mut picks = Vec::new();
        for filter in
            (0..lanes.filters).filter(|&filter| part.len() > 1 && lanes.moments(filter, part.start)[0].is_finite())
        {
            let (mut weights, _) = lanes.weights(filter, part);
            let total: f64 = weights.iter().sum();
            weights.iter_mut().for_each(|weight| *weight /= total);
            let own = resample(&weights, PICKS, rng);
            picks.extend(
                own.chunk_by(|a, b| a == b).map(|same| (filter * lanes.width + same[0] as usize, same.len() as f64)),
            );
        }
        Self(picks)
    }

    /// The next μ and s for a draw, from what it was in these runs under the present ones.
    fn steering(
        &self,
        (key, width): (Key, usize),
        runs: Range<usize>,
        draw: u32,
        [shift, scale]: [f64; 2],
    ) -> [f64; 2] {
        let stride = runs.len().div_ceil(MOST_RUNS).max(1);
        let [mut total, mut squared_total, mut sum, mut squares] = [0.0; 4];
        for (run, &(lane, times)) in runs.step_by(stride).flat_map(|run| self.0.iter().map(move |pick| (run, pick))) {
            let lattice = Lattice::new(key, run, lane / width, draw, width);
            let z = shift + scale * rough_normal_quantile(lattice.uniform(lane % width));
            total += times;
            squared_total += times * times;
            sum += times * z;
            squares += times * z * z;
        }
        if total == 0.0 {
            return [0.0, 1.0];
        }
        let mean = sum / total;
        let variance = (squares / total - mean * mean).max(0.0);
        // A mean that chance explains is not followed, or the errors of many draws would add up to noise of their own.
        let by_chance = 2.0 * variance * squared_total / (total * total);
        let shift = if mean * mean > by_chance { mean - by_chance / mean } else { 0.0 };
        [shift, (WIDENING * variance.sqrt()).clamp(LEAST_SCALE, 1.0)]
    }
}
