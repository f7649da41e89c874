//! Where an axis has its ticks, and what they say.

use jiff::civil::DateTime;
use jiff::{SignedDuration, Span};

use crate::readings::TimeAxis;

/// What the positions along an axis stand for.
#[derive(Clone, Copy)]
pub enum Scale<'a> {
    Linear,
    /// Whole numbers, such as a field's cells.
    Whole,
    /// Positions are logarithms to base 10.
    Log,
    Time(&'a TimeAxis),
}

pub type Ticks = Vec<(f64, String)>;

impl Scale<'_> {
    /// At most `most + 1` ticks from `low` to `high`, which is above it.
    pub fn ticks(self, [low, high]: [f64; 2], most: usize) -> Ticks {
        let least = (high - low) / most as f64;
        match self {
            Self::Whole => numbers(low, high, round_step(least.max(1.0))),
            Self::Log => logarithms(low, high, most),
            Self::Time(axis) => dates(axis, low, high, least).unwrap_or_else(|| numbers(low, high, round_step(least))),
            Self::Linear => numbers(low, high, round_step(least)),
        }
    }
}

/// The first of 1, 2 and 5 times a power of ten that is at least `least`.
fn round_step(least: f64) -> f64 {
    let power = 10f64.powi(least.log10().floor() as i32);
    power * [1.0, 2.0, 5.0].into_iter().find(|factor| factor * power >= least).unwrap_or(10.0)
}

fn multiples(low: f64, high: f64, step: f64) -> impl Iterator<Item = f64> {
    ((low / step - 1e-9).ceil() as i64..=(high / step + 1e-9).floor() as i64).map(move |n| n as f64 * step)
}

fn numbers(low: f64, high: f64, step: f64) -> Ticks {
    multiples(low, high, step).map(|x| (x, to_step(x, step))).collect()
}

/// `x` with the digits that tell it from `x + step`.
pub fn to_step(x: f64, step: f64) -> String {
    let place = |x: f64| (x.abs().log10() + 1e-9).floor().clamp(-400.0, 400.0) as i32;
    if x == 0.0 {
        "0".into()
    } else if place(step) > 5 || place(step.max(x.abs())) < -4 {
        format!("{x:.*e}", (place(x) - place(step)).clamp(0, 15) as usize)
    } else {
        format!("{x:.*}", (-place(step)).clamp(0, 17) as usize)
    }
}

/// `x` to three significant digits.
pub fn brief(x: f64) -> String {
    to_step(x, x.abs() / 100.0)
}

fn logarithms(low: f64, high: f64, most: usize) -> Ticks {
    let plain = |x: f64| (x.log10(), to_step(x, x));
    let ticks: Ticks = if high - low < 1.0 {
        let [low, high] = [low, high].map(|x| 10f64.powf(x));
        Scale::Linear.ticks([low, high], most).into_iter().map(|(x, label)| (x.log10(), label)).collect()
    } else if high - low < 3.0 {
        multiples(low - 1.0, high, 1.0)
            .flat_map(|n| [1.0, 2.0, 5.0].map(|factor| plain(factor * 10f64.powf(n))))
            .collect()
    } else {
        multiples(low, high, ((high - low) / most as f64).ceil()).map(|n| plain(10f64.powf(n))).collect()
    };
    ticks.into_iter().filter(|tick| (low..=high).contains(&tick.0)).collect()
}

/// Ticks on round dates at least `least` apart; `None` without dates, below a second, or beyond
/// the calendar.
fn dates(axis: &TimeAxis, low: f64, high: f64, least: f64) -> Option<Ticks> {
    const DAY: i64 = 86_400;
    const SECONDS: [i64; 18] =
        [1, 2, 5, 15, 30, 60, 120, 300, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200, DAY, 2 * DAY, 4 * DAY];
    let &TimeAxis::Dates { start, unit_seconds } = axis else { return None };
    let date = |time: f64| start.local.checked_add(SignedDuration::try_from_secs_f64(axis.seconds(time)).ok()?).ok();
    let first = date(low)?;
    let last = date(high)?;
    let least = least * unit_seconds;
    if least < 0.4 {
        return None;
    }
    let mut fixed = SECONDS.into_iter().chain([7 * DAY, 14 * DAY]);
    let months = least / (30.0 * DAY as f64);
    let (origin, step, format) = if let Some(step) = fixed.find(|&step| step as f64 >= least) {
        let format = match step {
            ..60 => "%H:%M:%S",
            60..DAY => "%-d %b %H:%M",
            _ => "%-d %b %Y",
        };
        (first.start_of_day(), Span::new().seconds(step), format)
    } else if let Some(step) = [1, 2, 3, 6].into_iter().find(|&step| f64::from(step) >= months) {
        (first.first_of_year().start_of_day(), Span::new().months(step), "%b %Y")
    } else {
        let step = round_step((months / 12.0).max(1.0)) as i16;
        let year = first.year() - first.year().rem_euclid(step);
        (DateTime::new(year, 1, 1, 0, 0, 0, 0).ok()?, Span::new().try_years(step).ok()?, "%Y")
    };
    let within = origin.series(step).skip_while(|&date| date < first).take_while(|&date| date <= last);
    within.map(|date| Some((axis.time(&date.to_string()).ok()?, date.strftime(format).to_string()))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(scale: Scale, range: [f64; 2]) -> String {
        scale.ticks(range, 5).into_iter().map(|tick| tick.1).collect::<Vec<_>>().join("|")
    }

    #[test]
    fn numbers_are_round_and_distinct() {
        assert_eq!(labels(Scale::Linear, [-0.11, 0.32]), "-0.1|0|0.1|0.2|0.3");
        assert_eq!(labels(Scale::Linear, [1900.0, 1920.0]), "1900|1905|1910|1915|1920");
        assert_eq!(labels(Scale::Linear, [1e8, 1e8 + 3.0]), "100000000|100000001|100000002|100000003");
        assert_eq!(labels(Scale::Linear, [0.0, 3.1e-9]), "0|1e-9|2e-9|3e-9");
        assert_eq!(labels(Scale::Whole, [-0.5, 1.5]), "0|1");
        assert_eq!(labels(Scale::Log, [-1.1, 0.6]), "0.1|0.2|0.5|1|2");
    }

    #[test]
    fn dates_fall_on_the_calendar() {
        let axis = TimeAxis::new(Some(&"1978-01-21".into()), Some("day")).unwrap();
        let days = Scale::Time(&axis);
        assert_eq!(labels(days, [0.0, 14.0]), "21 Jan 1978|25 Jan 1978|29 Jan 1978|2 Feb 1978");
        assert_eq!(labels(days, [0.1, 0.6]), "21 Jan 03:00|21 Jan 06:00|21 Jan 09:00|21 Jan 12:00");
        assert_eq!(labels(days, [0.0, 365.0]), "Apr 1978|Jul 1978|Oct 1978|Jan 1979");
        assert_eq!(labels(days, [0.0, 7000.0]), "1980|1985|1990|1995");
        assert_eq!(days.ticks([0.0, 365.0], 5)[0].0, 70.0);
        assert_eq!(labels(days, [0.0, 2.1e9]), "0|5e8|1.0e9|1.5e9|2.0e9");
        let months = TimeAxis::new(Some(&"2023-01-01".into()), Some("month")).unwrap();
        assert_eq!(Scale::Time(&months).ticks([0.0, 4.0], 5)[2], (2.0, "Mar 2023".into()));
    }
}
