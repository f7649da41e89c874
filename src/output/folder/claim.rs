//! What a command means to write in a folder, and what that means for the files that are there.

use std::path::{Path, PathBuf};

use super::inputs::Inputs;
use super::names::{CHECKPOINT, Command, EXPERIMENT, REPORT};
use super::register::{Names, Register};
use crate::error::{Error, Result};
use crate::output::stream::Draft;

/// The most files that a refusal lists.
const MOST_LISTED: usize = 12;

/// What may become of the results that a folder holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Earlier {
    Refuse,
    Replace,
    /// They are of the run that is resumed.
    Extend,
}

impl Earlier {
    pub fn replaced_if(overwrite: bool) -> Self {
        if overwrite { Self::Replace } else { Self::Refuse }
    }
}

pub struct Claim {
    pub(super) folder: PathBuf,
    pub(super) command: Command,
    pub(super) earlier: Earlier,
    pub(super) names: Names,
    /// Of those files, and of any that are never published.
    pub(super) drafts: Names,
    inputs: Inputs,
}

impl Claim {
    /// For a command that reads the `inputs`, and so far writes nothing.
    pub fn new(folder: &Path, command: Command, earlier: Earlier, inputs: &[PathBuf]) -> Self {
        let (names, drafts) = Default::default();
        Self { folder: folder.into(), command, earlier, names, drafts, inputs: Inputs::new(inputs) }
    }

    /// Adds files that the command may write.
    pub fn writing(mut self, names: impl IntoIterator<Item = impl Into<PathBuf>>) -> Self {
        let names: Names = names.into_iter().map(Into::into).collect();
        self.names.extend(names.iter().cloned());
        self.drafting(names)
    }

    /// Adds files of which there will be only drafts.
    pub fn drafting(mut self, names: impl IntoIterator<Item = PathBuf>) -> Self {
        self.drafts.extend(names.into_iter().map(|name| Draft::path_of(&name)));
        self
    }

    pub fn writes(&self, name: &str) -> bool {
        self.names.contains(Path::new(name))
    }

    pub fn is_input(&self, name: impl AsRef<Path>) -> bool {
        self.inputs.at(&self.folder.join(name)).is_some()
    }

    /// Whether the folder has an experiment file that no run wrote.
    pub fn has_own_experiment(&self) -> bool {
        self.has(EXPERIMENT) && !Command::Run.may_have_written(&self.folder, EXPERIMENT.as_ref())
    }

    /// A link that leads nowhere counts too.
    pub(super) fn has(&self, name: impl AsRef<Path>) -> bool {
        self.folder.join(name).symlink_metadata().is_ok()
    }

    /// Whether the result of a command goes as a whole: it is an earlier one of this kind, or it loses its summary.
    pub(super) fn displaces(&self, command: Command, names: &Names) -> bool {
        let loses = |name: &str| self.writes(name) && names.contains(Path::new(name));
        command == self.command || (self.earlier != Earlier::Extend && (loses(command.seal()) || loses(REPORT)))
    }

    /// Refuses a folder that cannot be taken, and changes nothing.
    pub(super) fn check(&self, register: &Register) -> Result<()> {
        refuse_a_file(&self.folder)?;
        self.spare_own_experiment()?;
        self.spare_inputs()?;
        self.spare_other_report(register)?;
        if self.earlier != Earlier::Refuse {
            return Ok(());
        }
        let displaced = register.results.iter().filter(|(command, names)| self.displaces(**command, names));
        let in_the_way = displaced.flat_map(|(_, names)| names).chain(&self.names).cloned().collect();
        let is_resumable = self.command == Command::Run && self.has(CHECKPOINT);
        let resume = is_resumable.then(|| format!("go on with `--resume {}`, ", self.folder.display()));
        refuse_files(&self.folder, &in_the_way, &resume.unwrap_or_default())
    }

    fn spare_inputs(&self) -> Result<()> {
        let paths = self.names.iter().chain(&self.drafts).map(|name| self.folder.join(name));
        let Some((input, path)) = paths.filter_map(|path| Some((self.inputs.at(&path)?, path))).next() else {
            return Ok(());
        };
        let is_same = std::path::absolute(input).ok() == std::path::absolute(&path).ok();
        let what = if is_same { "an input".into() } else { format!("which is the input {}", input.display()) };
        Err(Error::Input(format!("the results would replace {}, {what}; choose another folder", path.display())))
    }

    fn spare_own_experiment(&self) -> Result<()> {
        if self.command != Command::Run || self.earlier == Earlier::Extend || !self.has_own_experiment() {
            return Ok(());
        }
        Err(Error::Input(format!(
            "{} is not from an earlier run, and the results would replace it; give them a folder of their own, as in `--out {}`",
            self.folder.join(EXPERIMENT).display(),
            self.folder.join("results").display()
        )))
    }

    /// A comparison keeps no estimate, so it is never worth the loss of a run or an analysis.
    fn spare_other_report(&self, register: &Register) -> Result<()> {
        let report = Path::new(REPORT);
        let writers = register.results.iter().filter(|(_, names)| names.contains(report)).map(|(command, _)| *command);
        if self.command != Command::Compare || !self.has(report) || writers.eq([Command::Compare]) {
            return Ok(());
        }
        Err(Error::Input(format!("{} already holds another {REPORT}; choose another folder", self.folder.display())))
    }
}

fn refuse_a_file(folder: &Path) -> Result<()> {
    if folder.exists() && !folder.is_dir() {
        return Err(Error::Input(format!("{} is a file; name a folder", folder.display())));
    }
    Ok(())
}

/// Refuses a folder that has any of these files. `other_way` starts the advice.
pub fn refuse_files(folder: &Path, names: &Names, other_way: &str) -> Result<()> {
    refuse_a_file(folder)?;
    let present = names.iter().filter(|name| folder.join(name).exists());
    let mut found: Vec<String> = present.map(|name| name.display().to_string()).collect();
    if found.is_empty() {
        return Ok(());
    }
    if found.len() > MOST_LISTED {
        let others = found.split_off(MOST_LISTED);
        found.push(format!("and {} more", others.len()));
    }
    Err(Error::Input(format!(
        "{} already holds {}; {other_way}choose another folder, or add `--overwrite` to replace what is there",
        folder.display(),
        found.join(", ")
    )))
}
