//! One step of a model as tapes, one for each stage of its integrator.

use std::collections::HashSet;
use std::sync::Mutex;

use fearless_simd::Level;

use super::super::simd::Aligned;
use super::super::tape::{Graph, Slot, Tape};
use crate::model::increments::LAST_PLACE;
use crate::model::program::{Leaf, Program, Tap};
use crate::model::{Integrator, Model, Update};

/// A variable's arrays, beside the `Slot::State` that a stage takes its slope from.
#[derive(Clone, Copy)]
pub enum Role {
    /// The state at the start of the step.
    Start,
    /// What the next stage or step reads. Runge-Kutta's last stage finds the first's result there.
    Next,
    /// The result of Runge-Kutta's second stage.
    Second,
    /// The weighted sum of a dithered variable's slopes so far, or a map's next value.
    Sum,
    /// On a whole grid, and counted as `Stages::spatial` is.
    Spatial,
    /// On a whole grid, and counted as the outputs of `outputs_tape` are.
    Output,
}

const ROLES: [Role; 6] = [Role::Start, Role::Next, Role::Second, Role::Sum, Role::Spatial, Role::Output];

/// A variable's arrays under Runge-Kutta: the state before and after a step, in turn, and those of two stages and of
/// the sum. A single stage needs only the first two.
pub const ARRAYS: usize = 5;

/// Which of a variable's arrays hold what, in a stage.
#[derive(Clone, Copy)]
pub struct Arrays {
    /// The state at the start of the step.
    pub now: usize,
    pub read: usize,
    written: usize,
}

impl Arrays {
    pub fn of_stage(stage: usize, stages: usize, now: usize) -> Self {
        let written = |stage: usize| if stage == 0 || stage + 1 == stages { 1 - now } else { stage + 1 };
        Self { now, read: if stage == 0 { now } else { written(stage - 1) }, written: written(stage) }
    }

    /// That of a role which is one of a variable's.
    pub fn with(self, role: Role) -> usize {
        match role {
            Role::Start => self.now,
            Role::Next => self.written,
            Role::Second => 2,
            _ => ARRAYS - 1,
        }
    }
}

impl Role {
    fn of(self, variable: usize) -> Slot {
        Slot::Array(ROLES.len() * variable + self as usize)
    }

    /// The role and the variable of `Slot::Array(n)`.
    pub fn decode(n: usize) -> (Self, usize) {
        (ROLES[n % ROLES.len()], n / ROLES.len())
    }
}

/// The tapes take one argument, the step's length.
pub struct Stages {
    /// Each stage without noise, and then the last one with it.
    pub tapes: Vec<Tape>,
    /// When in the step each stage is.
    pub times: &'static [f64],
    /// What takes normals, as `Slot::Noise` counts: the variables with noise, and past the last variable the maps' draws.
    pub noisy: Vec<usize>,
    /// The sites that a stage reads to the left and to the right.
    pub reach: (usize, usize),
    /// Unless the model is a line: the site's indices, the arrays and the sums that a forecast reads.
    pub spatial: Vec<Leaf>,
    /// Those of earlier tiles. A new one would cost a small model as much as its forecast.
    pub arenas: Mutex<Vec<Aligned>>,
}

impl Stages {
    pub fn new(level: Level, model: &Model) -> Self {
        let model = &model.with_increments();
        let has_rates = model.variables.iter().any(|v| v.update == Update::Rate);
        let times: &[f64] =
            if model.integrator == Integrator::Rk4 && has_rates { &[0.0, 0.5, 0.5, 1.0] } else { &[0.0] };
        let variables = model.variables.len();
        let takes_normals = |&n: &usize| n >= variables || model.noise.constant(n) != Some(0.0);
        let noisy: Vec<usize> = (0..variables + model.draws).filter(takes_normals).collect();
        let leaves = model.forecast_programs().flat_map(Program::leaves).filter(|&leaf| is_spatial(leaf));
        let mut seen = HashSet::new();
        let spatial: Vec<Leaf> = leaves.filter(|&leaf| seen.insert(leaf)).collect();
        let spatial = if model.is_line() { Vec::new() } else { spatial };
        let mut tapes: Vec<Tape> =
            (0..times.len()).map(|stage| compile(level, model, times, stage, &[], &spatial)).collect();
        tapes.push(compile(level, model, times, times.len() - 1, &noisy, &spatial));
        Self { tapes, times, noisy, reach: model.dynamics.reach(0), spatial, arenas: Mutex::default() }
    }

