//! Reads `[[events]]`: changes of the state at known times, such as doses and harvests.

use std::collections::HashMap;

use super::doses::{Dose, Regimen, total_rate};
use super::fault::Checked;
use super::section::{Section, Takes};
use super::side_table::{Context, Kind, Rows};
use crate::model::language::{Change, Graph, Scope};
use crate::model::program::{Binary, Leaf, NodeId, Program};
use crate::model::{Model, Update};
use crate::readings::{AMOUNT, TableSpec, match_subjects};

/// Those that say when, in an event that has no table.
const WHEN: &[&str] = &["at", "every", "count", "until", "subjects"];
/// The most times of one event.
const MAX_TIMES: usize = 100_000;
/// A table's columns are compiled as inputs from this position on, and then replaced by each row's numbers.
const FIRST_COLUMN: u32 = u32::MAX / 2;

/// The most kinds of infusion in one event, each of which is a term of the rates.
const MAX_INFUSIONS: usize = 16;

/// What an event does.
struct Event<'a> {
    section: &'a Section<'a>,
    changes: Vec<Change>,
    /// Those of its table that it reads: the names that the model does not have.
    columns: Vec<String>,
}

/// A subject's events: times, each with one of some jumps and the values of its columns.
type Jumps = Vec<(f64, usize, Vec<f64>)>;

/// Gives each subject's model its events.
pub fn read(context: &mut Context, scope: &mut Scope, each: &mut [Model]) -> Checked<()> {
    for section in &context.root.sections_of("events", &[&["add", "set"], WHEN, TableSpec::KEYS].concat())? {
        let from_table = section.has("file");
        let misplaced = if from_table { WHEN } else { TableSpec::KEYS };
        if let Some(key) = misplaced.iter().find(|key| section.has(key)) {
            let why = if from_table { "the table says when and for whom" } else { "it is for an event with a `file`" };
            return section.refuse(key, format!("remove `{key}`: {why}"));
        }
        let event = Event::read(section, scope, &each[0])?;
        let amount = event.column(AMOUNT);
        let rows = match (from_table, amount) {
            (false, _) => scheduled(context, section)?,
            (true, None) => context.rows(section, &event.columns, &each[0], Kind::Timed)?,
            (true, Some(_)) => context.rows(section, &event.columns, &each[0], Kind::Doses)?,
        };
        let key = if from_table { "file" } else { "at" };
        if let Some(&(time, _)) = rows.iter().flatten().find(|row| row.0 < context.axis.origin()) {
            let time = context.axis.label(time);
            return section
                .refuse(key, format!("the event at {time} is before `time.start`; start earlier, or remove it"));
        }
        if !(1..=MAX_TIMES).contains(&rows.iter().map(Vec::len).max().unwrap_or(0)) {
            return section.refuse(key, format!("an event must happen from 1 to {MAX_TIMES} times"));
        }
        let plain = |rows: Rows| rows.into_iter().map(|(time, values)| (time, 0, values)).collect();
        let (programs, jumps) = match amount {
            Some(amount) => event.doses(context, scope, each, rows, amount)?,
            None => (vec![scope.jump(&event.changes)], rows.into_iter().map(plain).collect()),
        };
        for (model, jumps) in each.iter_mut().zip(jumps) {
            let mut known = HashMap::new();
            for (time, n, values) in jumps {
                let key = (n, values.iter().map(|value| value.to_bits()).collect::<Vec<_>>());
                let position = *known.entry(key).or_insert_with(|| model.add_jump(with_values(&programs[n], &values)));
                model.timetable.events.push((time, position));
            }
        }
    }
    // Events of one time stay in the order written.
    each.iter_mut().for_each(|model| model.timetable.events.sort_by(|a, b| a.0.total_cmp(&b.0)));
    Ok(())
}

impl<'a> Event<'a> {
    fn read(section: &'a Section, scope: &mut Scope, model: &Model) -> Checked<Self> {
        let names: Vec<&str> = model.declared().iter().map(|v| v.name.as_str()).collect();
        let added = section.section_of("add", &names)?;
        let set = section.section_of("set", &names)?;
        let mut columns = Vec::new();
        let mut changes = Vec::new();
        for (variable, &name) in names.iter().enumerate() {
            if added.has(name) && set.has(name) {
                return set.refuse(name, format!("an event cannot both add to `{name}` and set it; keep one"));
            }
            let (own, factor) = if added.has(name) { (&added, scope.number(1.0)) } else { (&set, scope.number(0.0)) };
            let axes = model.variables[variable].axes();
            let columns = section.has("file").then_some((FIRST_COLUMN, &mut columns));
            let shift = own.compile(name, |text| scope.event(text, axes, columns))?;
            changes.extend(shift.map(|shift| Change { variable, shift, factor }));
        }
        if changes.is_empty() {
            return Err(section.must_be("add", "what the event adds, as in `{ gut = 100 }`, or give `set` new values"));
        }
        Ok(Self { section, changes, columns })
    }

