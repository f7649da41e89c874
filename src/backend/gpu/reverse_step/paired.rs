//! Pseudo-steps in registers, for operators that read one state value.

use std::ops::Range;

use bytemuck::Zeroable;

use super::{Lists, Reverse};
use crate::backend::ReadingSet;
use crate::backend::gpu::array::{self, Array};
use crate::backend::gpu::matrix::{chunks, cut};
use crate::backend::gpu::queue::{Queue, Slot, floats};
use crate::backend::gpu::readings::Readings;
use crate::backend::gpu::shader::{args, shader};
use crate::backend::gpu::tuning::{CELL_STEPS, GROUP, ITERATIONS};
use crate::error::Result;
use crate::model::{Model, Reading};

/// The most steps in one dispatch.
const MOST_STEPS: usize = 128;

/// The values that one thread of the fused kernel takes.
const CELLS: usize = 4;

/// The most readings of one row that the fused kernel takes.
const MOST_READINGS: usize = ITERATIONS / (CELLS * MOST_STEPS);

args!(PairedArgs {
    steps: [[f32; 8]; MOST_STEPS],
    key: [u32; 2],
    first_step: u32,
    step_count: u32,
    samples_at: u32,
    denoised_at: u32,
    first_row: u32,
    first_drawn: u32,
    rows: u32,
    columns: u32,
    has_readings: u32,
    parameters: u32,
    given: u32,
});

/// The lists of `shaders/reverse_step/paired.wgsl`.
pub struct ByRow {
    lists: Array,
    /// The most readings of one row.
    longest: usize,
}

impl ByRow {
    /// `None` if the readings do not suit the fused kernel.
    pub fn new(q: &mut Queue, model: &Model, readings: &ReadingSet) -> Result<Option<Self>> {
        let taps = |reading: &Reading| &model.channels[reading.channel as usize].taps;
        if !readings.are_pointwise(model) {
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

impl Reverse<'_> {
    /// Without `by_row` the samples feel no readings.
    pub(super) fn paired(
        self,
        q: &mut Queue,
        steps: Range<usize>,
        readings: &Readings,
        by_row: Option<&ByRow>,
    ) -> Result<()> {
        let Self { model, operators, z, denoised, diffusion } = self;
        let shader =
            shader!("shared/math", "shared/random", "shared/readings", "shared/pseudo_step", "reverse_step/paired");
        let shader = self.complete(shader, &operators.pointwise, readings).count("MOST_STEPS", MOST_STEPS);
        let longest = by_row.map_or(0, |by_row| by_row.longest);
        let shader = shader.flag("ONE_STEP", steps.len() == 1).flag("SEVERAL", longest > 1);
        let shader = by_row.iter().fold(shader, |shader, by_row| shader.looks_up(&by_row.lists.buffer));
        let parameters = floats(diffusion.parameters);
        let given = operators.given(model, &diffusion.observed);
        for rows in model.whole_runs(0..model.rows()).flat_map(|run| chunks(run, &[z, denoised])) {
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
                    first_drawn: model.whole_row(rows.start) as u32,
                    rows: rows.len() as u32,
                    columns: z.columns as u32,
                    has_readings: by_row.is_some().into(),
                    parameters,
                    given,
                };
                let shader = shader.clone().effort(CELLS * part.len() * longest.max(1));
                args.steps.iter_mut().zip(part).for_each(|(step, n)| *step = self.step(n));
                let threads = cells.div_ceil(CELLS * GROUP) * GROUP;
                q.dispatch(&shader, &args, &[&samples.buffer, &means.buffer], threads)?;
            }
            z.keep(q, &rows, &samples)?;
        }
        Ok(())
    }
}
