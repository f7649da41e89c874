//! Pseudo-steps of the reverse SDE: fused where each operator reads one state value, and otherwise
//! one at a time through the likelihood's force and stiffness.

use std::ops::Range;

use bytemuck::Zeroable;

use super::emit::Operators;
use super::matrix::{Matrix, chunks, cut};
use super::queue::{Queue, Slot, floats};
use super::shader::{Shader, args, shader};
use super::tuning::{CELL_STEPS, GROUP, ITERATIONS};
use super::window::{self, Window};
use crate::backend::kernels::{Diffusion, Observed, Scheme};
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
    centre: u32,
    starts: u32,
    readings: u32,
    parameters: u32,
    given: u32,
});

args!(CoupledArgs {
    step: [f32; 8],
    key: [u32; 2],
    step_number: u32,
    columns: u32,
    listed: u32,
    first_listed: u32,
    listed_count: u32,
    terms: u32,
    first_term: u32,
    term_count: u32,
    first_fresh: u32,
    readings: u32,
    centre: u32,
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
        let model = self.model;
        let readings = self.diffusion.observed.readings;
        let taps = |reading: &Reading| &model.channels[reading.channel as usize].taps;
        if readings.iter().all(|reading| taps(reading).len() <= 1) {
            let row = |(r, n): (&Reading, u32)| Some((model.row(*taps(r).first()?, r.site as usize)?, n));
            let by_row = Lists::new(model.rows(), readings.iter().zip(0..).filter_map(row));
            if by_row.longest() <= MOST_READINGS {
                return self.paired(q, steps, &by_row);
            }
        }
        steps.try_for_each(|step| self.coupled(q, step))
    }

    /// A step as `shaders/shared/pseudo_step.wgsl` has it.
    fn step(self, n: usize) -> [f32; 8] {
        let s = self.diffusion.steps[n];
        let clip = if let Scheme::Euler { clip } = self.diffusion.scheme { clip.min(f32::MAX.into()) } else { 0.0 };
        [s.keep, s.pull, s.noise, s.likelihood, s.alpha / s.beta2, 1.0 / s.beta2, clip, 0.0].map(|x| x as f32)
    }

    fn finish(self, shader: Shader<'a>, generated: &'a str) -> Shader<'a> {
        let euler = self.diffusion.scheme != Scheme::Exact;
        shader.with(generated).count("READING_WORDS", self.operators.words).flag("EULER", euler)
    }

    fn paired(self, q: &mut Queue, steps: Range<usize>, by_row: &Lists<u32>) -> Result<()> {
        let Self { model, operators, z, denoised, diffusion } = self;
        let shader =
            shader!("shared/math", "shared/random", "shared/readings", "shared/pseudo_step", "reverse_step/paired");
        let shader = self.finish(shader, &operators.pointwise).count("MOST_STEPS", MOST_STEPS);
        let shader = shader.flag("ONE_STEP", steps.len() == 1).flag("SEVERAL", by_row.longest() > 1);
        let everything = Window::new(model, 0..model.sites, Default::default());
        let parameters = floats(diffusion.parameters);
        let given = operators.given(model, &diffusion.observed);
        for rows in chunks(0..model.rows(), &[z, denoised]) {
            let samples = z.view(q, &rows, Slot::A)?;
            let means = denoised.view(q, &rows, Slot::B)?;
            let first = by_row.starts[rows.start];
            let end = by_row.starts[rows.end];
            let starts: Vec<u32> = by_row.starts[rows.start..=rows.end].iter().map(|start| start - first).collect();
            let chosen = by_row.items[first as usize..end as usize].iter();
            let records =
                operators.records(model, &everything, chosen.map(|&n| &diffusion.observed.readings[n as usize]));
            let [centre, starts, readings, parameters, given] =
                q.stage([&floats(&diffusion.centre.host()[rows.clone()]), &starts, &records, &parameters, &given])?;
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
                    centre,
                    starts,
                    readings,
                    parameters,
                    given,
                };
                args.steps.iter_mut().zip(part).for_each(|(step, n)| *step = self.step(n));
                q.dispatch(&shader, &args, &[&samples.buffer, &means.buffer], cells.div_ceil(CELLS * GROUP) * GROUP)?;
            }
            z.keep(q, &rows, &samples)?;
        }
        Ok(())
    }

    fn coupled(self, q: &mut Queue, step: usize) -> Result<()> {
        let Self { model, operators, z, denoised, diffusion } = self;
        if diffusion.scheme == Scheme::Exact {
            let readings = &Default::default();
            let prior = Diffusion { observed: Observed { readings, ..diffusion.observed }, ..*diffusion };
            Reverse { diffusion: &prior, ..self }.run(q, step..step + 1)?;
        }
        let shader =
            shader!("shared/math", "shared/random", "shared/readings", "shared/pseudo_step", "reverse_step/coupled");
        let shader = self.finish(shader, &operators.gradient);
        let gather = shader.clone().flag("MOVE", false);
        let apply = shader.flag("MOVE", true);
        let parameters = floats(diffusion.parameters);
        let given = operators.given(model, &diffusion.observed);
        let scalars = model.variables.len() - window::fields(model);

        // A row feels readings within the operators' reach, and they read as far again.
        window::update(q, model, z, window::Reach::both_ways(2 * operators.reach), |q, window, samples| {
            let means = window.load(q, denoised, Slot::B)?;
            let Likelihood { listed, terms, near } = self.likelihood(window);
            let longest = terms.longest();
            let listed_count = terms.starts.len() - 1;
            let records = operators.records(model, window, near);
            let centre = floats(window.of(diffusion.centre.host()));
            let [listed, terms, readings, centre, parameters, given] =
                q.stage([&listed, terms.items.as_flattened(), &records, &centre, &parameters, &given])?;
            // The scalars' sums are carried from window to window, so `work` must not grow on the
            // way. No window owns more than one site more than the first.
            let spare = if window.own.start == 0 { window::fields(model) } else { 0 };
            q.reserve(Slot::Work, 2 * (listed_count + spare) * z.columns)?;
            let args = CoupledArgs {
                step: self.step(step),
                key: diffusion.key.0,
                step_number: step as u32,
                columns: z.columns as u32,
                listed,
                first_listed: 0,
                listed_count: listed_count as u32,
                terms,
                first_term: 0,
                term_count: MOST_TERMS as u32,
                first_fresh: if window.own.start == 0 { 0 } else { scalars as u32 },
                readings,
                centre,
                parameters,
                given,
            };
            q.dispatch(&gather, &args, &[&samples], listed_count * z.columns)?;
            for first_term in (MOST_TERMS..longest).step_by(MOST_TERMS) {
                let more = CoupledArgs { first_term: first_term as u32, first_fresh: u32::MAX, ..args };
                q.dispatch(&gather, &more, &[&samples], listed_count * z.columns)?;
            }
            let first = if window.is_last() { 0 } else { scalars };
            let args = CoupledArgs { first_listed: first as u32, ..args };
            q.dispatch(&apply, &args, &[&samples, &means], (listed_count - first) * z.columns)?;
            Ok(samples)
        })
    }

    /// Lists the scalars and then a window's own rows, each with the readings that it feels.
    fn likelihood(self, window: &Window) -> Likelihood<'a> {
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
            |r: &&Reading| (r.site as usize + model.sites + reach - own.start) % model.sites < own.len() + 2 * reach;
        let near: Vec<&Reading> = self.diffusion.observed.readings.iter().filter(is_near).collect();
        let mut terms = Vec::new();
        for (reading, n) in near.iter().zip(0..) {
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
        places.push([0, 0]);
        let listed =
            places.iter().zip(&terms.starts).flat_map(|(&[here, there], &start)| [here, there, start]).collect();
        Likelihood { listed, terms, near }
    }
}

/// The arrays of `shaders/reverse_step/coupled.wgsl`.
struct Likelihood<'a> {
    listed: Vec<u32>,
    terms: Lists<[u32; 2]>,
    near: Vec<&'a Reading>,
}
