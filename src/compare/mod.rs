//! Runs several methods on the same truths and readings, over many seeds.

mod entrant;
mod standing;
mod statistics;
mod trial;

use serde::Serialize;

use crate::error::Result;
use crate::experiment::Experiment;
use crate::filter::Options;
pub use entrant::Entrant;
pub use standing::Standing;

/// What `unifilter compare --json` prints.
#[derive(Serialize)]
pub struct Comparison {
    pub format: u32,
    pub title: String,
    /// Whether there is a truth. Without one, the seeds change only the filters' draws.
    pub twin: bool,
    pub repeats: u32,
    /// The first of the consecutive seeds.
    pub seed: u64,
    pub methods: Vec<Standing>,
}

/// Runs each labelled experiment, of which there is at least one, with each seed, and calls `tick`
/// after every run. A run that diverges is counted; any other error ends the comparison.
///
/// Runs go one at a time, and the methods take turns, so that their times compare.
pub fn compare(field: &[(String, Experiment)], options: &Options, repeats: u32, tick: impl Fn()) -> Result<Comparison> {
    let mut standings: Vec<Standing> = field.iter().map(|(label, e)| Standing::new(label, e.problem())).collect();
    for repeat in 0..repeats {
        let options = Options { seed: options.seed.wrapping_add(repeat.into()), ..*options };
        for ((_, experiment), standing) in field.iter().zip(&mut standings) {
            trial::run(experiment, &options, standing)?;
            tick();
        }
    }
    standings.iter_mut().for_each(Standing::sum_up);
    let first = &field[0].1;
    let title = first.title().into();
    let twin = first.is_twin();
    Ok(Comparison { format: 1, title, twin, repeats, seed: options.seed, methods: standings })
}
