//! A series of analyses of one ensemble.

use std::cell::OnceCell;
use std::ffi::CString;
use std::path::PathBuf;

use unifilter::{AnalyseOptions, Analysed, BackendKind, Error, Learned, ReadingTable, Result};

use super::arrays::Arrays;
use super::c_string;
use super::readings::Readings;

/// As the command line has it.
const MOST_THREADS: usize = 4096;

#[derive(Default)]
pub struct Session {
    pub arrays: Arrays,
    pub readings: Readings,
    options: AnalyseOptions,
    out: Option<PathBuf>,
    /// Of the last analysis, if it succeeded.
    pub results: Option<Results>,
}

pub struct Results {
    analysed: Analysed,
    pub summary: CString,
    pub warnings: CString,
    /// It may be long, so it is written when it is asked for.
    table: OnceCell<CString>,
}

impl Results {
    pub fn table(&self) -> &CString {
        self.table.get_or_init(|| c_string(&self.analysed.readings_csv()))
    }
}

impl Session {
    pub fn set(&mut self, key: &str, value: &str) -> Result<()> {
        let options = &mut self.options;
        let given = Some(value).filter(|value| !value.is_empty());
        let must_be = |what: &str| Error::Input(format!("`{key}` is `{value}`, and must be {what}"));
        match key {
            "out" => self.out = given.map(Into::into),
            "member_dim" => options.member_dim = given.map(Into::into),
            "config" => options.config = given.map(Into::into),
            "overwrite" => {
                options.overwrite = given.map_or(Ok(false), str::parse).map_err(|_| must_be("true or false"))?
            }
            "threads" => {
                let threads = given.map_or(Ok(0), str::parse).ok().filter(|&threads| threads <= MOST_THREADS);
                options.threads = threads.ok_or_else(|| must_be(&format!("a count up to {MOST_THREADS}")))?;
            }
            "backend" => {
                options.backend = match value {
                    "" | "auto" => BackendKind::Auto,
                    "cpu" => BackendKind::Cpu,
                    "gpu" => BackendKind::Gpu,
                    "reference" => BackendKind::Reference,
                    _ => return Err(must_be("auto, cpu, gpu or reference")),
                }
            }
            _ => {
                options.settings.retain(|setting| setting.0 != key);
                options.settings.extend(given.map(|value| (key.into(), value.into())));
            }
        }
        Ok(())
    }

    pub fn resume(&mut self, summary: &str) -> Result<()> {
        self.options.previous = Some(Learned::from_summary(summary)?);
        Ok(())
    }

    /// By the readings in a `file`, or else those that were added. The arrays must be as [`Arrays::ensemble`] needs.
    pub unsafe fn analyse(&mut self, file: Option<ReadingTable>) -> Result<()> {
        self.results = None;
        let added = std::mem::take(&mut self.readings);
        let table = match file {
            None => added.table()?,
            Some(file) if added.is_empty() => file,
            Some(_) => return Err(Error::Input("readings were added, and a file is given too; give one".into())),
        };
        let analysed = unsafe { self.arrays.ensemble()? }.analyse(&table, self.out.as_deref(), &self.options)?;
        self.options.previous = Some(analysed.summary.learned.clone());
        let summary = c_string(&analysed.summary.to_json().to_string());
        let warnings = c_string(&analysed.summary.warnings.join("\n"));
        self.results = Some(Results { analysed, summary, warnings, table: OnceCell::new() });
        Ok(())
    }
}
