//! An experiment that is still being put together.

use std::path::Path;
use std::sync::Arc;

use super::document::Document;
use super::{Experiment, Parts};
use crate::error::{Error, Result};
use crate::filter::splitting;
use crate::model::Dynamics;
use crate::ranks::Ranks;

/// An experiment before it is checked, for changes that are valid only together.
///
/// ```
/// let mut draft = unifilter::Draft::load("paper-sir")?;
/// draft.set("parameters.N", "{ mean = 1, sd = 0.1 }")?;
/// draft.set("twin.parameters.N", "1")?;
/// assert!(draft.check()?.is_twin());
/// # Ok::<(), unifilter::Error>(())
/// ```
#[derive(Clone)]
pub struct Draft {
    pub(super) document: Document,
    code: Option<Arc<dyn Dynamics>>,
    /// Those among which the state is split.
    ranks: Ranks,
}

impl Draft {
    /// Reads a TOML file, or else the built-in example of that name.
    pub fn load(name: impl AsRef<Path>) -> Result<Self> {
        Ok(Self { document: Document::load(name.as_ref())?, code: None, ranks: Ranks::default() })
    }

    /// Reads TOML text. Its paths are relative to the working directory.
    pub fn from_toml(text: &str) -> Result<Self> {
        Ok(Self {
            document: Document::parse("the experiment", text, Path::new("."))?,
            code: None,
            ranks: Ranks::default(),
        })
    }

    /// Sets a dotted key to a TOML value, as `--set` does: a bare word is a string.
    pub fn set(&mut self, key: &str, value: &str) -> Result<()> {
        self.document.set(key, value)
    }

    /// Takes the readings from a table in memory, in place of a file or a twin. Messages call it `name`.
    pub fn set_table(&mut self, name: &str, contents: impl Into<Arc<[u8]>>) -> Result<()> {
        self.document.hold_table(name, contents.into())
    }

    /// Gives the model as code. `[model]` then has no `builtin`, and at most helpers in `equations`.
    pub fn set_dynamics(&mut self, dynamics: Arc<dyn Dynamics>) {
        self.code = Some(dynamics);
    }

    /// `load`, and then every override and the table `obs`.
    pub(crate) fn load_with(
        name: impl AsRef<Path>,
        overrides: &[(String, String)],
        obs: Option<&Path>,
    ) -> Result<Self> {
        let mut draft = Self::load(name)?;
        overrides.iter().try_for_each(|(key, value)| draft.set(key, value))?;
        obs.into_iter().try_for_each(|file| draft.document.use_table(file))?;
        Ok(draft)
    }

    /// Splits the state among as many of the ranks as it has room for. `None` on the others.
    pub(crate) fn split(mut self, offered: &Ranks) -> Result<Option<Self>> {
        if offered.is_alone() {
            return Ok(Some(self));
        }
        let outline = Parts::outline(&self.document, offered);
        let (model, settings) = outline.map_err(|fault| Error::Input(fault.describe(&self.document)))?;
        let plan = splitting::plan(&model, &settings, offered.count())?;
        self.document.notices.extend(plan.notice);
        Ok(offered.first(plan.ranks).map(|ranks| Self { ranks, ..self }))
    }

    /// Checks every key and compiles the model.
    pub fn check(self) -> Result<Experiment> {
        match Parts::read(&self.document, self.code.clone(), &self.ranks) {
            Ok(parts) => Ok(Experiment { draft: self, parts: Arc::new(parts) }),
            Err(fault) => Err(Error::Input(fault.describe(&self.document))),
        }
    }
}
