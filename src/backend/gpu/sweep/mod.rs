//! The local score analysis. Where the rows near a reading fit in workgroup memory, a workgroup
//! takes a tile of readings there. Otherwise a run of readings has two dispatches, across all the tiles:
//! one finds their effects, and one hands them on to the rows nearby.

mod schedule;
mod shape;

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use bytemuck::Zeroable;
use wgpu::Buffer;

use super::emit::{Adjustments, Operators};
use super::evidence::Innovations;
use super::matrix::{DeviceMatrix, chunks};
use super::queue::{Queue, Slot, floats};
use super::readings::{Format, Readings, cached, first_rows};
use super::shader::{NONE, Shader, args, shader};
use super::sum::{BLOCK, Terms, Total};
use super::window::{Window, fields, positions, sites_spanned};
use crate::backend::random::residuals_key;
use crate::backend::sweep::{FLOW_STEPS, MODE_STEPS, MODE_STRIDE, Stage, Sweep};
use crate::error::Result;
use crate::geometry::regular::partition::Halo;
use crate::model::likelihood::adjustment::treatments;
use crate::model::{AXES, Anchor, Model};
use schedule::{Batch, Limits, RUN_WORDS, Schedule, Wave};
use shape::{Held, Shape, Sizes, Tile};

args!(SweepArgs {
    sites: i32,
    origin: i32,
    reach: i32,
    halo: i32,
    taper: u32,
    geometry: u32,
    first_rows: u32,
    rows: u32,
    everywhere_at: u32,
    order: u32,
    runs: u32,
    run_count: u32,
    parameters: u32,
    given: u32,
    adjustments_given: u32,
    residuals_key: u32,
    count: u32,
    effects_at: u32,
});

args!(GramArgs { to_at: u32, rows: u32, width: u32 });

/// A shader that works out readings' effects, in the form that these files give it.
macro_rules! assimilating {
    ($($form:literal),+) => {
        shader!(
            "shared/math", "shared/random", "shared/readings", "shared/cells",
            "sweep/rows", "sweep/flow", "sweep/assimilate", "sweep/adjust", $($form),+
        )
    };
}

/// One sweep on its way.
struct Sweeper<'a> {
    model: &'a Model,
    operators: &'a Operators,
    adjustments: &'a Adjustments,
    /// Tells the adjustments from this model's others.
    treatments: u64,
    x: &'a DeviceMatrix,
    sweep: &'a Sweep<'a>,
    sizes: Sizes,
    footprint: [usize; AXES],
    geometry: Vec<u32>,
    taper: Vec<u32>,
    shape: Shape,
    schedule: &'a Schedule,
    readings: Readings,
    innovations: Innovations,
    gram: Total,
}

/// Returns the innovations and the Gram matrix.
pub fn sweep(
    q: &mut Queue,
    model: &Model,
    operators: &Operators,
    x: &DeviceMatrix,
    sweep: &Sweep,
    stage: Option<&Stage>,
) -> Result<(Innovations, Total)> {
    let set = sweep.observed.readings;
    let tiles = sweep.tiles(model);
    let footprint = footprint(model, sweep);
    let each = treatments(&model.channels, set.censored_channels());
    let treatments = BuildHasherDefault::<DefaultHasher>::new().hash_one(&each);
    let adjustments = &*operators.adjustments.get(treatments, || Ok(Adjustments::new(model, &each)))?;
    let scalars = model.variables.len() - fields(model);
    let sizes = Sizes {
        covariates: adjustments.covariates,
        adjustment_nodes: adjustments.nodes,
        members: sweep.members,
        probes: x.columns - sweep.members,
        scalars,
        fixed_scalars: if sweep.moves_scalars { 0 } else { scalars },
        fields: fields(model),
        sites: model.sites,
        taps: model.channels.iter().map(|channel| channel.all_taps().len()).max().unwrap_or(0),
        corners: Format::of(model, set).corners,
        axes: model.axes.len(),
        footprint: footprint.iter().product(),
        tile_sites: model.whole().sites.div_ceil(tiles.pieces()),
        reach: sweep.taper.reach()[0],
        halo: sites_spanned(model, sweep.reach(model)),
    };
    let shape = Shape::new(sizes, &q.tuning)?;
    let limits = limits(q, model, x, sizes, &shape);
    let key = (tiles.counts(), limits, sweep.moves_scalars, stage);
    let schedule = &*cached(q, set, key, |q| Schedule::new(q, model, sweep, stage, limits))?;
    let readings = Readings::of(q, model, set)?;
    let innovations = Innovations::new(q, set.len())?;
    let gram = Total::zeros(sizes.probes.pow(2));

    let sweeper = Sweeper {
        model,
        operators,
        adjustments,
        treatments,
        x,
        sweep,
        sizes,
        footprint,
        geometry: geometry(model, sweep, footprint),
        taper: floats(&sweep.taper.weights),
        shape,
        schedule,
        readings,
        innovations,
        gram,
    };
    schedule.batches.iter().try_for_each(|batch| sweeper.take(q, batch))?;
    Ok((sweeper.innovations, sweeper.gram))
}

