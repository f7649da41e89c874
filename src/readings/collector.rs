//! Checks readings one by one, whatever file they come from, and gathers them into a [`Table`].
//!
//! Errors say what is wrong, for the reader to say where.

use std::collections::HashSet;
use std::sync::Arc;

use super::image::{Image, Survey};
use super::inputs::describes_readings;
use super::packed::Entry;
use super::table::{Run, Table, Tally};
use super::time::same_time;
use super::{Portion, TableSpec, TimeAxis};
use crate::files::array::Array;
use crate::model::{AXES, Anchor, Axis, Censoring, MAX_STEPS, Model, Place, Places, Reading};
use crate::names::listed;

/// Numbers that instruments write in place of a reading.
const SENTINELS: [f64; 5] = [-999.0, -9999.0, -99999.0, -999.9, -9999.9];

/// The model's channels and then its known inputs. A position in them is called a slot.
pub fn slot_names(model: &Model) -> impl Iterator<Item = &str> {
    model.channels.iter().map(|channel| &channel.name).chain(&model.inputs).map(String::as_str)
}

/// Whether each of a slot's values needs an index.
pub fn is_indexed(model: &Model, slot: usize) -> bool {
    model.channels.get(slot).is_some_and(|channel| channel.anchor == Anchor::Indexed)
}

/// How many cells a slot's index counts.
pub fn cells(model: &Model, slot: usize) -> usize {
    if is_indexed(model, slot) { model.channels[slot].shape().cells() } else { 1 }
}

/// The axes whose coordinates can place a slot's readings, with their positions in the grid.
pub fn named_axes(model: &Model, slot: usize) -> impl Iterator<Item = (usize, &Axis)> {
    let axes = model.channels.get(slot).into_iter().flat_map(|channel| channel.placing_axes());
    axes.map(|a| (a, &model.axes[a])).filter(|(_, axis)| axis.name != Axis::INDEX)
}

pub struct Collector<'a> {
    model: &'a Model,
    axis: &'a TimeAxis,
    table: Table,
    tallies: Vec<Tally>,
    /// The numbers in `observations.missing`.
    missing: Vec<f64>,
    sentinel: Option<f64>,
    /// For each slot, how many of its readings lay outside the grid.
    outside: Vec<u64>,
    /// See [`TableSpec::beside`].
    beside: bool,
    portion: Portion,
    /// For each slot, whether each rank is handed other values of it, and not all of them.
    dealt: Vec<bool>,
    /// For each input, whether each row has a value of its own.
    own_inputs: Vec<bool>,
    /// For each axis, a longitude that was turned onto the grid, and a coordinate that was wrapped round it.
    strays: [[Option<f64>; 2]; AXES],
    time: f64,
    scratch: Vec<f64>,
}

impl<'a> Collector<'a> {
    pub fn new(spec: &TableSpec, model: &'a Model, axis: &'a TimeAxis) -> Self {
        let tally = Tally { source: String::new(), count: 0, missing: 0, min: f64::INFINITY, max: f64::NEG_INFINITY };
        Self {
            model,
            axis,
            table: Table::default(),
            tallies: vec![tally; slot_names(model).count()],
            missing: spec.missing.iter().filter_map(|word| word.parse().ok()).collect(),
            sentinel: None,
            outside: vec![0; slot_names(model).count()],
            beside: spec.beside,
            portion: spec.portion.clone(),
            dealt: vec![false; slot_names(model).count()],
            own_inputs: vec![false; model.inputs.len()],
            strays: Default::default(),
            time: f64::NAN,
            scratch: Vec::new(),
        }
    }

    pub fn notice(&mut self, notice: String) {
        self.table.notices.push(notice);
    }

    /// Records one choice of how the file is read.
    pub fn form(&mut self, words: impl Into<String>) {
        self.table.form.push(words.into());
    }

    /// Records where in the file a slot's values are.
    pub fn source(&mut self, slot: usize, source: String) {
        self.tallies[slot].source = source;
    }

