//! What each column of a header is for.

use std::collections::HashMap;

use super::nonmem::{DOSE_COLUMNS, MARKS, READING};
use super::rows::{Row, TYPED};
use super::subjects::suspects;
use crate::model::{AXES, Axis, Model};
use crate::names::{Fit, Names, listed, nearest, quoted, synonyms, unconverted};
use crate::readings::TableSpec;
use crate::readings::collector::{is_indexed, slot_names};

/// A column of one channel's readings, or of one input.
pub struct Column {
    pub at: usize,
    pub slot: usize,
    /// The 3 of `x[3]`, or NaN.
    pub index: f64,
    pub sd: Option<usize>,
}

/// The columns of a long table.
pub struct Long {
    pub channel: usize,
    pub index: Option<usize>,
    /// For each of the grid's axes.
    pub coordinates: [Option<usize>; AXES],
    pub value: usize,
    pub sd: Option<usize>,
}

pub struct Layout {
    pub names: Vec<String>,
    /// `None` in a [timeless](TableSpec::timeless) table.
    pub time: Option<usize>,
    pub clock: Option<usize>,
    pub subject: Option<usize>,
    /// Unused columns that may name a subject, and whether each surely does.
    pub suspects: Vec<(usize, bool)>,
    pub long: Option<Long>,
    pub columns: Vec<Column>,
    /// NONMEM's [`MARKS`] and its column of readings, and in a table of doses the [`DOSE_COLUMNS`].
    pub marks: [Option<usize>; MARKS.len()],
    pub dv: Option<usize>,
    pub dose_columns: Vec<Option<usize>>,
    /// The columns, other than the time, that hold numbers.
    pub numeric: Vec<usize>,
    /// Those that are neither read nor listed in `ignore`.
    pub unused: Vec<String>,
    pub notices: Vec<String>,
}

/// The names that a header may hold.
pub struct Wanted<'a> {
    spec: &'a TableSpec,
    model: &'a Model,
    pub slots: Names,
    pub ignored: Names,
    /// The time, the clock and the slots, which may be told apart only by case.
    all: Names,
}

const LONG: [&str; 4] = ["channel", "value", "index", "sd"];

impl<'a> Wanted<'a> {
    pub fn new(spec: &'a TableSpec, model: &'a Model) -> Self {
        let times = [spec.time_column(), spec.clock.as_deref().unwrap_or(spec.time_column())];
        Self {
            spec,
            model,
            slots: Names::new(slot_names(model)),
            ignored: Names::new(spec.ignore.iter().map(String::as_str)),
            all: Names::new(times.into_iter().chain(slot_names(model).take(Self::needed(spec, model)))),
        }
    }

    /// How many of the slots must have a column.
    fn needed(spec: &TableSpec, model: &Model) -> usize {
        slot_names(model).count() - if spec.doses { DOSE_COLUMNS.len() } else { 0 }
    }

    /// One of NONMEM's columns, whatever else reads it.
    fn nonmem(&self, names: &[String], name: &str) -> Option<usize> {
        let wanted = Names::new([name]);
        names.iter().position(|own| wanted.find(own).is_some() && self.ignored.find(own).is_none())
    }

    /// The slot and index of a name such as `x[3]`.
    fn cell_of_field(&self, name: &str) -> Option<(usize, f64)> {
        let (field, index) = name.strip_suffix(']')?.rsplit_once('[')?;
        let (slot, _) = self.slots.find(field).filter(|&(slot, _)| is_indexed(self.model, slot))?;
        Some((slot, index.trim().parse::<i32>().ok()?.into()))
    }

    /// How many different names of a header `row` holds.
    pub fn score(&self, row: &Row) -> usize {
        let role = |name: &str| {
            let own = self.all.find(name).map(|(n, _)| n).or_else(|| Some(self.cell_of_field(name)?.0 + 2));
            own.map(|n| n + LONG.len()).or_else(|| LONG[..2].iter().position(|long| long.eq_ignore_ascii_case(name)))
        };
        let mut roles: Vec<usize> = row.cells().filter_map(role).collect();
        roles.sort_unstable();
        roles.dedup();
        roles.len()
    }

