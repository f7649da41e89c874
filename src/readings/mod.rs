//! Tables in, batches of readings out.
//!
//! A [`source`](crate::files::source) holds [`text`], a workbook (which [`sheet`] turns into text) or [`arrays`].
//! Each reader hands its readings to a [`collector`], which checks them and packs them into a [`Table`].

pub mod arrays;
mod batch;
mod builder;
pub mod calendar;
mod clock;
mod collector;
mod date;
mod encoding;
mod image;
mod inputs;
mod packed;
mod points;
mod portion;
mod sheet;
mod spec;
mod subjects;
mod table;
#[cfg(test)]
mod tests;
mod text;
mod time;
mod unused;

use std::path::Path;
use std::sync::Arc;

use crate::files::source::{Format, Source};
pub use arrays::state::CellArray;
pub use batch::Batch;
pub use builder::BatchBuilder;
pub use points::{Points, Predicted, read_points, read_predicted, standard_names};
pub use portion::Portion;
pub use spec::TableSpec;
pub use subjects::{MAX_SUBJECTS, match_subjects, subject_key, subject_name};
pub use table::{Table, Tally};
pub use text::{AMOUNT, DOSE_COLUMNS, PlainTable};
pub use time::TimeAxis;
pub use unused::Unused;

use crate::error::Result;
use crate::files::{in_file, limits};
use crate::model::Model;

/// Reads and checks a whole table of readings. Its format is found from its first bytes.
pub fn read(spec: &TableSpec, model: &Model, axis: &TimeAxis) -> Result<Table> {
    Ok(read_each(spec, model, axis)?.swap_remove(0).1)
}

/// Each subject's rows, in the order in which they first come, for the model of one. There is one table, with no
/// name, if the file lacks the column `spec.subject`.
pub fn read_each(spec: &TableSpec, model: &Model, axis: &TimeAxis) -> Result<Vec<(Option<String>, Table)>> {
    let read = || {
        let source = match &spec.contents {
            Some(bytes) => Source::Memory(bytes.clone()),
            None => Source::at(&spec.file, limits::file_bytes(&spec.portion.ranks))?,
        };
        match source.format()? {
            Format::Text => text::read(&text::Text::plain(source, spec.encoding), spec, model, axis),
            Format::Workbook => text::read(&sheet::choose(&source, spec, model)?, spec, model, axis),
            Format::NetCdf => Ok(vec![(None, arrays::read_netcdf(&source, spec, model, axis)?)]),
            Format::Npy => Ok(vec![(None, arrays::read_npy(&source, spec, model, axis)?)]),
        }
    };
    let mut tables = in_file(&spec.file, read())?;
    tables.iter_mut().for_each(|(_, table)| table.name_in_notices(&spec.file));
    Ok(tables)
}

/// A table of text, or the first sheet of a workbook, that has the `needed` columns. With its `contents`, the path
/// only names it.
pub fn read_plain(path: &Path, contents: Option<Arc<[u8]>>, needed: &[&str]) -> Result<PlainTable> {
    let read = |source: Source| match source.format()? {
        Format::Text => PlainTable::read(&text::Text::plain(source, None), needed),
        Format::Workbook => sheet::first(&source, |text| PlainTable::read(text, needed)),
        Format::NetCdf | Format::Npy => Err("this is an array, and must be a table; save it as CSV".into()),
    };
    let held = |bytes: Arc<[u8]>| {
        limits::within("the table", bytes.len() as u64, limits::PLAIN_TABLE_BYTES).map(|()| Source::Memory(bytes))
    };
    in_file(path, contents.map_or_else(|| Source::at(path, limits::PLAIN_TABLE_BYTES), held).and_then(read))
}

/// A small text file in any usual encoding, with its line ends made `\n`.
pub fn read_text(path: &Path) -> Result<String> {
    in_file(path, Source::at(path, limits::TEXT_BYTES).and_then(|source| encoding::whole_text(&source)))
}
