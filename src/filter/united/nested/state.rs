//! What the sampler says of the state and the parameters, and its place in a checkpoint.

use rand::Rng;

use super::choice::Kind;
use super::inner::{Source, System};
use super::sampler::{Filters, Sampler};
use crate::backend::random::Purpose;
use crate::backend::replay::{BLOCK, Lanes};
use crate::error::Result;
use crate::filter::archive::{Archive, misfit};
use crate::filter::engine::{Analysis, Belief, Cycle, Engine, Marginals};
use crate::filter::particles::effective_share;
use crate::filter::{Health, Particles, Problem};

/// With no unknown there are few filters, and each gives many draws of a parameter that drifts.
pub const LEAST_DRAWS: usize = 2048;

/// The running mean and variance of a weighted mixture (West 1979).
#[derive(Clone, Copy, Default)]
pub struct Marginal {
    weight: f64,
    mean: f64,
    squares: f64,
}

impl Marginal {
    #[inline]
    pub fn add(&mut self, weight: f64, [mean, variance]: [f64; 2]) {
        if weight > 0.0 {
            self.weight += weight;
            let miss = mean - self.mean;
            self.mean += weight / self.weight * miss;
            self.squares += weight * (variance + miss * (mean - self.mean));
        }
    }
}

pub fn marginals(variables: &[Marginal]) -> Marginals {
    let sd = variables.iter().map(|v| (v.squares / v.weight).abs().sqrt()).collect();
    Marginals { mean: variables.iter().map(|v| if v.weight > 0.0 { v.mean } else { f64::NAN }).collect(), sd }
}

/// A row for each parameter, with its value in each chosen one of the `unknowns`. `states` has their draws of the state.
pub fn parameter_rows(system: &System, unknowns: &Particles, chosen: &[u32], states: &[f64]) -> Vec<f64> {
    let mut rows = Vec::new();
    for source in &system.sources {
        match *source {
            Source::Pinned(value) => rows.extend(chosen.iter().map(|_| value)),
            Source::Variable(v) => rows.extend(&states[v * chosen.len()..][..chosen.len()]),
            Source::Unknown(n) => {
                let row = &unknowns.values[n * unknowns.count()..];
                rows.extend(chosen.iter().map(|&k| row[k as usize]));
            }
        }
    }
    rows
}

impl Sampler {
    /// Ends a cycle: raises its doubts, and hands over the parameters. `reported` is the evidence that earlier cycles gave.
    pub fn report(&mut self, engine: &mut Engine, belief: &mut Belief, cycle: &Cycle, reported: &mut f64) -> Analysis {
        for fault in std::mem::take(&mut self.faults) {
            let time = engine.problem.axis.label(cycle.observed.time);
            engine.doubt(fault.kind(), || fault.explain(&time));
        }
        let (weights, log_evidence) = self.posterior();
        belief.particles = self.parameters(&weights, &mut engine.key(Purpose::Analysis, cycle.number).rng());
        Analysis {
            in_f64: true,
            // An audit or a change of inner filter revises the evidence, and this cycle takes up the difference.
            log_likelihood: log_evidence - std::mem::replace(reported, log_evidence),
            health: Health { effective_share: Some(effective_share(&weights)), ..Health::default() },
            ..Analysis::default()
        }
    }

    /// The first `size` variables, with what the unknowns' uncertainty adds.
    pub fn state(&self, weights: &[f64], size: usize) -> Marginals {
        let variable = |v: usize| {
            let mut marginal = Marginal::default();
            for (k, &weight) in weights.iter().enumerate() {
                marginal.add(weight, self.inner.moments(&self.filters.lanes, k, v, 0));
            }
            marginal
        };
        marginals(&(0..size).map(variable).collect::<Vec<_>>())
    }

    /// Weighted draws of the model's parameters.
    pub fn parameters(&self, weights: &[f64], rng: &mut impl Rng) -> Particles {
        let system = &self.inner.system;
        let count = self.particles.count();
        let copies = if system.unknowns.is_empty() && !system.sources.is_empty() { LEAST_DRAWS / count } else { 1 };
        let chosen: Vec<u32> = (0..count * copies).map(|n| (n / copies) as u32).collect();
        let drifts = system.sources.iter().any(|source| matches!(source, Source::Variable(_)));
        let states = if drifts { self.inner.draws(&self.filters.lanes, &chosen, rng) } else { Vec::new() };
        let weights: Vec<f64> = chosen.iter().map(|&k| weights[k as usize] / copies as f64).collect();
        let mut values = self.parameter_rows(&chosen, &states);
        // A filter that overflowed has no weight, and must not spoil a weighted sum.
        values.iter_mut().filter(|value| !value.is_finite()).for_each(|value| *value = 0.0);
        Particles { values, weights }
    }

    /// Those of its own particles.
    pub fn parameter_rows(&self, chosen: &[u32], states: &[f64]) -> Vec<f64> {
        parameter_rows(&self.inner.system, &self.particles, chosen, states)
    }

    pub fn archive(&mut self, archive: &mut Archive, problem: &Problem) -> Result<()> {
        let kind = Kind::of(&self.inner);
        let mut shape = [kind as usize, self.filters.lanes.width].map(|n| n as f64);
        let mut blocks = std::mem::take(&mut self.filters.lanes.blocks).into_flattened();
        let mut moments = self.filters.lanes.moments.as_flattened().to_vec();
        archive.fixed("inner kind and members", &mut shape)?;
        archive.growing("inner slots", &mut blocks)?;
        archive.growing("inner moments", &mut moments)?;
        archive.growing("unknowns", &mut self.particles.values)?;
        archive.growing("weights", &mut self.particles.weights)?;
        let mut totals = std::mem::take(&mut self.filters.after);
        if self.cohort.is_some() {
            archive.fixed("log-likelihoods", &mut totals)?;
        }
        let mut steering = self.inner.steering.clone().unwrap_or_default().into_flattened();
        archive.growing("steering", &mut steering)?;
        let mut ranked_by: Vec<f64> = self.inner.ranked_by.iter().map(|&slot| slot as f64).collect();
        archive.growing("ranked by", &mut ranked_by)?;
        self.tilt.archive(archive)?;
        archive.number("log evidence", &mut self.log_evidence)?;
        archive.number("evidence variance", &mut self.evidence_variance)?;
        archive.number("inherited error", &mut self.inherited_error)?;

        let stored = *Kind::ALL.get(shape[0] as usize).ok_or_else(misfit)?;
        if stored != kind {
            self.inner = stored.inner(problem);
        }
        self.inner.steer((stored == Kind::Particle && !steering.is_empty()).then(|| steering.as_chunks().0.to_vec()));
        self.inner.ranked_by =
            ranked_by.first().map(|&slot| slot as usize).filter(|&slot| slot < self.inner.layout.slots());
        let lanes = Lanes {
            filters: self.particles.count(),
            width: shape[1] as usize,
            slots: self.cohort.as_ref().map_or(self.inner.layout.slots(), |cohort| cohort.visits.len()),
            blocks: blocks.as_chunks().0.to_vec(),
            moments: moments.as_chunks().0.to_vec(),
        };
        let fits = lanes.blocks.len()
            == lanes.filters.saturating_mul(lanes.width).div_ceil(BLOCK).saturating_mul(lanes.slots)
            && self.particles.values.len() == lanes.filters * self.inner.system.unknowns.len();
        self.filters = Filters { lanes, before: Vec::new(), after: totals };
        if fits { Ok(()) } else { Err(misfit()) }
    }
}
