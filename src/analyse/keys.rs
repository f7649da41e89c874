//! The keys that `analyse` takes. A model's [layout](super::layouts) is written in the same keys.

use std::path::{Path, PathBuf};

use toml::{Table, Value};

use super::AnalyseOptions;
use crate::analysis::Settings;
use crate::error::{Error, Result, suggestion};
use crate::files::in_file;
use crate::names::quoted;
use crate::readings::read_text;

const KEYS: [&str; 14] = [
    "filter.localization",
    "filter.vertical_localization",
    "filter.inflation",
    "filter.gross_error",
    "filter.update",
    "filter.check_members",
    "grid.file",
    "grid.layout",
    "grid.connectivity",
    "grid.known_by",
    "grid.expects",
    "grid.dimensions.NAME",
    "observations.window",
    "observations.repeats",
];
/// Of `state.NAME`: those that are expressions in the files' variables, and the others.
const DESCRIBING: [&str; 7] = ["latitude", "longitude", "depth", "height", "pressure", "thickness", "mask"];
const OF_STATE: [&str; 4] = ["min", "max", "update", "period"];
const OF_READINGS: [&str; 3] = ["of", "sd", "error_length"];

/// A key such as `state.NAME.min`. In the name, `*` stands for any letters, and `|` parts alternatives.
pub struct Rule<T> {
    pub names: String,
    pub property: &'static str,
    pub value: T,
}

#[derive(Default)]
pub struct Keys {
    pub filter: Settings,
    pub update: Option<Vec<String>>,
    pub trusts_members: bool,
    pub grid_files: Vec<PathBuf>,
    pub layout: Option<String>,
    /// The variables and dimensions by which a layout is known, and the variables that it misses if they are absent.
    pub known_by: Vec<String>,
    pub expects: Vec<String>,
    pub connectivity: Vec<String>,
    /// A dimension, the one that it lies along, and by how many cells it is shifted.
    pub dimensions: Vec<(String, String, f64)>,
    pub window: Option<String>,
    pub keeps_repeats: bool,
    /// Of each rule's expressions, the first that fits a variable holds.
    pub describing: Vec<Rule<Vec<String>>>,
    /// `none` is infinite, `false` is 0 and `true` is 1.
    pub state: Vec<Rule<f64>>,
    pub of: Vec<Rule<Vec<String>>>,
    pub errors: Vec<Rule<f64>>,
}

pub fn matches(names: &str, name: &str) -> bool {
    fn fits(pattern: &str, name: &str) -> bool {
        let Some((first, rest)) = pattern.split_once('*') else { return pattern == name };
        let (middle, last) = rest.rsplit_once('*').unwrap_or(("", rest));
        let between = name.strip_prefix(first).and_then(|name| name.strip_suffix(last));
        between.and_then(|name| middle.split('*').try_fold(name, |name, part| Some(name.split_once(part)?.1))).is_some()
    }
    names == name || names.split('|').any(|pattern| fits(pattern.trim(), name))
}

/// The last of the rules that gives a name this property.
pub fn ruling<'a, T>(rules: &'a [Rule<T>], name: &str, property: &str) -> Option<&'a Rule<T>> {
    rules.iter().rfind(|rule| rule.property == property && matches(&rule.names, name))
}

/// A dimension and its shift, from text such as `x + 0.5`.
pub fn shifted(text: &str) -> (&str, f64) {
    let shift = |at: usize| text[at..].replace(' ', "").parse().ok().filter(|shift: &f64| shift.abs() < 1.0);
    text.rfind(['+', '-']).and_then(|at| Some((text[..at].trim(), shift(at)?))).unwrap_or((text.trim(), 0.0))
}

impl Keys {
    /// Those of the options' file, and then their own.
    pub fn of(options: &AnalyseOptions) -> Result<Self> {
        let mut keys = Self::default();
        if let Some(path) = &options.config {
            keys = in_file(path, Self::parse(&read_text(path)?))?;
            let folder = path.parent().unwrap_or(Path::new(""));
            keys.grid_files.iter_mut().for_each(|file| *file = folder.join(&file));
        }
        options.settings.iter().try_for_each(|(key, value)| keys.set(key, value)).map_err(Error::Input)?;
        keys.filter.pass = super::previous::check_pass(options)?;
        Ok(keys)
    }

    pub fn parse(toml: &str) -> Result<Self, String> {
        let table = toml.parse::<Table>().map_err(|mistake| {
            let line = mistake.span().map_or(0, |span| toml.bytes().take(span.start).filter(|&c| c == b'\n').count());
            format!("line {}: this is not TOML: {}", line + 1, mistake.message().trim())
        })?;
        let mut keys = Self::default();
        table.iter().try_for_each(|(key, value)| keys.set_value(key, value)).map(|()| keys)
    }

    fn set_value(&mut self, key: &str, value: &Value) -> Result<(), String> {
        match value {
            Value::Table(table) => {
                table.iter().try_for_each(|(own, value)| self.set_value(&format!("{key}.{own}"), value))
            }
            Value::String(text) => self.set(key, text),
            other => self.set(key, &other.to_string()),
        }
    }

