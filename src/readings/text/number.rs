//! The ways people spell a number, and a missing one.

use super::degrees::Degrees;
use super::rows::TYPED;
use crate::model::Censoring;
use crate::names::unguarded;

const MISSING: [&str; 21] = [
    "", "na", "n/a", "n.a.", "nan", "-nan", "#n/a", "#nv", "<na>", "nat", "null", "none", "missing", "nd", "\\n", "-",
    "--", "–", "—", ".", "?",
];

pub fn is_missing(cell: &str) -> bool {
    let cell = unguarded(cell);
    !cell.ends_with(|c: char| c.is_ascii_digit()) && MISSING.iter().any(|word| word.eq_ignore_ascii_case(cell))
}

/// `ND` is "no data" to some, and "not detected" to a laboratory.
pub fn may_be_undetected(cell: &str) -> bool {
    unguarded(cell).eq_ignore_ascii_case("nd")
}

/// Whether a cell is one of a laboratory's other words for a reading below its limit.
pub fn is_undetected(cell: &str) -> bool {
    let words = ["n.d.", "bdl", "blq", "bql", "bld", "bloq", "lod", "loq", "lloq", "not detected", "trace"];
    words.iter().any(|word| word.eq_ignore_ascii_case(unguarded(cell)))
}

/// A censored reading's side, whether it takes in the limit itself, and the limit's text.
pub fn limit(cell: &str) -> Option<(Censoring, bool, &str)> {
    let cell = unguarded(cell);
    let (censoring, rest) = match cell.strip_prefix(['<', '≤', '＜']) {
        Some(rest) => (Censoring::Below, rest),
        None => (Censoring::Above, cell.strip_prefix(['>', '≥', '＞'])?),
    };
    let inclusive = rest.starts_with('=') || cell.starts_with(['≤', '≥']);
    Some((censoring, inclusive, rest.strip_prefix('=').unwrap_or(rest).trim_start()))
}

/// The number in a reading, censored or not, or the last in an angle.
pub fn in_reading(cell: &str) -> Option<Number> {
    parse(limit(cell).map_or(cell, |(_, _, limit)| limit)).or_else(|| parse(Degrees::parse(cell)?.parts.last()?))
}

/// What a cell's text is as a number.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Number {
    /// The same whatever the decimal mark is.
    Plain(f64),
    /// A number only with this decimal mark, as `1,5` and `1.234,5` are with a comma.
    With(u8, f64),
    /// Two numbers, as `1,234` is: with a decimal point, and with a decimal comma.
    Either(f64, f64),
}

pub fn parse(cell: &str) -> Option<Number> {
    if let Some(number) = common(cell) {
        return Some(number);
    } else if let Some(typed) = cell.strip_prefix(TYPED) {
        return typed.parse().ok().map(Number::Plain);
    } else if let Some(n) = ["false", "true"].iter().position(|word| word.eq_ignore_ascii_case(cell)) {
        return Some(Number::Plain(n as f64));
    }
    let plain = |c: char| match c {
        '−' | '–' => '-',
        '’' => '\'',
        // Full-width forms.
        '！'..='～' => char::from_u32(c as u32 - 0xfee0).unwrap_or(c),
        c if c.is_whitespace() => ' ',
        c => c,
    };
    let cell: String = unguarded(cell).chars().map(plain).collect();
    match (with_mark(&cell, '.'), with_mark(&cell, ',')) {
        (Some(point), Some(comma)) if cell.contains(['.', ',']) => Some(Number::Either(point, comma)),
        (Some(x), Some(_)) => Some(Number::Plain(x)),
        (Some(x), None) => Some(Number::With(b'.', x)),
        (None, comma) => comma.map(|x| Number::With(b',', x)),
    }
}

