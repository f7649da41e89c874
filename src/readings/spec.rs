//! Where a table is, and the keys of `[observations]` that say how to read it.

use std::path::PathBuf;
use std::sync::Arc;

use encoding_rs::Encoding;
use toml::Value;

use super::Portion;
use super::date::Orders;

/// A table and how to read it. What is left `None` is found from the file.
#[derive(Clone, Default)]
pub struct TableSpec {
    /// The file; with `contents`, only the name that messages use.
    pub file: PathBuf,
    /// The table itself, when it is held in memory.
    pub contents: Option<Arc<[u8]>>,
    /// The time column's name.
    pub time: Option<String>,
    /// A second column, with the time of day.
    pub clock: Option<String>,
    pub delimiter: Option<u8>,
    /// `b'.'` or `b','`.
    pub decimal: Option<u8>,
    pub date_order: Option<Orders>,
    pub encoding: Option<&'static Encoding>,
    pub sheet: Option<String>,
    /// More spellings of a missing reading, such as -999.
    pub missing: Vec<String>,
    /// Columns, and channels of a long table, to pass over without a word.
    pub ignore: Vec<String>,
    /// The column that says whose each row is.
    pub subject: Option<String>,
    /// Subjects whose names, such as `Total`, would be taken for the labels of summaries.
    pub keep: Vec<String>,
    /// Whether it must have no time column. Its rows are then all at the start.
    pub timeless: bool,
    /// Whether it holds events or inputs, beside the readings. It may then start early.
    pub beside: bool,
    /// For each channel, the compartment whose rows of NONMEM's `DV` it reads, if it names one.
    pub compartments: Vec<Option<f64>>,
    /// Whether only the doses of a NONMEM table are read. The last channels are then its
    /// [`DOSE_COLUMNS`](super::DOSE_COLUMNS).
    pub doses: bool,
    pub portion: Portion,
}

impl TableSpec {
    /// The keys that [`set`](Self::set) takes.
    pub const KEYS: &[&str] = &[
        "file",
        "time",
        "clock",
        "delimiter",
        "decimal",
        "date_order",
        "encoding",
        "sheet",
        "missing",
        "ignore",
        "subject",
        "keep",
    ];

    pub(super) fn time_column(&self) -> &str {
        self.time.as_deref().unwrap_or("time")
    }

    /// Sets one key. The error says what the key takes, for the caller to say where it stands.
    pub fn set(&mut self, key: &str, value: &Value) -> Result<(), String> {
        let takes = |what: &str| format!("`observations.{key}` is {value}, and must be {what}");
        let text = |what: &str| value.as_str().ok_or_else(|| takes(what));
        match key {
            "file" => self.file = text("a path in quotes")?.into(),
            "time" => self.time = Some(text("a column's name in quotes")?.into()),
            "subject" => self.subject = Some(text("a column's name in quotes")?.into()),
            "clock" => self.clock = Some(text("a column's name in quotes")?.into()),
            "sheet" => self.sheet = Some(word(value).ok_or_else(|| takes("a sheet's name in quotes"))?),
            "delimiter" => {
                let what = r#"",", ";", "|", "tab" or "space""#;
                self.delimiter = Some(match text(what)?.to_lowercase().as_str() {
                    "," | "comma" => b',',
                    ";" | "semicolon" => b';',
                    "|" => b'|',
                    "\t" | "\\t" | "tab" => b'\t',
                    " " | "space" => b' ',
                    _ => return Err(takes(what)),
                });
            }
            "decimal" => {
                let what = r#""." or ",""#;
                self.decimal = Some(match text(what)?.to_lowercase().as_str() {
                    "." | "point" => b'.',
                    "," | "comma" => b',',
                    _ => return Err(takes(what)),
                });
            }
            "date_order" => {
                let what = r#""dmy", "mdy" or "ymd""#;
                let name = text(what)?.to_lowercase();
                let order = Orders::NAMED.into_iter().find(|order| order.1 == name);
                self.date_order = Some(order.ok_or_else(|| takes(what))?.0);
            }
            "encoding" => {
                let what = r#"an encoding's name, such as "utf-8", "windows-1251" or "shift_jis""#;
                let label = match text(what)?.to_lowercase().as_str() {
                    "cp932" => "shift_jis".into(),
                    "cp936" => "gbk".into(),
                    "cp949" => "euc-kr".into(),
                    "cp950" => "big5".into(),
                    "latin-1" => "latin1".into(),
                    label => label.to_owned(),
                };
                self.encoding = Some(Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| takes(what))?);
            }
            "missing" => {
                self.missing = words(value).ok_or_else(|| takes(r#"words or numbers, as in ["absent", -999]"#))?
            }
            "ignore" => self.ignore = words(value).ok_or_else(|| takes(r#"names, as in ["deaths", "notes"]"#))?,
            "keep" => self.keep = words(value).ok_or_else(|| takes(r#"subjects' names, as in ["Total"]"#))?,
            _ => return Err(format!("`observations.{key}` is not a known key")),
        }
        Ok(())
    }
}

fn word(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.trim().to_owned()),
        Value::Integer(_) | Value::Float(_) => Some(value.to_string()),
        _ => None,
    }
}

fn words(value: &Value) -> Option<Vec<String>> {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice).iter().map(word).collect()
}