    fn column(&self, name: &str) -> Option<usize> {
        self.columns.iter().position(|column| column.eq_ignore_ascii_case(name))
    }

    /// The jumps of a NONMEM table's rows. Its infusions go into the models' rates.
    fn doses(
        &self,
        context: &mut Context,
        scope: &mut Scope,
        each: &mut [Model],
        rows: Vec<Rows>,
        amount: usize,
    ) -> Checked<(Vec<Program>, Vec<Jumps>)> {
        let refuse = |subject: usize, (time, why): (f64, String)| {
            let whose = context.subjects.get(subject).map(|name| format!(" for `{name}`")).unwrap_or_default();
            let file = self.section.get("file").and_then(toml::Value::as_str).unwrap_or_default();
            self.section.fault("file", format!("{file}: at time {}{whose}, {why}", context.axis.label(time)))
        };
        let regimen = |(subject, rows)| Regimen::new(rows, amount, MAX_TIMES).map_err(|why| refuse(subject, why));
        let regimens: Vec<Regimen> = rows.into_iter().enumerate().map(regimen).collect::<Checked<_>>()?;
        let mut compartments = regimens.iter().flat_map(|own| &own.doses).map(|dose| dose.compartment.max(1.0));
        let first = compartments.next();
        let is_routed = compartments.any(|other| Some(other) != first) && self.column("CMT").is_none();
        // A route is what a dose changes: all that the event names, or the one variable that its `CMT` counts.
        let routes: Vec<&[Change]> = self.changes.chunks(if is_routed { 1 } else { self.changes.len() }).collect();
        let route = |dose: &Dose| {
            let is_its = |route: &&[Change]| !is_routed || (route[0].variable + 1) as f64 == dose.compartment.max(1.0);
            let why = "`CMT` counts the variables of `[state]` from 1, and the event does not change that one";
            routes.iter().position(is_its).ok_or_else(|| (dose.time, format!("{why}; name it in `add`")))
        };
        let mut programs: Vec<Program> = routes.iter().map(|route| scope.jump(route)).collect();
        if regimens.iter().any(|own| !own.resets.is_empty()) {
            programs.push(self.emptying(context.root, scope, &each[0])?);
        }

        let mut kinds: Vec<(usize, Vec<f64>)> = Vec::new();
        let mut infusions = vec![vec![Vec::new(); MAX_INFUSIONS]; each.len()];
        let mut jumps = vec![Jumps::new(); each.len()];
        for (subject, Regimen { doses, resets }) in regimens.into_iter().enumerate() {
            // No dose before a reset is at its time, so it goes before all that are.
            jumps[subject].extend(resets.into_iter().map(|time| (time, routes.len(), Vec::new())));
            for mut dose in doses {
                let route = route(&dose).map_err(|why| refuse(subject, why))?;
                let Some([rate, end]) = dose.infusion else {
                    jumps[subject].push((dose.time, route, dose.values));
                    continue;
                };
                dose.values[amount] = 0.0;
                let kind = (route, dose.values);
                let n = kinds.iter().position(|known| *known == kind).unwrap_or(kinds.len());
                kinds.extend((n == kinds.len()).then_some(kind));
                let why =
                    format!("the other columns of the infusions have over {MAX_INFUSIONS} values; make them inputs");
                let own = infusions[subject].get_mut(n).ok_or_else(|| refuse(subject, (dose.time, why)))?;
                own.push([dose.time, rate, end]);
            }
        }
        for (n, (route, values)) in kinds.iter().enumerate() {
            let dynamics = self.infused(scope, &each[0], routes[*route], values, amount)?;
            for (model, own) in each.iter_mut().zip(&infusions) {
                model.dynamics = dynamics.clone();
                model.timetable.infusions.push(total_rate(context.axis.origin(), &own[n]));
            }
        }
        if !is_routed && self.changes.len() > 1 && self.column("CMT").is_none() {
            context.notices.push(format!("each dose changes all that `{}` names", self.section.dotted("add")));
        }
        Ok((programs, jumps))
    }

