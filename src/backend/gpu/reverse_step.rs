//! Pseudo-steps of the reverse SDE: fused where each operator reads one state value, and otherwise
//! one at a time through the likelihood's force and stiffness.

use std::ops::Range;

use bytemuck::Zeroable;

use super::array::{self, Array, resident};
use super::emit::Operators;
use super::matrix::{Matrix, chunks, cut};
use super::queue::{Queue, Slot, floats};
use super::readings::{Readings, cached, first_rows};
use super::shader::{Shader, args, shader};
use super::tuning::{CELL_STEPS, GROUP, ITERATIONS};
use super::window::{self, Window};
use crate::backend::kernels::{Diffusion, Scheme};
use crate::error::Result;
use crate::model::{Model, Reading};

/// The most steps in one dispatch.
const MOST_STEPS: usize = 128;

/// The values that one thread of the fused kernel takes.
const CELLS: usize = 4;

/// The most readings of one row that the fused kernel takes.
const MOST_READINGS: usize = ITERATIONS / (CELLS * MOST_STEPS);

/// The most terms of one row's likelihood in one dispatch.
const MOST_TERMS: usize = 4096;

args!(PairedArgs {
    steps: [[f32; 8]; MOST_STEPS],
    key: [u32; 2],
    first_step: u32,
    step_count: u32,
    samples_at: u32,
    denoised_at: u32,
    first_row: u32,
    rows: u32,
    columns: u32,
    has_readings: u32,
    parameters: u32,
    given: u32,
});

args!(CoupledArgs {
    step: [f32; 8],
    key: [u32; 2],
    step_number: u32,
    columns: u32,
    first_listed: u32,
    listed_count: u32,
    terms: u32,
    first_term: u32,
    term_count: u32,
    first_fresh: u32,
    first_rows: u32,
    origin: i32,
    sites: i32,
    state_rows: u32,
    parameters: u32,
    given: u32,
});

/// Items sorted into numbered lists, in the order that they came.
struct Lists<T> {
    starts: Vec<u32>,
    items: Vec<T>,
}

impl<T: Copy + Default> Lists<T> {
    fn new(lists: usize, items: impl Iterator<Item = (usize, T)> + Clone) -> Self {
        // Shifted by one, so that filling the lists moves each start into its place.
        let mut starts = vec![0; lists + 2];
        items.clone().for_each(|(list, _)| starts[list + 2] += 1);
        (1..starts.len()).for_each(|n| starts[n] += starts[n - 1]);
        let mut sorted = vec![T::default(); starts[lists + 1] as usize];
        for (list, item) in items {
            sorted[starts[list + 1] as usize] = item;
            starts[list + 1] += 1;
        }
        starts.pop();
        Self { starts, items: sorted }
    }

    fn longest(&self) -> usize {
        self.starts.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap_or(0) as usize
    }
}

/// The lists of `shaders/reverse_step/paired.wgsl`.
struct ByRow {
    lists: Array,
    /// The most readings of one row.
    longest: usize,
}

impl ByRow {
    /// `None` if the readings do not suit the fused kernel.
    fn new(q: &mut Queue, model: &Model, readings: &[Reading]) -> Result<Option<Self>> {
        let taps = |reading: &Reading| &model.channels[reading.channel as usize].taps;
        if readings.iter().any(|reading| taps(reading).len() > 1) {
            return Ok(None);
        }
        let row = |(r, n): (&Reading, u32)| Some((model.row(*taps(r).first()?, r.site as usize)?, n));
        let by_row = Lists::new(model.rows(), readings.iter().zip(0..).filter_map(row));
        let longest = by_row.longest();
        if longest > MOST_READINGS {
            return Ok(None);
        }
        let starts = by_row.starts.iter().map(|start| start + by_row.starts.len() as u32);
        let lists: Vec<u32> = starts.chain(by_row.items.iter().copied()).collect();
        Ok(Some(Self { lists: Array::of(q, &lists)?, longest }))
    }
}

/// The samples z, their denoised values, and what moves them.
#[derive(Clone, Copy)]
pub struct Reverse<'a> {
    pub model: &'a Model,
    pub operators: &'a Operators,
    pub z: &'a Matrix,
    pub denoised: &'a Matrix,
    pub diffusion: &'a Diffusion<'a>,
}

