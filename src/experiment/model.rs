//! Builds the [`Model`] from `[model]`, its variables, and the names in `[parameters]`.

use std::collections::{BTreeSet, HashSet};

use super::fault::Checked;
use super::section::{Section, Takes};
use super::{arrays, channels, derived, inputs, integrator, memory, parameters};
use crate::error::suggestion;
use crate::filter::ParameterPrior;
use crate::filter::prior::JointPrior;
use crate::model::builtin::{self, Builtin};
use crate::model::language::{Change, MAX_SUMS, Meaning, Scope};
use crate::model::program::{Leaf, NodeId, Program};
use crate::model::{AXES, Axis, Channel, Integrator, Model, Shape, Timetable, Update, Variable};
use crate::ranks::Ranks;

const KEYS: &[&str] =
    &["builtin", "equations", "constants", "inputs", "integrator", "dt", "subjects", "require", "tolerance"];

/// The most state values for each rank, and in all: rows and sites are counted in 31 bits.
const ROWS_A_RANK: usize = 100_000_000;
pub const MAX_ROWS: usize = 2_000_000_000;
/// The most state variables, and the most parameters, inputs and channels.
pub const MAX_NAMES: usize = 1000;
/// The step of rates whose `model.dt` is left out. That of maps and code is 1.
const DEFAULT_DT: f64 = 0.01;

pub fn most_rows(ranks: &Ranks) -> usize {
    MAX_ROWS.min(ROWS_A_RANK * ranks.count())
}

/// The model of one subject before its events and series, with the names that further expressions can use.
pub struct Built {
    pub model: Model,
    pub parameters: Vec<ParameterPrior>,
    pub joint: JointPrior,
    pub scope: Scope,
    builtin: Option<&'static Builtin>,
    pub coded: bool,
}

impl Built {
    /// A `coded` model has no equations. `changed` gives some constants other values than the file's.
    pub fn read(
        root: &Section,
        coded: bool,
        changed: &[(&str, f64)],
        ranks: &Ranks,
        notices: &mut Vec<String>,
    ) -> Checked<Self> {
        let section = root.section_of("model", KEYS)?;
        let state = root.section("state")?;
        let builtin = section.choice("builtin", &builtin::ALL.each_ref().map(|builtin| (builtin.name, builtin)))?;
        let read_as: Vec<String> =
            root.section("observations")?.section("channels")?.keys().map(String::from).collect();
        match (builtin, section.has("equations"), coded) {
            (None, false, false) if state.keys().next().is_some() || read_as.is_empty() => {
                return section.refuse("builtin", "there is no model; give `model.builtin` or `model.equations`");
            }
            (Some(_), true, _) => {
                return section.refuse("equations", "give `model.builtin` or `model.equations`, not both");
            }
            (Some(_), _, true) => {
                return section.refuse("builtin", "the model is given as code; remove `model.builtin`");
            }
            _ => {}
        }
        let (axes, mut variables) =
            super::state::read(root, builtin, coded || read_as.is_empty(), most_rows(ranks), notices)?;
        let given_dt = section.number("dt", Takes::Positive)?.or(builtin.map(|builtin| builtin.dt));

        let mut scope = Scope::new(&axes, &variables, given_dt);
        scope.open_memory(read_as, coded);
        for (n, variable) in (0..).zip(&variables) {
            let meaning = if variable.is_field() { Meaning::Field(n) } else { Meaning::Scalar(n) };
            scope.declare(&variable.name, meaning).map_err(|message| state.fault(&variable.name, message))?;
        }
        let unknowns = declare_coefficients(root, builtin, &axes, changed, &mut scope, ranks, notices)?;
        scope.scales = unknowns.iter().map(|unknown| unknown.scale).collect();
        let inputs = inputs::declare(root, &mut scope)?;
        let equations = equations(&section, builtin, &mut scope)?.unwrap_or_else(|| vec![None; variables.len()]);

        let (priors, joint) = parameters::priors(&section, &unknowns, &mut scope, notices)?;

        let mut noise = Vec::new();
        for (variable, equation) in variables.iter_mut().zip(&equations) {
            let name = &variable.name;
            let x = variable.indexed_name();
            match (equation, coded) {
                (Some(_), true) => {
                    return section.refuse("equations", "the model is given as code; keep only helpers here");
                }
                (None, false) => {
                    return state
                        .refuse(name, format!("`{name}` has no equation; add `d{x}/dt = …` or `next {x} = …`"));
                }
                _ => variable.update = equation.map_or(Update::Rate, |equation| equation.0),
            }
            noise.push(state.section(name)?.compile("noise", |text| scope.noise(text, variable.axes()))?);
        }
        let stepped = coded || variables.is_empty() || variables.iter().any(|v| v.update == Update::Map);
        let channels = channels::read(root, Shape::of(&axes), &variables, &inputs, &mut scope)?;
        let (reported, quantities) = derived::read(root, &mut scope)?;
        let mut outputs: Vec<_> = equations.iter().map(|equation| equation.map(|equation| equation.1)).collect();
        let (memory, hidden) = memory::read(root, &mut variables, &mut scope, notices)?;
        outputs.extend(hidden.into_iter().map(Some));
        noise.resize(outputs.len(), None);
        let (derived_axes, derived) = scope.derived();
        for own in derived_axes {
            outputs.push(Some(scope.held(variables.len())));
            noise.push(None);
            variables.push(derived_variable(&axes, own, &variables));
        }
        let mut model = Model {
            subjects: Vec::new(),
            population: None,
            sites: Shape::of(&axes).cells(),
            axes,
            sums: scope.sums(outputs.iter().flatten().copied().chain(quantities)),
            dynamics: scope.program(outputs),
            noise: scope.program(noise),
            derived,
            memory,
            arrays: scope.arrays(),
            draws: 0,
            cell_draws: Default::default(),
            jumps: Vec::new(),
            dithered: Vec::new(),
            cut: None,
            timetable: Timetable::default(),
            scales: scope.scales.clone(),
            integrator: Integrator::Rk4,
            solver: None,
            dt: given_dt.unwrap_or(if stepped { 1.0 } else { DEFAULT_DT }),
            channels,
            reported,
            variables,
            parameters: unknowns.into_iter().map(|unknown| unknown.name).collect(),
            inputs,
        };
        (model.draws, model.cell_draws) = scope.draws(&model.couplings());
        integrator::read(&section, &mut model, builtin.is_some(), coded, notices)?;
        check_size(&section, &model, most_rows(ranks))?;
        if builtin.is_none() {
            notices.extend(default_boundaries(root, &model)?);
        }
        model.timetable.reset = reset(&state, &mut scope)?.map(|jump| model.add_jump(jump));
        Ok(Self { model, parameters: priors, joint, scope, builtin, coded })
    }