    /// The model's dynamics with one more infusion: what a dose adds, at the infusion's rate in place of its amount.
    fn infused(
        &self,
        scope: &mut Scope,
        model: &Model,
        route: &[Change],
        values: &[f64],
        amount: usize,
    ) -> Checked<Program> {
        let shifts = scope.program(route.iter().map(|change| Some(change.shift)).collect::<Vec<_>>());
        let amount = Leaf::Input(FIRST_COLUMN + amount as u32);
        let at =
            |x: f64| shifts.evaluate(&mut Vec::new(), |leaf| if leaf == amount { x } else { 0.75 }).collect::<Vec<_>>();
        let is_proportional =
            at(1.0).iter().zip(at(4.0)).all(|(one, four)| (four - 4.0 * one).abs() <= 1e-12 * four.abs());
        let has_rates = route.iter().all(|change| model.variables[change.variable].update == Update::Rate);
        if !is_proportional || !has_rates || self.section.has("set") {
            let needs = format!("only `add` a multiple of `{AMOUNT}`, to variables that have a `d…/dt` equation");
            return self.section.refuse("file", format!("the table has a `RATE`, so the event can {needs}"));
        }
        let rate = Leaf::Input(model.inputs_at(0.0, &vec![0.0; model.inputs.len()]).len() as u32);
        let mut graph = Graph::default();
        let mut outputs = graph.inline(&model.dynamics, Graph::leaf);
        let terms = graph
            .inline(&shifts, |graph, leaf| if leaf == amount { graph.leaf(rate) } else { column(graph, leaf, values) });
        for (change, term) in route.iter().zip(terms) {
            outputs[change.variable] = graph.binary(Binary::Add, outputs[change.variable], term);
        }
        Ok(graph.program(&outputs))
    }

    /// The jump of a reset: every variable that is not constant goes back to its start, which must be a number.
    fn emptying(&self, root: &Section, scope: &mut Scope, model: &Model) -> Checked<Program> {
        let mut changes = Vec::new();
        for (variable, own) in
            model.declared().iter().enumerate().filter(|(n, _)| model.dynamics.constant(*n) != Some(0.0))
        {
            let prior = root.section("state")?.section(&own.name)?;
            let [mean, sd] = ["mean", "sd"].map(|key| prior.number(key, Takes::Finite).ok().flatten());
            let Some(mean) = mean.filter(|_| sd == Some(0.0)) else {
                let why =
                    format!("an `EVID` of 3 or 4 resets `{}`, so its start must be a number with `sd = 0`", own.name);
                return self.section.refuse("file", why);
            };
            changes.push(Change { variable, shift: scope.number(mean), factor: scope.number(0.0) });
        }
        Ok(scope.jump(&changes))
    }
}

/// A leaf, or its value if it is a column of the table.
fn column(graph: &mut Graph, leaf: Leaf, values: &[f64]) -> NodeId {
    match leaf {
        Leaf::Input(n @ FIRST_COLUMN..) => graph.constant(values[(n - FIRST_COLUMN) as usize]),
        _ => graph.leaf(leaf),
    }
}

fn with_values(jump: &Program, values: &[f64]) -> Program {
    let mut graph = Graph::default();
    let outputs = graph.inline(jump, |graph, leaf| column(graph, leaf, values));
    graph.program(&outputs)
}

/// The times that the section itself gives, for each subject.
fn scheduled(context: &Context, section: &Section) -> Checked<Vec<Rows>> {
    let mut times = context.times(section, "at")?;
    let every = section.span("every", context.axis)?;
    let count = section.count("count", 1..=MAX_TIMES)?;
    let until = context.times(section, "until")?;
    let repeats = match (&times[..], every, count, &until[..]) {
        ([], ..) => return Err(section.must_be("at", "a time or an array of times, or give the event a `file`")),
        (_, None, None, []) => None,
        (_, None | Some(0.0), ..) => return Err(section.must_be("every", "the time between the events, above 0")),
        (&[first], Some(every), Some(count), []) => Some((first, every, count)),
        (&[first], Some(every), None, &[last]) => {
            Some((first, every, (((last - first) / every + 1.0 + 1e-9) as usize).min(MAX_TIMES + 1)))
        }
        _ => {
            return section.refuse("every", "an event with `every` has one time `at`, and a `count` or a time `until`");
        }
    };
    if let Some((first, every, count)) = repeats {
        times = (0..count).map(|n| first + n as f64 * every).collect();
    }
    let names = section.names("subjects")?;
    let find = |(name, found): (&String, Option<usize>)| {
        found.ok_or_else(|| section.fault("subjects", format!("the experiment has no subject `{name}`")))
    };
    let chosen: Vec<usize> =
        names.iter().zip(match_subjects(&names, context.subjects)).map(find).collect::<Checked<_>>()?;
    let rows = |subject: usize| {
        let happens = !section.has("subjects") || chosen.contains(&subject);
        times.iter().filter(|_| happens).map(|&time| (time, Vec::new())).collect()
    };
    Ok((0..context.subjects.len().max(1)).map(rows).collect())
}
