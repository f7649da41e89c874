//! Tries a step on draws of the state and the parameters, and looks for a shorter one if it fails.

use super::patch::{Cutout, Mode, Patch};
use crate::backend::Backend;
use crate::backend::random::{Key, Purpose};
use crate::error::Result;
use crate::filter::particles::{Particles, normal, resample};
use crate::filter::problem::Problem;
use crate::filter::state::{State, Wanted};
use crate::model::program::Leaf;
use crate::model::{AXES, Integrator, Leg, Shape, Steps, Update};
use crate::share::Picks;

/// The cells along a patch, on a grid of one, two and three axes.
const PATCH_SIDES: [usize; AXES] = [64, 10, 6];
/// How far the patches move along each axis in a cycle. No two keep in step.
const DRIFTS: [f64; AXES] = [0.618, 0.414, 0.732];
/// A larger model with sums is not checked.
const MOST_SUMMED_SITES: usize = 1024;
const PATCHES: usize = 4;
/// The draws that are tried. The step is too long if most of them say so.
const DRAWS: usize = 20;
/// So many of them may be far out, and count for nothing.
const FAR_OUT: usize = 2;
/// A posterior leans on the limit if this share of so many draws would be unstable under a step this many times as long.
const LEANING_SHARE: f64 = 0.02;
const LEANING_DRAWS: usize = 200;
const NEAR_LIMIT: f64 = 1.4;
/// The parameters have this many steps to leave an unstable first guess.
const GRACE: f64 = 7.5;
/// The most steps that a draw without fields is run for: in a check, and in the search for a better step.
const STEPS: [u32; 2] = [16, 200];

/// One look at a forecast's step.
pub struct Check<'a> {
    problem: &'a Problem,
    cycle: u64,
    leg: &'a Leg,
    cutout: Cutout<'a>,
    /// The first cell of each patch.
    corners: Vec<[usize; AXES]>,
}

/// The belief on one patch.
struct Local<'a> {
    corner: [usize; AXES],
    mean: &'a [f64],
    sd: &'a [f64],
    scales: Vec<f64>,
}

impl<'a> Check<'a> {
    /// After `cycle`, or with 0 at the prior. `None` if no rate is stepped.
    pub fn new(problem: &'a Problem, cycle: u64, legs: &'a [Leg]) -> Option<Self> {
        let model = &problem.model;
        let has_rates = problem.code.is_none() && model.variables.iter().any(|v| v.update == Update::Rate);
        let leg = legs.iter().filter(|leg| has_rates && leg.steps.count > 0).max_by_key(|leg| leg.steps.count)?;
        let whole = model.shape();
        let side = PATCH_SIDES[whole.0.iter().filter(|&&size| size > 1).count().max(1) - 1];
        // A sum takes the whole grid.
        let has_sums = model.dynamics.leaves().any(|leaf| matches!(leaf, Leaf::Sum(_)));
        if has_sums && model.sites > MOST_SUMMED_SITES {
            return None;
        }
        let shape = if has_sums { whole } else { Shape(whole.0.map(|size| size.min(side))) };
        let count = model.sites.div_ceil(shape.cells()).min(PATCHES);
        // Both ends, and between them patches that move on from check to check if they cannot cover the grid.
        let covers = model.sites <= count * shape.cells();
        let drift = |a: usize| if covers { 0.0 } else { (cycle as f64 * DRIFTS[a]).fract() - 0.5 };
        let start = |n: usize, a: usize| {
            let room = whole.0[a] - shape.0[a];
            match n {
                0 => 0,
                _ if n == count - 1 => room,
                _ => (room as f64 * (n as f64 + 2.0 * drift(a)) / (count - 1) as f64) as usize,
            }
        };
        let corners = (0..count).map(|n| std::array::from_fn(|a| start(n, a))).collect();
        Some(Self { problem, cycle, leg, cutout: Cutout::new(model, shape), corners })
    }

    /// Whether it is too early to judge, since the readings may yet bring the parameters to where the steps are stable.
    /// Without a field they only weigh the prior's draws, so some of those must be stable.
    pub fn is_early(&self) -> bool {
        let Problem { model, axis, .. } = self.problem;
        let Steps { start, dt, count } = self.leg.steps;
        let early = match self.cycle {
            0 => model.has_fields(),
            _ => (start - axis.origin()) / dt + f64::from(count) < GRACE,
        };
        early && model.outline(&model.dynamics).leaves().any(|leaf| matches!(leaf, Leaf::Parameter(_)))
    }

    /// The patches' rows.
    fn picks(&self) -> Picks {
        let rows: Vec<usize> = self.corners.iter().flat_map(|&corner| self.cutout.rows(corner)).collect();
        self.problem.share.picks(&self.problem.model, &rows)
    }

