//! One thread's columns of the whole grid, and their steps.

use std::iter::repeat_n;
use std::ops::Range;

use fearless_simd::Level;

use super::super::super::normals::{Cells, count_from, normals};
use super::super::super::simd::{Aligned, LANES, narrow, padded};
use super::super::super::tape::{BLOCK, Bound, Pass, QUARTER, Scalars, Slot, Tape};
use super::super::super::workers::lock;
use super::super::stages::{ARRAYS, Arrays, Role, Stages};
use super::super::tile::repeat;
use super::noise::correlate;
use super::wave::Wave;
use super::{Spatial, Whole};
use crate::backend::kernels::Propagate;
use crate::model::program::{Leaf, Program};
use crate::model::{Model, Update, Variable};

/// One hash gives the normals of this many steps.
const DRAWS: usize = 4;

/// What all the tiles share.
#[derive(Clone, Copy)]
pub struct Plan<'a> {
    pub level: Level,
    pub model: &'a Model,
    pub stages: &'a Stages,
    pub whole: &'a Whole,
    pub run: &'a Propagate<'a>,
    /// Of the whole buffer, and of a tile. The last tile may have fewer in use.
    pub columns: usize,
    pub width: usize,
}

/// Where things are in a tile's arena.
impl Plan<'_> {
    /// From one array to the next. A range starts on a quarter of a block, and a tape runs a little past its end.
    fn stride(&self) -> usize {
        padded(self.whole.padded.cells * self.width) + 2 * QUARTER + LANES
    }

    fn state(&self, variable: usize, array: usize) -> usize {
        (variable * ARRAYS + array) * self.stride() + QUARTER
    }

    fn noise(&self, n: usize) -> usize {
        self.state(self.model.variables.len(), DRAWS * n)
    }

    fn spatial(&self, n: usize) -> usize {
        self.noise(self.stages.noisy.len()) + n * self.stride()
    }

    /// Where the tapes of sums and of derived variables write.
    fn output(&self, n: usize) -> usize {
        self.spatial(self.stages.spatial.len() + n)
    }

    fn period(&self) -> usize {
        padded(self.width) + BLOCK
    }

    fn parameter(&self, p: usize) -> usize {
        self.output(self.model.derived.outputs.len().max(1)) + p * self.period()
    }

    fn place(&self, slot: Slot, arrays: Arrays) -> isize {
        let at = match slot {
            Slot::State(tap) => {
                let v = tap.variable as usize;
                let array = if self.model.variables[v].update == Update::Rate { arrays.read } else { arrays.now };
                return self.state(v, array) as isize + self.whole.padded.distance(tap.offset) * self.width as isize;
            }
            Slot::Parameter(p) => self.parameter(p as usize),
            Slot::Noise(source) => self.noise(self.stages.noisy.partition_point(|&other| other < source)),
            Slot::Array(n) => match Role::decode(n) {
                (Role::Spatial, n) => self.spatial(n),
                (Role::Output, n) => self.output(n),
                (role, v) => self.state(v, arrays.with(role)),
            },
            _ => unreachable!("a site's indices are among the spatial leaves"),
        };
        at as isize
    }

    /// The positions among `Stages::spatial` of the sums that a program needs, in order.
    fn sums_of(&self, program: &Program) -> Vec<usize> {
        let position = |n| self.stages.spatial.iter().position(|&leaf| leaf == Leaf::Sum(n as u32));
        self.model.sums_of(program).into_iter().filter_map(position).collect()
    }
}

/// A tape, bound for each stage with the state in array 0 and in array 1.
struct Bindings<'a> {
    stages: Vec<[Bound<'a>; 2]>,
    reads_time: bool,
}

