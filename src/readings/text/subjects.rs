//! Tells whose a row is, and keeps the rows of several subjects from being pooled by mistake.

use std::collections::HashMap;

use super::header::Header;
use super::layout::Layout;
use super::rows::{Row, TYPED};
use super::{Text, asides};
use crate::names::{Names, quoted, unguarded};
use crate::readings::TableSpec;
use crate::readings::subjects::{MAX_SUBJECTS, subject_name};

/// Columns that name a subject. The last two may just as well number the rows, so their names must recur.
const USUAL: [&str; 9] =
    ["subject", "subject_id", "subj", "patient", "patient_id", "individual", "participant", "id", "site"];
const CERTAIN: usize = USUAL.len() - 2;

/// The most characters in a subject's name.
const LONGEST: usize = 100;

/// The unused columns that may name a subject, and whether each surely does.
pub fn suspects<'a>(unused: impl Iterator<Item = (usize, &'a str)>) -> Vec<(usize, bool)> {
    let usual = Names::new(USUAL);
    unused.filter_map(|(at, name)| Some((at, usual.find(name)?.0 < CERTAIN))).collect()
}

fn label(row: &Row, column: usize) -> &str {
    unguarded(row.cell(column).trim_start_matches(TYPED))
}

/// What a suspect column has shown so far.
#[derive(Clone, Default)]
struct Seen {
    /// The name under which each channel first came, and whether one has come under another since.
    owners: HashMap<String, String>,
    mixed: bool,
    /// The time at which each name first came, and whether one has come at another since.
    times: HashMap<String, f64>,
    recurs: bool,
}

#[derive(Clone, Copy)]
pub enum Whose {
    /// A position in [`Subjects::names`], or 0 in a table without subjects.
    Subject(usize),
    /// Of no subject: it sums up the others, as rows labelled `Mean` do.
    Summary,
}

pub struct Subjects<'a> {
    spec: &'a TableSpec,
    text: &'a Text,
    header: &'a Header,
    layout: &'a Layout,
    /// In the order in which they first come.
    pub names: Vec<String>,
    places: HashMap<String, usize>,
    /// The last row's cell, which its neighbours often share, and whose it was.
    last: Option<(String, Whose)>,
    /// Whether the table has both summaries and subjects, once that has been looked for.
    is_summed_up: Option<bool>,
    seen: Vec<Seen>,
}

impl<'a> Subjects<'a> {
    pub fn new(spec: &'a TableSpec, text: &'a Text, header: &'a Header) -> Self {
        let layout = &header.layout;
        Self {
            spec,
            text,
            header,
            layout,
            names: Vec::new(),
            places: HashMap::new(),
            last: None,
            is_summed_up: None,
            seen: vec![Seen::default(); layout.suspects.len()],
        }
    }

    /// Whether a cell names a subject that has been met, or that is to be kept.
    pub fn has(&self, cell: &str) -> bool {
        self.places.contains_key(cell) || self.spec.keep.iter().any(|name| name == cell)
    }

    pub fn whose(&mut self, row: &Row, time: f64) -> Result<Whose, String> {
        let Some(column) = self.layout.subject else { return self.watch(row, time).map(|()| Whose::Subject(0)) };
        if let Some((_, whose)) = self.last.as_ref().filter(|last| last.0 == label(row, column)) {
            return Ok(*whose);
        }
        let name = subject_name(label(row, column));
        let whose = match self.sums_up(&name, column)? {
            true => Whose::Summary,
            false => Whose::Subject(self.place(name, row, column)?),
        };
        self.last = Some((label(row, column).into(), whose));
        Ok(whose)
    }

    /// `Max` is a name, unless the table also has a `Mean` or the like. So is `Total`, where there is no other.
    fn sums_up(&mut self, name: &str, column: usize) -> Result<bool, String> {
        if !asides::is_label(name) || self.spec.keep.iter().any(|kept| kept == name) {
            return Ok(false);
        } else if self.is_summed_up.is_none() {
            let [mut summaries, mut subjects] = [false; 2];
            let both = self.header.survey(self.text, |row| {
                let name = label(row, column);
                summaries |= asides::is_summary(name);
                subjects |= !(name.is_empty() || asides::is_label(name));
                (summaries && subjects).then_some(())
            })?;
            self.is_summed_up = Some(both.is_some());
        }
        Ok(self.is_summed_up == Some(true))
    }

    fn place(&mut self, name: String, row: &Row, column: usize) -> Result<usize, String> {
        if let Some(&place) = self.places.get(&name) {
            return Ok(place);
        }
        let why = match name.chars().count() {
            0 => "the row has no subject; fill it in".into(),
            length if length > LONGEST || name.contains(char::is_control) => {
                format!("a subject's name is plain text of at most {LONGEST} characters")
            }
            _ if self.names.len() == MAX_SUBJECTS => format!("this is past the limit of {MAX_SUBJECTS} subjects"),
            _ => String::new(),
        };
        if !why.is_empty() {
            return Err(self.at(row, column, &why));
        }
        self.places.insert(name.clone(), self.names.len());
        self.names.push(name);
        Ok(self.names.len() - 1)
    }

    fn watch(&mut self, row: &Row, time: f64) -> Result<(), String> {
        for (n, &(column, certain)) in self.layout.suspects.iter().enumerate() {
            let seen = &mut self.seen[n];
            let name = label(row, column);
            if name.is_empty() {
                continue;
            }
            let channel = self.layout.long.as_ref().map_or(String::new(), |long| {
                let place = long.index.into_iter().chain(long.coordinates.into_iter().flatten());
                place.fold(row.cell(long.channel).to_owned(), |text, column| text + " " + row.cell(column))
            });
            if !seen.mixed {
                seen.mixed = seen.owners.entry(channel).or_insert_with(|| name.into()) != name;
            }
            match seen.times.get(name) {
                Some(&first) => seen.recurs |= first != time,
                None if seen.times.len() < MAX_SUBJECTS => _ = seen.times.insert(name.into(), time),
                None => {}
            }
            if seen.mixed && (certain || seen.recurs) {
                let key = quoted(&format!("subject = \"{}\"", self.layout.names[column]));
                let why = format!(
                    "the rows are of more than one subject. To give each its own state, set {key} under \
                     `[observations]`; to pool them as readings of one state, list the column in `observations.ignore`"
                );
                return Err(self.at(row, column, &why));
            }
        }
        Ok(())
    }

    fn at(&self, row: &Row, column: usize, why: &str) -> String {
        format!("line {}, column {}: {why}", row.line, quoted(&self.layout.names[column]))
    }
}
