//! The local score analysis: cuts the readings into runs, and gives each run a workgroup.

use std::ops::Range;

use bytemuck::Zeroable;
use wgpu::Buffer;

use super::emit::Operators;
use super::matrix::{Matrix, chunks};
use super::queue::{Queue, Slot, floats};
use super::shader::{NONE, Shader, args, shader};
use super::tuning::{GROUP, ITERATIONS, LARGEST_GROUP};
use super::window::{self, Reach, Window, positions};
use super::{bounded_loop, sum};
use crate::backend::Pending;
use crate::backend::reference::Innovations;
use crate::backend::sweep::{FLOW_STEPS, MODE_STEPS, MODE_STRIDE, Sweep, Swept};
use crate::error::Result;
use crate::model::{Anchor, Model};

/// A reading that moves this many values is worth more than one workgroup.
const HEAVY: usize = 1 << 15;

/// The most readings that are staged together.
const BATCH_READINGS: usize = 1 << 18;

args!(SweepArgs {
    columns: u32,
    members: u32,
    sites: i32,
    origin: i32,
    span: i32,
    reach: i32,
    taper: u32,
    variables: u32,
    scalars: u32,
    rows: u32,
    rows_per_group: u32,
    everywhere_at: u32,
    runs: u32,
    run_count: u32,
    readings: u32,
    parameters: u32,
    given: u32,
    scales_at: u32,
    grams_at: u32,
    slabs_at: u32,
    slab_size: u32,
});

/// Readings of one tile that one workgroup takes in one dispatch.
struct Run {
    tile: usize,
    readings: Range<usize>,
    /// Whether it is one reading that moves every site of the fields.
    everywhere: bool,
}

/// The sizes of one sweep.
struct Plan<'a> {
    model: &'a Model,
    operators: &'a Operators,
    x: &'a Matrix,
    sweep: &'a Sweep<'a>,
    /// The rows that a reading moves.
    rows: usize,
    team: usize,
    group: usize,
    /// Whether `assimilate` and `regress` have a dispatch each.
    heavy: bool,
    run_length: usize,
    reach: Reach,
    /// The most sites between the first and last readings of a batch.
    extent: usize,
}

pub fn sweep(q: &mut Queue, model: &Model, operators: &Operators, x: &Matrix, sweep: &Sweep) -> Result<Swept> {
    let count = sweep.observed.readings.len();
    let probes = x.columns - sweep.members;
    let mut innovations = Innovations::zeros(count);
    let mut gram = vec![0.0; probes * probes];
    let rounds = sweep.rounds(model)?;
    let plan = Plan::new(q, model, operators, x, sweep, rounds[0].len())?;
    for tiles in rounds.iter().cloned() {
        let runs = plan.runs(tiles);
        let mut rest = &runs[..];
        while !rest.is_empty() {
            let batch = rest.split_at(plan.batch_length(q, rest));
            plan.run(q, batch.0, &mut innovations, &mut gram)?;
            rest = batch.1;
        }
    }
    Ok(Swept { evidence: innovations.evidence(model, sweep.observed.readings), gram: Pending::ready(gram) })
}

/// The loop iterations of a thread in `shaders/sweep/assimilate.wgsl`.
fn assimilation_iterations(columns: usize, group: usize) -> usize {
    (columns.div_ceil(group) + 1) * (5 + FLOW_STEPS) + MODE_STEPS + 1
}

