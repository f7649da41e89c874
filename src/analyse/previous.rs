//! Reads what an earlier analysis learned, from its summary.

use std::path::Path;

use serde_json::Value;

use super::AnalyseOptions;
use crate::analysis::learned::{FORMAT, Learned};
use crate::error::{Error, Result};
use crate::files::in_file;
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

/// Which pass this is, of how many. Each but the first needs the one before it.
pub fn check_pass(options: &AnalyseOptions) -> Result<(usize, usize)> {
    /// Each pass costs a run of every member, and the method's gain ends long before this.
    const MOST_PASSES: usize = 100;
    let (pass, of) = options.iteration.unwrap_or((1, 1));
    let before = options.previous.as_ref().and_then(|learned| learned.passes);
    let refusal = match before.map(|before| (before.done, before.of)) {
        _ if pass == 0 || pass > of || of > MOST_PASSES => {
            format!("cannot be: it is pass K of N, from 1 to N, and N is at most {MOST_PASSES}")
        }
        _ if pass == 1 => return Ok((pass, of)),
        Some(done) if done == (pass - 1, of) && before.is_some_and(|before| before.is_sound()) => {
            return Ok((pass, of));
        }
        Some((done, all)) => format!("needs pass {}/{of} as `--previous`, and that is pass {done}/{all}", pass - 1),
        None => format!("needs pass {}/{of} as `--previous`; name its folder", pass - 1),
    };
    Err(Error::Input(format!("`--iteration {pass}/{of}` {refusal}")))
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
