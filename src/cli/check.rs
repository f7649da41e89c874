//! `unifilter check`.

use super::arguments::ExperimentArguments;
use super::terminal::{self, number};
use crate::error::{Error, Result};
use crate::experiment::{Arrival, Experiment, Source};
use crate::filter::prior::Family;
use crate::filter::{Options, ParameterPrior, Problem, memory, sizes, support, trial};
use crate::model::{Anchor, Axis, Boundary, Distribution, Integrator, Leg, Scale, Series, Timetable, Update};
use crate::ranks::room;
use crate::readings::{Table, Tally};

const EXAMPLES: &str = "\
Examples:
  unifilter check flu.toml
  unifilter check flu.toml --obs this-week.xlsx --set observations.sheet=Cases";

/// The trial of the prior covers whole intervals between readings until it has this many steps.
const TRIAL_STEPS: u32 = 100;

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    #[command(flatten)]
    experiment: ExperimentArguments,
}

pub fn execute(arguments: &Arguments) -> anyhow::Result<()> {
    let experiment = arguments.experiment.load()?;
    let (problem, mut source) = experiment.open(&Options::default())?;
    let table = if let Source::Table(table, _) = &source { Some(&**table) } else { None };
    let sections = [
        experiment.title().to_owned(),
        terminal::table(&overview(&experiment, &problem, table, source.len()), 2),
        terminal::table(&variables(&problem), 2),
        terminal::table(&parameters(&problem), 2),
        terminal::table(&channels(&problem, table), 3),
    ];
    terminal::print(sections.into_iter().filter(|section| !section.is_empty()).collect::<Vec<_>>().join("\n\n"))?;
    experiment.notices().iter().chain(source.notices()).for_each(terminal::warn);
    support::check(&problem)?;
    if let Some(warning) = trial::instability(&problem, &first_legs(&problem, &mut source)?)? {
        terminal::warn(warning);
    }
    Ok(())
}

fn overview(experiment: &Experiment, problem: &Problem, table: Option<&Table>, cycles: usize) -> Vec<Vec<String>> {
    let Problem { model, axis, settings, .. } = problem;
    let is_controlled = crate::filter::controls_error(problem);
    let stepping = match model.integrator {
        _ if model.variables.iter().all(|v| v.update == Update::Map) => "a map",
        _ if is_controlled => "error control",
        Integrator::Euler => "euler",
        Integrator::Rk4 => "rk4",
    };
    let values = count(model.declared_rows(), "state value");
    let unknown = count(model.parameters.len(), "unknown parameter");
    let is_free = is_controlled && model.solver.is_some_and(|solver| !solver.is_capped);
    let step = if is_free { String::new() } else { format!(" with dt = {}", model.dt) };
    let mut lines = vec![("model", format!("{values}, {unknown}; {stepping}{step}"))];
    let start = format!("the prior holds at {}", axis.label(axis.origin()));
    match experiment.table().zip(table) {
        Some((spec, table)) => {
            let total = |of: fn(&Tally) -> u64| table.channels.iter().map(of).sum::<u64>() as usize;
            let readings = count(total(|t| t.count), "reading");
            let missing = total(|t| t.missing);
            let first = axis.label(table.time(0));
            let last = axis.label(table.time(cycles - 1));
            let gaps = (1..cycles).map(|n| table.time(n) - table.time(n - 1));
            let apart = if cycles > 1 { format!(", {} apart", range(gaps)) } else { String::new() };
            lines.extend([
                ("table", spec.file.display().to_string()),
                ("read as", table.form.join("; ")),
                ("rows", format!("{}, with {readings} and {missing} missing", count(table.rows as usize, "row"))),
                ("times", format!("{} from {first} to {last}{apart}; {start}", count(cycles, "time"))),
            ]);
        }
        None => lines.push(("twin", format!("{} of simulated readings; {start}", count(cycles, "cycle")))),
    }
    for axis in model.axes.iter().filter(|axis| axis.name != Axis::INDEX) {
        let [first, last] = [0, axis.size - 1].map(|cell| short(axis.coordinate(cell as f64)));
        lines.push(("axis", format!("{}: {} from {first} to {last}", axis.name, count(axis.size, "cell"))));
    }
    if !model.subjects.is_empty() {
        lines.push(("subjects", format!("{}, each with a state of its own", model.subjects.len())));
    }
    let Timetable { events, series, .. } = &model.timetable;
    let during = |first: f64, last: f64| match [first, last].map(|time| axis.label(time)) {
        [first, last] if first == last => format!("at {first}"),
        [first, last] => format!("from {first} to {last}"),
    };
    if let Some((first, last)) = events.first().zip(events.last()) {
        lines.push(("events", format!("{} {}", events.len(), during(first.0, last.0))));
    }
    for Series { name, points, interpolated } in series {
        let times = during(points[0].0, points[points.len() - 1].0);
        let between = if *interpolated { "interpolated" } else { "held" };
        lines.push(("input", format!("{name}: {} {times}, {between}", count(points.len(), "value"))));
    }
    let sizes = sizes(problem);
    let particles = if sizes.particles > 0 { format!(" and {} particles", sizes.particles) } else { String::new() };
    let bytes = memory::needed(problem, Options::default().backend) + table.map_or(0, Table::bytes);
    lines.push(("filter", format!("{} with {} members{particles}", settings.method.name(), sizes.members)));
    lines.push(("memory", format!("about {}", room::amount(bytes))));
    lines.into_iter().map(|(label, text)| vec![label.into(), text]).collect()
}

