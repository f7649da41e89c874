//! Reads what an earlier analysis learned, from its summary.

use std::path::Path;

use serde_json::Value;

use crate::analysis::learned::{FORMAT, Learned};
use crate::error::{Error, Result};
use crate::observations::in_file;
use crate::output::folder::SUMMARY;

impl Learned {
    /// From the folder of an analysis.
    pub fn read(folder: &Path) -> Result<Self> {
        let path = folder.join(SUMMARY);
        let text = std::fs::read(&path).map_err(|cause| {
            let advice = "name the folder of the analysis before, or none for the first";
            Error::Input(format!("{} holds no finished analysis ({SUMMARY}: {cause}); {advice}", folder.display()))
        })?;
        in_file(&path, parse(text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text)))
    }

    /// From the text of an analysis's `summary.json`.
    pub fn from_summary(json: &str) -> Result<Self> {
        in_file(Path::new("previous"), parse(json.as_bytes()))
    }
}

fn parse(json: &[u8]) -> Result<Learned, String> {
    let damaged = |cause| format!("this is damaged, or no summary ({cause}); name an earlier analysis, or none");
    let summary: Value = serde_json::from_slice(json).map_err(damaged)?;
    let learned = &summary["learned"];
    match learned["format"].as_u64() {
        _ if !summary["left_out"].is_object() || !summary["files"].is_array() => {
            Err("this is not the summary of an analysis; name a folder that `analyse` wrote".into())
        }
        // The first summaries had learned nothing.
        _ if learned.is_null() => Ok(Learned::default()),
        Some(format) if format > FORMAT.into() => Err(format!(
            "what it learned has format {format}, and this version reads up to {FORMAT}; upgrade unifilter"
        )),
        _ => serde_json::from_value(learned.clone()).map_err(damaged),
    }
}
