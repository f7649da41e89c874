//! What is wrong with an experiment, and the message that points at it in the file.

use toml::de::{DeTable, DeValue};

use super::document::Document;
use crate::model::language::Span;

pub type Checked<T> = Result<T, Fault>;

/// The most characters quoted on either side of a mistake.
const CONTEXT: usize = 70;

#[derive(Debug)]
pub struct Fault {
    /// The key's parts; a position in an array is its number.
    pub path: Vec<String>,
    pub place: Place,
    pub message: String,
}

#[derive(Debug)]
pub enum Place {
    Key,
    Value,
    /// Part of the text that the value holds.
    Within(Box<(String, Span)>),
}

impl Fault {
    pub fn describe(&self, document: &Document) -> String {
        let key = self.path.join(".");
        let message = &self.message;
        let edit = document.edited.iter().rev().find(|edit| self.path.starts_with(edit));
        let found = locate(&document.text, &self.path).filter(|_| edit.is_none());
        if let (Place::Within(within), None) = (&self.place, found.as_ref().filter(|found| found.whole)) {
            return format!("{}: in `{key}`: {message}\n{}", document.name, quote(&within.0, &within.1).2);
        }
        let Some(found) = found else {
            let origin = edit.map(|edit| format!(", with `{}` set", edit.join("."))).unwrap_or_default();
            return format!("{}{origin}: {message}", document.name);
        };
        match &self.place {
            Place::Within(within) => {
                let at = |offset| found.value.start + raw_offset(&document.text[found.value.clone()], offset);
                let span = if found.string { at(within.1.start)..at(within.1.end) } else { found.value.clone() };
                pointed(&document.name, &document.text, &span, &format!("in `{key}`: {message}"))
            }
            Place::Value if found.whole => pointed(&document.name, &document.text, &found.value, message),
            _ => pointed(&document.name, &document.text, &found.key, message),
        }
    }
}

/// Where a key is written, or else the nearest table above it.
struct Found {
    key: Span,
    value: Span,
    /// Whether it is the key itself.
    whole: bool,
    string: bool,
}

fn locate(text: &str, path: &[String]) -> Option<Found> {
    let root = DeValue::Table(DeTable::parse(text).ok()?.into_inner());
    let mut parent = &root;
    let mut found = None;
    for (depth, part) in path.iter().enumerate() {
        let child = match parent {
            DeValue::Table(table) => table.iter().find(|(key, _)| key.get_ref() == part).map(|(k, v)| (k.span(), v)),
            DeValue::Array(items) => part.parse().ok().and_then(|n: usize| items.get(n)).map(|v| (v.span(), v)),
            _ => None,
        };
        let Some((key, value)) = child else { break };
        parent = value.get_ref();
        found = Some(Found { key, value: value.span(), whole: depth + 1 == path.len(), string: parent.is_str() });
    }
    found
}

/// Where byte `offset` of a string's value stands in `raw`, the string as TOML spells it.
fn raw_offset(raw: &str, offset: usize) -> usize {
    let quotes = if raw.starts_with("\"\"\"") || raw.starts_with("'''") { 3 } else { 1 };
    let mut at = quotes + usize::from(raw[quotes..].starts_with('\n'));
    let mut decoded = 0;
    while let Some(c) = raw[at..].chars().next() {
        let (spelled, meant) = match raw[at + c.len_utf8()..].chars().next() {
            Some(next) if c == '\\' && raw.starts_with('"') => {
                let digits = [('x', 2), ('u', 4), ('U', 8)].iter().find(|kind| kind.0 == next).map_or(0, |kind| kind.1);
                let code = u32::from_str_radix(&raw[at + 2..at + 2 + digits], 16).ok().and_then(char::from_u32);
                // A backslash at a line's end swallows the white space after it.
                let blank = raw.len() - raw[at + 1..].trim_start_matches([' ', '\t', '\n']).len() - at;
                if blank > 1 { (blank, 0) } else { (2 + digits, code.map_or(1, char::len_utf8)) }
            }
            _ => (c.len_utf8(), c.len_utf8()),
        };
        if decoded >= offset && meant > 0 {
            break;
        }
        at += spelled;
        decoded += meant;
    }
    at
}

