//! Finds where an earlier run got to, and checks that this one may go on from there. Until all is
//! checked, no result in the folder is changed.

use std::fs::File;
use std::io::{BufRead, BufReader, ErrorKind, Seek, SeekFrom};
use std::path::Path;

use super::arrivals::Arrivals;
use super::exit::{Exit, Standing};
use super::files;
use super::history::timetable_digest;
use super::identity::Identity;
use super::ledger::{Latest, Ledger};
use super::recorder::Manifest;
use super::truths::Truths;
use crate::error::{Error, Result};
use crate::experiment::{Arrival, Streams};
use crate::filter::{Filter, Problem, Saved};
use crate::output::checkpoint::{self, Checkpoint};
use crate::output::folder::{self, Claim, Folder};
use crate::output::report::Report;

/// A folder with a sound checkpoint of this experiment.
pub struct Found {
    folder: Folder,
    checkpoint: Checkpoint<(Manifest, Ledger)>,
    /// Why the newest checkpoint was passed over, if it was.
    fallback: Option<String>,
}

/// A run as its checkpoint left it.
pub struct Resumed {
    pub folder: Folder,
    pub manifest: Manifest,
    pub ledger: Ledger,
    pub report: Report,
    pub latest: Option<Latest>,
    pub truths: Truths,
    /// The first arrival that is later than the checkpoint, and how many there are from it on.
    pub next: Option<Arrival>,
    pub remaining: u64,
    /// For the user, and of no effect on the results.
    pub remarks: Vec<String>,
    /// For the summary too.
    pub notices: Vec<String>,
}

