//! The model's equations as the functions of cells that `shaders/propagate/` calls.

use std::ops::Range;

use super::grid::{self, Layout};
use super::{Leaves, Split, joined, literal};
use crate::backend::gpu::tuning::effort_of;
use crate::backend::kernels::Propagate;
use crate::geometry::regular::partition::Halo;
use crate::model::program::{Program, Tap};
use crate::model::{Boundary, Integrator, Model, Update, Variable};

/// The most values that a thread may keep of the sites around it.
const REGISTERS: usize = 192;

/// How far the equations read, which decides the shader that steps them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stencil {
    None,
    Narrow,
    Wide,
}

pub struct Equations {
    pub stencil: Stencil,
    pub stages: usize,
    /// The loop iterations that one stage counts as at a site, and those of the derived variables or of a sum's term.
    pub effort: usize,
    pub effort_of_others: usize,
    /// Of one whole step.
    pub reach: Halo,
    /// What every shader of `propagate/` needs.
    pub cells: String,
    /// What `local.wgsl` needs besides, and what the stencil's own shader does.
    pub local: String,
    pub stencil_code: String,
    /// What `tiled.wgsl` needs, if it can take the model.
    pub tiled_code: Option<String>,
    /// Unless the model is a line. `sums_code` is then what `sums.wgsl` and `derived.wgsl` need.
    pub layout: Option<Layout>,
    pub sums_code: String,
    /// `Model::with_increments`, whose programs the next two split.
    model: Model,
    dynamics: Split,
    noise: Split,
    /// The terms of the layout's sums, and then the derived variables.
    others: Vec<(Program, Split)>,
}

/// The offsets at which a tap may find its value: its own, and those that a mirror puts in its place.
fn offsets(model: &Model, tap: Tap) -> Vec<i32> {
    let mirrored = model.variables[tap.variable as usize].boundaries[0] == Some(Boundary::Reflect);
    let distance = if mirrored { tap.offset[0].abs() } else { 0 };
    std::iter::once(tap.offset[0]).chain(1 - distance..distance).collect()
}

impl Equations {
    pub fn new(model: &Model) -> Self {
        let layout = (!model.is_line()).then(|| Layout::new(model));
        let mut stepped = model.with_increments();
        let mut others = Vec::new();
        if let Some(layout) = &layout {
            stepped.dynamics = grid::with_indices_as_arrays(model, &stepped.dynamics);
            stepped.noise = grid::with_indices_as_arrays(model, &stepped.noise);
            let programs = layout.sums.keys().map(|&n| &model.sums[n].term).chain([&model.derived]);
            let programs = programs.map(|program| grid::with_indices_as_arrays(model, program));
            others.extend(programs.map(|program| (program.clone(), Split::new(&program))));
        }
        let model = &stepped;
        let stages = if model.integrator == Integrator::Rk4 { 4 } else { 1 };
        let offsets = model.dynamics.taps().flat_map(|tap| offsets(model, tap));
        let (low, high) = offsets.fold((0, 0), |(low, high), offset| (offset.min(low), offset.max(high)));
        let reach = Halo { before: low.unsigned_abs() as usize, after: high as usize };
        let registers = model.variables.len() * stages * (1 + reach.before + 3 * reach.after);
        let stencil = match reach.total() {
            _ if layout.is_some() => Stencil::Wide,
            0 => Stencil::None,
            // `stream.wgsl` reflects only once.
            _ if registers <= REGISTERS && reach.before.max(reach.after) <= model.sites => Stencil::Narrow,
            _ => Stencil::Wide,
        };
        let dynamics = Split::new(&model.dynamics);
        let noise = Split::new(&model.noise);
        let writer = Writer { model, dynamics: &dynamics, noise: &noise, others: &others, layout: layout.as_ref() };
        let local = match stencil {
            Stencil::None => writer.rates("e: Entry", "e.site", &|tap| format!("e.now[{}]", tap.variable)),
            _ => "fn rates(e: Entry, given: u32) -> Cell { return Cell(); }\n".into(),
        };
        let stencil_code = match stencil {
            Stencil::None => String::new(),
            Stencil::Narrow => writer.stream(reach),
            Stencil::Wide => writer.staged(),
        };
        let tiled_code = (stages > 1 && grid::suits_squares(model))
            .then(|| writer.rates("e: Entry, at: u32", "e.site", &|tap| grid::tapped_in_square(model, tap)));
        let cells = writer.constants(stages) + &writer.memory() + &writer.arithmetic() + &writer.draws();
        let cells = cells + &layout.as_ref().map(|layout| layout.functions(model)).unwrap_or_default();
        let sums_code = layout.as_ref().map(|layout| writer.sums(layout)).unwrap_or_default();
        Self {
            stencil,
            stages,
            effort: effort_of(&model.dynamics) + effort_of(&model.noise) - 1,
            effort_of_others: others.iter().map(|(program, _)| effort_of(program)).max().unwrap_or(1),
            reach: reach.times(stages),
            cells,
            local,
            stencil_code,
            tiled_code,
            layout,
            sums_code,
            model: stepped,
            dynamics,
            noise,
            others,
        }
    }