impl<'a> Bindings<'a> {
    /// Takes its room from `scratch` on, and moves that past it.
    fn new(plan: &Plan, tape: &'a Tape, stages: Range<usize>, arena: &mut Aligned, scratch: &mut usize) -> Self {
        let room = *scratch;
        *scratch += tape.scratch();
        arena.grow(*scratch);
        let count = plan.stages.times.len();
        let place = |stage, now| move |slot| plan.place(slot, Arrays::of_stage(stage, count, now));
        let bind = |stage| [0, 1].map(|now| tape.bind(room, place(stage, now)).for_long_runs());
        let mut bindings = Self { stages: stages.map(bind).collect(), reads_time: tape.reads_time() };
        bindings.set(plan, arena, 0.0);
        bindings
    }

    /// At this many steps into the run.
    fn set(&mut self, plan: &Plan, arena: &mut [f32], steps: f64) {
        let Propagate { steps: all, inputs, .. } = *plan.run;
        let scalars = Scalars { time: all.start + steps * all.dt, inputs, arguments: &[all.dt] };
        self.stages[0][0].set(plan.level, arena, scalars);
    }

    fn run(&mut self, plan: &Plan, arena: &mut [f32], at: Moment, range: Range<usize>) {
        if self.reads_time {
            self.set(plan, arena, f64::from(at.step) + plan.stages.times[at.stage]);
        }
        let pass = Pass { range, period: plan.width, shift: at.step as usize % DRAWS * plan.stride() };
        self.stages[at.stage.min(self.stages.len() - 1)][at.now].run(plan.level, arena, pass);
    }
}

/// A stage of a step that starts from array `now`.
#[derive(Clone, Copy)]
struct Moment {
    step: u32,
    stage: usize,
    now: usize,
}

pub struct Tile<'a> {
    plan: &'a Plan<'a>,
    arena: Aligned,
    wave: Wave,
    /// As `Stages::tapes`.
    tapes: Vec<Bindings<'a>>,
    /// For each of `Stages::spatial` that is a sum.
    terms: Vec<Option<Bindings<'a>>>,
    derived: Bindings<'a>,
    /// The sums that a stage needs, and those that the derived variables do.
    stage_sums: Vec<usize>,
    derived_sums: Vec<usize>,
    /// For the normals: each value's row, for each of `Stages::noisy`, and its column.
    rows: Vec<Aligned<u32>>,
    columns: Aligned<u32>,
    /// For each of `Stages::noisy` that is correlated, the normals of its knots.
    knots: Vec<Aligned>,
    values: Vec<f32>,
    spare: Vec<f32>,
    totals: Vec<f64>,
}

impl<'a> Tile<'a> {
    pub fn new(plan: &'a Plan) -> Self {
        let Plan { model, stages, whole, width, .. } = *plan;
        let count = stages.times.len();
        let mut scratch = plan.parameter(model.parameters.len());
        let mut arena = lock(&stages.arenas).pop().unwrap_or_default();
        let mut bind = |tape, stages| Bindings::new(plan, tape, stages, &mut arena, &mut scratch);
        let own_stage = |n: usize| n.min(count - 1)..n.min(count - 1) + 1;
        let tapes = stages.tapes.iter().enumerate().map(|(n, tape)| bind(tape, own_stage(n))).collect();
        let term =
            |spatial: &'a Spatial| if let Spatial::Sum(tape) = spatial { Some(bind(&**tape, 0..count)) } else { None };
        let terms = whole.spatial.iter().map(term).collect();
        let derived = bind(&whole.derived, 0..1);
        for (n, spatial) in whole.spatial.iter().enumerate() {
            if let Spatial::Table(table) = spatial {
                widen(table, width, &mut arena[plan.spatial(n)..]);
            }
        }
        let widened = |own: &Vec<u32>| {
            let mut rows = Aligned::new(own.len() * width);
            widen(own, width, &mut rows);
            rows
        };
        let rows: Vec<_> = whole.rows.iter().filter(|_| plan.draws(0)).map(widened).collect();
        let longest = rows.iter().map(|rows| rows.len()).max().unwrap_or(0);
        let stage_sums = plan.sums_of(&model.dynamics);
        Self {
            plan,
            arena,
            wave: Wave::new(&whole.padded, width, model.variables.len(), count, !stage_sums.is_empty()),
            tapes,
            terms,
            derived,
            stage_sums,
            derived_sums: plan.sums_of(&model.derived),
            knots: vec![Aligned::default(); rows.len()],
            rows,
            columns: Aligned::new(longest.max(width) + LANES),
            values: Vec::new(),
            spare: Vec::new(),
            totals: Vec::new(),
        }
    }

