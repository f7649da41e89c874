//! The ways people spell a date.

use jiff::SignedDuration;
use jiff::civil::{Date, DateTime, ISOWeekDate, Time, Weekday};

use super::clock::parse_clock;

/// A date and time as written, and its offset from UTC in seconds if it gave one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    pub local: DateTime,
    pub offset: Option<i32>,
}

impl Stamp {
    /// The same instant on a clock at `offset`. A stamp with no offset is taken to be on that clock.
    pub fn at_offset(self, offset: i32) -> DateTime {
        match self.offset {
            Some(own) => self.local.saturating_add(SignedDuration::from_secs(i64::from(offset - own))),
            None => self.local,
        }
    }
}

/// A set of the orders in which the parts of a date such as 03/04/20 may stand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Orders(u8);

impl Orders {
    pub const DAY_FIRST: Self = Self(1);
    pub const MONTH_FIRST: Self = Self(2);
    pub const YEAR_FIRST: Self = Self(4);
    pub const ALL: Self = Self(7);

    /// Each order with its value of `date_order`.
    pub const NAMED: [(Self, &str); 3] =
        [(Self::DAY_FIRST, "dmy"), (Self::MONTH_FIRST, "mdy"), (Self::YEAR_FIRST, "ymd")];

    pub fn each(self) -> impl Iterator<Item = (Self, &'static str)> {
        Self::NAMED.into_iter().filter(move |(order, _)| self.0 & order.0 != 0)
    }
}

/// A run of digits: its value and its length.
type Digits = (i32, usize);

#[derive(Clone, Copy)]
enum Day {
    Known(Date),
    /// With a year of two digits: that year, the month and the day.
    ShortYear(Digits, i32, i32),
    /// Three numbers whose order the text does not tell.
    Unordered([Digits; 3]),
}

/// A date that has been taken apart. Its century and the order of its parts may still be open.
#[derive(Clone, Copy)]
pub struct Spelled {
    day: Day,
    clock: SignedDuration,
    offset: Option<i32>,
}

impl Spelled {
    pub fn parse(text: &str) -> Option<Self> {
        let text = text.trim();
        let bytes = text.as_bytes();
        let after_t = |w: &[u8]| w[0].is_ascii_digit() && w[1].eq_ignore_ascii_case(&b'T') && w[2].is_ascii_digit();
        let (day, clock) = if let Some(t) = bytes.windows(3).position(after_t) {
            (&text[..=t], &text[t + 2..])
        } else if let Some(colon) = text.find(':') {
            text.split_at(text[..colon].trim_end_matches(|c: char| c.is_ascii_digit()).len())
        } else if matches!(text.len(), 10 | 12 | 14) && bytes.iter().all(u8::is_ascii_digit) {
            text.split_at(8)
        } else {
            return Some(Self { day: parse_day(text)?, clock: SignedDuration::ZERO, offset: None });
        };
        let (clock, offset) = parse_clock(clock)?;
        Some(Self { day: parse_day(day)?, clock, offset })
    }

    pub fn has_short_year(&self) -> bool {
        matches!(self.day, Day::ShortYear(..) | Day::Unordered([_, _, (_, ..=2)]))
    }

    /// The date under one order. A year of two digits is put within 20 years before `near_year` and 80 after.
    pub fn under(&self, order: Orders, near_year: i16) -> Option<Stamp> {
        let (year, month, day) = match self.day {
            Day::Known(date) => ((i32::from(date.year()), 4), date.month().into(), date.day().into()),
            Day::ShortYear(year, month, day) => (year, month, day),
            Day::Unordered([a, b, c]) if order == Orders::DAY_FIRST => (c, b.0, a.0),
            Day::Unordered([a, b, c]) if order == Orders::MONTH_FIRST => (c, a.0, b.0),
            Day::Unordered([a, b, c]) => (a, b.0, (c.1 <= 2).then_some(c.0)?),
        };
        let earliest = i32::from(near_year) - 20;
        let year = match year {
            (year, 4) => year,
            (year, 2) => earliest + (year - earliest).rem_euclid(100),
            _ => return None,
        };
        let midnight = date(year, month, day)?.to_datetime(Time::midnight());
        Some(Stamp { local: midnight.checked_add(self.clock).ok()?, offset: self.offset })
    }

