//! Tells times that were rounded when they were typed from times that lie between a map's steps.
//!
//! With monthly steps, 2000.083 is the first step, which is at 2000.08333…; 2000.04 is not.

/// Times are taken to be steps if chance would put them all so near one less often than this.
const COINCIDENCE: f64 = 0.05;

/// A time is judged by itself only if its last digit is at most this share of a step.
const FINE: f64 = 0.4;

/// A time as it was typed, and where it lies among the steps.
struct Typed {
    /// How far it is before the nearest step; negative after it.
    early: f64,
    /// What its last digit counts.
    unit: f64,
}

/// The most by which any of `times` was rounded down from a step `origin + k dt`.
pub fn shortfall(times: impl Iterator<Item = f64>, origin: f64, dt: f64) -> f64 {
    // Zeros at the end leave no trace, so a digit that is as coarse as a step was not the last one.
    let typed = |time: f64| {
        let early = origin + ((time - origin) / dt).round() * dt - time;
        let on_step = early.abs() <= 1e-6 * dt + 4.0 * f64::EPSILON * time.abs().max(origin.abs());
        (!on_step).then(|| Typed { early, unit: last_digit(time).min(power_of_ten_below(dt)) })
    };
    let typed: Vec<Typed> = times.filter_map(typed).collect();
    // Rounding moves a time by under half a unit. Cutting digits off, or a start that was rounded too, by under one.
    let all_within = |units: f64| {
        let chance: f64 = typed.iter().map(|time| (2.0 * units * time.unit / dt).min(1.0)).product();
        chance < COINCIDENCE && typed.iter().all(|time| is_under(time.early.abs(), units * time.unit))
    };
    let early = typed.iter().map(|time| time.early);
    if typed.is_empty() || all_within(0.5) || all_within(1.0) {
        return early.fold(0.0, f64::max);
    }
    // Some times are between the steps. The others must round from one, to the table's usual number of digits.
    let mut units: Vec<f64> = typed.iter().map(|time| time.unit).collect();
    let usual = *units.select_nth_unstable_by(typed.len() / 2, f64::total_cmp).1;
    let unit = usual.min(power_of_ten_below(FINE * dt));
    let rounded = typed.iter().filter(|time| is_under(time.early, unit.min(time.unit) / 2.0));
    rounded.map(|time| time.early).fold(0.0, f64::max)
}

/// Whether `x` is under `limit` by more than the error of decimal fractions.
fn is_under(x: f64, limit: f64) -> bool {
    x < 0.999 * limit
}

fn power_of_ten_below(x: f64) -> f64 {
    10_f64.powi((0.999 * x).log10().floor() as i32)
}

/// What the last digit of a time's shortest decimal counts, or the last bit if the time is an f32.
fn last_digit(time: f64) -> f64 {
    let text = time.to_string();
    let decimal = 0.1_f64.powi(text.split_once('.').map_or(0, |(_, digits)| digits.len() as i32));
    let single = time.abs() as f32;
    let was_single = f64::from(single) == time.abs() || (time as f32).to_string() == text;
    if was_single { decimal.max(f64::from(single.next_up() - single)) } else { decimal }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Spelling<'a> = &'a dyn Fn(f64) -> f64;

    /// The step that each time is read after.
    fn steps(times: &[f64], origin: f64, dt: f64) -> Vec<i64> {
        let shortfall = shortfall(times.iter().copied(), origin, dt);
        times.iter().map(|time| ((time + shortfall - origin) / dt + 1e-6).floor() as i64).collect()
    }

    #[test]
    fn rounded_times_land_on_their_steps() {
        let rounded = |decimals: usize| move |t: f64| format!("{t:.decimals$}").parse().unwrap();
        let spellings: [(f64, f64, Spelling); 10] = [
            (2000.0, 12.0, &rounded(2)),
            (2000.0, 12.0, &rounded(3)),
            (2000.0, 52.0, &rounded(2)),
            (2000.0, 365.0, &rounded(3)),
            (2000.0, 365.0, &rounded(4)),
            (0.0, 3.0, &rounded(1)),
            (0.0, 1.0 / 30.4375, &rounded(0)),
            (2000.0, 12.0, &|t| (t * 1e3 + 1e-6).floor() / 1e3),
            (0.0, 12.0, &|t| format!("{t:.3e}").parse().unwrap()),
            (2000.0, 12.0, &|t| f64::from(t as f32)),
        ];
        for (n, (origin, rate, spell)) in spellings.into_iter().enumerate() {
            let times: Vec<f64> = (1..=400).map(|k| spell(origin + f64::from(k) / rate)).collect();
            assert_eq!(steps(&times, origin, 1.0 / rate), (1..=400).collect::<Vec<_>>(), "spelling {n}");
        }
        assert_eq!(steps(&[2000.25, 2000.333, 2000.417], 2000.167, 1.0 / 12.0), [1, 2, 3]);
        assert_eq!(steps(&[2000.083], 2000.0, 1.0 / 12.0), [1]);
    }

    #[test]
    fn times_between_steps_stay_there() {
        assert_eq!(steps(&[0.5, 0.9, 0.99, 0.999, 1.999, 3.0], 0.0, 1.0), [0, 0, 0, 0, 1, 3]);
        assert_eq!(steps(&[0.999, 1.999, 2.999], 0.0, 1.0), [0, 1, 2]);
        assert_eq!(steps(&[0.1, 0.2, 0.3, 0.4, 0.7], 0.0, 0.25), [0, 0, 1, 1, 2]);
        assert_eq!(steps(&[1.0, 2.0, 3.0, 7.0], 0.0, 1.2), [0, 1, 2, 5]);
        assert_eq!(steps(&[2000.041, 2000.08, 2000.083, 2000.125, 2000.167], 2000.0, 1.0 / 12.0), [0, 0, 1, 1, 2]);
    }
}