    /// Roughly the nanoseconds that one step takes for 1,000 sites of one column.
    pub fn cost(&self) -> usize {
        self.tapes[..self.times.len()].iter().map(Tape::cost).sum::<usize>() + 600 * self.noisy.len()
    }
}

pub fn is_spatial(leaf: Leaf) -> bool {
    matches!(leaf, Leaf::Site(_) | Leaf::Array(_) | Leaf::Sum(_))
}

/// That of a leaf which has none under its own name.
fn slot(model: &Model, spatial: &[Leaf], leaf: Leaf) -> Option<Slot> {
    match leaf {
        Leaf::Draw(n) => Some(Slot::Noise(model.variables.len() + n as usize)),
        _ => spatial.iter().position(|&other| other == leaf).map(|n| Role::Spatial.of(n)),
    }
}

/// A tape that only writes a program's outputs: a sum's term, or the derived variables.
pub fn outputs_tape(level: Level, model: &Model, program: &Program, spatial: &[Leaf]) -> Tape {
    let graph = Graph::new(level);
    let outputs = graph.inline(program, |leaf| slot(model, spatial, leaf).map(|slot| graph.slot(slot)));
    graph.compile(&outputs.into_iter().enumerate().map(|(n, value)| (Role::Output.of(n), value)).collect::<Vec<_>>())
}

fn compile(level: Level, model: &Model, times: &[f64], stage: usize, noisy: &[usize], spatial: &[Leaf]) -> Tape {
    let graph = Graph::new(level);
    let dt = graph.argument(0);
    let last = stage + 1 == times.len();
    let slopes = graph.inline(&model.dynamics, |leaf| slot(model, spatial, leaf).map(|slot| graph.slot(slot)));
    let sds = graph.inline(&model.noise, |leaf| match leaf {
        Leaf::State(tap) => Some(graph.slot(Role::Start.of(tap.variable as usize))),
        Leaf::Time => Some(graph.time() - dt * times[stage]),
        _ => slot(model, spatial, leaf).map(|slot| graph.slot(slot)),
    });
    let mut outputs = Vec::new();
    for (v, (variable, slope)) in model.variables.iter().zip(slopes).enumerate() {
        let [start, sum] = [Role::Start, Role::Sum].map(|role| graph.slot(role.of(v)));
        let is_rate = variable.update == Update::Rate;
        if !last {
            if (stage == 0 && !is_rate) || (is_rate && model.is_dithered(v)) {
                outputs.push((Role::Sum.of(v), if stage == 0 { slope } else { slope * 2.0 + sum }));
            }
            if is_rate {
                outputs.push((Role::Next.of(v), slope * (dt * times[stage + 1]) + start));
            }
            continue;
        }
        // A map's new value, unless it is dithered. Anything else has an increment here.
        let change = match (is_rate, stage) {
            (true, 0) => slope * dt,
            (true, _) if model.is_dithered(v) => (slope + sum) * (dt / 6.0),
            // The stages' states hold their slopes to the state's last place, which saves a quarter of the cache's traffic.
            (true, _) => {
                let states = [Role::Next.of(v), Role::Second.of(v), Slot::State(Tap::here(v as u32))];
                let [first, second, third] = states.map(|slot| graph.slot(slot) - start);
                (second * 2.0 + (first + third)) * (1.0 / 3.0) + slope * (dt / 6.0)
            }
            (false, 0) => slope,
            (false, _) => sum,
        };
        let mut kick = graph.constant(0.0);
        if noisy.contains(&v) {
            let draw = graph.slot(Slot::Noise(v));
            kick = sds[v] * dt.sqrt() * draw;
            // A column without noise draws 0, and must not suffer from an sd that is not finite.
            kick = if model.noise.constant(v).is_some() { kick } else { kick.if_finite(1.0 / draw) };
        }
        let next = if model.is_dithered(v) {
            let last_place = start - (start - start * LAST_PLACE);
            start + (last_place * sds[model.variables.len()] + (change + kick))
        } else if is_rate {
            change + start + kick
        } else {
            change + kick
        };
        outputs.push((Role::Next.of(v), next.clamp(graph.constant(variable.min), graph.constant(variable.max))));
    }
    graph.compile(&outputs)
}
