//! Faults of real drivers, simulated so that the guards against them can be tried on any adapter.

use crate::error::{Error, Result};

const VARIABLE: &str = "UNIFILTER_GPU_FAULT";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The device's nth submission, from 1, loses its first pass without an error.
    Drop(u64),
    /// The compiler assumes that every number is finite.
    FastMath,
}

impl Fault {
    /// The fault that the environment asks for.
    pub fn asked() -> Result<Option<Self>> {
        let text = std::env::var(VARIABLE).unwrap_or_default();
        let submission = text.strip_prefix("drop=").and_then(|n| n.parse().ok()).filter(|&n| n > 0);
        match (text.as_str(), submission) {
            ("", _) => Ok(None),
            ("fast-math", _) => Ok(Some(Self::FastMath)),
            (_, Some(n)) => Ok(Some(Self::Drop(n))),
            _ => Err(Error::Input(format!("{VARIABLE} is `{text}`; unset it, or write `fast-math` or `drop=N`"))),
        }
    }

    /// A shader as the faulty compiler understands it.
    pub fn miscompile(self, source: &str) -> String {
        match self {
            Self::Drop(_) => source.into(),
            Self::FastMath => {
                source.replace("fn is_finite(", "fn is_finite(x: f32) -> bool { return true; }\nfn folded_away(")
            }
        }
    }
}