impl<'a> Reverse<'a> {
    /// Takes one step, or several from the first on, with the same denoised values.
    pub fn run(self, q: &mut Queue, mut steps: Range<usize>) -> Result<()> {
        let set = self.diffusion.observed.readings;
        let readings = Readings::of(q, self.model, set)?;
        match &*cached(q, set, (), |q| ByRow::new(q, self.model, set))? {
            Some(by_row) => self.paired(q, steps, &readings, Some(by_row)),
            None => steps.try_for_each(|step| self.coupled(q, step, &readings)),
        }
    }

    /// A step as `shaders/shared/pseudo_step.wgsl` has it.
    fn step(self, n: usize) -> [f32; 8] {
        let s = self.diffusion.steps[n];
        let clip = if let Scheme::Euler { clip } = self.diffusion.scheme { clip.min(f32::MAX.into()) } else { 0.0 };
        [s.keep, s.pull, s.noise, s.likelihood, s.alpha / s.beta2, 1.0 / s.beta2, clip, 0.0].map(|x| x as f32)
    }

    fn finish(self, shader: Shader<'a>, generated: &'a str, readings: &'a Readings) -> Shader<'a> {
        let euler = self.diffusion.scheme != Scheme::Exact;
        shader.with(generated).reads(readings).flag("EULER", euler)
    }

    /// Without `by_row` the samples feel no readings.
    fn paired(self, q: &mut Queue, steps: Range<usize>, readings: &Readings, by_row: Option<&ByRow>) -> Result<()> {
        let Self { model, operators, z, denoised, diffusion } = self;
        let shader =
            shader!("shared/math", "shared/random", "shared/readings", "shared/pseudo_step", "reverse_step/paired");
        let shader = self.finish(shader, &operators.pointwise, readings).count("MOST_STEPS", MOST_STEPS);
        let longest = by_row.map_or(0, |by_row| by_row.longest);
        let shader = shader.flag("ONE_STEP", steps.len() == 1).flag("SEVERAL", longest > 1);
        let lists = by_row.map_or(&q.unused[2], |by_row| &by_row.lists.buffer).clone();
        let parameters = floats(diffusion.parameters);
        let given = operators.given(model, &diffusion.observed);
        for rows in chunks(0..model.rows(), &[z, denoised]) {
            let samples = z.view(q, &rows, Slot::A)?;
            let means = denoised.view(q, &rows, Slot::B)?;
            let work = q.reserve(Slot::Work, rows.len())?;
            array::gather(q, diffusion.centre, rows.clone(), &work, 0)?;
            let [parameters, given] = q.stage([&parameters, &given])?;
            let cells = rows.len() * z.columns;
            for part in cut(steps.clone(), (CELL_STEPS / cells / 4 * 4).clamp(4, MOST_STEPS)) {
                let mut args = PairedArgs {
                    steps: Zeroable::zeroed(),
                    key: diffusion.key.0,
                    first_step: part.start as u32,
                    step_count: part.len() as u32,
                    samples_at: samples.at,
                    denoised_at: means.at,
                    first_row: rows.start as u32,
                    rows: rows.len() as u32,
                    columns: z.columns as u32,
                    has_readings: by_row.is_some().into(),
                    parameters,
                    given,
                };
                let shader = shader.clone().effort(CELLS * part.len() * longest.max(1));
                args.steps.iter_mut().zip(part).for_each(|(step, n)| *step = self.step(n));
                q.dispatch(
                    &shader,
                    &args,
                    &[&samples.buffer, &means.buffer, &lists],
                    cells.div_ceil(CELLS * GROUP) * GROUP,
                )?;
            }
            z.keep(q, &rows, &samples)?;
        }
        Ok(())
    }

    fn coupled(self, q: &mut Queue, step: usize, readings: &Readings) -> Result<()> {
        let Self { model, operators, z, denoised, diffusion } = self;
        if diffusion.scheme == Scheme::Exact {
            self.paired(q, step..step + 1, readings, None)?;
        }
        let shader =
            shader!("shared/math", "shared/random", "shared/readings", "shared/pseudo_step", "reverse_step/coupled");
        let shader = self.finish(shader, &operators.gradient, readings);
        let gather = shader.clone().flag("MOVE", false);
        let apply = shader.flag("MOVE", true);
        let parameters = floats(diffusion.parameters);
        let given = operators.given(model, &diffusion.observed);
        let centre = resident(q, diffusion.centre)?;
        let state_rows = first_rows(model, &Window::whole(model));
        let scalars = model.variables.len() - window::fields(model);

        // A row feels readings within the operators' reach, and they read as far again.
        window::update(q, model, z, window::Reach::both_ways(2 * operators.reach), |q, window, samples| {
            let means = window.load(q, denoised, Slot::B)?;
            let likelihood =
                cached(q, diffusion.observed.readings, (&window.own, window.span), |q| self.likelihood(q, window))?;
            let Likelihood { ref lists, listed_count, longest } = *likelihood;
            let gather = gather.clone().effort(longest.min(MOST_TERMS));
            let [first_rows, state_rows, parameters, given] =
                q.stage([&first_rows(model, window), &state_rows, &parameters, &given])?;
            // The scalars' sums are carried from window to window, so `work` must not grow on the
            // way. No window owns more sites than the first.
            q.reserve(Slot::Work, 2 * listed_count * z.columns)?;
            let args = CoupledArgs {
                step: self.step(step),
                key: diffusion.key.0,
                step_number: step as u32,
                columns: z.columns as u32,
                first_listed: 0,
                listed_count: listed_count as u32,
                terms: 3 * (listed_count as u32 + 1),
                first_term: 0,
                term_count: MOST_TERMS as u32,
                first_fresh: if window.own.start == 0 { 0 } else { scalars as u32 },
                first_rows,
                origin: window.origin as i32,
                sites: model.sites as i32,
                state_rows,
                parameters,
                given,
            };
            q.dispatch(&gather, &args, &[&samples, &centre, &lists.buffer], listed_count * z.columns)?;
            for first_term in (MOST_TERMS..longest).step_by(MOST_TERMS) {
                let more = CoupledArgs { first_term: first_term as u32, first_fresh: u32::MAX, ..args };
                q.dispatch(&gather, &more, &[&samples, &centre, &lists.buffer], listed_count * z.columns)?;
            }
            let first = if window.is_last() { 0 } else { scalars };
            let args = CoupledArgs { first_listed: first as u32, ..args };
            q.dispatch(&apply, &args, &[&samples, &means, &lists.buffer], (listed_count - first) * z.columns)?;
            Ok(samples)
        })
    }

    /// Lists the scalars and then a window's own rows, each with the readings that it feels.
    fn likelihood(self, q: &mut Queue, window: &Window) -> Result<Likelihood> {
        let model = self.model;
        let own = &window.own;
        let reach = self.operators.reach;
        let mut order: Vec<usize> = (0..model.variables.len()).collect();
        order.sort_by_key(|&v| model.variables[v].is_field());
        let mut places = Vec::new();
        let mut first_listed = vec![0; order.len()];
        for v in order {
            let variable = &model.variables[v];
            first_listed[v] = places.len();
            let rows = if variable.is_field() { own.clone() } else { 0..1 }.map(|site| variable.first_row + site);
            places.extend(rows.map(|row| [window.row(v, row) as u32, row as u32]));
        }

        let is_near =
            |r: &Reading| (r.site as usize + model.sites + reach - own.start) % model.sites < own.len() + 2 * reach;
        let mut terms = Vec::new();
        for (reading, n) in self.diffusion.observed.readings.iter().zip(0..).filter(|(reading, _)| is_near(reading)) {
            let site = reading.site as usize;
            for (&tap, k) in model.channels[reading.channel as usize].taps.iter().zip(0..) {
                let (v, Some(row)) = (tap.variable as usize, model.row(tap, site)) else { continue };
                let variable = &model.variables[v];
                let first = first_listed[v];
                // A scalar feels a reading in the one window that owns the reading's site.
                let cell = if variable.is_field() { row - variable.first_row } else { site };
                if own.contains(&cell) {
                    terms.push((first + if variable.is_field() { cell - own.start } else { 0 }, [n, k]));
                }
            }
        }
        let terms = Lists::new(places.len(), terms.iter().copied());
        let listed_count = places.len();
        places.push([0, 0]);
        let listed = places.iter().zip(&terms.starts).flat_map(|(&[here, there], &start)| [here, there, start]);
        let lists: Vec<u32> = listed.chain(terms.items.as_flattened().iter().copied()).collect();
        Ok(Likelihood { lists: Array::of(q, &lists)?, listed_count, longest: terms.longest() })
    }
}

/// The lists of `shaders/reverse_step/coupled.wgsl`, for one window.
struct Likelihood {
    lists: Array,
    listed_count: usize,
    /// The most terms of one row.
    longest: usize,
}