fn variables(problem: &Problem) -> Vec<Vec<String>> {
    // What depends on a parameter or an input comes out as NaN.
    let unknown = |count: usize| vec![f64::NAN; count];
    let (means, sds) = problem.start_given(&unknown(problem.parameters.len()), &unknown(problem.model.inputs.len()));
    let rows = problem.model.declared().iter().enumerate().map(|(n, v)| {
        let update = if v.update == Update::Rate { "rate" } else { "map" };
        let dims = v.dims(&problem.model.axes);
        let sizes: Vec<String> = dims.iter().map(|axis| axis.size.to_string()).collect();
        let ends = |(axis, boundary): (&&Axis, &Boundary)| {
            let boundary = format!("{boundary:?}").to_lowercase();
            if axis.name == Axis::INDEX { boundary } else { format!("{} {boundary}", axis.name) }
        };
        let ends: Vec<String> = dims.iter().zip(v.boundaries.iter().flatten()).map(ends).collect();
        let kind = if v.is_field() {
            format!("{update}, {} cells, {}", sizes.join(" × "), ends.join(", "))
        } else {
            update.into()
        };
        let reset = problem.model.timetable.reset.and_then(|jump| problem.model.jumps[jump as usize].constant(n));
        let kind = kind + if reset.is_some() { ", reset" } else { "" };
        let [mean, sd] = [&means, &sds].map(|values| match &values[v.rows()] {
            values if values.iter().any(|x| x.is_nan()) => "varies".into(),
            values => range(values.iter().copied()),
        });
        let noise = problem.model.noise.constant(n).map_or("varies".into(), short);
        let correlated = |text: String, is: bool| text + if is { ", correlated" } else { "" };
        let sd = correlated(sd, v.prior_correlation.is_some());
        let noise = correlated(noise, v.noise_correlation.is_some());
        vec![v.name.clone(), kind, mean, sd, noise, short(v.min), short(v.max)]
    });
    headed(&["variable", "kind", "mean", "sd", "noise", "min", "max"], rows)
}

fn parameters(problem: &Problem) -> Vec<Vec<String>> {
    let row = |(n, (name, p)): (usize, (&String, &ParameterPrior))| {
        let keys =
            |keys: &[(&str, f64)]| keys.iter().map(|(key, x)| format!(", {key} {}", short(*x))).collect::<String>();
        let centre = p.natural(p.mean);
        let prior = match (problem.joint.conditional(n), p.family.map(|own| own.0), p.scale) {
            (Some(conditional), ..) => format!("{}, given other parameters", conditional.form.name),
            (_, Some(Family::Gamma { shape, rate }), _) => {
                format!("gamma{}", keys(&[("shape", shape), ("rate", rate)]))
            }
            (_, Some(Family::Beta { a, b }), _) => format!("beta{}", keys(&[("a", a), ("b", b)])),
            (_, Some(Family::Student { location, scale, df }), _) => {
                format!("student{}", keys(&[("location", location), ("scale", scale), ("df", df)]))
            }
            (.., Scale::Log) if p.is_uniform() => "log-uniform".into(),
            (.., Scale::Linear) if p.is_uniform() => "uniform".into(),
            (.., Scale::Linear) => format!("normal{}", keys(&[("mean", centre), ("sd", p.sd)])),
            (.., Scale::Log) => format!("log-normal{}", keys(&[("median", centre), ("log_sd", p.sd)])),
            (.., Scale::Logit) => format!("logit-normal{}", keys(&[("median", centre), ("logit_sd", p.sd)])),
        };
        vec![name.clone(), prior, short(p.drift), short(p.natural(p.min)), short(p.natural(p.max))]
    };
    let rows = problem.model.parameters.iter().zip(&problem.parameters).enumerate().map(row);
    headed(&["parameter", "prior", "drift", "min", "max"], rows)
}