    /// Those of `orders` under which this is a date, if any is.
    pub fn narrow(&self, orders: Orders, near_year: i16) -> Option<Orders> {
        if !matches!(self.day, Day::Unordered(_)) {
            return Some(orders);
        }
        let kept = orders.each().filter(|&(order, _)| self.under(order, near_year).is_some());
        Some(Orders(kept.map(|(order, _)| order.0).sum())).filter(|kept| kept.0 != 0)
    }

    /// A date that this may be under `orders`, and another if there is one.
    pub fn readings(&self, orders: Orders, near_year: i16) -> (Option<Stamp>, Option<Stamp>) {
        let tries = if matches!(self.day, Day::Unordered(_)) { 3 } else { 1 };
        let mut stamps = orders.each().take(tries).filter_map(|(order, _)| self.under(order, near_year));
        let first = stamps.next();
        (first, stamps.find(|&stamp| Some(stamp) != first))
    }
}

fn date(year: i32, month: i32, day: i32) -> Option<Date> {
    Date::new(year.try_into().ok()?, month.try_into().ok()?, day.try_into().ok()?).ok()
}

/// Takes the digits from the front of `text`.
pub fn digits(text: &mut &str) -> Option<Digits> {
    let (run, rest) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    *text = rest;
    Some((run.parse().ok()?, run.len()))
}

/// In English, German, French and Spanish.
const MONTHS: [&str; 12] = [
    "january januar jänner janvier enero",
    "february februar février febrero",
    "march märz mrz mars marzo",
    "april avril abril",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet julio",
    "august août agosto",
    "september septembre septiembre",
    "october oktober octobre octubre",
    "november novembre noviembre",
    "december dezember décembre diciembre",
];
const WEEKDAYS: &str = "monday tuesday wednesday thursday friday saturday sunday";

/// Whether `word` is one of `names`, or three letters or more from the start of one.
fn abbreviates(word: &str, names: &str) -> bool {
    word.chars().count() >= 3 && names.split(' ').any(|name| name.starts_with(word))
}

#[derive(Clone, Copy)]
enum Part {
    Number(Digits),
    Month(i32),
    Week,
    Quarter,
}

