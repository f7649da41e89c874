//! The state at past times, from a backward pass under some of the particles.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::choice;
use super::inner::{Inner, System, Variant};
use super::record::Record;
use super::replayer::Replayer;
use super::sampler::Sampler;
use super::state::Marginal;
use crate::backend::Backend;
use crate::backend::random::Key;
use crate::backend::replay::{BLOCK, Lanes, Replay, Routine};
use crate::error::Result;
use crate::filter::{Particles, Problem};

/// The particles that are smoothed, at most.
const PARTICLES: usize = 512;
/// Their particle filters have this many members, at most.
const MEMBERS: usize = 256;

/// The draws of the state from which a derived quantity is smoothed.
const DRAWS: usize = 4096;

/// Takes one of a group's cycles, and its filters there once they are smoothed.
type Derive<'a> = &'a mut dyn FnMut(usize, &Lanes);

/// Filters that also remember how they came to be where they are: a normal one keeps a copy of its
/// state from before each cycle, and a particle filter each member's parent.
pub struct Smoother {
    pub inner: Inner,
    backward: Option<Routine>,
    /// The unknowns of the filters in `groups`.
    unknowns: Vec<f64>,
    groups: Vec<Group>,
}

/// Some filters, after each of their last few cycles.
#[derive(Default)]
pub struct Group {
    pub history: VecDeque<Lanes>,
    /// The cycles that they have taken.
    cycles: usize,
}

/// The bytes that a past cycle takes, if all groups are kept.
pub fn bytes_a_cycle(problem: &Problem) -> u64 {
    if super::population::suits(problem) {
        return 0;
    }
    let system = System::new(problem, Variant::default());
    let kind = choice::Kind::first(problem, &system);
    let smoother = Smoother::new(problem, &kind.inner(problem));
    let lanes = if kind == choice::Kind::Particle { PARTICLES * MEMBERS } else { PARTICLES };
    let groups = if problem.settings.smoothing.is_some_and(|smoothing| smoothing.lag() == u64::MAX) {
        PARTICLES / BLOCK
    } else {
        1
    };
    (8 * smoother.inner.layout.slots() * lanes / groups) as u64
}

impl Smoother {
    pub fn new(problem: &Problem, like: &Inner) -> Self {
        let inner = match like.has_particles {
            true => Inner::particle(like.system.clone(), true),
            false => Inner::normal(Arc::new(System::new(problem, Variant { marked: true, ..like.system.variant }))),
        };
        let backward = (!inner.has_particles).then(|| inner.backward());
        Self { inner, backward, unknowns: Vec::new(), groups: Vec::new() }
    }

    pub fn is_like(&self, inner: &Inner) -> bool {
        choice::Kind::of(&self.inner) == choice::Kind::of(inner)
    }