    /// The notice for fixed steps of a length that nothing gives.
    pub fn default_step(&self, root: &Section) -> Checked<Option<String>> {
        let is_given = root.section("model")?.has("dt") || self.builtin.is_some();
        let is_default = !is_given && !self.coded && !self.model.has_maps();
        Ok(is_default.then(|| format!("`model.dt` is left out, so steps are at most {DEFAULT_DT} long")))
    }

    /// Once every expression is compiled: finds the names that have no effect.
    pub fn check_names_are_used(&self, root: &Section, whole: &Model, notices: &mut Vec<String>) -> Checked<()> {
        let constants = root.section("model")?.section("constants")?;
        // A misspelt `N` would silently leave the default in force.
        if let Some((builtin, name)) = self.builtin.zip(constants.keys().find(|name| !self.scope.mentions(name))) {
            let known: Vec<&str> = builtin.coefficients.iter().map(|c| c.0).collect();
            let model = builtin.name;
            let near = suggestion(name, known.iter().copied());
            return constants
                .refuse(name, format!("nothing uses `{name}`; `{model}` takes {}.{near}", known.join(", ")));
        }
        let used = || {
            constants
                .keys()
                .chain(self.model.parameters.iter().map(String::as_str))
                .filter(|name| self.scope.mentions(name))
        };
        let idle = constants.keys().filter(|name| !self.scope.mentions(name));
        notices.extend(idle.map(|name| format!("nothing uses the constant `{name}`.{}", suggestion(name, used()))));
        let one = whole.population.as_ref().map_or(whole, |population| &population.common);
        let Model { jumps, channels, parameters, .. } = one;
        let programs = one.forecast_programs().chain(jumps).chain(channels.iter().flat_map(Channel::programs));
        let read: HashSet<usize> = programs.flat_map(Program::parameters).chain(self.joint.parents()).collect();
        let unused = (0..).zip(parameters).filter(|&(n, _)| !self.coded && !read.contains(&n));
        notices.extend(
            unused.map(|(_, name)| format!("nothing uses the parameter `{name}`, so no reading can inform it")),
        );
        Ok(())
    }
}

/// A variable that holds a sum or an array for channels to read, after the `earlier` ones.
fn derived_variable(axes: &[Axis], own: [bool; AXES], earlier: &[Variable]) -> Variable {
    // With the boundary of a field on that axis, so that it changes nothing in how distances wrap.
    let boundary = |a: usize| earlier.iter().find_map(|v| v.boundaries[a]).filter(|_| own[a]);
    let first_row = earlier.last().map_or(0, |last| last.rows().end);
    let variable = Variable::new("a sum or an array", Shape::of(axes), std::array::from_fn(boundary), first_row);
    Variable { update: Update::Map, ..variable }
}

fn check_size(section: &Section, model: &Model, most_rows: usize) -> Checked<()> {
    let leaves = model.forecast_programs().flat_map(Program::leaves);
    let kept: HashSet<Leaf> = leaves.filter(|leaf| matches!(leaf, Leaf::Sum(_) | Leaf::Array(_))).collect();
    if kept.len() > MAX_SUMS {
        let what = "sums, fixed cells and ways of indexing an array";
        return section
            .refuse("equations", format!("the model has {} {what}, and the limit is {MAX_SUMS}", kept.len()));
    }
    if model.rows() > most_rows {
        let rows = model.rows();
        return section.refuse(
            "equations",
            format!("with what channels read, the state has {rows} values, and the limit is {most_rows}"),
        );
    }
    Ok(())
}