    /// The columns that are named after the grid's axes. Where they are `needed`, a synonym will do.
    fn coordinates(&self, picker: &mut Picker, needed: bool) -> Result<[Option<usize>; AXES], String> {
        let named = picker.matches(&Names::new(self.model.axes.iter().map(|axis| axis.name.as_str())));
        let mut columns = [None; AXES];
        for (a, axis) in self.model.axes.iter().enumerate() {
            if axis.name != Axis::INDEX && self.ignored.find(&axis.name).is_none() {
                columns[a] = picker.take(&named, a)?;
                for synonym in synonyms(&axis.name).filter(|name| needed && self.ignored.find(name).is_none()) {
                    if columns[a].is_none() {
                        columns[a] = picker.take(&picker.matches(&Names::new([synonym])), 0)?;
                    }
                }
            }
        }
        Ok(columns)
    }

    pub fn layout(&self, header: &Row) -> Result<Layout, String> {
        let names: Vec<String> = header.cells().map(|name| name.trim_start_matches(TYPED).to_owned()).collect();
        let mut picker = Picker { names: &names, used: vec![false; names.len()], notices: Vec::new() };
        let own = picker.matches(&self.all);
        let time = picker.take(&own, 0)?;
        if time.is_some() == self.spec.timeless {
            let hint = picker.lacks(self.spec.time_column(), "the time");
            let likely =
                |name: &&String| ["date", "time", "day", "year"].iter().any(|w| name.to_lowercase().contains(w));
            let example =
                names.iter().find(likely).map(|name| format!(", as in {}", quoted(&format!("time = \"{name}\""))));
            return Err(format!("{hint} `observations.time` names the time column{}.", example.unwrap_or_default()));
        }
        let clock = match &self.spec.clock {
            Some(name) => Some(picker.take(&own, 1)?.ok_or_else(|| picker.lacks(name, "`observations.clock`"))?),
            None => None,
        };
        let subject = picker.take(&picker.matches(&Names::new(self.spec.subject.as_deref())), 0)?;
        let fixed = picker.matches(&Names::new(LONG));
        let mut long = None;
        if let (Some(channel), Some(value)) = (picker.best(&fixed, 0)?, picker.best(&fixed, 1)?) {
            picker.used[channel] = true;
            picker.used[value] = true;
            let index = picker.take(&fixed, 2)?;
            let sd = picker.take(&fixed, 3)?;
            let is_ignored = self.ignored.find(LONG[2]).is_some();
            let reads_field = (0..self.model.channels.len()).any(|slot| is_indexed(self.model, slot));
            let coordinates = self.coordinates(&mut picker, reads_field && (index.is_none() || is_ignored))?;
            let is_spare = coordinates.iter().any(Option::is_some) && is_ignored;
            long = Some(Long { channel, value, index: index.filter(|_| !is_spare), coordinates, sd });
        }

        let mut columns = Vec::new();
        if long.is_none() {
            for (at, name) in names.iter().enumerate().filter(|(_, name)| name.ends_with(']')) {
                if let Some((slot, index)) = self.cell_of_field(name) {
                    picker.used[at] = true;
                    columns.push(Column { at, slot, index, sd: None });
                }
            }
        }
        let nonmem = |name| self.nonmem(&names, name).filter(|_| long.is_none());
        let dv = nonmem(READING).filter(|_| !self.spec.beside);
        for (slot, name) in slot_names(self.model).enumerate().take(Self::needed(self.spec, self.model)) {
            let channel = self.model.channels.get(slot);
            if let Some(Some(number)) = self.spec.compartments.get(slot) {
                let whose = format!("the channel `{name}`, whose `cmt` is {number}");
                nonmem(MARKS[3]).ok_or_else(|| picker.lacks(MARKS[3], &whose))?;
                let at = dv.ok_or_else(|| picker.lacks(READING, &whose))?;
                picker.used[at] = true;
                columns.push(Column { at, slot, index: f64::NAN, sd: None });
            } else if is_indexed(self.model, slot) && long.is_none() {
                if !columns.iter().any(|column| column.slot == slot) {
                    return Err(format!(
                        "the channel `{name}` reads a field, so it needs a long table (time, channel, index, value) \
                         or columns named like `{name}[0]`; the columns are {}",
                        listed(&names)
                    ));
                }
            } else if long.is_none() || channel.is_none() {
                match picker.take(&own, slot + 2)? {
                    Some(at) => columns.push(Column { at, slot, index: f64::NAN, sd: None }),
                    None if long.is_some() => {}
                    None => return Err(picker.lacks(name, if channel.is_some() { "the channel" } else { "the input" })),
                }
            }
        }
        for (slot, channel) in self.model.channels.iter().enumerate().filter(|(_, c)| c.lacks_sd() && long.is_none()) {
            let own = picker.matches(&Names::new([&*format!("{}_sd", channel.name)]));
            let sd = match picker.take(&own, 0)? {
                None => picker.best(&fixed, 3)?.filter(|&at| columns.iter().all(|column| column.at != at)),
                own => own,
            };
            sd.inspect(|&at| picker.used[at] = true);
            columns.iter_mut().filter(|column| column.slot == slot).for_each(|column| column.sd = sd);
        }

        let dv = dv.filter(|&at| columns.iter().any(|column| column.at == at));
        let is_nonmem = self.spec.doses || dv.is_some();
        // `AMT` and `CMT` mean nothing to readings in another column than `DV`.
        let applies = [is_nonmem, is_nonmem || !self.spec.beside, !self.spec.beside, dv.is_some()];
        let marks = std::array::from_fn(|n| nonmem(MARKS[n]).filter(|_| applies[n]));
        let dose_columns: Vec<_> = DOSE_COLUMNS.iter().filter(|_| self.spec.doses).map(|name| nonmem(name)).collect();
        marks[1..].iter().chain(&dose_columns).flatten().for_each(|&at| picker.used[at] = true);

        let mut numeric: Vec<usize> =
            columns.iter().flat_map(|column| [Some(column.at), column.sd]).flatten().collect();
        numeric.extend(long.iter().flat_map(|long| [Some(long.value), long.index, long.sd]).flatten());
        numeric.extend(long.iter().flat_map(|long| long.coordinates).flatten());
        let unused = picker.unused().into_iter().filter(|name| self.ignored.find(name).is_none());
        let unused = unused.map(String::from).collect();
        let spare = |&(at, name): &(usize, &str)| !picker.used[at] && self.ignored.find(name).is_none();
        let mut suspects = suspects(names.iter().map(String::as_str).enumerate().filter(spare));
        // A field's table has its own uses for a column such as `site`.
        suspects.retain(|&(_, certain)| certain || !self.model.has_fields());
        let notices = picker.notices;
        Ok(Layout {
            names,
            time,
            clock,
            subject,
            suspects,
            long,
            columns,
            marks,
            dv,
            dose_columns,
            numeric,
            unused,
            notices,
        })
    }
}

