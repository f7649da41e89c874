//! Wide and long tables in delimited text, read a row at a time.

mod asides;
mod cells;
mod degrees;
mod header;
mod layout;
mod matrix;
mod nonmem;
mod number;
mod plain;
mod reader;
mod rows;
mod subjects;

use encoding_rs::Encoding;
use header::Header;
use layout::Wanted;
pub use matrix::Matrix;
pub use nonmem::{AMOUNT, DOSE_COLUMNS};
pub use plain::PlainTable;
use reader::Reader;
use rows::Row;
pub use rows::TYPED;

use super::{Table, TableSpec, TimeAxis};
use crate::files::source::Source;
use crate::model::Model;
use crate::names::quoted;

/// Delimited text: a file, or one sheet of a workbook with a line for each of its rows.
pub struct Text {
    pub source: Source,
    pub encoding: Option<&'static Encoding>,
    pub sheet: Option<String>,
}

impl Text {
    pub fn plain(source: Source, encoding: Option<&'static Encoding>) -> Self {
        Self { source, encoding, sheet: None }
    }

    /// Whether this has the columns that the experiment needs, and if not why.
    pub fn fits(&self, spec: &TableSpec, model: &Model) -> Result<(), String> {
        self.header(spec, &Wanted::new(spec, model)).map(drop).map_err(|why| self.locate(why))
    }

    fn header(&self, spec: &TableSpec, wanted: &Wanted) -> Result<Header, String> {
        Header::find(self, if self.sheet.is_some() { Some(b'\t') } else { spec.delimiter }, wanted)
    }

    fn locate(&self, why: String) -> String {
        locate(self.sheet.as_deref(), why)
    }
}

/// A refusal in a workbook's own terms.
fn locate(sheet: Option<&str>, why: String) -> String {
    match (sheet, why.strip_prefix("line ")) {
        (None, _) => why,
        (Some(sheet), Some(rest)) => format!("sheet {}, row {rest}", quoted(sheet)),
        (Some(sheet), None) => format!("sheet {}: {why}", quoted(sheet)),
    }
}

pub fn read(
    text: &Text,
    spec: &TableSpec,
    model: &Model,
    axis: &TimeAxis,
) -> Result<Vec<(Option<String>, Table)>, String> {
    let read = || {
        let wanted = Wanted::new(spec, model);
        let header = text.header(spec, &wanted)?;
        let mut reader = Reader::new(text, &header, &wanted, spec, model, axis);
        let mut rows = header.body(text)?;
        let mut row = Row::default();
        while rows.next(&mut row)? {
            reader.row(&row)?;
        }
        reader.finish(rows.lines.encoding)
    };
    read().map_err(|why| text.locate(why))
}