    /// Records that no other rank is handed those of a slot's values that this one is.
    pub fn deal(&mut self, slot: usize) {
        self.dealt[slot] = true;
    }

    /// Records that a slot has a cell in every row, and no rows of its own.
    pub fn in_every_row(&mut self, slot: usize) {
        if let Some(input) = slot.checked_sub(self.model.channels.len()) {
            self.own_inputs[input] = describes_readings(self.model, input);
        }
    }

    pub fn rows(&self) -> u64 {
        self.table.rows
    }

    /// Starts a row.
    pub fn row(&mut self, time: f64) -> Result<(), String> {
        self.table.rows += 1;
        if time == self.time && !self.own_inputs.contains(&true) {
            return Ok(());
        }
        let origin = self.axis.origin();
        if !time.is_finite() {
            return Err(format!("the time is {time}, and must be finite"));
        } else if time < origin && !same_time(time, origin, origin) && !self.beside {
            let time = self.axis.label(time);
            let start = self.axis.label(origin);
            return Err(format!(
                "the time {time} is before `time.start`, {start}, when the prior holds; start earlier, or remove the row"
            ));
        }
        self.time = if same_time(time, origin, origin) { time.max(origin) } else { time };
        self.table.entries.end_run();
        let position = self.table.entries.position().try_into().map_err(|_| TOO_MANY)?;
        self.table.runs.push(Run { time: self.time, position });
        Ok(())
    }

    /// The place that a reading's index stands for. NaN is a blank index.
    pub fn site(&self, slot: usize, index: f64) -> Result<Place, String> {
        let name = || slot_names(self.model).nth(slot).unwrap_or_default();
        let site = match self.model.channels.get(slot).map_or(Anchor::Nowhere, |channel| channel.anchor) {
            Anchor::Indexed if f64::from(index as u32) == index && index < cells(self.model, slot) as f64 => {
                Ok(self.model.channels[slot].site_of(index as usize))
            }
            Anchor::Indexed if index.is_nan() => {
                let axes: Vec<&str> = named_axes(self.model, slot).map(|(_, axis)| axis.name.as_str()).collect();
                let other = if axes.is_empty() { String::new() } else { format!(", or its {}", listed(&axes)) };
                Err(format!("`{}` reads a field, so it needs an index{other}", name()))
            }
            Anchor::Indexed => Err(format!(
                "`{}` has no index {index}; its indices are the whole numbers from 0 to {}",
                name(),
                cells(self.model, slot) - 1
            )),
            Anchor::Fixed(site) if index.is_nan() || index == 0.0 || index == f64::from(site) => Ok(site),
            Anchor::Nowhere if index.is_nan() || index == 0.0 => Ok(0),
            _ => {
                Err(format!("`{}` has the index {index}, but its `of` does not use `i`; leave the index blank", name()))
            }
        };
        site.map(Place::at)
    }

    /// The place that a reading's coordinates or its index stand for. Those that are blank are NaN.
    pub fn place(&mut self, slot: usize, index: f64, coordinates: [f64; AXES]) -> Result<Place, String> {
        let model = self.model;
        let name = || slot_names(model).nth(slot).unwrap_or_default();
        if coordinates.iter().all(|&x| self.is_missing(x)) || slot >= self.model.channels.len() {
            return self.site(slot, index);
        } else if !is_indexed(self.model, slot) {
            return Err(format!("`{}` has coordinates, but its `of` does not use `i`; leave them blank", name()));
        }
        let is_unknown = |&(a, _): &(usize, &Axis)| self.is_missing(coordinates[a]) || coordinates[a].is_infinite();
        if let Some((_, axis)) = named_axes(self.model, slot).find(is_unknown) {
            return Err(format!(
                "the reading of `{}` needs a finite `{}` beside its other coordinates",
                name(),
                axis.name
            ));
        }
        let place = self.model.locate(&self.model.channels[slot], coordinates);
        if !index.is_nan() && self.site(slot, index) != Ok(place) {
            return Err(format!(
                "the index {index} and the coordinates of `{}` are different places; leave one blank, or list its \
                 column in `observations.ignore`",
                name()
            ));
        }
        for a in model.channels[slot].placing_axes() {
            let x = coordinates[a];
            if model.on_grid(a, x) != x {
                self.strays[a][0].get_or_insert(x);
            } else if model.wraps_round(a, x) {
                self.strays[a][1].get_or_insert(x);
            }
        }
        Ok(place)
    }

