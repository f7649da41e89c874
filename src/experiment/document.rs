//! The experiment's TOML before it is checked: read from a file or an example, then edited.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use toml::{Table, Value};

use super::examples;
use super::fault::syntax_error;
use crate::error::{Error, Result, suggestion};
use crate::readings::read_text;

/// The most bytes in an experiment file.
const MAX_BYTES: u64 = 32 << 20;
/// No key has more parts than `twin.start.x.mean.file`.
const MAX_KEY_PARTS: usize = 5;

#[derive(Clone)]
pub struct Document {
    /// What messages call it.
    pub name: String,
    /// Its title if it gives none.
    pub title: String,
    /// The text as written, with plain line ends.
    pub text: Arc<str>,
    /// With the edits applied, and absolute paths.
    pub table: Table,
    /// The keys that were set afterwards, and so are not in the text.
    pub edited: Vec<Vec<String>>,
    /// The contents of `observations.file`, when it is on no disk.
    pub held_table: Option<Arc<[u8]>>,
    pub notices: Vec<String>,
    /// Where it was read from, unless it is an example or a text.
    pub file: Option<PathBuf>,
    folder: PathBuf,
}

impl Document {
    pub fn load(path: &Path) -> Result<Self> {
        let name = path.display().to_string();
        let example = examples::find(&name).filter(|_| !path.is_file());
        let mut document = match (example, path.metadata()) {
            (Some(example), _) => {
                let mut document = Self::parse(&name, example.toml, Path::new("."))?;
                if let Some((file, text)) = example.data {
                    document.hold_table(file, text.as_bytes().into())?;
                }
                document
            }
            (None, Err(cause)) => {
                let near = suggestion(&name, examples::ALL.iter().map(|example| example.name));
                return Err(Error::Input(format!(
                    "cannot read {name}: {cause}. It is no example's name either: `unifilter examples` lists them.{near}"
                )));
            }
            (None, Ok(found)) if found.is_dir() => {
                let inside = path.join("experiment.toml");
                return Err(Error::Input(format!("{name} is a folder; name a file, such as {}", inside.display())));
            }
            (None, Ok(found)) if found.len() > MAX_BYTES => {
                return Err(Error::Input(format!(
                    "{name} is over {} MiB, the limit for an experiment file; keep long arrays in .npy files",
                    MAX_BYTES >> 20
                )));
            }
            (None, Ok(_)) => Self::parse(&name, &read_text(path)?, path.parent().unwrap_or(Path::new(".")))?,
        };
        document.file = std::path::absolute(path).ok().filter(|file| file.is_file());
        document.title = path.file_stem().map_or(name, |stem| stem.to_string_lossy().into());
        Ok(document)
    }

    pub fn parse(name: &str, text: &str, folder: &Path) -> Result<Self> {
        let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
        let mut table: Table = text.parse().map_err(|error| Error::Input(syntax_error(name, &text, &error)))?;
        table
            .iter_mut()
            .for_each(|(key, value)| resolve_paths(std::slice::from_ref(key), value, &|file| folder.join(file)));
        Ok(Self {
            name: name.into(),
            title: "Experiment".into(),
            text: text.into(),
            table,
            edited: Vec::new(),
            held_table: None,
            notices: Vec::new(),
            file: None,
            folder: folder.into(),
        })
    }

    /// Applies `--set key=value`. A path is taken from the working directory, or else from the file's.
    pub fn set(&mut self, key: &str, value: &str) -> Result<()> {
        let path: Vec<String> = key.split('.').map(|part| part.trim().trim_matches(['"', '\'']).to_owned()).collect();
        if path.iter().any(String::is_empty) || path.len() > MAX_KEY_PARTS || value.trim().is_empty() {
            return Err(Error::Input(format!("cannot set `{key}` to `{value}`; write it as in `filter.members=20`")));
        }
        let value = value.trim();
        let mut value = value.parse().unwrap_or_else(|_| Value::from(value));
        let beside =
            |file: &str| Some(self.folder.join(file)).filter(|beside| beside.exists() && !Path::new(file).exists());
        resolve_paths(&path, &mut value, &|file| beside(file).unwrap_or_else(|| file.into()));
        self.put(path, value)
    }

