//! Chooses a sheet of an .xlsx workbook, and writes it as text so that one reader serves both.

use calamine::{DataRef, ExcelDateTime, Reader, Sheet, SheetType, SheetVisible, Xlsx};

use super::TableSpec;
use super::text::{TYPED, Text};
use crate::files::limits;
use crate::files::source::{Source, Stream};
use crate::model::Model;
use crate::names::{Names, listed, nearest, quoted};

type Workbook = Xlsx<Box<dyn Stream>>;

fn damaged(cause: impl std::fmt::Display) -> String {
    format!("this is not an .xlsx workbook that can be read ({cause}); save it as .xlsx or as CSV")
}

fn open(source: &Source) -> Result<Workbook, String> {
    let unzipped = zip::ZipArchive::new(source.open()?).map_err(damaged)?.decompressed_size().unwrap_or(0);
    limits::within("the unzipped workbook", unzipped.try_into().unwrap_or(u64::MAX), limits::WORKBOOK_BYTES)?;
    Workbook::new(source.open()?).map_err(damaged)
}

fn visible(workbook: &Workbook) -> Vec<Sheet> {
    let mut sheets = workbook.sheets_metadata().to_vec();
    sheets.retain(|sheet| sheet.typ == SheetType::WorkSheet && sheet.visible == SheetVisible::Visible);
    sheets
}

/// What `read` makes of the first visible sheet that it does not refuse.
pub fn first<T>(source: &Source, read: impl Fn(&Text) -> Result<T, String>) -> Result<T, String> {
    let mut workbook = open(source)?;
    let mut refusals = Vec::new();
    for sheet in visible(&workbook) {
        let text = as_text(&mut workbook, &sheet.name)?;
        match read(&text) {
            Ok(table) => return Ok(table),
            Err(why) => refusals.push((text.source.bytes(), why)),
        }
    }
    Err(likeliest(refusals))
}

/// The largest sheet is the likeliest to be the one that was meant.
fn likeliest(refusals: Vec<(u64, String)>) -> String {
    refusals.into_iter().max().map_or("the workbook has no visible sheet".into(), |(_, why)| why)
}

/// The sheet that `observations.sheet` names, or else the one visible sheet with the experiment's columns.
pub fn choose(source: &Source, spec: &TableSpec, model: &Model) -> Result<Text, String> {
    let mut workbook = open(source)?;
    let names = workbook.sheet_names();
    if let Some(asked) = &spec.sheet {
        let (n, _) = Names::new(names.iter().map(String::as_str)).find(asked).ok_or_else(|| {
            format!("there is no sheet `{asked}`; the sheets are {}.{}", listed(&names), nearest(asked, &names))
        })?;
        return as_text(&mut workbook, &names[n]);
    }
    let mut chosen = None::<Text>;
    let mut refusals = Vec::new();
    for sheet in visible(&workbook) {
        let text = as_text(&mut workbook, &sheet.name)?;
        match (text.fits(spec, model), chosen.as_ref().and_then(|text| text.sheet.as_ref())) {
            (Err(why), _) => refusals.push((text.source.bytes(), why)),
            (Ok(()), None) => chosen = Some(text),
            (Ok(()), Some(other)) => {
                let a = quoted(other);
                let b = quoted(&sheet.name);
                return Err(format!(
                    "the sheets {a} and {b} both have the columns; choose one with `observations.sheet`"
                ));
            }
        }
    }
    chosen.ok_or_else(|| likeliest(refusals))
}

/// A line for each row, with tabs between its cells.
fn as_text(workbook: &mut Workbook, name: &str) -> Result<Text, String> {
    let mut cells = workbook.worksheet_cells_reader(name).map_err(damaged)?;
    let mut text = Vec::new();
    let mut row = 0;
    let mut column = 0;
    while let Some(cell) = cells.next_cell_with_formula().map_err(damaged)? {
        let words = match (cell.value, cell.formula) {
            (DataRef::Empty, None) => continue,
            // A formula that no spreadsheet has worked out is not a missing reading.
            (DataRef::Empty, Some(formula)) => format!("={formula}"),
            (DataRef::Int(n), _) => format!("{TYPED}{n}"),
            (DataRef::Float(x), _) => format!("{TYPED}{x}"),
            (DataRef::DateTime(date), _) => date_text(date),
            (DataRef::Bool(b), _) => format!("{TYPED}{}", u8::from(b)),
            (DataRef::Error(error), _) => error.to_string(),
            (DataRef::SharedString(words), _) => words.into(),
            (DataRef::String(words) | DataRef::DateTimeIso(words) | DataRef::DurationIso(words), _) => words,
        };
        if cell.pos < (row, column) || cell.pos.0 >= 1 << 20 || cell.pos.1 >= 1 << 14 {
            return Err(damaged("a cell is out of place"));
        }
        let down = (cell.pos.0 - row) as usize;
        text.extend(std::iter::repeat_n(b'\n', down));
        text.extend(std::iter::repeat_n(b'\t', (cell.pos.1 - if down > 0 { 0 } else { column }) as usize));
        (row, column) = cell.pos;
        text.extend(format!("\"{}\"", words.replace(['\n', '\r'], " ").replace('"', "\"\"")).bytes());
        limits::within("a sheet", text.len() as u64, limits::WORKBOOK_BYTES)?;
    }
    Ok(Text { source: Source::Memory(text.into()), encoding: None, sheet: Some(name.into()) })
}

/// A date as ISO 8601; a duration or a time of day as hours, minutes and seconds.
fn date_text(date: ExcelDateTime) -> String {
    let days = date.as_f64();
    if !(0.0..3e6).contains(&days) {
        return format!("{TYPED}{days}");
    } else if date.is_duration() || days < 1.0 {
        let ms = (days * 86_400_000.0).round() as u64;
        return format!("{}:{:02}:{:02}.{:03}", ms / 3_600_000, ms / 60_000 % 60, ms / 1000 % 60, ms % 1000);
    }
    match date.to_ymd_hms_milli() {
        (year, month, day, 0, 0, 0, 0) => format!("{year:04}-{month:02}-{day:02}"),
        (year, month, day, h, m, s, ms) => format!("{year:04}-{month:02}-{day:02}T{h:02}:{m:02}:{s:02}.{ms:03}"),
    }
}
