//! Which readings a CF or an Argo quality flag rejects.

use netcdf_reader::NcVariable;

use super::places::lower;
use super::quantities::{has, words};
use super::samples::{Samples, is_text};
use crate::files::coding::text;

/// A meaning with one of these words rejects a reading, unless it is denied.
const BAD: &str = "bad fail failed failure suspect suspicious questionable doubtful dubious erroneous wrong reject \
                   rejected invalid missing unusable worst poor spike outside out";
/// And so does one that denies one of these.
const GOOD: &str = "good valid usable used data";
/// In Argo's and OceanSITES' scale: probably bad, bad, and missing.
const ARGO_BAD: [f64; 3] = [3.0, 4.0, 9.0];

/// A flag's number for each reading. Argo writes it as a character.
fn numbers(samples: &Samples, flag: &NcVariable) -> Result<Vec<f64>, String> {
    if is_text(flag) { samples.of_text(flag, |digit| Ok(digit.parse().unwrap_or(f64::NAN))) } else { samples.of(flag) }
}

/// Whether the flag rejects each reading. `None` if it does not say which of its values are bad.
pub fn rejected(samples: &Samples, flag: &NcVariable) -> Result<Option<Vec<bool>>, String> {
    let list = |name| {
        let spelled = text(flag, name).map(|text| text.split([' ', ',']).filter_map(|x| x.parse().ok()).collect());
        spelled.or_else(|| flag.attribute(name)?.value.as_f64_vec()).unwrap_or_default()
    };
    let (values, masks): (Vec<f64>, Vec<f64>) = (list("flag_values"), list("flag_masks"));
    let meanings = lower(flag, "flag_meanings");
    let meanings: Vec<&str> = meanings.split([' ', ',', '\n']).filter(|meaning| !meaning.is_empty()).collect();
    let conventions = lower(flag, "conventions");
    let bad: Vec<(Option<f64>, Option<f64>)> =
        if meanings.len() == values.len().max(masks.len()) && !meanings.is_empty() {
            let bad = (0..meanings.len()).filter(|&n| is_bad(meanings[n]));
            bad.map(|n| (values.get(n).copied(), masks.get(n).copied())).collect()
        } else if conventions.contains("argo") || conventions.contains("oceansites") {
            ARGO_BAD.map(|value| (Some(value), None)).into()
        } else {
            Vec::new()
        };
    if bad.is_empty() {
        return Ok(None);
    }
    let is_set = |x: f64, condition: &(Option<f64>, Option<f64>)| match *condition {
        (value, None) => value == Some(x),
        (None, Some(mask)) => x as i64 & mask as i64 != 0,
        (Some(value), Some(mask)) => !x.is_nan() && x as i64 & mask as i64 == value as i64,
    };
    Ok(Some(numbers(samples, flag)?.into_iter().map(|x| bad.iter().any(|condition| is_set(x, condition))).collect()))
}

fn is_bad(meaning: &str) -> bool {
    let words = words(meaning);
    let denial = words.iter().position(|word| has("no not", word)).unwrap_or(words.len());
    words[..denial].iter().any(|word| has(BAD, word)) || words.get(denial + 1).is_some_and(|word| has(GOOD, word))
}