    /// The first `size` variables and the derived quantities at some cycles, counted from 0, given the whole record. With `keep`,
    /// the filters are kept for the next call. They depend on the record and the particles alone,
    /// so a resumed run builds the same ones.
    pub fn smooth(
        &mut self,
        on: &mut Setting,
        sampler: &Sampler,
        cycles: Range<usize>,
        keep: bool,
    ) -> Result<Vec<Vec<Marginal>>> {
        let [count, width] = sampler.shape();
        let picks = if self.inner.has_particles { PARTICLES } else { PARTICLES.min(count) };
        let picked: Vec<u32> = (0..picks).map(|n| (n * count / picks) as u32).collect();
        let mut unknowns = sampler.particles.select(&picked).values;
        unknowns.push(width as f64);
        if self.unknowns != unknowns || !keep {
            self.groups.clear();
        }
        self.unknowns = unknowns;
        self.groups.resize_with(picks.div_ceil(BLOCK), Group::default);

        let (weights, _) = sampler.posterior();
        let mut marginals = vec![vec![Marginal::default(); on.size]; cycles.len()];
        let derived = self.inner.system.quantities.outputs.len();
        let mut quantities = vec![vec![Marginal::default(); derived]; cycles.len()];
        for (n, picked) in picked.chunks(BLOCK).enumerate() {
            let mut particles = sampler.particles.select(picked);
            let mut group = std::mem::take(&mut self.groups[n]);
            self.advance(on, &mut group, n, &particles, width.min(MEMBERS), cycles.start)?;
            let alive = group.history.back().map(|lanes| self.inner.log_likelihoods(lanes)).unwrap_or_default();
            let weight = |(&k, log): (&u32, f64)| if log.is_finite() { weights[k as usize] } else { 0.0 };
            particles.weights = picked.iter().zip(alive).map(weight).collect();
            let (record, key) = (on.record, on.key.child(u64::MAX).child(n as u64));
            let mut derive = |at: usize, smoothed: &Lanes| {
                let cycle = cycles.start + at;
                if let Some(quantities) = quantities.get_mut(at) {
                    let draws = DRAWS.div_ceil(picks);
                    self.derive(smoothed, &particles, (record, cycle), draws, key.child(cycle as u64), quantities);
                }
            };
            let derive = (derived > 0).then_some(&mut derive as Derive);
            match self.inner.has_particles {
                false => self.pass_back(on.backend, &group, &particles, &mut marginals, derive)?,
                true => self.trace_back(&group, &particles, &mut marginals, derive),
            }
            if keep {
                self.groups[n] = group;
            }
        }
        marginals.iter_mut().zip(quantities).for_each(|(state, quantities)| state.extend(quantities));
        Ok(marginals)
    }

    /// Adds so many draws of the derived quantities from each smoothed filter.
    fn derive(
        &self,
        smoothed: &Lanes,
        particles: &Particles,
        (record, cycle): (&Record, usize),
        draws: usize,
        key: Key,
        quantities: &mut [Marginal],
    ) {
        let count = particles.count();
        let chosen: Vec<u32> = (0..count * draws).map(|n| (n / draws) as u32).collect();
        let states = self.inner.draws(smoothed, &chosen, &mut key.rng());
        let rows =
            self.inner.system.quantities_of(&states, &particles.select(&chosen), record.moment(cycle), &record.inputs);
        for (marginal, row) in quantities.iter_mut().zip(rows.chunks(chosen.len())) {
            for (&value, &k) in row.iter().zip(&chosen).filter(|(value, _)| value.abs() < 1e150) {
                marginal.add(particles.weights[k as usize], [value, 0.0]);
            }
        }
    }

    /// Takes a group to the end of the record, and keeps its cycles from `first` on.
    pub fn advance(
        &mut self,
        on: &mut Setting,
        group: &mut Group,
        n: usize,
        particles: &Particles,
        width: usize,
        first: usize,
    ) -> Result<()> {
        let record = on.record;
        if group.cycles - group.history.len() > first {
            *group = Group::default();
        }
        while group.cycles < record.cycles() {
            let cycle = group.cycles;
            let mut calls = if cycle == 0 { vec![Record::START, Record::MARK] } else { vec![Record::MARK] };
            calls.extend(record.calls_of(cycle));
            let fresh = || Lanes::zeros(particles.count(), width, self.inner.layout.slots());
            let mut lanes = group.history.back().cloned().unwrap_or_else(fresh);
            if self.inner.has_particles {
                for &slot in &self.inner.layout.extras[1..] {
                    (0..lanes.filters * width).for_each(|lane| lanes.set(lane, slot, lane as f64));
                }
            }
            let key = on.key.child(cycle as u64).child(n as u64);
            Replayer::new(on.backend, record, key).call(&mut self.inner, &particles.values, &mut lanes, &calls)?;
            group.history.push_back(lanes);
            group.cycles += 1;
            if group.cycles - group.history.len() < first.min(cycle) {
                group.history.pop_front();
            }
        }
        group.history.drain(..(first + group.history.len()).saturating_sub(group.cycles));
        Ok(())
    }

