//! Matches the names in a file to those that the experiment uses, however they are typed.

use std::collections::HashMap;

use unicode_normalization::UnicodeNormalization;

/// How closely a name matched. The best is the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fit {
    Exact,
    /// But for letter case, spaces, `_`, `-` and `.`.
    Loose,
    /// Once a unit in brackets is dropped, as from `Depth (m)`.
    WithUnit,
}

/// A list of names to look others up in.
pub struct Names {
    exact: HashMap<String, usize>,
    /// `None` where two names fold alike, such as `i` and `I`.
    loose: HashMap<String, Option<usize>>,
}

impl Names {
    /// Of two equal names the first is found.
    pub fn new<'a>(names: impl IntoIterator<Item = &'a str>) -> Self {
        let mut exact = HashMap::new();
        let mut loose = HashMap::new();
        for (n, name) in names.into_iter().enumerate() {
            if !exact.contains_key(name) {
                exact.insert(name.to_owned(), n);
                loose.entry(fold(name)).and_modify(|found| *found = None).or_insert(Some(n));
            }
        }
        Self { exact, loose }
    }

    pub fn find(&self, name: &str) -> Option<(usize, Fit)> {
        if let Some(&n) = self.exact.get(name).or_else(|| self.exact.get(unguarded(name))) {
            return Some((n, Fit::Exact));
        }
        let folded = fold(unguarded(name));
        let loose = |key: &str| self.loose.get(key).copied().flatten().filter(|_| !key.is_empty());
        loose(&folded).map(|n| (n, Fit::Loose)).or_else(|| {
            let (bare, unit) = folded.strip_suffix([')', ']'])?.rsplit_once(['(', '['])?;
            // `x[3]` is a cell of a field.
            loose(bare).filter(|_| unit.parse::<i64>().is_err()).map(|n| (n, Fit::WithUnit))
        })
    }
}

const LATITUDES: [&str; 2] = ["lat", "latitude"];
const LONGITUDES: [&str; 4] = ["lon", "longitude", "long", "lng"];

pub fn is_latitude(name: &str) -> bool {
    Names::new(LATITUDES).find(name).is_some()
}

pub fn is_longitude(name: &str) -> bool {
    Names::new(LONGITUDES).find(name).is_some()
}

/// The usual names of the same coordinate, its own among them.
pub fn synonyms(name: &str) -> impl Iterator<Item = &'static str> + use<> {
    let kin: &[&str] = match name {
        _ if is_latitude(name) => &LATITUDES,
        _ if is_longitude(name) => &LONGITUDES,
        _ => &[],
    };
    kin.iter().copied()
}

/// The notice of a column that was found [without its unit](Fit::WithUnit).
pub fn unconverted(column: &str) -> String {
    format!("the column {} is read as it stands; no unit is converted", quoted(column))
}

/// Without the apostrophe that keeps a spreadsheet from running a cell as a formula.
pub fn unguarded(cell: &str) -> &str {
    cell.strip_prefix('\'').unwrap_or(cell)
}

fn fold(name: &str) -> String {
    let kept = |c: &char| !(c.is_whitespace() || c.is_control() || "_-.\u{feff}\u{200b}".contains(*c));
    name.nfkc().filter(kept).flat_map(char::to_lowercase).collect()
}

/// A file's text as a message quotes it: short, and safe for a terminal.
pub fn quoted(text: &str) -> String {
    let mut shown: String = text.chars().take(40).map(|c| if c.is_control() { '\u{fffd}' } else { c }).collect();
    shown.extend(text.chars().nth(40).map(|_| '…'));
    format!("`{shown}`")
}

/// The first few of `names`, quoted, and how many more there are.
pub fn listed<S: AsRef<str>>(names: &[S]) -> String {
    let shown: Vec<String> = names.iter().take(12).map(|name| quoted(name.as_ref())).collect();
    match names.len() - shown.len() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}

/// " Did you mean `x`?" among a file's names, of which the very long are no candidates.
pub fn nearest<S: AsRef<str>>(name: &str, known: &[S]) -> String {
    let usable = |name: &&str| !name.is_empty() && name.len() <= 100 && !name.contains(char::is_control);
    let known = known.iter().take(10_000).map(AsRef::as_ref).filter(usable);
    if usable(&name) { crate::error::suggestion(name, known) } else { String::new() }
}