/// A box that holds the footprint of any reading that does not move everything.
fn footprint(model: &Model, sweep: &Sweep) -> [usize; AXES] {
    let located = sweep.located(model);
    let of_fields = || located.iter().zip(&model.channels).filter(|(_, channel)| channel.anchor != Anchor::Nowhere);
    let next = usize::from(sweep.observed.readings.lie_between());
    std::array::from_fn(|a| {
        let size = model.shape().0[a];
        let tapered = 2 * sweep.taper.reach()[a] + 1 + next;
        match of_fields().all(|(located, _)| located[a]) {
            true if model.axes.len() == 1 => tapered,
            true => tapered.min(size),
            false => size,
        }
    })
}

/// `Args::geometry` of `shaders/sweep/rows.wgsl`.
fn geometry(model: &Model, sweep: &Sweep, footprint: [usize; AXES]) -> Vec<u32> {
    let wraps: [usize; AXES] = std::array::from_fn(|a| model.wraps(a).into());
    let strides = model.variables.iter().filter(|v| v.is_field()).map(|v| v.shape.strides());
    let located = sweep.located(model).into_iter().map(|axes| axes.map(usize::from));
    let triples = [model.shape().0, wraps, sweep.taper.shape.0, footprint].into_iter().chain(strides).chain(located);
    triples.flatten().map(|word| word as u32).collect()
}

/// A batch must fit in a window, what it puts in `work` in another, and its work in a submission.
fn limits(q: &Queue, model: &Model, x: &DeviceMatrix, sizes: Sizes, shape: &Shape) -> Limits {
    let batch_sites = match x.whole() {
        Some(_) => model.sites,
        None => positions(model, x.window, x.columns).saturating_sub(2 * sizes.halo).max(sizes.halo).max(1),
    };
    let effects = if shape.passes_effects() { 2 * x.columns } else { 0 };
    let words_of_reading = 1 + sizes.probes + sizes.probes.pow(2).div_ceil(BLOCK) + effects;
    let (run_readings, run_cells) = shape.longest_run();
    Limits {
        run_readings,
        run_cells,
        batch_readings: (q.tuning.window / words_of_reading).min(q.tuning.most_work / shape.work_of_reading()),
        batch_sites,
    }
}