    pub fn is_missing(&self, value: f64) -> bool {
        value.is_nan() || self.missing.contains(&value)
    }

    /// Adds a value to the row. A NaN `value` is missing, and a NaN `sd` stands for the channel's own.
    pub fn value(&mut self, slot: usize, place: Place, value: f64, sd: f64) -> Result<(), String> {
        self.bound(slot, place, (Censoring::None, value), sd)
    }

    /// As [`Self::value`], for a reading that may be censored.
    pub fn bound(
        &mut self,
        slot: usize,
        place: Place,
        (censoring, value): (Censoring, f64),
        sd: f64,
    ) -> Result<(), String> {
        if self.is_missing(value) {
            self.tallies[slot].missing += 1;
            return Ok(());
        } else if !(self.portion.has(place) || self.dealt[slot] || slot >= self.model.channels.len()) {
            return Ok(());
        } else if place.site == Place::OUTSIDE.site {
            self.outside[slot] += 1;
            return Ok(());
        }
        let sd = if self.is_missing(sd) { f64::NAN } else { sd };
        match self.model.channels.get(slot) {
            Some(channel) if sd <= 0.0 || sd.is_infinite() => {
                return Err(format!("the sd of `{}` is {sd}, and must be finite and above 0", channel.name));
            }
            Some(channel) => {
                channel.resolve(
                    Reading { censoring, ..Reading::placed(slot as u32, place, value, sd) },
                    self.time,
                    &mut self.scratch,
                )?;
            }
            None if value.is_infinite() => return Err(format!("the input is {value}, and must be finite")),
            None if censoring != Censoring::None => {
                return Err("a known input cannot be censored; give its value".into());
            }
            None => {}
        }
        if value <= SENTINELS[0] && SENTINELS.contains(&value) {
            self.sentinel = Some(value);
        }
        let tally = &mut self.tallies[slot];
        tally.count += 1;
        tally.min = tally.min.min(value);
        tally.max = tally.max.max(value);
        self.table.entries.push(Entry { slot: slot as u32, place, value, sd, censoring });
        u32::try_from(self.table.entries.position()).map(drop).map_err(|_| TOO_MANY.into())
    }

    /// Whether any finite value is a good reading of a slot, and all are kept.
    pub fn takes_images(&self, slot: usize) -> bool {
        is_indexed(self.model, slot) && self.model.channels[slot].plain_sd().is_some() && self.portion.ranks.is_alone()
    }

    /// Whether a coordinate was moved onto the grid.
    pub fn has_strays(&self) -> bool {
        self.strays.as_flattened().iter().any(Option::is_some)
    }

    /// Keeps an [`Image`], and returns its number.
    pub fn image(&mut self, slot: usize, values: Arc<Array>, places: Places) -> usize {
        self.table.images.push(Arc::new(Image { slot, places, values, missing: self.missing.clone() }));
        self.table.images.len() - 1
    }

    /// Adds a row of an image. False if a value is not finite, and then nothing is added.
    pub fn row_of_image(&mut self, number: usize, row: usize) -> bool {
        let image = &self.table.images[number];
        let Survey { count, min, max, sentinel } = image.survey(row, &SENTINELS);
        if min == f64::NEG_INFINITY || max == f64::INFINITY {
            return false;
        }
        let tally = &mut self.tallies[image.slot];
        tally.count += count;
        tally.missing += image.places.len() as u64 - count;
        (tally.min, tally.max, self.sentinel) = (tally.min.min(min), tally.max.max(max), sentinel.or(self.sentinel));
        self.table.entries.push_row(number, row);
        true
    }