impl<'a> Plan<'a> {
    fn new(
        q: &Queue,
        model: &'a Model,
        operators: &'a Operators,
        x: &'a Matrix,
        sweep: &'a Sweep,
        tiles: usize,
    ) -> Result<Self> {
        let taper_reach = sweep.taper.len() - 1;
        let rows = model.variables.len() + window::fields(model) * 2 * taper_reach;
        let team = q.tuning.team(x.columns, 16);
        let group = match q.tuning.software {
            true => team.max(8),
            false if tiles * GROUP < q.tuning.threads() => LARGEST_GROUP,
            false => team.max(GROUP),
        };
        let probes = x.columns - sweep.members;
        let assimilating = assimilation_iterations(x.columns, group) + (probes * probes).div_ceil(group) + 2;
        bounded_loop(assimilating, "members")?;
        let regressing = (rows.div_ceil(group / team) + 1) * (2 * x.columns.div_ceil(team) + 3);
        let heavy = rows * x.columns >= HEAVY || assimilating + regressing > ITERATIONS;
        let run_length = if heavy { 1 } else { ITERATIONS / (assimilating + regressing) };
        let reach = Reach::both_ways(taper_reach.max(operators.reach));
        let room = if x.whole().is_some() { usize::MAX } else { positions(model, x.window, x.columns) };
        let extent = room.saturating_sub(reach.total()).max(reach.left).max(1);
        Ok(Self { model, operators, x, sweep, rows, team, group, heavy, run_length, reach, extent })
    }

    fn site(&self, reading: usize) -> usize {
        self.sweep.observed.readings[reading].site as usize
    }

    fn runs(&self, tiles: Vec<Range<usize>>) -> Vec<Run> {
        let readings = self.sweep.observed.readings;
        let has_fields = self.model.has_fields();
        let mut runs = Vec::new();
        for (tile, Range { mut start, end }) in tiles.into_iter().enumerate() {
            while start < end {
                let first = &readings[start];
                let everywhere = has_fields && self.model.channels[first.channel as usize].anchor == Anchor::Nowhere;
                let most = &readings[start..end.min(start + if everywhere { 1 } else { self.run_length })];
                let length = most.partition_point(|r| ((r.site - first.site) as usize) < self.extent);
                runs.push(Run { tile, readings: start..start + length, everywhere });
                start += length;
            }
        }
        runs
    }

    fn probes(&self) -> usize {
        self.x.columns - self.sweep.members
    }

    /// The words of `work` in which a run keeps what its present reading does.
    fn slab_size(&self) -> usize {
        2 * self.x.columns + 1
    }

    /// How many of the runs share a window, an upload and a readback.
    fn batch_length(&self, q: &Queue, runs: &[Run]) -> usize {
        let first = &runs[0];
        let most = q.tuning.window / 4 / (self.slab_size() + self.probes().pow(2));
        let fits = |run: &&Run| {
            !first.everywhere
                && run.readings.end - first.readings.start <= BATCH_READINGS
                && self.site(run.readings.end - 1) - self.site(first.readings.start) < self.extent
        };
        runs.iter().take(most).take_while(fits).count().max(1)
    }

