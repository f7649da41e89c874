//! The short table that ends a run.

use std::path::Path;

use super::terminal::{number, table};
use crate::output::{Summary, VariableSummary, folder};

/// A table with more rows than this is cut short.
const ROWS: usize = 20;

pub fn describe(summary: &Summary, out: Option<&Path>) -> String {
    let Summary { title, method, members, backend, device, seed, cycles, observations, .. } = summary;
    let software = if summary.software_adapter { ", a software adapter" } else { "" };
    let mut parts = vec![format!(
        "{title}\n{method} with {members} members on {backend} ({device}{software}), seed {seed}\n\
         {cycles} cycles and {observations} readings in {:.3} s",
        summary.seconds.filter
    )];
    if !summary.parameters.is_empty() {
        let rmse = summary.state_rmse.map(|_| "rmse");
        let header =
            ["parameter", "mean", "sd", "5%", "95%", "mc error"].into_iter().chain(rmse).map(String::from).collect();
        let rows = summary.parameters.iter().map(|(name, p)| {
            row(name.clone(), [p.mean, p.sd, p.q05, p.q95].into_iter().chain(p.mc_error).chain(p.rmse))
        });
        parts.push(short_table(header, rows));
    }
    if !summary.derived.is_empty() {
        let header = ["derived", "mean", "sd", "5%", "95%"].map(String::from).into();
        let rows = summary.derived.iter().map(|(name, p)| row(name.clone(), [p.mean, p.sd, p.q05, p.q95]));
        parts.push(short_table(header, rows));
    }
    if let Some(time) = summary.time.as_ref().filter(|_| !summary.state.is_empty()) {
        parts.push(state_table(format!("state at {time}"), &summary.state));
    }
    if let Some(forecast) = summary.forecast.as_ref().filter(|forecast| !forecast.state.is_empty()) {
        parts.push(state_table(format!("forecast for {}", forecast.time), &forecast.state));
    }
    let error = |of: &str, rmse: Option<f64>, spread: Option<f64>| {
        let both = rmse.zip(spread);
        both.map(|(rmse, spread)| format!("{of} rmse {}, spread {}, ", number(rmse), number(spread)))
            .unwrap_or_default()
    };
    let filtered = error("state", summary.state_rmse, summary.state_spread);
    let smoothed = error("smoothed", summary.smoothed_rmse, summary.smoothed_spread);
    parts.push(format!("{filtered}{smoothed}log-likelihood {:.2}", summary.log_likelihood));
    parts.extend((!summary.trusted).then(|| "These results cannot be trusted: see the warnings.".into()));
    parts.extend(
        out.map(|out| format!("Results are in {}; open {}", out.display(), out.join(folder::REPORT).display())),
    );
    parts.join("\n\n")
}

fn row(name: String, numbers: impl IntoIterator<Item = f64>) -> Vec<String> {
    [name].into_iter().chain(numbers.into_iter().map(number)).collect()
}

fn state_table(heading: String, state: &[(String, VariableSummary)]) -> String {
    let rows = state.iter().map(|(name, v)| {
        let name = if v.size > 1 { format!("{name} (over {} cells)", v.size) } else { name.clone() };
        row(name, [v.mean, v.sd])
    });
    short_table(vec![heading, "mean".into(), "sd".into()], rows)
}

fn short_table(header: Vec<String>, rows: impl ExactSizeIterator<Item = Vec<String>>) -> String {
    let more = (rows.len() > ROWS).then(|| vec![format!("and {} more", rows.len() - ROWS)]);
    table(&[header].into_iter().chain(rows.take(ROWS)).chain(more).collect::<Vec<_>>(), 1)
}
