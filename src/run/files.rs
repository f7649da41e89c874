//! Which files a run reads and writes.

use std::path::Path;

use super::RunOptions;
use crate::experiment::{Experiment, StateOutput};
use crate::filter::Problem;
use crate::output::folder::{self, Claim, Command, Earlier};

pub fn claim(experiment: &Experiment, options: &RunOptions, out: &Path) -> Claim {
    let earlier = if options.resume { Earlier::Extend } else { Earlier::replaced_if(options.overwrite) };
    let claim = Claim::new(out, Command::Run, earlier, &experiment.files());
    let problem = experiment.problem();
    let mut names = vec![folder::CHECKPOINT, folder::PREVIOUS_CHECKPOINT, folder::SUMMARY, folder::REPORT];
    names.extend([folder::PARAMETERS, experiment_name(&claim)]);
    if experiment.output_state() != Some(StateOutput::None) {
        names.extend(of_states(problem, options.filter.smooth.is_some()));
    }
    if options.forecast.is_some() {
        names.extend([folder::FORECAST, folder::READINGS_FORECAST]);
    }
    if !problem.parameters.is_empty() {
        names.push(folder::POSTERIOR);
    }
    names.extend(options.draws.map(|_| folder::PATHS));
    claim.writing(names).writing(held_table(experiment).map(|(name, _)| name))
}

pub fn of_states(problem: &Problem, smooths: bool) -> impl Iterator<Item = &'static str> {
    let netcdf = problem.model.has_fields().then_some(folder::NETCDF);
    [Some(folder::STATE), netcdf, smooths.then_some(folder::SMOOTHED)].into_iter().flatten()
}

/// That of the run's copy of its experiment. An input, or a file of the user's, keeps the usual name.
pub fn experiment_name(claim: &Claim) -> &'static str {
    let is_taken = claim.is_input(folder::EXPERIMENT) || claim.has_own_experiment();
    if is_taken { folder::OTHER_EXPERIMENT } else { folder::EXPERIMENT }
}

/// The name and the contents of the copy of a table that is on no disk.
pub fn held_table(experiment: &Experiment) -> Option<(String, &[u8])> {
    let table = experiment.table()?;
    let kind = table.file.extension().unwrap_or("csv".as_ref());
    Some((format!("{}{}", folder::HELD_TABLE, kind.display()), table.contents.as_deref()?))
}
