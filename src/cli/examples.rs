//! `unifilter examples`.

use super::terminal;
use crate::experiment::examples;

pub fn execute() -> anyhow::Result<()> {
    let rows: Vec<_> = examples::ALL.iter().map(|example| vec![example.name.into(), example.summary.into()]).collect();
    Ok(terminal::print(terminal::table(&rows, 2))?)
}
