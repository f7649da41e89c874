//! The ways people spell a time of day, a zone and a stopwatch's reading.

use jiff::SignedDuration;

use super::date::digits;

/// Takes `h:mm`, `h:mm:ss.f`, `hh`, `hhmm` or `hhmmss` from the front of `text`: the hours, and the rest.
fn hours_and_rest(text: &mut &str) -> Option<(i32, SignedDuration)> {
    let field = |text: &mut &str| match text.strip_prefix(':') {
        Some(rest) => {
            *text = rest;
            digits(text).filter(|&(_, length)| length <= 2).map(|(n, _)| Some(n))
        }
        None => Some(None),
    };
    let (hours, minutes, seconds) = match digits(text)? {
        (hours, _) if text.starts_with(':') => (hours, field(text)??, field(text)?),
        (n, 2) => (n, 0, None),
        (n, 4) => (n / 100, n % 100, None),
        (n, 6) => (n / 10_000, n / 100 % 100, Some(n % 100)),
        _ => return None,
    };
    let mut nanos = 0;
    if let Some(rest) = text.strip_prefix(['.', ',']).filter(|_| seconds.is_some()) {
        *text = rest;
        let (n, length) = digits(text).filter(|&(_, length)| length <= 9)?;
        nanos = n * 10_i32.pow(9 - length as u32);
    }
    let seconds = seconds.unwrap_or(0);
    (minutes < 60 && seconds <= 60).then(|| (hours, SignedDuration::new(i64::from(60 * minutes + seconds), nanos)))
}

/// A stopwatch's `36:00` or `1:30:00.5`, in seconds.
pub fn parse_elapsed(mut text: &str) -> Option<f64> {
    let has_colon = text.contains(':');
    let (hours, rest) = hours_and_rest(&mut text)?;
    (has_colon && text.is_empty()).then(|| 3600.0 * f64::from(hours) + rest.as_secs_f64())
}

/// Hours from UTC of the zones whose letters mean one thing. CST, IST and BST do not.
#[rustfmt::skip]
const ZONES: [(&str, i32); 22] = [
    ("z", 0), ("utc", 0), ("gmt", 0), ("wet", 0), ("west", 1), ("cet", 1), ("cest", 2), ("mez", 1), ("mesz", 2),
    ("eet", 2), ("eest", 3), ("jst", 9), ("aest", 10), ("aedt", 11), ("nzst", 12), ("nzdt", 13),
    ("est", -5), ("edt", -4), ("mst", -7), ("mdt", -6), ("pst", -8), ("pdt", -7),
];

/// The time since midnight, and the offset from UTC.
pub fn parse_clock(mut text: &str) -> Option<(SignedDuration, Option<i32>)> {
    let (mut hours, rest) = hours_and_rest(&mut text)?;
    let tail = text.to_ascii_lowercase();
    let mut tail = tail.trim();
    for (mark, add) in [("am", 0), ("a.m.", 0), ("pm", 12), ("p.m.", 12)] {
        if let Some(after) = tail.strip_prefix(mark).filter(|_| hours <= 12) {
            hours = hours % 12 + add;
            tail = after.trim_start();
            break;
        }
    }
    let clock = SignedDuration::from_hours(hours.into()) + rest;
    let offset = if tail.is_empty() { None } else { Some(parse_offset(tail)?) };
    (clock <= SignedDuration::from_hours(24)).then_some((clock, offset))
}

fn parse_offset(text: &str) -> Option<i32> {
    if let Some((_, hours)) = ZONES.iter().find(|(name, _)| *name == text) {
        return Some(3600 * hours);
    }
    let text = text.trim_start_matches("utc").trim_start_matches("gmt");
    let (sign, mut text) = match text.strip_prefix('+') {
        Some(rest) => (1, rest),
        None => (-1, text.strip_prefix(['-', '−'])?),
    };
    let (hours, minutes) = match digits(&mut text)? {
        (n, 4) => (n / 100, n % 100),
        (hours, ..=2) if text.starts_with(':') => {
            text = &text[1..];
            (hours, digits(&mut text)?.0)
        }
        (hours, ..=2) => (hours, 0),
        _ => return None,
    };
    // A zone's name may follow its offset, as in `+01:00[Europe/Paris]` or `+0100 CET`.
    let ends = text.is_empty() || (text.starts_with(['[', ' ']) && !text.contains(|c: char| c.is_ascii_digit()));
    (ends && hours < 24 && minutes < 60).then(|| sign * 60 * (60 * hours + minutes))
}