/// A notice for each boundary that the equations cross and that nothing sets.
fn default_boundaries(root: &Section, model: &Model) -> Checked<BTreeSet<String>> {
    let mut notices = BTreeSet::new();
    for tap in model.forecast_programs().flat_map(Program::taps).filter(|tap| tap.offset != [0; AXES]) {
        let name = &model.variables[tap.variable as usize].name;
        for (axis, _) in model.axes.iter().zip(tap.offset).filter(|&(_, offset)| offset != 0) {
            if root.section("state")?.section(name)?.has("boundary") {
                break;
            } else if axis.name == Axis::INDEX {
                notices.insert(format!("`state.{name}.boundary` is left out, so the field is periodic"));
            } else if !root.section("grid")?.section(&axis.name)?.has("boundary") {
                notices.insert(format!("`grid.{}.boundary` is left out, so the axis is periodic", axis.name));
            }
        }
    }
    Ok(notices)
}

/// The jump that empties the accumulators, if there are any.
fn reset(state: &Section, scope: &mut Scope) -> Checked<Option<Program>> {
    let zero = scope.number(0.0);
    let mut changes = Vec::new();
    for (variable, name) in state.keys().enumerate() {
        if state.section(name)?.flag("reset")? {
            changes.push(Change { variable, shift: zero, factor: zero });
        }
    }
    Ok((!changes.is_empty()).then(|| scope.jump(&changes)))
}

/// Refuses a table with too many names.
pub fn limit_names(section: &Section) -> Checked<()> {
    let Some(extra) = section.keys().nth(MAX_NAMES) else { return Ok(()) };
    section.refuse(extra, format!("`{}` is past the limit of {MAX_NAMES} names in this table", section.dotted(extra)))
}

/// Declares the constants and the parameters, and returns those that are unknown.
fn declare_coefficients<'a>(
    root: &Section<'a>,
    builtin: Option<&Builtin>,
    axes: &[Axis],
    changed: &[(&str, f64)],
    scope: &mut Scope,
    ranks: &Ranks,
    notices: &mut Vec<String>,
) -> Checked<Vec<parameters::Unknown<'a>>> {
    let constants = root.section("model")?.section("constants")?;
    let parameters = root.section("parameters")?;
    limit_names(&parameters)?;
    for name in constants.keys() {
        let meaning = if arrays::is_array(&constants, name) {
            arrays::constant(&constants, name, axes, scope, ranks)?
        } else {
            let given = constants.needed_number(name, Takes::Finite)?;
            Meaning::Constant(changed.iter().find(|change| change.0 == name).map_or(given, |change| change.1))
        };
        scope.declare(name, meaning).map_err(|message| constants.fault(name, message))?;
    }
    let mut unknown = Vec::new();
    for name in parameters.keys() {
        if constants.has(name) {
            notices.push(format!("`{name}` is in `model.constants`, so it is known and not estimated"));
        } else {
            parameters::declare(&parameters, name, scope, &mut unknown)?;
        }
    }
    let inputs = root.section("model")?.get("inputs").and_then(|inputs| inputs.as_array());
    let is_input = |name| inputs.is_some_and(|inputs| inputs.iter().any(|input| input.as_str() == Some(name)));
    let series = root.section("inputs")?;
    let given = |name| constants.has(name) || parameters.has(name) || series.has(name) || is_input(name);
    for &(name, default) in builtin.iter().flat_map(|builtin| builtin.coefficients).filter(|c| !given(c.0)) {
        let Some(value) = default else {
            let known = |key: &&str| builtin.is_some_and(|builtin| builtin.coefficients.iter().any(|c| c.0 == *key));
            let mut others = [&parameters, &constants].into_iter().flat_map(|s| s.keys().map(move |key| (s, key)));
            return Err(match others.find(|(_, key)| !known(key) && !suggestion(key, [name]).is_empty()) {
                Some((section, key)) => section.fault(key, format!("the model has no `{key}`. Did you mean `{name}`?")),
                None => parameters.fault(
                    name,
                    format!(
                        "the model needs `{name}`; give it a prior in `[parameters]`, or a value in `model.constants`"
                    ),
                ),
            });
        };
        scope.declare(name, Meaning::Constant(value)).map_err(|message| constants.fault(name, message))?;
    }
    Ok(unknown)
}

type Equations = Vec<Option<(Update, NodeId)>>;

fn equations(model: &Section, builtin: Option<&Builtin>, scope: &mut Scope) -> Checked<Option<Equations>> {
    if let Some(Builtin { equations, name, .. }) = builtin {
        return scope.equations(equations).map(Some).map_err(|mistake| {
            let part = &equations[mistake.span];
            model.fault(
                "constants",
                format!("with these constants `{name}` cannot work out `{part}`: {}", mistake.message),
            )
        });
    }
    if model.get("equations").is_some_and(|value| !value.is_str()) {
        return Err(model.must_be("equations", "text between `\"\"\"` and `\"\"\"`, one equation a line"));
    }
    model.compile("equations", |text| scope.equations(text))
}
