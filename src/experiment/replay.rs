//! Turns a twin into an experiment that reads the twin's readings from a table.

use toml::{Table, Value};

use super::Experiment;
use crate::files::npy;
use crate::filter::Problem;
use crate::readings::TableSpec;

/// A first guess with more values than this goes in a file of its own.
const MAX_INLINE: usize = 1000;

impl Experiment {
    /// The names and contents of `experiment.toml` and of the arrays beside it. That experiment reads
    /// `table`, whose time column is `time`, and starts from the prior of `opened`, first guess included.
    pub(crate) fn replay(&self, opened: &Problem, table: &str) -> Vec<(String, Vec<u8>)> {
        let mut document = self.draft.document.table.clone();
        let mut files = Vec::new();
        let guess = document.remove("twin").and_then(|twin| twin.get("guess").cloned());
        let variables = opened.model.variables.iter().enumerate();
        for (n, variable) in variables.filter(|(_, v)| guess.as_ref().is_some_and(|guess| guess.get(&v.name).is_some()))
        {
            let values = &opened.mean[variable.rows()];
            let mean = if values.len() > MAX_INLINE {
                let name = format!("guess-{n}.npy");
                files.push((name.clone(), npy::write(&[values.len()], values)));
                Table::from_iter([("file".into(), name.into())]).into()
            } else if variable.is_field() {
                values.to_vec().into()
            } else {
                values[0].into()
            };
            if let Some(Value::Table(state)) = document.get_mut("state").and_then(|state| state.get_mut(&variable.name))
            {
                state.insert("mean".into(), mean);
            }
        }
        if let Some(Value::Table(observations)) = document.get_mut("observations") {
            observations.retain(|key, _| !TableSpec::KEYS.contains(&key));
            observations.insert("file".into(), table.into());
        }
        files.push(("experiment.toml".into(), document.to_string().into_bytes()));
        files
    }
}