    fn prior_state(&self, picks: &Picks) -> Result<[Vec<f64>; 2]> {
        Ok([picks.of(&self.problem.mean)?, picks.of(&self.problem.sd)?])
    }

    /// What to tell the user, if the step is too long for all but a few of the prior's draws.
    pub fn advice_at_prior(&self) -> Result<Option<String>> {
        let prior = self.prior_state(&self.picks())?;
        Ok(self.advice(&prior, &prior, &self.prior()))
    }

    /// What to tell the user, if the step is too long for this belief.
    pub fn advice_at(&self, state: &State, backend: &mut dyn Backend, particles: &Particles) -> Result<Option<String>> {
        let picks = self.picks();
        let [mean, sd] = state.fetch(backend, Wanted::Rows(&picks.rows))?;
        Ok(self.advice(&[picks.gather(mean)?, picks.gather(sd)?], &self.prior_state(&picks)?, particles))
    }

    /// From the patches' means and sds, now and at the prior.
    fn advice(&self, state: &[Vec<f64>; 2], prior: &[Vec<f64>; 2], particles: &Particles) -> Option<String> {
        let model = &self.problem.model;
        let dt = self.leg.steps.dt;
        let draws = self.draws(particles);
        let (local, mode) = self.fastest_patch(state, prior, &draws)?;
        // Past this size a step no longer tells a fast decay from a faster one.
        let blurred = if model.integrator == Integrator::Rk4 { 1.1 } else { 0.8 };
        let may_be_cut_off =
            !model.has_fields() && !model.parameters.is_empty() && self.cycle >= 4 && self.cycle.is_power_of_two();
        if !(mode.is_unstable(model.integrator) || (may_be_cut_off && mode.size() > blurred)) {
            return None;
        }
        let unstable = |modes: &[Mode]| modes.iter().filter(|mode| mode.is_unstable(model.integrator)).count();
        let modes = self.modes(&local, &draws, dt, STEPS[0]);
        let prior = self.draws(&self.prior());
        let too_many = if self.cycle == 0 { DRAWS - FAR_OUT } else { DRAWS / 2 + 1 };
        let why = if unstable(&modes) >= too_many {
            "the steps are unstable"
        } else if may_be_cut_off
            && 2 * modes.iter().filter(|mode| mode.size() > blurred).count() > DRAWS
            && unstable(&self.modes(&local, &prior, dt, STEPS[0])) > FAR_OUT
        {
            "the parameters are pressed against the fastest rate that such steps can follow"
        } else {
            return None;
        };
        Some(self.explain(why, &local, &draws))
    }

    /// What to tell the user, if some of the posterior is all but unstable and some of the prior is. The likelihood is
    /// then cut off beside the posterior, and nothing tells what lies beyond. With cycle 0, the state is the prior's.
    pub fn leaning(&self, state: &[Vec<f64>; 2], particles: &Particles) -> Option<String> {
        let Problem { model, mean, sd, .. } = self.problem;
        let [mean, sd] = if self.cycle == 0 || state[0].len() < mean.len() { [mean, sd] } else { state.each_ref() };
        let size = |row: usize| sd[row].max(self.problem.sd[row]).max(self.problem.mean[row].abs());
        let scales = (0..mean.len()).map(size).map(|size| if size > 0.0 { size } else { 1.0 }).collect();
        let local = Local { corner: [0; AXES], mean, sd, scales };
        let share = |particles: &Particles, factor: f64| {
            let modes = self.modes(&local, &self.some_draws(particles, LEANING_DRAWS), self.leg.steps.dt, STEPS[0]);
            modes.iter().filter(|mode| mode.times(factor).is_unstable(model.integrator)).count() as f64
                / modes.len() as f64
        };
        let prior = self.problem.prior_draws(LEANING_DRAWS, &mut Key::new(0, Purpose::Parameters, 0).rng());
        let why = "the posterior reaches the fastest rate that such steps can follow, and is cut off there";
        (share(particles, NEAR_LIMIT) >= LEANING_SHARE && share(&prior, 1.0) > 0.0)
            .then(|| self.explain(why, &local, &self.draws(particles)))
    }