    /// Takes the run's steps. `state` has a row of the tile's width for each of the model's.
    pub fn advance(&mut self, state: &mut [f32], columns: Range<usize>) {
        let plan = self.plan;
        let Plan { model, whole, run, width, .. } = *plan;
        let noisy = plan.draws(columns.start);
        self.load(state, columns);
        let mut step = run.first_step;
        while step < run.steps.count {
            // Steps that go together share a hash, so that all their normals are at hand.
            let end = (step - step % self.wave.steps).saturating_add(self.wave.steps).min(run.steps.count);
            self.take_steps(step..end, noisy);
            step = end;
        }
        let last = plan.moment(step, 0);
        let now = last.now;
        let declared = model.declared().len();
        if declared < model.variables.len() {
            self.fill_ends(last);
            self.fill_sides(last, &self.wave.inside());
            self.add_up(last, true);
            self.derived.run(plan, &mut self.arena, last, self.wave.inside());
        }
        for (v, variable) in model.variables.iter().enumerate() {
            let from = v.checked_sub(declared).map_or(plan.state(v, now), |n| plan.output(n));
            let to = &mut state[variable.first_row * width..][..variable.size * width];
            whole.padded.store(&self.arena[from..], variable.shape, to, width);
        }
    }

    fn take_steps(&mut self, steps: Range<u32>, noisy: bool) {
        let plan = self.plan;
        let wave = self.wave.clone();
        let stages = plan.stages.times.len();
        let moment = |n: usize| plan.moment(steps.start + (n / stages) as u32, n % stages);
        if noisy {
            steps.clone().for_each(|step| self.draw(step));
        }
        for (n, range) in wave.middles(steps.len() * stages) {
            self.take_stage(moment(n), range, noisy);
        }
        for n in 0..steps.len() * stages {
            self.fill_ends(moment(n));
            wave.ends(n).for_each(|range| self.take_stage(moment(n), range, noisy));
        }
    }

    /// If the stage has sums, the range must be all of the grid.
    fn take_stage(&mut self, at: Moment, range: Range<usize>, noisy: bool) {
        self.fill_sides(at, &range);
        self.add_up(at, false);
        let tape = at.stage + usize::from(noisy && at.stage + 1 == self.plan.stages.times.len());
        self.tapes[tape].run(self.plan, &mut self.arena, at, range);
    }

    fn fill_ends(&mut self, at: Moment) {
        let Plan { whole, width, .. } = *self.plan;
        for (variable, array) in self.plan.fresh(at) {
            whole.padded.fill_ends(&mut self.arena[array..], variable.boundaries, width);
        }
    }

    fn fill_sides(&mut self, at: Moment, range: &Range<usize>) {
        let Plan { whole, width, .. } = *self.plan;
        for (variable, array) in self.plan.fresh(at) {
            whole.padded.fill_sides(&mut self.arena[array..], variable.boundaries, width, range);
        }
    }

    /// Applies the bounds, and fills in what depends on the columns.
    fn load(&mut self, state: &mut [f32], columns: Range<usize>) {
        let plan = self.plan;
        let width = plan.width;
        for (v, variable) in plan.model.variables.iter().enumerate() {
            let own = &mut state[variable.first_row * width..][..variable.size * width];
            if variable.is_bounded() {
                let [low, high] = [variable.min as f32, variable.max as f32];
                own.iter_mut().filter(|x| x.is_finite()).for_each(|x| *x = x.max(low).min(high));
            }
            plan.whole.padded.load(own, variable.shape, &mut self.arena[plan.state(v, 0)..], width);
        }
        for (p, values) in plan.run.parameters.chunks(plan.columns).enumerate().take(plan.model.parameters.len()) {
            let to = &mut self.arena[plan.parameter(p)..][..plan.period()];
            narrow(&values[columns.clone()], to);
            repeat(to, width);
        }
        count_from(columns.start, width, &mut self.columns);
        repeat(&mut self.columns, width);
    }