    /// The rows are one `subject`'s, if the table has subjects.
    pub fn finish(mut self, subject: Option<&str>) -> Result<Table, String> {
        let whose = subject.map(|name| format!(" for `{name}`")).unwrap_or_default();
        if self.table.runs.is_empty() {
            return Err("the table has no rows of data".into());
        }
        self.table.entries.end_run();
        self.sort();
        if self.own_inputs.contains(&true) {
            self.table.part_rows(&self.own_inputs, self.model, self.axis);
        }
        self.table.settle_inputs(&self.own_inputs, self.model, self.axis, &whose)?;
        self.table.tell_of_borrowed(&self.own_inputs, self.model, self.axis, &whose);
        if !self.beside {
            self.check_times()?;
            self.check_repeats()?;
        }
        self.pool().map_err(|error| error.to_string())?;
        for (name, tally) in slot_names(self.model).zip(&self.tallies) {
            if tally.count == 0 && !self.beside {
                self.table.notices.push(format!("`{name}` has no readings{whose}"));
            }
        }
        self.tell_of_outside();
        self.tell_of_strays();
        if let Some(value) = self.sentinel.filter(|&value| self.tallies.iter().any(|tally| tally.min == value)) {
            self.notice(format!(
                "{value} is read as a number; if it marks a missing reading, set `observations.missing = [{value}]`"
            ));
        }
        self.table.inputs = self.tallies.split_off(self.model.channels.len());
        self.table.channels = self.tallies;
        Ok(self.table)
    }

    /// Takes in what the other ranks have found of the channels, as far as the notices need it.
    fn pool(&mut self) -> crate::error::Result<()> {
        let ranks = &self.portion.ranks;
        for (tally, outside) in self.tallies.iter_mut().zip(&mut self.outside).take(self.model.channels.len()) {
            let merge = |all: &mut (u64, f64, u64), more: (u64, f64, u64)| {
                *all = (all.0 + more.0, all.1.min(more.1), all.2 + more.2);
            };
            (tally.count, tally.min, *outside) = ranks.reduce((tally.count, tally.min, *outside), merge)?;
        }
        self.sentinel = ranks.reduce(self.sentinel, |first, next| *first = next.or(*first))?;
        self.strays = ranks.reduce(self.strays, |all, more| {
            all.as_flattened_mut()
                .iter_mut()
                .zip(more.as_flattened())
                .for_each(|(first, next)| *first = first.or(*next));
        })?;
        Ok(())
    }

    fn tell_of_strays(&mut self) {
        for (a, (axis, [turned, wrapped])) in self.model.axes.iter().zip(self.strays).enumerate() {
            let name = &axis.name;
            self.table.notices.extend(turned.map(|x| {
                format!(
                    "longitudes such as {x} are moved by 360 degrees onto the grid, to {}; to take them as they \
                     stand, set `grid.{name}.longitude = false`",
                    self.model.on_grid(a, x) as f32
                )
            }));
            self.table.notices.extend(wrapped.map(|x| {
                format!(
                    "readings such as that at `{name}` = {x} lie off the grid, and wrap round its periodic axis; to \
                     leave them out, give `grid.{name}` another `boundary`"
                )
            }));
        }
    }

    fn tell_of_outside(&mut self) {
        for (slot, (name, &count)) in
            slot_names(self.model).zip(&self.outside).enumerate().filter(|(_, (_, n))| **n > 0)
        {
            let open = named_axes(self.model, slot).filter(|&(a, _)| !self.model.wraps(a));
            let span = |(_, axis): (usize, &Axis)| {
                format!("`{}` from {} to {}", axis.name, axis.start, axis.coordinate((axis.size - 1) as f64) as f32)
            };
            let spans = open.map(span).collect::<Vec<_>>().join(" and ");
            let (readings, are) = if count == 1 { ("reading", "is") } else { ("readings", "are") };
            self.table.notices.push(format!(
                "{count} {readings} of `{name}` {are} outside the grid, which has {spans}, and {are} left out"
            ));
        }
    }

