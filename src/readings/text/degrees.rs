//! Latitudes and longitudes as charts and instruments write them: `48.21W`, `45.62°N`, `N 45°37′12″`.

use crate::names::{is_latitude, is_longitude};

/// An angle that has been taken apart, so that the table's decimal mark can settle its numbers.
pub struct Degrees<'a> {
    hemisphere: Option<char>,
    /// Degrees, then minutes and seconds if it has them.
    pub parts: Vec<&'a str>,
}

impl<'a> Degrees<'a> {
    /// `None` without a hemisphere or a degree sign.
    pub fn parse(cell: &'a str) -> Option<Self> {
        let is_letter = |c: char| "NSEWnsew".contains(c);
        let (hemisphere, rest) = match (cell.strip_suffix(is_letter), cell.strip_prefix(is_letter)) {
            (Some(rest), _) => (cell.chars().next_back(), rest),
            (_, Some(rest)) => (cell.chars().next(), rest),
            _ => (None, cell),
        };
        let marks = ['°', 'º', '\'', '′', '’', '"', '″'];
        let parts: Vec<&str> = rest.trim().split_terminator(marks).map(str::trim).collect();
        let has_sign = rest.contains(&marks[..2]);
        let is_angle = if has_sign { parts.len() <= 3 } else { hemisphere.is_some() && !rest.contains(marks) };
        let is_number = |part: &&str| super::number::parse(part).is_some();
        (is_angle && !parts.is_empty() && parts.iter().all(is_number))
            .then(|| Self { hemisphere: hemisphere.map(|letter| letter.to_ascii_uppercase()), parts })
    }

    /// In degrees north or east, for the column `name`. The error follows the cell's text.
    pub fn value(&self, name: &str, numbers: &[f64]) -> Result<f64, &'static str> {
        let is_negative = numbers[0].is_sign_negative();
        match self.hemisphere {
            Some('N' | 'S') if is_longitude(name) => Err("is a latitude; are two columns swapped?"),
            Some('E' | 'W') if is_latitude(name) => Err("is a longitude; are two columns swapped?"),
            Some(_) if is_negative => Err("has both a sign and a hemisphere; keep one"),
            _ if !numbers[1..].iter().all(|x| (0.0..60.0).contains(x)) => Err("needs minutes and seconds under 60"),
            hemisphere => {
                let size: f64 = numbers.iter().zip([1.0, 60.0, 3600.0]).map(|(x, parts)| x.abs() / parts).sum();
                Ok(if is_negative || matches!(hemisphere, Some('S' | 'W')) { -size } else { size })
            }
        }
    }
}