    /// Applies `--obs file`.
    pub fn use_table(&mut self, file: &Path) -> Result<()> {
        self.put(vec!["observations".into(), "file".into()], absolute(file))
    }

    pub fn hold_table(&mut self, name: &str, contents: Arc<[u8]>) -> Result<()> {
        self.put(vec!["observations".into(), "file".into()], name.into())?;
        self.held_table = Some(contents);
        Ok(())
    }

    fn put(&mut self, path: Vec<String>, value: Value) -> Result<()> {
        let parts: Vec<&str> = path.iter().map(String::as_str).collect();
        if parts == ["observations", "file"] {
            self.held_table = None;
            self.drop_twin();
        }
        if let ["state", name, "mean"] = parts[..]
            && let Some(guess) = self.table.get_mut("twin").and_then(|twin| twin.get_mut("guess")?.as_table_mut())
        {
            guess.remove(name);
        }
        let mut table = &mut self.table;
        let last = parts.len() - 1;
        for (depth, &part) in parts[..last].iter().enumerate() {
            table = table.entry(part).or_insert_with(|| Table::new().into()).as_table_mut().ok_or_else(|| {
                let key = parts.join(".");
                let parent = parts[..=depth].join(".");
                Error::Input(format!("cannot set `{key}`: `{parent}` is not a table; set it as a whole"))
            })?;
        }
        match parts[..] {
            ["model", "builtin"] => drop(table.remove("equations")),
            ["model", "equations"] => drop(table.remove("builtin")),
            _ => {}
        }
        table.insert(parts[last].into(), value);
        self.edited.push(path);
        Ok(())
    }

    /// Takes out the twin. A variable whose prior mean was its first guess gets the mean of its start.
    fn drop_twin(&mut self) {
        let Some(twin) = self.table.remove("twin") else { return };
        for name in twin.get("guess").and_then(Value::as_table).into_iter().flat_map(Table::keys) {
            let state = self.table.get_mut("state").and_then(|state| state.get_mut(name)?.as_table_mut());
            let Some(state) = state.filter(|state| !state.contains_key("mean")) else { continue };
            let start = twin.get("start").and_then(|start| start.get(name)?.get("mean"));
            state.insert("mean".into(), start.cloned().unwrap_or(Value::Integer(0)));
            self.notices.push(format!(
                "the table replaces the twin, and with it the first guess of `{name}`; set `state.{name}.mean` and \
                 `state.{name}.sd` to suit it, or run the experiment.toml that `simulate` wrote"
            ));
        }
    }
}

fn absolute(path: &Path) -> Value {
    std::path::absolute(path).as_deref().unwrap_or(path).to_string_lossy().as_ref().into()
}

/// Makes absolute each path in the value of the key `path`.
fn resolve_paths(path: &[String], value: &mut Value, locate: &dyn Fn(&str) -> PathBuf) {
    let parts: Vec<&str> = path.iter().map(String::as_str).collect();
    match (&parts[..], value) {
        (
            ["observations" | "events", "file"]
            | ["inputs", _, "file"]
            | ["model", "constants", _, "file"]
            | [.., "mean" | "sd", "file"],
            value,
        ) => {
            if let Some(file) = value.as_str().filter(|file| !file.is_empty()) {
                // A file written on Windows names its folders with backslashes.
                let found = Some(locate(file)).filter(|found| found.exists());
                *value = absolute(&found.unwrap_or_else(|| locate(&file.replace('\\', "/"))));
            }
        }
        (["events"], Value::Array(events)) => events.iter_mut().for_each(|event| resolve_paths(path, event, locate)),
        (_, Value::Table(table)) if path.len() < MAX_KEY_PARTS => {
            table
                .iter_mut()
                .for_each(|(key, value)| resolve_paths(&[path, std::slice::from_ref(key)].concat(), value, locate));
        }
        _ => {}
    }
}