fn pointed(name: &str, text: &str, span: &Span, message: &str) -> String {
    let (line, column, quoted) = quote(text, span);
    format!("{name}, line {line}, column {column}: {message}\n{quoted}")
}

/// The line and column at which `span` starts, and that line with carets beneath.
fn quote(text: &str, span: &Span) -> (usize, usize, String) {
    let start = (0..=span.start.min(text.len())).rfind(|&at| text.is_char_boundary(at)).unwrap_or(0);
    let (before, after) = text.split_at(start);
    let left = before.rsplit('\n').next().unwrap_or("");
    let right = after.split('\n').next().unwrap_or("");
    let line = before.matches('\n').count() + 1;
    let column = left.chars().count();
    let shown = left.chars().skip(column.saturating_sub(CONTEXT)).chain(right.chars().take(CONTEXT));
    let shown: String = shown.map(|c| if c.is_control() { ' ' } else { c }).collect();
    let carets = right.char_indices().take(CONTEXT).take_while(|&(at, _)| at < span.len()).count().max(1);
    (line, column + 1, format!("    {shown}\n    {}{}", " ".repeat(column.min(CONTEXT)), "^".repeat(carets)))
}

/// The message for text that is not TOML, with the likely fix.
pub fn syntax_error(name: &str, text: &str, error: &toml::de::Error) -> String {
    let Some(span) = error.span() else { return format!("{name} is not TOML: {}", error.message()) };
    let line = text.split('\n').nth(quote(text, &span).0 - 1).unwrap_or("");
    let line = line.split('#').next().unwrap_or(line);
    // What is outside straight quotes.
    let bare: String = line.split('"').step_by(2).collect();
    let three = |test: fn(&[u8]) -> bool| format!(" {bare} ").as_bytes().windows(3).any(test);
    let advice = if bare.contains(['“', '”', '„', '‘', '’', '«', '»']) {
        "replace the curly quotes with straight ones, `\"`"
    } else if bare.contains(['−', '–', '—']) {
        "replace the dash with a plain minus, `-`"
    } else if bare.contains(|c: char| !c.is_ascii() && (c.is_whitespace() || c == '\u{200b}' || c == '\u{feff}')) {
        "the line has a non-breaking or invisible space; replace it with a plain one"
    } else if !line.contains(['=', '[', ']', '"']) {
        "a line is `key = value` or `[section]`, and a comment starts with `#`"
    } else if three(|w| w[0].is_ascii_digit() && w[1] == b',' && w[2].is_ascii_digit()) && !bare.contains('[') {
        "write a number with a decimal point and no commas, as in `1250.5`"
    } else if three(|w| {
        w[1] == b'.'
            && w[0].is_ascii_digit() != w[2].is_ascii_digit()
            && !w[0].is_ascii_alphabetic()
            && !w[2].is_ascii_alphabetic()
    }) {
        "a decimal point needs a digit on each side, as in `0.5`"
    } else if bare.contains(|c: char| !c.is_ascii() && c.is_alphabetic()) {
        "a name with letters beyond a to z goes in quotes, as in `\"β\" = …`"
    } else if line.contains('\\') {
        "write a path with `/`, or put it in single quotes"
    } else if bare.split_once('=').is_some_and(|pair| pair.0.contains('/')) {
        "equations go inside `equations = \"\"\"` and `\"\"\"`"
    } else if bare.split_once('=').is_some_and(|pair| pair.1.contains(['/', '*', '^', '('])) {
        "a path or an expression goes in quotes, as in `\"8/3\"`"
    } else {
        return pointed(name, text, &span, &format!("this is not TOML: {}", error.message()));
    };
    pointed(name, text, &span, &format!("this is not TOML: {advice}"))
}