impl Sweeper<'_> {
    fn take(&self, q: &mut Queue, batch: &Batch) -> Result<()> {
        let Self { model, x, sweep, sizes, .. } = *self;
        let own = if x.whole().is_some() { 0..model.sites } else { batch.sites.clone() };
        let window = Window::new(model, own, Halo::both_ways(sizes.halo));
        let loaded = window.load(q, x, Slot::A)?;

        // `work` holds the residuals, the terms of their Gram matrix, and the effects that pass between dispatches.
        let held = self.shape.held.as_ref().filter(|_| !batch.everywhere);
        let gram = Terms {
            at: batch.readings * sizes.probes,
            rows: batch.readings.div_ceil(BLOCK),
            width: sizes.probes.pow(2),
        };
        let effects = if batch.everywhere || self.shape.passes_effects() { 2 * x.columns * batch.readings } else { 0 };
        q.reserve(Slot::Work, gram.end() + effects)?;
        let [taper, geometry, first_rows, parameters, given, adjustments_given, residuals_key] = q.stage([
            &self.taper,
            &self.geometry,
            &first_rows(model, &window),
            &floats(sweep.parameters),
            &self.operators.given(model, &sweep.observed),
            &self.adjustments.given(&sweep.observed),
            &residuals_key(sweep.observed.time).0,
        ])?;
        let args = SweepArgs {
            sites: model.sites as i32,
            origin: window.origin as i32,
            reach: sizes.reach as i32,
            halo: sizes.halo as i32,
            taper,
            geometry,
            first_rows,
            rows: sizes.rows_moved() as u32,
            everywhere_at: NONE,
            order: if self.schedule.has_order { 0 } else { NONE },
            parameters,
            given,
            adjustments_given,
            residuals_key,
            count: sweep.observed.readings.len() as u32,
            effects_at: gram.end() as u32,
            ..Zeroable::zeroed()
        };

        for wave in &batch.waves {
            let args = SweepArgs { runs: wave.at as u32, run_count: wave.runs as u32, ..args };
            match held {
                Some(held) => self.hold(q, held, wave, args, &loaded)?,
                None => self.split(q, batch.everywhere, args, &loaded)?,
            }
        }
        if !batch.everywhere {
            window.store(q, x, &loaded, 0..window.span, sweep.moves_scalars)?;
        }

        let args = GramArgs { to_at: gram.at as u32, rows: batch.readings as u32, width: sizes.probes as u32 };
        q.dispatch(&shader!("sweep/gram").count("BLOCK", BLOCK).effort(BLOCK), &args, &[], gram.rows * gram.width)?;
        gram.add_to(q, &self.gram, 0)
    }

    fn hold(&self, q: &mut Queue, held: &Held, wave: &Wave, args: SweepArgs, x: &Buffer) -> Result<()> {
        let shader = match held.tile {
            Some(Tile { rows, stride }) => {
                assimilating!("sweep/quads", "sweep/tile").count("HELD_ROWS", rows).count("STRIDE", stride)
            }
            None => assimilating!("sweep/quads", "sweep/carried", "sweep/foresee"),
        };
        let shader = self.with_rows(shader, held).effort(wave.longest * held.effort);
        let teams = wave.runs * shader.jobs_per_group();
        self.dispatch(q, self.with_channels(shader), args, x, teams)?;
        if held.tile.is_some() { Ok(()) } else { self.spread(q, held, wave, args, x) }
    }

    /// Every run gets the threads for the largest box that any has, in as many dispatches as keep each short.
    fn spread(&self, q: &mut Queue, held: &Held, wave: &Wave, args: SweepArgs, x: &Buffer) -> Result<()> {
        let shader =
            shader!("shared/readings", "shared/cells", "sweep/rows", "sweep/quads", "sweep/carried", "sweep/spread");
        let shader = self.with_rows(shader, held).effort((wave.longest + 1) * held.row_effort);
        let side = |a: usize| (self.footprint[a] + self.schedule.widest[a]).min(self.model.shape().0[a]);
        let cells: usize = (0..AXES).map(side).product();
        let rows = Sizes { footprint: cells, ..self.sizes }.rows_moved();
        let teams = rows.next_multiple_of(shader.jobs_per_group());
        let together = (q.tuning.most_work / (shader.threads(teams) * shader.effort).max(1)).max(1);
        for first in (0..wave.runs).step_by(together) {
            let count = together.min(wave.runs - first);
            let runs = (wave.at + first * RUN_WORDS) as u32;
            let args = SweepArgs { runs, run_count: count as u32, rows: rows as u32, ..args };
            self.dispatch(q, shader.clone(), args, x, count * teams)?;
        }
        Ok(())
    }

    fn split(&self, q: &mut Queue, everywhere: bool, args: SweepArgs, x: &Buffer) -> Result<()> {
        let shader = self.with_channels(assimilating!("shared/taps", "sweep/split"));
        let runs = args.run_count as usize;
        let assimilate = shader.clone().flag("REGRESS", false).group(self.shape.group).team(self.shape.group);
        self.dispatch(q, assimilate.effort(self.shape.assimilation_effort), args, x, runs)?;

        let team = q.tuning.team(self.x.columns, 2);
        let regress = shader.flag("REGRESS", true).team(team).effort(2 * self.x.columns.div_ceil(team));
        if !everywhere {
            return self.dispatch(q, regress, args, x, runs * self.sizes.rows_moved());
        }
        for rows in chunks(0..self.model.rows(), &[self.x]) {
            let view = self.x.view(q, &rows, Slot::A)?;
            let args = SweepArgs { everywhere_at: view.at, rows: rows.len() as u32, ..args };
            self.dispatch(q, regress.clone(), args, &view.buffer, rows.len())?;
            self.x.keep(q, &rows, &view)?;
        }
        Ok(())
    }

    /// Gives a shader what it needs to hold rows.
    fn with_rows<'s>(&self, shader: Shader<'s>, held: &Held) -> Shader<'s> {
        let quads = match self.x.columns % 4 {
            0 => include_str!("../../../../shaders/sweep/aligned.wgsl"),
            _ => include_str!("../../../../shaders/sweep/ragged.wgsl"),
        };
        let shader = if held.tile.is_some() { shader } else { shader.count("RUN_READINGS", held.run_readings) };
        shader.with(quads).group(held.group).team(held.team)
    }

    /// Gives a shader what it needs to work out readings' effects.
    fn with_channels<'s>(&'s self, shader: Shader<'s>) -> Shader<'s> {
        shader
            .with(&self.operators.predicted)
            .with(&self.operators.curved)
            .with(&self.adjustments.code)
            .count("TREATMENTS", self.treatments as u32 as usize)
            .count("COVARIATES", self.sizes.covariates)
            .flag("ADJUSTS", self.sizes.adjustment_nodes > 0)
            .flag("CENSORED", !self.sweep.observed.readings.censored_channels().is_empty())
            .count("FLOW_STEPS", FLOW_STEPS)
            .count("MODE_STEPS", MODE_STEPS)
            .number("MODE_STRIDE", MODE_STRIDE)
    }

    /// Gives a shader what every form needs.
    fn dispatch(&self, q: &mut Queue, shader: Shader, args: SweepArgs, x: &Buffer, teams: usize) -> Result<()> {
        let shader = shader
            .reads(&self.readings)
            .looks_up(&self.schedule.runs.buffer)
            .count("MEMBERS", self.sizes.members)
            .count("PROBES", self.sizes.probes)
            .count("FIXED_SCALARS", self.sizes.fixed_scalars)
            .count("RUN_WORDS", RUN_WORDS)
            .flag("PERIODIC", self.model.is_periodic());
        q.dispatch(&shader, &args, &[x, &self.innovations.array.buffer], teams)
    }
}
