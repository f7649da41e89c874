//! Runs on several ranks, which are threads here, against the same runs on one.

mod failures;
mod inputs;
mod results;

use std::ops::ControlFlow;
use std::path::PathBuf;

use tempfile::TempDir;

use super::{Event, RunOptions, run};
use crate::backend::BackendKind;
use crate::error::Result;
use crate::experiment::Draft;
use crate::output::Summary;
use crate::ranks::Ranks;
use crate::ranks::tests::on_ranks;

/// A ring of prime size with three unknown parameters.
const RING: &str = "lorenz96-sparse state.x.size=521 twin.cycles=8";
/// A plane with stations between its cells, and correlated noise.
const PLANE: &str = "plume grid.x.size=83 grid.y.size=13 twin.cycles=4 filter.members=12";

struct Case {
    folder: TempDir,
    /// A file in the folder or an example, and then keys to set.
    line: String,
    options: RunOptions,
}

impl Case {
    fn new(line: &str) -> Self {
        let mut options = RunOptions { lean: true, ..RunOptions::default() };
        options.filter.backend = BackendKind::Cpu;
        options.filter.threads = 1;
        Self { folder: TempDir::new().unwrap(), line: line.into(), options }
    }

    /// `more` has keys to set.
    fn of_text(text: &str, more: &str) -> Self {
        let case = Self::new(&format!("case.toml {more}"));
        std::fs::write(case.path("case.toml"), text).unwrap();
        case
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Writes to the folder `out`, or resumes it. The last rank asks to stop after cycle `stop`.
    /// Returns what rank 0 does, and checks that the others fail if it does.
    fn run_until(&self, count: usize, out: &str, stop: u64) -> Result<Summary> {
        let (name, keys) = self.line.split_once(' ').unwrap_or((&self.line, ""));
        let name = Some(self.path(name)).filter(|path| path.exists()).unwrap_or(name.into());
        let pair = |text: &str| text.split_once('=').map(|(key, value)| (key.into(), value.into())).unwrap();
        let keys: Vec<_> = keys.split_whitespace().map(pair).collect();
        let options = RunOptions { out: Some(self.path(out)), resume: self.path(out).exists(), ..self.options.clone() };
        let work = |ranks: &Ranks| {
            let observer = |event: Event| match event {
                Event::Cycle { estimate, .. } if estimate.cycle == stop && ranks.rank() + 1 == count => {
                    ControlFlow::Break(())
                }
                _ => ControlFlow::Continue(()),
            };
            let draft = Draft::load_with(&name, &keys, None)?.split(ranks)?;
            draft.map(|draft| run(&draft.check()?, &options, observer)).transpose()
        };
        let mut outcomes = on_ranks(count, work);
        assert!(outcomes.iter().all(|outcome| outcome.is_ok() == outcomes[0].is_ok()));
        outcomes.remove(0).map(Option::unwrap)
    }

    #[track_caller]
    fn run(&self, count: usize, out: &str) -> Summary {
        self.run_until(count, out, u64::MAX).unwrap()
    }

    /// Checks the tables, the report and the summary, but for what the runs cost.
    #[track_caller]
    fn assert_same(&self, a: &str, b: &str) {
        let files = |out: &str| {
            let paths = std::fs::read_dir(self.path(out)).unwrap().map(|entry| entry.unwrap().path());
            let is_result = |path: &PathBuf| {
                path.extension().is_some_and(|end| ["csv", "nc", "html"].map(AsRef::as_ref).contains(&end))
            };
            let mut paths: Vec<_> = paths.filter(is_result).collect();
            paths.sort();
            paths
        };
        assert!(files(a).len() == files(b).len() && files(a).len() >= 4);
        for (one, other) in files(a).iter().zip(files(b)) {
            assert!(std::fs::read(one).unwrap() == std::fs::read(&other).unwrap(), "{}: {other:?} differs", self.line);
        }
        let [one, other] = [a, b].map(|out| {
            let text = std::fs::read_to_string(self.path(out).join("summary.json")).unwrap();
            let mut summary: serde_json::Value = text.parse().unwrap();
            summary["seconds"].take();
            summary["ranks"].take();
            summary
        });
        assert_eq!(one, other);
    }

    /// Checks that each number of ranks gives the results of one process, which it returns.
    #[track_caller]
    fn assert_splits(&self, counts: &[usize]) -> Summary {
        let alone = self.run(1, "1");
        for &count in counts {
            assert_eq!(self.run(count, &count.to_string()).ranks, count, "{}", self.line);
            self.assert_same("1", &count.to_string());
        }
        alone
    }
}