    /// What the equations take from the time and the inputs. For each step, that of the noise and
    /// then that of the dynamics at its start and, for RK4, at its middle and its end. Dynamics with
    /// draws are given the step's number next, and the sums' terms and the derived variables come last.
    pub fn given(&self, run: &Propagate, steps: Range<usize>) -> Vec<u32> {
        let model = &self.model;
        let mut given = Vec::new();
        for step in steps {
            let time = run.steps.start + step as f64 * run.steps.dt;
            self.noise.give(&model.noise, time, run.inputs, &mut given);
            for share in [0.0, 0.5, 1.0].iter().take(self.stages) {
                self.dynamics.give(&model.dynamics, time + share * run.steps.dt, run.inputs, &mut given);
                given.extend((model.draws > 0).then_some(step as u32));
                for (program, split) in &self.others {
                    split.give(program, time + share * run.steps.dt, run.inputs, &mut given);
                }
            }
        }
        given
    }
}

struct Writer<'a> {
    model: &'a Model,
    dynamics: &'a Split,
    noise: &'a Split,
    others: &'a [(Program, Split)],
    layout: Option<&'a Layout>,
}

impl Writer<'_> {
    fn each(&self, separator: &str, text: impl Fn(usize, &Variable) -> String) -> String {
        joined(self.model.variables.iter().enumerate().map(|(n, v)| text(n, v)), separator)
    }

    fn cell(&self, value: impl Fn(usize, &Variable) -> String) -> String {
        format!("Cell({})", self.each(", ", value))
    }

    /// A variable's row, if fields have `size` rows and `place` counts within one.
    fn row_among(&self, variable: usize, size: &str, place: &str) -> String {
        if self.layout.is_some() {
            let own = &self.model.variables[variable];
            return format!("{} + {}", own.first_row, grid::cell_of(self.model, own.shape, place));
        }
        let fields = self.model.variables[..variable].iter().filter(|v| v.is_field()).count();
        let place = if self.model.variables[variable].is_field() { place } else { "0" };
        format!("{} + {fields} * {size} + {place}", variable - fields)
    }

    /// The row of the whole model whose noise a variable takes.
    fn noise_row(&self, variable: usize) -> String {
        let own = &self.model.whole().variables[variable];
        match (self.model.is_cut(), own.is_field()) {
            (false, _) => self.row_among(variable, "args.sites", "e.site"),
            (true, false) => own.first_row.to_string(),
            (true, true) => format!("{} + {}", own.first_row, grid::whole_cell_of(self.model, own.shape, "e.site")),
        }
    }

    fn row(&self, variable: usize, position: &str) -> String {
        self.row_among(variable, "args.span", position)
    }

    /// A statement for each variable, which for a scalar runs at one position only.
    fn writes(&self, statement: impl Fn(usize) -> String) -> String {
        self.each("\n", |n, v| match v.is_field() {
            _ if self.layout.is_some() => {
                format!("    if {} {{ {}; }}", grid::is_writer(self.model, v.shape, "position"), statement(n))
            }
            true => format!("    {};", statement(n)),
            false => format!("    if position == args.scalar_position {{ {}; }}", statement(n)),
        })
    }

    /// How many of a stage's given values come before those of one of the `others`.
    fn given_before(&self, other: usize) -> usize {
        let others: usize = self.others[..other].iter().map(|(_, split)| split.given.len()).sum();
        self.dynamics.given.len() + usize::from(self.model.draws > 0) + others
    }

    fn constants(&self, stages: usize) -> String {
        let variables = self.model.variables.len();
        let of_stage = self.given_before(self.others.len());
        let of_step = self.noise.given.len() + stages.min(3) * of_stage;
        format!(
            "const VARIABLES = {variables}u;\nconst STAGES = {stages}u;\n\
             const GIVEN_OF_STAGE = {of_stage}u;\nconst GIVEN_OF_STEP = {of_step}u;\n"
        )
    }

    fn memory(&self) -> String {
        let count = self.model.parameters.len();
        let parameters: String = (0..count)
            .map(|p| format!("    parameters[{p}] = number(args.parameters + {p}u * args.columns + column);\n"))
            .collect();
        let loaded = self.cell(|n, _| format!("fetch({})", self.row(n, "position")));
        let delivered = self.writes(|n| format!("deliver({n}u, {}, x[{n}])", self.row(n, "position")));
        format!(
            "var<private> parameters: array<f32, {}>;\n\
             fn load_parameters() {{\n{parameters}}}\n\
             fn parameter(p: u32, column: u32) -> f32 {{ return parameters[p]; }}\n\
             fn loaded(position: i32) -> Cell {{ return {loaded}; }}\n\
             fn deliver_cell(position: i32, x: Cell) {{\n{delivered}\n}}\n",
            count.max(1)
        )
    }

    fn arithmetic(&self) -> String {
        let bound = |x: f64| literal(x.clamp(f32::MIN.into(), f32::MAX.into())).unwrap_or_default();
        let bounded = self.cell(|n, v| match v.min.is_finite() || v.max.is_finite() {
            true => format!("within(x[{n}], {}, {})", bound(v.min), bound(v.max)),
            false => format!("x[{n}]"),
        });
        let now = self.cell(|n, v| match v.update {
            Update::Rate => format!("e.start[{n}] + h * k[{n}]"),
            Update::Map => format!("e.start[{n}]"),
        });
        let sum = self.cell(|n, v| match v.update {
            Update::Rate => format!("select(e.sum[{n}] + weight * k[{n}], weight * k[{n}], first)"),
            Update::Map => format!("select(e.sum[{n}], k[{n}], first)"),
        });
        let noise = &self.model.noise;
        let state = |tap: Tap| format!("e.start[{}]", tap.variable);
        let sds = self.noise.statements(noise, &Leaves { given: "given_at(step, 0u)", site: "e.site", state: &state });
        let finished = self.cell(|n, v| {
            let start = format!("e.start[{n}]");
            let change = if v.update == Update::Rate { format!("args.dt * e.sum[{n}]") } else { format!("e.sum[{n}]") };
            let sd = noise.outputs[n];
            let kick = match self.layout.and_then(|layout| layout.noises.get(&n)) {
                Some((row, _)) => {
                    format!(" + correlated_kick(n{sd}, {row} + {})", grid::cell_of(self.model, v.shape, "e.site"))
                }
                None => format!(" + kick(n{sd}, {}, step)", self.noise_row(n)),
            };
            let kick = if noise.constant(n) == Some(0.0) { "" } else { &kick };
            match v.update {
                _ if self.model.is_dithered(n) => {
                    format!("dithered({start}, {change}{kick}, n{})", noise.outputs[self.model.variables.len()])
                }
                Update::Rate => format!("{start} + {change}{kick}"),
                Update::Map => format!("{change}{kick}"),
            }
        });
        format!(
            "fn bounded(x: Cell) -> Cell {{ return {bounded}; }}\n\
             fn staged(e: Entry, k: Cell, weight: f32, h: f32, first: bool) -> Entry {{\n    \
                 return Entry(e.site, e.start, {now}, {sum});\n}}\n\
             fn finished(e: Entry, step: u32) -> Cell {{\n{sds}    return {finished};\n}}\n"
        )
    }

    /// A function of the site for each of the maps' standard normals, and what turns them into draws.
    fn draws(&self) -> String {
        let model = self.model;
        let fields = model.variables.iter().filter(|v| v.is_field()).count();
        let scalars = model.variables.len() - fields;
        let normal = |n: usize| {
            let (source, site) = match model.cell_draws.get(&(n as u32)) {
                None => (n, "0".into()),
                Some(cell) => {
                    (cell.source as usize, format!("drawn_site(site + {}, {})", cell.offset[0], model.is_periodic()))
                }
            };
            let row = if self.layout.is_some() || model.is_cut() {
                grid::draw_row(model, n as u32)
            } else if fields > 0 {
                format!("{scalars} + {} * args.sites + {site}", fields + source)
            } else {
                (scalars + n).to_string()
            };
            format!("fn draw_{n}(site: i32) -> f32 {{ return drawn({row}); }}\n")
        };
        let quantiles = if model.draws > 0 {
            concat!(
                include_str!("../../../../shaders/propagate/draws.wgsl"),
                include_str!("../../../../shaders/shared/quantiles.wgsl")
            )
        } else {
            ""
        };
        (0..model.draws).map(normal).collect::<String>() + quantiles
    }

    fn step_of_draws(&self) -> String {
        let at = self.noise.given.len() + self.dynamics.given.len();
        if self.model.draws > 0 { format!("    step_of_draws = data[given + {at}u];\n") } else { String::new() }
    }

    /// The functions `summed_site`, `term` and `derived`.
    fn sums(&self, layout: &Layout) -> String {
        let statements = |other: usize| {
            let (program, split) = &self.others[other];
            let given = format!("given + {}u", self.noise.given.len() + self.given_before(other));
            let state = |tap| grid::tapped(self.model, tap);
            split.statements(program, &Leaves { given: &given, site: "place.site", state: &state })
        };
        let cases = |body: &dyn Fn(usize, usize) -> String| {
            let case = |(other, &n): (usize, &usize)| format!("    case {n}u: {{\n{}    }}\n", body(other, n));
            joined(layout.sums.keys().enumerate().map(case), "") + "    default: {}\n"
        };
        let sites = cases(&|_, n| format!("    return {};\n", grid::summed_site(self.model, n)));
        let terms =
            cases(&|other, _| format!("{}    return n{};\n", statements(other), self.others[other].0.outputs[0]));
        let declared = self.model.declared().len();
        let outputs = &self.model.derived.outputs;
        let derived =
            self.cell(|n, _| n.checked_sub(declared).map_or(format!("x[{n}]"), |n| format!("n{}", outputs[n])));
        format!(
            "fn summed_site(cell: i32, index: i32) -> i32 {{\n    switch args.sum {{\n{sites}    }}\n    return 0;\n}}\n\
             fn term(place: Place, given: u32) -> f32 {{\n{}    switch args.sum {{\n{terms}    }}\n    return 0f;\n}}\n\
             fn derived(place: Place, given: u32, x: Cell) -> Cell {{\n{}    return {derived};\n}}\n",
            self.step_of_draws(),
            statements(layout.sums.len())
        )
    }

    fn rates(&self, argument: &str, site: &str, state: &dyn Fn(Tap) -> String) -> String {
        let program = &self.model.dynamics;
        let given = format!("given + {}u", self.noise.given.len());
        let statements =
            self.step_of_draws() + &self.dynamics.statements(program, &Leaves { given: &given, site, state });
        let rates = self.cell(|n, _| format!("n{}", program.outputs[n]));
        format!("fn rates({argument}, given: u32) -> Cell {{\n{statements}    return {rates};\n}}\n")
    }

    fn boundary(&self, tap: Tap) -> Option<Boundary> {
        self.model.variables[tap.variable as usize].boundaries[0].filter(|_| tap.offset[0] != 0)
    }

    fn stream(&self, Halo { before: left, after: right }: Halo) -> String {
        let site = "line[LEFT].site";
        let state = |tap: Tap| {
            let at = |offset: i32| format!("line[{}].now[{}]", left as i32 + offset, tap.variable);
            match self.boundary(tap) {
                None | Some(Boundary::Periodic) => at(tap.offset[0]),
                Some(Boundary::Zero) => {
                    format!("select(0f, {}, is_inside({site} + {}))", at(tap.offset[0]), tap.offset[0])
                }
                Some(Boundary::Reflect) => {
                    offsets(self.model, tap)[1..].iter().fold(at(tap.offset[0]), |rest, &other| {
                        format!("select({rest}, {}, mirrored({site}, {}) == {other})", at(other), tap.offset[0])
                    })
                }
            }
        };
        let kept: String = (1..=left + right).map(|n| format!("line[{n}], ")).collect();
        format!(
            "const LEFT = {left}u;\nconst RIGHT = {right}u;\n\
             fn pushed(line: Line, e: Entry) -> Line {{ return Line({kept}e); }}\n{}",
            self.rates("line: Line", site, &state)
        )
    }

    fn staged(&self) -> String {
        let state = |tap: Tap| {
            let at = |offset: &str| {
                format!("current({})", self.row(tap.variable as usize, &format!("beside(place, {offset})")))
            };
            let offset = tap.offset[0].to_string();
            match self.boundary(tap) {
                _ if self.layout.is_some() => grid::tapped(self.model, tap),
                None | Some(Boundary::Periodic) => at(&offset),
                Some(Boundary::Zero) => format!("select(0f, {}, is_inside(place.site + {offset}))", at(&offset)),
                Some(Boundary::Reflect) => at(&format!("mirrored(place.site, {offset})")),
            }
        };
        let place = |n| format!("c[in_plane(plane, {})]", self.row(n, "position"));
        format!(
            "fn kept(plane: u32, position: i32) -> Cell {{ return {}; }}\n\
             fn keep(plane: u32, position: i32, x: Cell) {{\n{}\n}}\n{}",
            self.cell(|n, _| place(n)),
            self.writes(|n| format!("{} = x[{n}]", place(n))),
            self.rates("place: Place", "place.site", &state)
        )
    }
}