    /// Works out the sums, for a stage or for the derived variables.
    fn add_up(&mut self, at: Moment, for_derived: bool) {
        let plan = self.plan;
        let Plan { model, stages, whole, width, .. } = *plan;
        for &n in if for_derived { &self.derived_sums } else { &self.stage_sums } {
            let (Leaf::Sum(sum), Some(term)) = (stages.spatial[n], &mut self.terms[n]) else { continue };
            let sum = &model.sums[sum as usize];
            term.run(plan, &mut self.arena, at, self.wave.inside());
            whole.padded.add_up(&self.arena[plan.output(0)..], sum, &mut self.totals, width);
            self.values.resize(self.totals.len(), 0.0);
            narrow(&self.totals, &mut self.values);
            whole.padded.load(&self.values, model.shape().only(sum.axes), &mut self.arena[plan.spatial(n)..], width);
        }
    }

    /// Puts this step's normals where its tapes read them.
    fn draw(&mut self, step: u32) {
        let plan = self.plan;
        let Plan { level, model, stages, whole, run, width, .. } = *plan;
        let turn = step as usize % DRAWS;
        let is_due = turn == 0 || step == run.first_step;
        let hashes = (step / DRAWS as u32, run.steps.count - step + turn as u32);
        for (n, (&source, rows)) in stages.noisy.iter().zip(&self.rows).enumerate() {
            let cells = Cells { first_row: 0, rows, columns: &self.columns, noisy_columns: run.noisy_columns };
            let to = &mut self.arena[plan.noise(n)..];
            let correlated = model.variables.get(source).and_then(|v| Some((v.shape, v.noise_correlation.as_ref()?)));
            let Some((shape, correlation)) = correlated else {
                if is_due {
                    normals(level, run.key, cells, hashes, to, plan.stride());
                }
                continue;
            };
            let knots = &mut self.knots[n];
            if is_due {
                knots.grow(DRAWS * rows.len());
                normals(level, run.key.of_knots(source), cells, hashes, knots, rows.len());
            }
            self.values.clear();
            self.values.extend(&knots[turn * rows.len()..][..whole.rows[n].len() * width]);
            correlate(level, correlation, &mut self.values, &mut self.spare, width);
            whole.padded.load(&self.values, shape, &mut to[turn * plan.stride()..], width);
        }
    }
}

impl Plan<'_> {
    fn moment(&self, step: u32, stage: usize) -> Moment {
        Moment { step, stage, now: (step - self.run.first_step) as usize % 2 }
    }

    /// The variables that a stage reads and the one before it did not, and where.
    fn fresh(&self, at: Moment) -> impl Iterator<Item = (&Variable, usize)> {
        let read = Arrays::of_stage(at.stage, self.stages.times.len(), at.now).read;
        let variables = self.model.variables.iter().enumerate();
        let fresh = variables.filter(move |(_, variable)| at.stage == 0 || variable.update == Update::Rate);
        fresh.map(move |(v, variable)| (variable, self.state(v, read)))
    }

    /// Whether the tile from this column on takes normals. A model with draws reads zeros where there is no noise.
    fn draws(&self, first_column: usize) -> bool {
        !self.stages.noisy.is_empty() && (first_column < self.run.noisy_columns || self.model.draws > 0)
    }
}

impl Drop for Tile<'_> {
    fn drop(&mut self) {
        lock(&self.plan.stages.arenas).push(std::mem::take(&mut self.arena));
    }
}

/// Repeats each value for every column.
fn widen<T: Copy>(table: &[T], width: usize, to: &mut [T]) {
    if width == 1 {
        return to[..table.len()].copy_from_slice(table);
    }
    to.iter_mut().zip(table.iter().flat_map(|&value| repeat_n(value, width))).for_each(|(to, value)| *to = value);
}