fn parse_day(mut text: &str) -> Option<Day> {
    use Part::{Month, Number, Quarter, Week};
    let mut parts = [Week; 4];
    let mut count = 0;
    let signed = text.starts_with('-');
    // 2024.061 is a year with a fraction.
    let may_be_ordinal = !text.contains(['.', ',']);
    loop {
        text = text.trim_start_matches(|c: char| c.is_whitespace() || "-/.,_–年月日".contains(c));
        let letters = text.find(|c: char| !c.is_alphabetic()).unwrap_or(text.len());
        let part = if text.is_empty() {
            break;
        } else if letters == 0 {
            Number(digits(&mut text)?)
        } else {
            let word = text[..letters].to_lowercase();
            text = &text[letters..];
            match word.as_str() {
                "w" => Week,
                "q" => Quarter,
                "st" | "nd" | "rd" | "th" | "of" | "at" | "de" => continue,
                word if abbreviates(word, WEEKDAYS) => continue,
                word => {
                    let mut months = (1..).zip(MONTHS).filter(|(_, names)| abbreviates(word, names));
                    Month(months.next().filter(|_| months.next().is_none())?.0)
                }
            }
        };
        *parts.get_mut(count)? = part;
        count += 1;
    }
    let week = |year: i32, week: i32, day: i32| {
        let weekday = Weekday::from_monday_one_offset(day.try_into().ok()?).ok()?;
        Some(ISOWeekDate::new(year as i16, week.try_into().ok()?, weekday).ok()?.date())
    };
    let known = match parts[..count] {
        _ if signed => None,
        [Number((n, 8))] => date(n / 10_000, n / 100 % 100, n % 100),
        [Number((y, 4)), Number((m, ..=2)) | Month(m), Number((d, ..=2))]
        | [Number((d, ..=2)), Month(m), Number((y, 4))]
        | [Month(m), Number((d, ..=2)), Number((y, 4))] => date(y, m, d),
        [Number((y, 4)), Number((m, 2)) | Month(m)] | [Number((m, ..=2)) | Month(m), Number((y, 4))] => date(y, m, 1),
        [Number((y, 4)), Number((d, 3))] if may_be_ordinal => {
            date(y, 1, 1).and_then(|first| first.with().day_of_year(d as i16).build().ok())
        }
        [Number((y, 4)), Quarter, Number((q, 1))] | [Quarter, Number((q, 1)), Number((y, 4))] => date(y, 3 * q - 2, 1),
        [Number((y, 4)), Week, Number((w, ..=2))] => week(y, w, 1),
        [Number((y, 4)), Week, Number((w, 2)), Number((d, 1))] => week(y, w, d),
        [Number((d, ..=2)), Month(m), Number(y @ (_, 2))] | [Month(m), Number((d, ..=2)), Number(y @ (_, 2))] => {
            return Some(Day::ShortYear(y, m, d));
        }
        [Number(a @ (_, ..=2)), Number(b @ (_, ..=2)), Number(c)] => return Some(Day::Unordered([a, b, c])),
        _ => None,
    };
    known.map(Day::Known)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn utc(text: &str) -> Option<String> {
        match Spelled::parse(text)?.readings(Orders::ALL, 1978) {
            (Some(stamp), None) => Some(stamp.at_offset(0).to_string()),
            _ => None,
        }
    }

    #[test]
    fn spellings_of_one_day() {
        let all = "1978-01-22|1978/1/22|1978.01.22|19780122|22/01/1978|1/22/1978|22.1.1978|1/22/78|22-Jan-78|22JAN1978|\
                   January 22nd, 1978|Sun, 22 Jan 1978|22. Januar 1978|22 janv. 1978|1978年1月22日|1978-W03-7|\
                   1978-022|1978012200|\
                   1978-01-21 24:00|1/22/1978 12:00 AM";
        for text in all.split('|') {
            assert_eq!(utc(text).as_deref(), Some("1978-01-22T00:00:00"), "{text}");
        }
        for text in ["1978-04", "Apr 1978", "4/1978", "1978Q2", "Q2 1978"] {
            assert_eq!(utc(text).as_deref(), Some("1978-04-01T00:00:00"), "{text}");
        }
    }

    #[test]
    fn spellings_of_one_instant() {
        let all = "1978-01-22T15:30|1978-01-22 15:30:00.000Z|19780122T153000Z|197801221530|22 Jan 1978 at 3:30 p.m.|\
                   1978-01-22T21:00+05:30|1978-01-22 10:30:00 -0500|1978-01-22 10:30 EST|1978-01-22 16:30 GMT+1|\
                   1978-01-22T16:30:00+01:00[Europe/Paris]|1978-01-23T00:30+09|1978-01-22_15:30:00";
        for text in all.split('|') {
            assert_eq!(utc(text).as_deref(), Some("1978-01-22T15:30:00"), "{text}");
        }
    }

    #[test]
    fn what_is_no_date_or_could_be_two() {
        let all = "1978-02-30|1978-13-01|03/04/1978|22 Jan|Jan 78|1978|28512|1978-01-22 25:00|1978-01-22 10:61|\
                   1978-01-22 10:30 CST|1978-01-22 10:30.5|1978-366|1978.022|22 jui 1978|1978-01-22 13:00 am|12:30|";
        for text in all.split('|') {
            assert_eq!(utc(text), None, "{text}");
        }
    }
}