    fn set(&mut self, key: &str, text: &str) -> Result<(), String> {
        let word = text.trim().trim_matches(['"', '\'']);
        let wrong = |what: &str| format!("{} is {}, and must be {what}", quoted(key), quoted(text));
        let value = if word == "none" { f64::INFINITY } else { word.parse().unwrap_or(f64::NAN) };
        let must_be = |fits: bool, what: &str| if fits { Ok(value) } else { Err(wrong(what)) };
        let above_zero = |what: &str| must_be(value > 0.0, &format!("{what} above 0, or `none`"));
        let truth = || word.to_lowercase().parse::<bool>().map_err(|_| wrong("`true` or `false`"));
        let list = |parted_by: &[char]| list(text, parted_by).ok_or_else(|| wrong("text, or a list of texts"));
        let (section, rest) = key.split_once('.').unwrap_or((key, ""));
        let (names, property) = rest.rsplit_once('.').unwrap_or_default();
        let names = names.trim_matches(['"', '\'']).to_owned();
        let among = |known: &[&'static str]| known.iter().copied().find(|known| *known == property);
        match (section, rest) {
            ("filter", "localization") => self.filter.half_width = Some(above_zero("a half-width")?),
            ("filter", "vertical_localization") => self.filter.levels = Some(above_zero("a number of levels")?),
            ("filter", "gross_error") => self.filter.gross_error = above_zero("a number of sds")?,
            ("filter", "inflation") => {
                self.filter.inflation = Some(must_be((1.0..=100.0).contains(&value), "a factor from 1 to 100")?);
            }
            ("filter", "update") => self.update = Some(list(&[','])?),
            ("filter", "check_members") => self.trusts_members = !truth()?,
            ("grid", "file") => self.grid_files = list(&[])?.into_iter().map(PathBuf::from).collect(),
            ("grid", "layout") => self.layout = Some(word.into()),
            ("grid", "known_by") => self.known_by = list(&[','])?,
            ("grid", "expects") => self.expects = list(&[','])?,
            ("grid", "connectivity") => self.connectivity = list(&[','])?,
            ("grid", _) if names == "dimensions" => {
                let (along, shift) = shifted(word);
                self.dimensions.push((property.into(), along.into(), shift));
            }
            ("observations", "window") => self.window = Some(word.into()).filter(|_| word != "none"),
            ("observations", "repeats") if ["keep", "drop"].contains(&word) => self.keeps_repeats = word == "keep",
            ("observations", "repeats") => return Err(wrong("`keep` or `drop`")),
            ("observations", _) => match among(&OF_READINGS).ok_or_else(|| unknown(key, property))? {
                property @ "of" => self.of.push(Rule { names, property, value: list(&[])? }),
                property => {
                    let value = must_be(value > 0.0 && value.is_finite(), "a number above 0")?;
                    self.errors.push(Rule { names, property, value });
                }
            },
            ("state" | "parameters", _) => match (among(&DESCRIBING), among(&OF_STATE)) {
                (Some(property), _) => self.describing.push(Rule { names, property, value: list(&[])? }),
                (_, Some(property)) => {
                    let value = match property {
                        "update" => f64::from(truth()?),
                        "period" => above_zero("a number")?,
                        _ => must_be(value.is_finite() || word == "none", "a number, or `none`")?,
                    };
                    self.state.push(Rule { names, property, value });
                }
                _ => return Err(unknown(key, property)),
            },
            _ => return Err(unknown(key, "")),
        }
        Ok(())
    }
}

/// A TOML array of strings, or else the text's own parts. `none` is an empty list.
fn list(text: &str, parted_by: &[char]) -> Option<Vec<String>> {
    let bare = |part: &str| part.trim().trim_matches(['"', '\'']).to_owned();
    let text = text.trim();
    match format!("list = {text}").parse::<Table>().ok().and_then(|mut table| table.remove("list")) {
        Some(Value::Array(items)) => items.iter().map(|item| item.as_str().map(String::from)).collect(),
        _ if bare(text) == "none" => Some(Vec::new()),
        // A shell takes the quotes out of ["T", "U"].
        _ if text.starts_with('[') && text.ends_with(']') => {
            Some(text[1..text.len() - 1].split(',').map(bare).collect())
        }
        _ => text.split(parted_by).map(|part| Some(bare(part)).filter(|part| !part.is_empty())).collect(),
    }
}

fn unknown(key: &str, property: &str) -> String {
    let properties = || DESCRIBING.into_iter().chain(OF_STATE).chain(OF_READINGS);
    let near = Some(suggestion(key, KEYS)).filter(|_| property.is_empty());
    format!(
        "`analyse` has no key {}; it takes `{}`, `state.NAME.` with `{}`, and `observations.NAME.` with `{}`.{}",
        quoted(key),
        KEYS.join("`, `"),
        [&DESCRIBING[..], &OF_STATE].concat().join("`, `"),
        OF_READINGS.join("`, `"),
        near.unwrap_or_else(|| suggestion(property, properties().filter(|known| *known != property)))
    )
}
