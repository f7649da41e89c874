//! The page that sets several methods side by side.

use serde_json::Value;

use super::chart::{Chart, Ink, Shape};
use super::page::{Figure, Page, Tone, count};
use super::ticks::{Scale, brief, to_step};

const MOST_PARAMETERS: usize = 12;
const MOST_FAILURES: usize = 3;
const MOST_DOTS: usize = 200;

/// The characters of a method's label that fit beside a chart.
const LABEL: usize = 28;

type Format = fn(f64) -> String;

/// The table's columns: a heading, where a method has the figure, and how it is written.
const COLUMNS: [(&str, &str, Format); 10] = [
    ("members", "/members", whole),
    ("error", "/state_rmse/median", brief),
    ("worst error", "/state_rmse/worst", brief),
    ("spread / error", "/spread_over_error", brief),
    ("90% band holds", "/state_coverage", percent),
    ("CRPS", "/crps/median", brief),
    ("innovations", "/innovation", brief),
    ("log likelihood", "/log_likelihood/median", |x| to_step(x, 0.1)),
    ("seconds", "/seconds/median", brief),
    ("failures", "/failures", whole),
];

const PARAMETER_COLUMNS: [(&str, &str, Format); 5] = [
    ("mean", "/mean", |x| to_step(x, x.abs() / 1e3)),
    ("sd", "/sd", brief),
    ("error", "/rmse/median", brief),
    ("worst error", "/rmse/worst", brief),
    ("90% interval holds", "/coverage", percent),
];

fn whole(x: f64) -> String {
    count(x as u64)
}

fn percent(share: f64) -> String {
    format!("{:.0}%", 100.0 * share)
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn label(method: &Value) -> &str {
    method["label"].as_str().unwrap_or_default()
}

/// The page for the JSON of `compare`.
pub fn comparison(results: &Value) -> String {
    let methods = items(&results["methods"]);
    let mut page = Page::new(results["title"].as_str().unwrap_or("Comparison"));
    let facts = [("runs of each method", "repeats"), ("first seed", "seed")];
    page.facts(facts.into_iter().filter_map(|(label, key)| Some((label, results[key].as_u64()?.to_string()))));
    methods.iter().for_each(|method| notices(&mut page, method));

    page.section(
        "Methods",
        "Every method sees the same readings for the same seed. Errors and times are medians over the seeds, and each \
         dot is one seed. Spread over error and the innovations are near 1 when the uncertainty is honest.",
    );
    table(&mut page, &COLUMNS, methods, |method| method);
    page.figures(
        [
            dots("State error", Scale::Log, methods, |run| &run["state_rmse"]),
            curves("State error", methods, |curves| &curves["state_rmse"]),
            dots("Log likelihood", Scale::Linear, methods, |run| &run["log_likelihood"]),
            dots("Seconds", Scale::Log, methods, |run| &run["seconds"]),
        ]
        .into_iter()
        .flatten(),
    );

    let parameters = methods.iter().filter_map(|method| method["parameters"].as_object()).max_by_key(|all| all.len());
    for name in parameters.into_iter().flat_map(|all| all.keys()).take(MOST_PARAMETERS) {
        page.section(name, "The estimate after the last readings; errors are over the second half of a run.");
        table(&mut page, &PARAMETER_COLUMNS, methods, |method| &method["parameters"][name]);
        let title = format!("Error of {name}");
        let errors = dots(&title, Scale::Log, methods, |run| &run["parameters"][name]["rmse"]);
        let seeds = errors.or_else(|| dots(name, Scale::Linear, methods, |run| &run["parameters"][name]["mean"]));
        page.figures(seeds.into_iter().chain(curves(&title, methods, |curves| &curves["parameters"][name])));
    }
    page.omitted(MOST_PARAMETERS, parameters.map_or(0, |all| all.len()), "parameters");
    page.finish()
}

fn notices(page: &mut Page, method: &Value) {
    let failures: Vec<_> =
        items(&method["runs"]).iter().filter_map(|run| Some((&run["seed"], run["error"].as_str()?))).collect();
    for (seed, error) in failures.iter().take(MOST_FAILURES) {
        page.notice(Tone::Failure, &format!("`{}` failed with seed {seed}: {error}", label(method)));
    }
    page.omitted(MOST_FAILURES, failures.len(), "failures");
    for notice in items(&method["notices"]).iter().filter_map(Value::as_str) {
        page.notice(Tone::Warning, &format!("`{}`: {notice}", label(method)));
    }
    if let Some(share) = method["state_coverage"].as_f64().filter(|&share| share < 0.75) {
        let label = label(method);
        let share = percent(share);
        page.notice(Tone::Warning, &format!("`{label}` is overconfident: its 90% bands hold {share} of the truth."));
    }
}

/// A row for each method, without the columns that none has a figure for.
fn table<'a>(
    page: &mut Page,
    columns: &[(&str, &str, Format)],
    methods: &'a [Value],
    part: impl Fn(&'a Value) -> &'a Value,
) {
    let figure = |method: &'a Value, place: &str| part(method).pointer(place).and_then(Value::as_f64);
    let columns: Vec<_> =
        columns.iter().filter(|c| methods.iter().any(|method| figure(method, c.1).is_some())).collect();
    let heads: Vec<_> = ["method"].into_iter().chain(columns.iter().map(|column| column.0)).collect();
    let row = |method: &'a Value| {
        let cells = columns.iter().map(|(_, place, format)| figure(method, place).map_or("–".into(), format));
        [label(method).to_owned()].into_iter().chain(cells).collect()
    };
    page.table(&heads, methods.iter().map(row));
}

/// A row of dots for each method, one for each run that has the figure.
fn dots<'a>(
    title: &str,
    scale: Scale,
    methods: &'a [Value],
    figure: impl Fn(&'a Value) -> &'a Value,
) -> Option<Figure> {
    let mut chart = Chart::new(title, "by seed", scale, Scale::Linear)
        .sized(540.0, (30.0 * methods.len() as f64 + 30.0).max(190.0))
        .rows(methods.iter().map(|method| label(method).chars().take(LABEL).collect()));
    for (n, method) in methods.iter().enumerate() {
        let values = items(&method["runs"]).iter().filter_map(|run| figure(run).as_f64()).take(MOST_DOTS);
        let place = |x: f64| [if matches!(scale, Scale::Log) { x.log10() } else { x }, -(n as f64)];
        chart = chart.mark(Ink::Entrant(n), Shape::Dots, "", values.map(place));
    }
    chart.unless_empty()
}

/// A line over time for each method.
fn curves<'a>(title: &str, methods: &'a [Value], curve: impl Fn(&'a Value) -> &'a Value) -> Option<Figure> {
    let mut chart = Chart::new(title, "median over time", Scale::Linear, Scale::Log).sized(540.0, 190.0);
    for (n, method) in methods.iter().enumerate() {
        let pairs = items(&method["curves"]["time"]).iter().zip(items(curve(&method["curves"])));
        let points = pairs.filter_map(|(time, value)| Some([time.as_f64()?, value.as_f64()?.abs().log10()]));
        chart = chart.mark(Ink::Entrant(n), Shape::Line, label(method), points);
    }
    chart.unless_empty()
}
