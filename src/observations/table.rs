//! A table of readings, grouped by time.

use std::path::Path;

use super::{Batch, Reading, TableSpec, TimeAxis};
use crate::error::{Error, Result};
use crate::model::Model;

/// A table's readings, as batches in order of time.
#[derive(Clone, Debug, Default)]
pub struct Table {
    batches: Vec<Batch>,
    notices: Vec<String>,
}

impl Table {
    /// The number of distinct times.
    pub fn len(&self) -> usize {
        self.batches.len()
    }

    pub fn time(&self, n: usize) -> f64 {
        self.batches[n].time
    }

    pub fn batch(&self, n: usize) -> Batch {
        self.batches[n].clone()
    }

    pub fn notices(&self) -> &[String] {
        &self.notices
    }
}

pub fn read_text(path: &Path) -> Result<String> {
    std::fs::read_to_string(path).map_err(|cause| Error::Input(format!("cannot read {}: {cause}", path.display())))
}

pub fn read_array(path: &Path, name: &str) -> Result<Vec<f64>> {
    Err(Error::Input(format!("cannot read `{name}` from {}: arrays are not built yet", path.display())))
}

pub fn read(spec: &TableSpec, model: &Model, axis: &TimeAxis) -> Result<Table> {
    let refuse = |what: String| Error::Input(format!("{}: {what}", spec.file.display()));
    let text = match &spec.contents {
        Some(bytes) => String::from_utf8_lossy(bytes).into_owned(),
        None => read_text(&spec.file)?,
    };
    let mut lines = text.lines().filter(|l| !l.is_empty() && !l.starts_with('#'));
    let header: Vec<&str> = lines.next().unwrap_or("").split(',').map(str::trim).collect();
    let mut table = Table::default();
    for line in lines {
        let cells: Vec<&str> = line.split(',').map(str::trim).collect();
        let cell = |name: &str| header.iter().position(|h| *h == name).and_then(|c| cells.get(c).copied());
        let number = |name: &str| match cell(name) {
            None | Some("" | "NA") => Ok(f64::NAN),
            Some(text) => text.parse::<f64>().map_err(|_| refuse(format!("`{text}` is not a number"))),
        };
        let time = cell(spec.time.as_deref().unwrap_or("time")).ok_or_else(|| refuse("no time column".into()))?;
        let time = axis.time(time).map_err(refuse)?;
        if table.batches.last().is_none_or(|b| b.time != time) {
            let inputs = model.inputs.iter().map(|name| number(name)).collect::<Result<_>>()?;
            table.batches.push(Batch { time, readings: Vec::new(), inputs });
        }
        for (n, channel) in model.channels.iter().enumerate() {
            let long = cell("channel") == Some(&channel.name);
            let value = number(if long { "value" } else { &channel.name })?;
            let reading = Reading { channel: n as u32, site: number("index")? as u32, value, sd: number("sd")? };
            if let Some(batch) = table.batches.last_mut().filter(|_| !value.is_nan()) {
                batch.readings.push(reading);
            }
        }
    }
    Ok(table)
}
