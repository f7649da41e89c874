//! Reads the columns of a table of events or of inputs, which may be in any format that readings may.

use super::fault::Checked;
use super::section::{Section, time_value};
use crate::model::program::{Node, Program};
use crate::model::{Anchor, Censoring, Channel, Likelihood, Model};
use crate::names::listed;
use crate::readings::{self, DOSE_COLUMNS, Table, TableSpec, TimeAxis, Unused, match_subjects};

/// What the readers of events and inputs share.
pub struct Context<'a> {
    pub root: &'a Section<'a>,
    pub axis: &'a TimeAxis,
    pub subjects: &'a [String],
    pub notices: &'a mut Vec<String>,
    pub unused: &'a mut Vec<Unused>,
}

/// Times in order, each with a value of every column.
pub type Rows = Vec<(f64, Vec<f64>)>;

/// Which rows of a table are wanted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Timed,
    /// The table must have no time column.
    Timeless,
    /// NONMEM's doses, with the [`DOSE_COLUMNS`] after the others.
    Doses,
}

impl Context<'_> {
    /// The rows of each subject, or just one list without subjects. A table with no subjects' column is everyone's.
    /// A row that is blank in all of `columns` is left out.
    pub fn rows(&mut self, section: &Section, columns: &[String], one: &Model, kind: Kind) -> Checked<Vec<Rows>> {
        let spec = TableSpec { timeless: kind == Kind::Timeless, doses: kind == Kind::Doses, ..self.spec(section)? };
        let given = columns.len();
        let further = DOSE_COLUMNS.iter().filter(|_| spec.doses).map(|name| format!("{name} of a dose"));
        let columns: &Vec<String> = &columns.iter().cloned().chain(further).collect();
        let file = spec.file.display();
        // The readers' advice names the keys of `[observations]`, and these are the section's own.
        let own_keys = |text: &str| text.replace("`observations.", &format!("`{}", section.dotted("")));
        let channels = columns.iter().map(|name| column(name)).collect();
        let reader = Model { channels, inputs: Vec::new(), ..one.clone() };
        let tables = readings::read_each(&spec, &reader, self.axis)
            .map_err(|error| section.fault("file", own_keys(&error.to_string()).replace("the channel;", "it;")))?;
        let mut each = vec![Rows::new(); self.subjects.len().max(1)];
        let names: Vec<String> = tables.iter().filter_map(|(name, _)| name.clone()).collect();
        let mut strangers = Vec::new();
        let mut places = match_subjects(&names, self.subjects).into_iter();
        for (name, table) in &tables {
            let rows =
                self.complete(table, columns, given).map_err(|why| section.fault("file", format!("{file}: {why}")))?;
            match name.as_ref().zip(places.next()) {
                None if section.has("subject") => {
                    return Err(section.must_be("subject", &format!("a column of {file}")));
                }
                None => each.fill(rows),
                Some((_, Some(subject))) => each[subject] = rows,
                Some((name, None)) => strangers.push(name),
            }
        }
        if let Some(name) = strangers.first() {
            // Beside a subject that the table lacks, it may be a misspelling.
            if let Some(lacking) = match_subjects(self.subjects, &names).iter().position(Option::is_none) {
                let lacking = &self.subjects[lacking];
                self.notices.push(format!("{file} has no row of the subject `{lacking}`"));
            }
            if strangers.len() == names.len() {
                return section.refuse("file", format!("{file} has the subject `{name}`, and the experiment does not"));
            }
            self.notices
                .push(format!("{file}: the rows of {} are left out, as they have no readings", listed(&strangers)));
        }
        let is_event = section.has("add") || section.has("set");
        let blanks: u64 =
            tables.iter().filter_map(|(_, table)| table.channels.first()).map(|tally| tally.missing).sum();
        if is_event && blanks > 0 && section.get("file") != self.root.section("observations")?.get("file") {
            self.notices.push(format!("{file}: rows with a blank `{}` ({blanks} in all) are no events", columns[0]));
        }
        if is_event && self.subjects.len() > 1 && tables[0].0.is_none() {
            self.notices.push(format!("{file} has no column of subjects, so its events happen to all of them"));
        }
        for notice in tables[0].1.notices().iter().map(|notice| own_keys(notice)) {
            if !self.notices.contains(&notice) {
                self.notices.push(notice);
            }
        }
        tables[0].1.unused.join(self.unused);
        Ok(each)
    }

    /// The columns of the time and the subject are named as in the readings' table, unless the section names them.
    fn spec(&self, section: &Section) -> Checked<TableSpec> {
        let readings = self.root.section("observations")?;
        let subject = (!self.subjects.is_empty()).then(|| "subject".into());
        let mut spec = TableSpec { beside: true, subject, ..TableSpec::default() };
        for &key in TableSpec::KEYS {
            let inherited = readings.get(key).filter(|_| readings.has("file") && ["time", "subject"].contains(&key));
            if let Some(value) = section.get(key).or(inherited) {
                let refused = |why: String| section.fault(key, why.replacen("observations.", &section.dotted(""), 1));
                spec.set(key, value).map_err(refused)?;
            }
        }
        spec.keep.extend_from_slice(self.subjects);
        Ok(spec)
    }

    /// Columns after the `given` ones are 0 where the table lacks them.
    fn complete(&self, table: &Table, columns: &[String], given: usize) -> Result<Rows, String> {
        let mut rows = Rows::new();
        for batch in (0..table.len()).map(|n| table.batch(n)) {
            let time = || self.axis.label(batch.time);
            let mut values = vec![Vec::new(); columns.len()];
            for reading in batch.readings.iter() {
                if reading.censoring != Censoring::None {
                    return Err(format!(
                        "`{}` at time {} is only a limit; give its value",
                        columns[reading.channel as usize],
                        time()
                    ));
                }
                values[reading.channel as usize].push(reading.value);
            }
            let count = values.iter().map(Vec::len).max().unwrap_or(1);
            values[given..].iter_mut().for_each(|own| own.resize(count, 0.0));
            if let Some(short) = values.iter().position(|own| own.len() < count) {
                return Err(format!(
                    "`{}` is blank at time {}, and other columns are not; fill it in",
                    columns[short],
                    time()
                ));
            }
            rows.extend((0..count).map(|n| (batch.time, values.iter().map(|own| own[n]).collect())));
        }
        Ok(rows)
    }

    /// A time or an array of times: numbers, or dates with or without quotes.
    pub fn times(&self, section: &Section, key: &str) -> Checked<Vec<f64>> {
        let time = |value: &toml::Value| {
            let value = time_value(value);
            let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
            self.axis.time(&text).map_err(|why| section.fault(key, format!("in `{}`: {why}", section.dotted(key))))
        };
        section.items(key).iter().map(time).collect()
    }
}

/// A channel that only stands for a column of numbers.
fn column(name: &str) -> Channel {
    let one = Program { nodes: vec![Node::Constant(1.0)], outputs: vec![0] };
    Channel {
        name: name.into(),
        anchor: Anchor::Nowhere,
        axes: Default::default(),
        grid: crate::model::Shape::of(&[]),
        taps: Vec::new(),
        operator: one.clone(),
        gradient: one.clone(),
        sd: Some(one),
        likelihood: Likelihood::default(),
        log_transform: false,
    }
}