    /// See [`Inner::backward`].
    pub fn step_back(&self, backend: &mut dyn Backend, pair: &mut Lanes) -> Result<()> {
        let routines = self.backward.as_slice();
        backend.replay(
            pair,
            &Replay {
                routines,
                calls: &[Record::START],
                inputs: &[],
                parameters: &[],
                parts: &[],
                key: Key([0; 2]),
                ranked_by: None,
            },
        )
    }

    /// The Rauch-Tung-Striebel pass. `marginals` are for the group's first cycles.
    fn pass_back(
        &self,
        backend: &mut dyn Backend,
        group: &Group,
        particles: &Particles,
        marginals: &mut [Vec<Marginal>],
        mut derive: Option<Derive>,
    ) -> Result<()> {
        let slots = self.inner.layout.slots();
        let mut pair = Lanes::zeros(particles.count(), 1, 2 * slots);
        for (n, filtered) in group.history.iter().enumerate().rev() {
            if n + 1 == group.history.len() {
                pair.blocks[slots..].copy_from_slice(&filtered.blocks);
            }
            for (v, marginal) in marginals.get_mut(n).into_iter().flatten().enumerate() {
                for (k, &weight) in particles.weights.iter().enumerate() {
                    marginal.add(weight, self.inner.moments(&pair, k, v, slots));
                }
            }
            if let Some(derive) = &mut derive {
                derive(
                    n,
                    &Lanes { blocks: pair.blocks[slots..].to_vec(), ..Lanes::zeros(particles.count(), 1, slots) },
                );
            }
            if n > 0 {
                pair.blocks[..slots].copy_from_slice(&filtered.blocks);
                self.step_back(backend, &mut pair)?;
            }
        }
        Ok(())
    }

    /// Hands each member's last weight down to its ancestors.
    fn trace_back(
        &self,
        group: &Group,
        particles: &Particles,
        marginals: &mut [Vec<Marginal>],
        derive: Option<Derive>,
    ) {
        let Inner { system, layout, .. } = &self.inner;
        let Some(last) = group.history.back() else { return };
        // The members of each cycle, with the weights that they inherit.
        let mut smoothed = if derive.is_some() { group.history.clone() } else { VecDeque::new() };
        for (part, slots) in layout.parts.iter().enumerate() {
            let mut descent: Vec<(usize, f64)> = Vec::new();
            for (k, weight) in particles.weights.iter().enumerate() {
                let (own, _) = last.weights(k, slots);
                let scale = weight / own.iter().sum::<f64>();
                descent.extend(
                    (k * last.width..).zip(own).map(|(lane, own)| (lane, scale * own)).filter(|member| member.1 > 0.0),
                );
            }
            for (n, lanes) in group.history.iter().enumerate().rev() {
                for &v in &system.parts[part].variables {
                    if let Some(marginal) = marginals.get_mut(n).and_then(|state| state.get_mut(v)) {
                        descent.iter().for_each(|&(lane, weight)| {
                            marginal.add(weight, [lanes.at(lane, layout.variables[v]), 0.0])
                        });
                    }
                }
                if let Some(own) = smoothed.get_mut(n) {
                    (0..own.filters * own.width).for_each(|lane| own.set(lane, slots.start, f64::NEG_INFINITY));
                    descent.iter().for_each(|&(lane, weight)| own.set(lane, slots.start, weight.ln()));
                }
                if part > 0 {
                    descent.iter_mut().for_each(|member| member.0 = lanes.at(member.0, layout.extras[part]) as usize);
                    // Resampling keeps the order, so the members with one parent are next to each other.
                    descent.dedup_by(|later, earlier| {
                        earlier.1 += if later.0 == earlier.0 { later.1 } else { 0.0 };
                        later.0 == earlier.0
                    });
                }
            }
        }
        if let Some(derive) = derive {
            smoothed.iter().enumerate().for_each(|(n, lanes)| derive(n, lanes));
        }
    }
}

/// What a smoother works on.
pub struct Setting<'a> {
    pub backend: &'a mut dyn Backend,
    pub record: &'a Record,
    /// The same in every cycle.
    pub key: Key,
    /// The model's variables.
    pub size: usize,
}
