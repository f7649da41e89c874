//! Which inner filter the particles carry, and how many particles there are.

use std::sync::Arc;

use super::inner::{Inner, System, Variant};
use super::members;
use crate::backend::replay::BLOCK;
use crate::filter::Problem;

/// The most starting values that are sampled as unknowns.
const MOST_STARTS: usize = 40;
/// With no unknown, the members are shared among this many filters, so that threads can share them.
const ISLANDS: usize = 16;
/// The fewest particles for each unknown, where their filters are particle filters.
const FOR_EACH_UNKNOWN: usize = 64;
/// Fewer particles than this cannot fit a proposal.
pub const FEWEST_PARTICLES: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The model has no noise, and its start is among the unknowns, so they decide the state.
    Trajectory,
    Normal,
    Particle,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Trajectory, Self::Normal, Self::Particle];

    /// The cheapest that may be right.
    pub fn first(problem: &Problem, system: &System) -> Self {
        let starts = problem.sd.iter().filter(|&&sd| sd > 0.0).count();
        let can_sample_start = (1..=MOST_STARTS).contains(&starts)
            && system.exact_channels().next().is_none()
            && (!system.is_always_exact() || problem.model.is_always_solved())
            && System::new(problem, Variant { unknown_start: true, marked: false }).is_deterministic();
        match () {
            () if can_sample_start => Self::Trajectory,
            () if system.needs_particles() => Self::Particle,
            () => Self::Normal,
        }
    }

    pub fn of(inner: &Inner) -> Self {
        match (inner.has_particles, inner.system.variant.unknown_start) {
            (true, _) => Self::Particle,
            (false, true) => Self::Trajectory,
            (false, false) => Self::Normal,
        }
    }

    pub fn inner(self, problem: &Problem) -> Inner {
        let system = Arc::new(System::new(problem, Variant { unknown_start: self == Self::Trajectory, marked: false }));
        if self == Self::Particle { Inner::particle(system, false) } else { Inner::normal(system) }
    }
}

/// The particles that go on with costly filters: half as many, unless they are set. They only lead the way to a
/// [closing](super::closing) sample.
pub fn costly_count(problem: &Problem, system: &System) -> usize {
    let is_set = problem.settings.particles.or(problem.settings.members).is_some();
    if is_set { usize::MAX } else { usize::max(512, FOR_EACH_UNKNOWN * system.unknowns.len()) }
}

/// The number of particles, and of members that each starts with. Cheap filters allow more particles.
pub fn shape(problem: &Problem, inner: &Inner) -> [usize; 2] {
    let settings = &problem.settings;
    let system = &inner.system;
    if system.unknowns.is_empty() {
        let members = settings.members.unwrap_or(0).max(16_384) / ISLANDS;
        return if inner.has_particles { [ISLANDS, members::rounded(members as f64)] } else { [1, 1] };
    }
    let usual = match system.largest_part() {
        _ if inner.has_particles => 1024,
        0 => 4096,
        1..=2 if system.parts.len() <= 4 && system.is_always_exact() => 4096,
        1..=2 => 2048,
        3..=20 => 1024,
        _ => 512,
    };
    let for_each_unknown = if inner.has_particles { FOR_EACH_UNKNOWN } else { 2 * FOR_EACH_UNKNOWN };
    let count = settings.particles.unwrap_or(usize::max(usual, for_each_unknown * system.unknowns.len()));
    let count = count.max(settings.members.unwrap_or(0)).max(FEWEST_PARTICLES);
    [count, if inner.has_particles { BLOCK } else { 1 }]
}