    fn explain(&self, why: &str, local: &Local, draws: &[Vec<f64>]) -> String {
        let Problem { model, axis, .. } = self.problem;
        let dt = self.leg.steps.dt;
        let accurate = if model.integrator == Integrator::Rk4 { 1.0 } else { 0.5 };
        // A new run starts from the prior again.
        let prior = self.draws(&self.prior());
        let works = |&dt: &f64| {
            let too_fast =
                |draws| self.modes(local, draws, dt, STEPS[1]).iter().filter(|m| m.size() > accurate).count();
            too_fast(draws) <= FAR_OUT && too_fast(&prior) <= FAR_OUT
        };
        let cure = match shorter(dt).find(works) {
            Some(dt) => format!("Set `model.dt = {dt:?}`."),
            None => "No shorter step would do: check the equations and the priors.".into(),
        };
        let time = axis.label(self.leg.steps.start);
        let control =
            model.obstacle_to_solver().map_or(" `model.integrator = \"adaptive\"` chooses the steps itself.", |_| "");
        format!(
            "`model.dt` is too long for this stiff model: from time {time} {why}, so the results are wrong. {cure}{control}"
        )
    }

    fn prior(&self) -> Particles {
        self.problem.prior_draws(DRAWS, &mut Key::new(0, Purpose::Parameters, 0).rng())
    }

    /// Each draw's parameters.
    fn draws(&self, particles: &Particles) -> Vec<Vec<f64>> {
        self.some_draws(particles, DRAWS)
    }

    fn some_draws(&self, particles: &Particles, draws: usize) -> Vec<Vec<f64>> {
        let count = particles.weights.len();
        if self.problem.parameters.is_empty() || count == 0 {
            return vec![self.problem.parameters.iter().map(|prior| prior.mean).collect(); draws];
        }
        let chosen = resample(&particles.weights, draws, &mut Key::new(0, Purpose::Parameters, 1).rng());
        chosen.into_iter().map(|k| particles.values.chunks(count).map(|row| row[k as usize]).collect()).collect()
    }

    /// The patch whose mode is the fastest at the state's mean and the parameters' median.
    fn fastest_patch<'s>(
        &self,
        [mean, sd]: &'s [Vec<f64>; 2],
        prior: &[Vec<f64>; 2],
        draws: &[Vec<f64>],
    ) -> Option<(Local<'s>, Mode)> {
        let median = |n: usize| {
            let mut values: Vec<f64> = draws.iter().map(|draw| draw[n]).collect();
            *values.select_nth_unstable_by(DRAWS / 2, f64::total_cmp).1
        };
        let centre: Vec<f64> = (0..self.problem.parameters.len()).map(median).collect();
        let length = mean.len() / self.corners.len();
        let look = |(n, &corner): (usize, &[usize; AXES])| {
            let rows = n * length..(n + 1) * length;
            let scales = rows.clone().map(|row| sd[row].max(prior[1][row]).max(prior[0][row].abs()));
            let [mean, sd] = [mean, sd].map(|all| &all[rows.clone()]);
            let scales = scales.map(|scale| if scale > 0.0 { scale } else { 1.0 }).collect();
            let local = Local { corner, mean, sd, scales };
            let mode = self.mode(&local, mean.to_vec(), &centre, self.leg.steps.dt, STEPS[0]);
            (local, mode)
        };
        let all = self.corners.iter().enumerate().map(look);
        all.max_by(|a, b| a.1.size().total_cmp(&b.1.size()))
    }

    fn modes(&self, local: &Local, draws: &[Vec<f64>], dt: f64, most_steps: u32) -> Vec<Mode> {
        let mut rng = Key::new(0, Purpose::Prior, 0).rng();
        let mode = |parameters: &Vec<f64>| {
            let x = local.mean.iter().zip(local.sd).map(|(mean, sd)| mean + sd * normal(&mut rng));
            self.mode(local, x.collect(), parameters, dt, most_steps)
        };
        draws.iter().map(mode).collect()
    }

    fn mode(&self, local: &Local, x: Vec<f64>, parameters: &[f64], dt: f64, most_steps: u32) -> Mode {
        let model = &self.problem.model;
        let Leg { steps, inputs, .. } = self.leg;
        let count = if model.has_fields() {
            0
        } else {
            ((f64::from(steps.count) * steps.dt / dt).round() as u32).min(most_steps)
        };
        let patch =
            Patch { model: &self.cutout.model, corner: local.corner, inputs, parameters, scales: &local.scales };
        let x = match model.timetable.start.filter(|_| self.cycle == 0) {
            Some(start) => patch.jump(start, &x, steps.start),
            None => x,
        };
        patch.fastest(x, steps.start, dt, count)
    }
}

/// Round steps below `dt`, such as 0.05, 0.02 and 0.01, down to a billionth of it.
fn shorter(dt: f64) -> impl Iterator<Item = f64> {
    let top = dt.log10().floor() as i32;
    let round = (top - 9..=top).rev().flat_map(|power| [5, 2, 1].map(|digit| format!("{digit}e{power}")));
    round.filter_map(|text| text.parse().ok()).filter(move |&step| step < 0.99 * dt)
}