/// Nearly every cell is a sign, some digits and at most one mark. This reads those without allocating.
fn common(cell: &str) -> Option<Number> {
    const POWERS: [f64; 16] = [1.0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15];
    let (sign, body) = cell.strip_prefix('-').map_or((1.0, cell.as_bytes()), |body| (-1.0, body.as_bytes()));
    let mut digits = 0_i64;
    let mut mark = None;
    for (at, &byte) in body.iter().enumerate() {
        match byte {
            b'0'..=b'9' if at < 15 => digits = 10 * digits + i64::from(byte - b'0'),
            b'.' | b',' if mark.is_none() && at > 0 => mark = Some(at),
            // With many digits or an exponent, a point cannot be between thousands.
            b'0'..=b'9' | b'e' | b'E' if mark.is_some() => return cell.parse().ok().map(|x| Number::With(b'.', x)),
            _ => return None,
        }
    }
    // Both terms of the division are exact, so it rounds as parsing would.
    let whole = sign * digits as f64;
    let Some(at) = mark else { return (!body.is_empty()).then_some(Number::Plain(whole)) };
    let decimals = body.len() - at - 1;
    let x = whole / POWERS[decimals];
    Some(match body[at] {
        mark if decimals != 3 || at > 3 || body[0] == b'0' => Number::With(mark, x),
        b'.' => Number::Either(x, whole),
        _ => Number::Either(whole, x),
    })
}

/// The number that `cell` is when `mark` is the decimal mark.
fn with_mark(cell: &str, mark: char) -> Option<f64> {
    let (sign, body) = cell.split_at(usize::from(cell.starts_with(['-', '+'])));
    // Fortran writes its exponents with a D.
    let (body, exponent) = body.split_once(['e', 'E', 'd', 'D']).map_or((body, None), |(b, e)| (b, Some(e)));
    let (whole, fraction) = body.split_once(mark).unwrap_or((body, ""));
    let mut digits = whole.to_owned();
    if let Some(separator) = whole.chars().find(|c| !c.is_ascii_digit()) {
        let groups: Vec<usize> = whole.split(separator).map(str::len).collect();
        let inner = &groups[1..groups.len() - 1];
        // India groups in twos before the last three.
        let even = inner.iter().all(|&n| n == 3) || (separator == ',' && inner.iter().all(|&n| n == 2));
        let grouped = even && (1..=3).contains(&groups[0]) && groups.last() == Some(&3) && !whole.starts_with('0');
        (grouped && ".,' ".contains(separator) && exponent.is_none()).then_some(())?;
        digits.retain(|c| c != separator);
    }
    digits.bytes().chain(fraction.bytes()).all(|b| b.is_ascii_digit()).then_some(())?;
    format!("{sign}{digits}.{fraction}e{}", exponent.unwrap_or("0")).parse().ok()
}

#[cfg(test)]
mod tests {
    use super::Number::{Either, Plain, With};
    use super::*;

    #[test]
    fn spellings() {
        for (cell, number) in [
            ("-12", Plain(-12.0)),
            ("'-12", Plain(-12.0)),
            ("−１２", Plain(-12.0)),
            ("True", Plain(1.0)),
            ("+1e3", Plain(1000.0)),
            ("1\u{a0}234", Plain(1234.0)),
            ("1234567890123456789", Plain(1_234_567_890_123_456_789.0)),
            ("0.234", With(b'.', 0.234)),
            (".5", With(b'.', 0.5)),
            ("1234.567", With(b'.', 1234.567)),
            ("0.30000000000000004", With(b'.', 0.1 + 0.2)),
            ("1.234E+02", With(b'.', 123.4)),
            ("1.5D-1", With(b'.', 0.15)),
            ("1,234.5", With(b'.', 1234.5)),
            ("1'234.5", With(b'.', 1234.5)),
            ("12,34,567", With(b'.', 1_234_567.0)),
            ("-1,5", With(b',', -1.5)),
            ("1,234e2", With(b',', 123.4)),
            ("0,30000000000000004", With(b',', 0.1 + 0.2)),
            ("1.234.567", With(b',', 1_234_567.0)),
            ("1 234,5", With(b',', 1234.5)),
            ("1.234", Either(1.234, 1234.0)),
            ("+12,345", Either(12345.0, 12.345)),
        ] {
            assert_eq!(parse(cell), Some(number), "{cell}");
        }
    }

    #[test]
    fn what_is_no_number() {
        for cell in "|-|.|e5|1e|1 2|1,2,3|1.2.3|1,23.4|22.01.1978|12%|<5|(3)|3-|about 3|--3|0x10|1_000|inf".split('|') {
            assert_eq!(parse(cell), None, "{cell}");
        }
    }

    #[test]
    fn the_short_cut_rounds_as_parsing_does() {
        for n in 0..20_000_u64 {
            let cell = format!("{}.{:07}", n * 4999, n * 7919 % 10_000_000);
            assert_eq!(parse(&cell), Some(With(b'.', cell.parse().unwrap())));
        }
    }
}