/// For each wanted name, the columns that match it.
type Matches = HashMap<usize, Vec<(Fit, usize)>>;

/// Hands out each column of a header at most once.
struct Picker<'a> {
    names: &'a [String],
    used: Vec<bool>,
    notices: Vec<String>,
}

impl<'a> Picker<'a> {
    fn matches(&self, wanted: &Names) -> Matches {
        let mut matches = Matches::new();
        for (at, name) in self.names.iter().enumerate().filter(|&(at, _)| !self.used[at]) {
            if let Some((n, fit)) = wanted.find(name) {
                matches.entry(n).or_default().push((fit, at));
            }
        }
        matches.values_mut().for_each(|columns| columns.sort_unstable());
        matches
    }

    fn best(&self, matches: &Matches, n: usize) -> Result<Option<usize>, String> {
        match matches.get(&n).map_or(&[][..], Vec::as_slice) {
            &[(fit, a), (other, b), ..] if fit == other => Err(format!(
                "columns {} and {}, {} and {}, stand for the same thing; rename or remove one",
                a + 1,
                b + 1,
                quoted(&self.names[a]),
                quoted(&self.names[b])
            )),
            columns => Ok(columns.first().map(|&(_, at)| at)),
        }
    }

    fn take(&mut self, matches: &Matches, n: usize) -> Result<Option<usize>, String> {
        let Some(at) = self.best(matches, n)?.filter(|&at| !self.used[at]) else { return Ok(None) };
        self.used[at] = true;
        if matches[&n][0].0 == Fit::WithUnit {
            self.notices.push(unconverted(&self.names[at]));
        }
        Ok(Some(at))
    }

    fn unused(&self) -> Vec<&'a str> {
        let named = self.names.iter().zip(&self.used).filter(|(name, used)| !**used && !name.is_empty());
        named.map(|(name, _)| name.as_str()).collect()
    }

    fn lacks(&self, name: &str, what: &str) -> String {
        format!(
            "there is no column `{name}` for {what}; the columns are {}.{}",
            listed(self.names),
            nearest(name, &self.unused())
        )
    }
}