    fn shader(&self, assimilate: bool, regress: bool) -> Shader<'a> {
        shader!("shared/math", "shared/readings", "sweep/flow", "sweep/assimilate", "sweep/sweep")
            .with(&self.operators.predicted)
            .with(&self.operators.curved)
            .group(self.group)
            .team(self.team)
            .count("READING_WORDS", self.operators.words)
            .count("FLOW_STEPS", FLOW_STEPS)
            .count("MODE_STEPS", MODE_STEPS)
            .count("MODE_STRIDE_BITS", (MODE_STRIDE as f32).to_bits() as usize)
            .flag("PERIODIC", self.model.is_periodic())
            .flag("ASSIMILATE", assimilate)
            .flag("REGRESS", regress)
    }

    fn run(&self, q: &mut Queue, runs: &[Run], innovations: &mut Innovations, gram: &mut [f64]) -> Result<()> {
        let Self { model, operators, x, sweep, .. } = *self;
        let sites = self.site(runs[0].readings.start)..self.site(runs[runs.len() - 1].readings.end - 1) + 1;
        let window = Window::new(model, if x.whole().is_some() { 0..model.sites } else { sites }, self.reach);
        let loaded = window.load(q, x, Slot::A)?;

        // Wave n holds the nth run of each tile. Within a wave, runs touch no row in common.
        let mut waves = Vec::<Vec<u32>>::new();
        let mut wave = 0;
        let mut count = 0;
        for (n, run) in runs.iter().enumerate() {
            wave = if n > 0 && runs[n - 1].tile == run.tile { wave + 1 } else { 0 };
            waves.resize_with(waves.len().max(wave + 1), Vec::new);
            waves[wave].extend([count, count + run.readings.len(), n].map(|word| word as u32));
            count += run.readings.len();
        }
        let mut variables: Vec<_> = model.variables.iter().map(|v| v.is_field()).zip(&window.first_rows).collect();
        variables.sort_unstable();
        let [taper, variables, first_run, readings, parameters, given] = q.stage([
            &floats(sweep.taper),
            &variables.iter().map(|&(_, &row)| row as u32).collect::<Vec<_>>(),
            &waves.concat(),
            &operators.records(
                model,
                &window,
                runs.iter().flat_map(|run| &sweep.observed.readings[run.readings.clone()]),
            ),
            &floats(sweep.parameters),
            &operators.given(model, &sweep.observed),
        ])?;
        let slabs_at = 2 * count + runs.len() * gram.len();
        q.reserve(Slot::Work, slabs_at + runs.len() * self.slab_size())?;
        let mut args = SweepArgs {
            columns: x.columns as u32,
            members: sweep.members as u32,
            sites: model.sites as i32,
            origin: window.origin as i32,
            span: window.span as i32,
            reach: sweep.taper.len() as i32 - 1,
            taper,
            variables,
            scalars: (model.variables.len() - window::fields(model)) as u32,
            everywhere_at: NONE,
            runs: first_run,
            readings,
            parameters,
            given,
            scales_at: count as u32,
            grams_at: 2 * count as u32,
            slabs_at: slabs_at as u32,
            slab_size: self.slab_size() as u32,
            ..Zeroable::zeroed()
        };

        for wave in &waves {
            args.run_count = wave.len() as u32 / 3;
            let split = self.heavy || runs[0].everywhere;
            self.dispatch(q, (true, !split), args, &loaded, self.rows)?;
            if runs[0].everywhere {
                for rows in chunks(0..model.rows(), &[x]) {
                    let view = x.view(q, &rows, Slot::A)?;
                    self.dispatch(
                        q,
                        (false, true),
                        SweepArgs { everywhere_at: view.at, ..args },
                        &view.buffer,
                        rows.len(),
                    )?;
                    x.keep(q, &rows, &view)?;
                }
            } else if split {
                self.dispatch(q, (false, true), args, &loaded, self.rows)?;
            }
            args.runs += wave.len() as u32;
        }
        if !runs[0].everywhere {
            window.store(q, x, &loaded, 0..window.span, true)?;
        }

        q.results(0..slabs_at, |words| {
            let numbers = runs.iter().flat_map(|run| run.readings.clone());
            for ((n, &innovation), &scale) in numbers.zip(words).zip(&words[count..]) {
                innovations.scores[n] = f32::from_bits(innovation);
                innovations.scales[n] = f32::from_bits(scale);
                innovations.gains[n] =
                    (1.0 - (sweep.observed.readings[n].sd as f32 / innovations.scales[n]).powi(2)).max(0.0);
            }
            sum::add(gram, &words[2 * count..]);
        })
    }

    fn dispatch(&self, q: &mut Queue, parts: (bool, bool), args: SweepArgs, x: &Buffer, rows: usize) -> Result<()> {
        let (assimilate, regress) = parts;
        let teams = self.group / self.team;
        let rows_per_group = if assimilate { rows } else { teams };
        let args = SweepArgs { rows: rows as u32, rows_per_group: rows_per_group as u32, ..args };
        let groups = args.run_count as usize * rows.div_ceil(rows_per_group);
        q.dispatch(&self.shader(assimilate, regress), &args, &[x], groups * teams)
    }
}