impl Found {
    pub fn in_folder(path: &Path, claim: Claim, identity: &Identity, problem: &Problem) -> Result<Self> {
        if ![folder::CHECKPOINT, folder::PREVIOUS_CHECKPOINT].iter().any(|name| path.join(name).exists()) {
            let path = path.display();
            return Err(Error::Input(format!("{path} holds no checkpoint to resume; start a run with `--out {path}`")));
        }
        let folder = Folder::take(claim, &problem.share.ranks)?;
        let refuse = |why: String| Error::Input(format!("cannot resume {}: {why}", path.display()));
        let read = |name| checkpoint::read::<(Manifest, Ledger)>(&folder.file(name), problem);
        let (checkpoint, fallback) = match read(folder::CHECKPOINT) {
            Ok(checkpoint) => (checkpoint, None),
            Err(error) => {
                let why = format!("{} cannot be read: {error}", folder::CHECKPOINT);
                if !matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof | ErrorKind::NotFound) {
                    return Err(refuse(why));
                }
                let advice = "start again with `--out` and `--overwrite`";
                let none = |_| refuse(format!("{why}, and no earlier one is sound; {advice}"));
                (read(folder::PREVIOUS_CHECKPOINT).map_err(none)?, Some(why))
            }
        };
        match checkpoint.ledger.0.identity.difference(identity) {
            Some(difference) => Err(refuse(format!(
                "the experiment has changed: {difference}. Undo that, or start a new run with `--out` in another folder"
            ))),
            None => Ok(Self { folder, checkpoint, fallback }),
        }
    }

    pub fn twin_streams(&self) -> Streams {
        self.checkpoint.ledger.0.twin_streams
    }

    /// Puts the filter at the checkpoint, and the source just after it.
    pub fn resume(self, filter: &mut Filter, source: &mut Arrivals, batches: u64, exit: &Exit) -> Result<Resumed> {
        let Self { folder, checkpoint: Checkpoint { ledger: (mut manifest, ledger), report, filter: saved }, fallback } =
            self;
        let refuse = |why: String| Error::Input(format!("cannot resume {}: {why}", folder.path().display()));
        let mut remarks = Vec::new();
        let mut notices = Vec::new();
        let mut latest = None;
        if let Some((snapshot, [mean, sd])) = saved {
            let layout = checkpoint::state_layout(filter.problem());
            let [mean, sd] = [mean.read(&layout, None)?, sd.read(&layout, None)?];
            filter.restore(snapshot, [mean.clone(), sd.clone()])?;
            let particles = filter.particles().clone();
            let parameters = particles.estimates(filter.parameter_names());
            latest = Some(Latest { time: filter.time(), mean, sd, parameters, derived: filter.derived()?, particles });
        }

        let mut audit = manifest.history.audit();
        let mut truths = Truths::default();
        let mut remaining = batches;
        // A twin is simulated again up to the checkpoint, which may take long.
        let mut arrive = || exit.open_during(Standing::default(), || source.next());
        let mut next = arrive()?;
        // Several batches may share the checkpoint's time, and the run may have stopped between them.
        while let Some(earlier) =
            next.take_if(|arrival| latest.is_some() && arrival.batch.time <= filter.time() && !audit.is_complete())
        {
            audit.add(&earlier.batch, folder.ranks())?;
            truths.hold(&earlier, filter.held_cycles());
            drop(earlier);
            remaining -= 1;
            next = arrive()?;
        }
        let axis = &filter.problem().axis;
        let when = filter.format_time(filter.time());
        if let Some(place) = audit.difference(axis) {
            notices.push(format!(
                "Readings that are not later than the checkpoint, at time {when}, were changed, added or removed, first {place}. \
                 The results keep them as they were; run again from the start to use them."
            ));
        }
        if latest.is_some() && ledger.timetable_digest != timetable_digest(filter.problem(), filter.time()) {
            notices.push(format!(
                "Events or known inputs before the checkpoint, at time {when}, were changed, added or removed. \
                 The results keep them as they were; run again from the start to use them."
            ));
        }
        let lost = [folder::PARAMETERS, folder::STATE]
            .iter()
            .find_map(|&name| time_after(&folder.file(name), manifest.files.get(name)?.bytes))
            .filter(|time| !audit.overlaps() && next.as_ref().is_none_or(|next| axis.label(next.batch.time) != *time));
        if let Some(time) = lost {
            return Err(refuse(format!(
                "the checkpoint is at time {when}, so the results from time {time} on must be made again, and the table has no such time; resume with the whole table"
            )));
        }

        for (name, extent) in std::mem::take(&mut manifest.files) {
            match extent.starts(&folder.file(&name), folder.ranks()) {
                Ok(true) => drop(manifest.files.insert(name, extent)),
                Ok(false) => {
                    return Err(refuse(format!(
                        "{name} was changed or cut short after it was written; put it back as it was, or move it away to begin a new one at the checkpoint"
                    )));
                }
                Err(error) if error.kind() == ErrorKind::NotFound => {
                    notices.push(format!("{name} was missing, so the new one begins after time {when}."));
                }
                Err(error) => return Err(refuse(format!("cannot read {name}: {error}"))),
            }
        }

        // Nothing may change while a rank still looks.
        folder.ranks().meet()?;
        // The summary and all else that the run's end wrote go before the tables change.
        let lasting = [folder::CHECKPOINT, folder::PREVIOUS_CHECKPOINT, files::experiment_name(folder.claim())];
        let growing = manifest.files.keys().map(String::as_str);
        remarks.extend(folder.clear(&Vec::from_iter(growing.chain(lasting)))?);
        if let Some(why) = fallback {
            folder.restore_previous()?;
            remarks.push(format!("{why}. Going on from the checkpoint before it, of cycle {}.", ledger.cycles));
        }
        if remaining == 0 {
            remarks.push(format!("No reading is later than the checkpoint, at time {when}."));
        }
        let report = report.unwrap_or_else(|| {
            notices
                .push(format!("Another version wrote the checkpoint, so the report's plots begin after time {when}."));
            Report::new(filter.problem())
        });
        Ok(Resumed { folder, manifest, ledger, report, latest, truths, next, remaining, remarks, notices })
    }
}

/// The time of a table's row at byte `start`, if there is a whole row. A rank that was killed leaves zeros.
fn time_after(table: &Path, start: u64) -> Option<String> {
    let mut file = File::open(table).ok()?;
    let mut row = String::new();
    file.seek(SeekFrom::Start(start)).ok()?;
    BufReader::new(file).read_line(&mut row).ok()?;
    Some(row.strip_suffix('\n').filter(|row| !row.contains('\0'))?.split_once(',')?.0.into())
}