    /// Puts the runs in order of time, and finds those that make one batch.
    fn sort(&mut self) {
        let Table { runs, starts, form, .. } = &mut self.table;
        if !runs.is_sorted_by(|a, b| { a.time } <= { b.time }) {
            runs.sort_unstable_by(|a, b| { a.time }.total_cmp(&{ b.time }).then({ a.position }.cmp(&{ b.position })));
            form.push("rows put in order of time".into());
        }
        let begins = |&n: &usize| n == 0 || !same_time(runs[n - 1].time, runs[n].time, runs[n].time);
        if !(0..runs.len()).all(|n| begins(&n)) {
            *starts = (0..runs.len()).filter(begins).map(|n| n as u32).collect();
        }
    }

    /// Refuses now a gap that the filter would refuse on reaching it.
    fn check_times(&mut self) -> Result<(), String> {
        let axis = self.axis;
        let dt = self.model.dt;
        let runs = &self.table.runs;
        let mut from = axis.origin();
        for to in runs.iter().map(|run| run.time) {
            if (to - from) / dt > MAX_STEPS {
                return Err(format!(
                    "from time {} to {} is more than the limit of {MAX_STEPS} steps of {dt}; check the times, \
                     `time.start` and `time.unit`, or raise `model.dt`",
                    axis.label(from),
                    axis.label(to)
                ));
            }
            from = to;
        }
        let first = runs[0].time;
        let last = from;
        if self.table.len() > 3 && first - axis.origin() > 20.0 * (last - first) {
            let first = axis.label(first);
            let start = axis.label(axis.origin());
            self.notice(format!("the first time, {first}, is long after `time.start`, {start}, when the prior holds"));
        }
        Ok(())
    }

    /// Tells of readings that are given twice for one time.
    fn check_repeats(&mut self) -> Result<(), String> {
        let Self { model, axis, table, portion, .. } = self;
        let own_site = |place: Place| place.site.saturating_sub(portion.sites.start as u32);
        // A bit for each site of each slot, grown as sites are met.
        let mut seen: Vec<Vec<u64>> = vec![Vec::new(); self.tallies.len()];
        let mut repeats = 0_u64;
        let mut first = None;
        for n in 0..table.len() {
            let mut between = HashSet::new();
            for Entry { slot, place, .. } in table.repeatable(n) {
                let site = own_site(place);
                let words = &mut seen[slot as usize];
                let word = site as usize / 64;
                let bit = 1 << (site % 64);
                if words.len() <= word {
                    words.resize(word + 1, 0);
                }
                let again = match place.is_between() {
                    true => !between.insert((slot, site, place.bits())),
                    false => words[word] & bit != 0,
                };
                words[word] |= if place.is_between() { 0 } else { bit };
                if again && (slot as usize) < model.channels.len() {
                    (repeats, first) = (repeats + 1, first.or(Some((n, slot))));
                }
            }
            table.repeatable(n).for_each(|entry| seen[entry.slot as usize][own_site(entry.place) as usize / 64] = 0);
        }
        let all = portion.ranks.reduce((repeats, first), |(repeats, first), (more, next)| {
            *repeats += more;
            *first = first.iter().copied().chain(next).min();
        });
        if let (repeats, Some((n, slot))) = all.map_err(|error| error.to_string())? {
            let name = &model.channels[slot as usize].name;
            let time = axis.label(table.time(n));
            table.notices.push(format!(
                "`{name}` is read more than once at time {time}; each repeat ({repeats} in all) counts as a new measurement"
            ));
        }
        Ok(())
    }
}

const TOO_MANY: &str = "the readings pass the limit of 4 GiB; split the table by time, and use `--resume`";