fn channels(problem: &Problem, table: Option<&Table>) -> Vec<Vec<String>> {
    let model = &problem.model;
    let channels = model.channels.iter().map(|channel| {
        let mut read: Vec<&str> = channel
            .programs()
            .flat_map(|program| program.taps())
            .flat_map(|tap| model.behind(tap))
            .map(|tap| &*model.variables[tap.variable as usize].name)
            .collect();
        read.sort_unstable();
        read.dedup();
        let place = match channel.anchor {
            Anchor::Nowhere => String::new(),
            Anchor::Indexed => " at each index".into(),
            Anchor::Fixed(site) => format!(" at cell {site}"),
        };
        let log = if channel.log_transform { ", by its logarithm" } else { "" };
        let read = if read.is_empty() { "no variable".into() } else { read.join(", ") };
        let noise = match channel.likelihood.distribution {
            Distribution::Normal => String::new(),
            other => format!(", as {}", other.name()),
        };
        vec![channel.name.clone(), format!("{read}{place}{log}{noise}")]
    });
    let rows = channels.chain(model.inputs.iter().map(|name| vec![name.clone(), "(a known input)".into()]));
    let Some(table) = table else {
        return headed(&["channel", "reads", "from"], rows.map(|row| [row, vec!["the twin".into()]].concat()));
    };
    let rows = rows.zip(table.channels.iter().chain(&table.inputs)).map(|(row, t)| {
        [row, vec![t.source.clone(), t.count.to_string(), t.missing.to_string(), short(t.min), short(t.max)]].concat()
    });
    headed(&["channel", "reads", "from", "readings", "missing", "least", "most"], rows)
}

/// The forecasts of the first cycles.
fn first_legs(problem: &Problem, source: &mut Source) -> Result<Vec<Leg>> {
    let origin = problem.axis.origin();
    let mut legs = Vec::new();
    let mut now = origin;
    let mut inputs = None;
    let mut total = 0;
    while total < TRIAL_STEPS && legs.len() < TRIAL_STEPS as usize {
        let arrival = match source.next() {
            Err(twin @ Error::Diverged { .. }) => {
                terminal::warn(format_args!("a run would stop: {twin}"));
                None
            }
            arrival => arrival?,
        };
        let Some(Arrival { batch, .. }) = arrival else { break };
        let inputs: &mut Vec<f64> = inputs.get_or_insert_with(|| batch.inputs.clone());
        let steps = problem.model.steps(origin, now, batch.time);
        legs.extend(problem.model.legs(origin, now, batch.time, legs.is_empty(), inputs));
        inputs.iter_mut().zip(batch.inputs).filter(|(_, new)| !new.is_nan()).for_each(|(old, new)| *old = new);
        now = batch.time;
        total += steps.count;
    }
    Ok(legs)
}

/// Rows under their headings, or nothing if there are none.
fn headed(headings: &[&str], rows: impl Iterator<Item = Vec<String>>) -> Vec<Vec<String>> {
    let mut rows = rows.peekable();
    rows.peek().map(|_| headings.iter().map(|&heading| heading.into()).collect()).into_iter().chain(rows).collect()
}

fn count(n: usize, thing: &str) -> String {
    format!("{n} {thing}{}", if n == 1 { "" } else { "s" })
}

/// A number as it was written if that is short, and a dash for a bound that is not there.
fn short(x: f64) -> String {
    match x.to_string() {
        _ if x.is_infinite() => "-".into(),
        exact if exact.len() <= 10 => exact,
        _ => {
            number(x).parse().ok().filter(|_| x.abs() > 1e-4 && x.abs() < 1e7).map_or(number(x), |x: f64| x.to_string())
        }
    }
}

fn range(values: impl Iterator<Item = f64>) -> String {
    let (low, high) = values.fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), x| (low.min(x), high.max(x)));
    let low = short(low);
    let high = short(high);
    if low == high { low } else { format!("{low} to {high}") }
}
