//! Quality control: holds each reading against the members' prediction, and decides whether it is used.

use std::collections::BTreeMap;
use std::ops::Range;

use rand::RngExt;
use rand_distr::StandardNormal;

use super::Analysis;
use super::innovations::Innovations;
use super::members::centre;
use super::predictions::{of_all, operands, own_groups, predict, push_row};
use super::readings::{Fate, Readings};
use crate::backend::random::{Key, Purpose};
use crate::error::Result;

/// The median size of a standard normal.
const MEDIAN_SIZE: f64 = 0.6745;
/// A quantity needs so many readings for their median miss to mean anything.
const FEWEST_FOR_MEDIAN: usize = 5;
/// The most by which the limit for gross errors widens. A miss of a hundred sds is one of units, or a code. It is a
/// choice, and is not fitted: a filter that has lost the truth of Lorenz-96 misses by about five.
const MOST_WIDENING: f64 = 20.0;
/// The places in a table of normal draws at which a reading's noise may start. It is prime.
const NOISE_STARTS: usize = 8191;

pub struct Screened {
    /// Every group's rows, unless ranks share the work.
    pub rows: Vec<Vec<f64>>,
    pub innovations: Vec<Option<Innovations>>,
}

/// A station against the prior.
#[derive(serde::Serialize, serde::Deserialize)]
enum Found {
    Masked,
    Undefined,
    Predicted { mean: f64, variance: f64, rank: usize },
}

#[derive(Default)]
struct Group {
    rows: Vec<f64>,
    found: Vec<Found>,
    /// For each quantity and member, the sum of its squared misses if it were the truth.
    own_misses: BTreeMap<usize, Vec<f64>>,
}

/// Sets each reading's fate and prior.
pub fn screen(analysis: &Analysis, readings: &mut Readings, order: &[usize], inflation: &[f64]) -> Result<Screened> {
    let members = analysis.members.count();
    let mut rng = Key::new(0, Purpose::Prior, 0).rng();
    let noise: Vec<f64> = (0..NOISE_STARTS + members).map(|_| rng.sample(StandardNormal)).collect();
    let groups = own_groups(analysis, order.len(), |own| compare(analysis, readings, order, own, inflation, &noise))?;
    let (mut rows, mut found, mut own_misses) = (Vec::new(), Vec::new(), Vec::new());
    for group in groups {
        rows.extend(analysis.ranks.is_alone().then_some(group.rows));
        found.push(group.found);
        own_misses.push(group.own_misses.into_iter().collect());
    }

    let mut ranks = vec![0; readings.count()];
    let mut by_quantity = vec![Vec::new(); readings.quantities.len()];
    for (&n, found) in order.iter().zip(of_all(analysis, found)?) {
        if let Found::Predicted { mean, variance, rank } = found {
            readings.prior[n] = [mean, variance.sqrt()];
            ranks[n] = rank;
        }
        match found {
            _ if readings.fate[n] != Fate::Used => {}
            Found::Masked => readings.fate[n] = Fate::Masked,
            Found::Undefined => readings.fate[n] = Fate::Undefined,
            Found::Predicted { .. } => by_quantity[readings.quantity[n]].push(n),
        }
    }
    let mut misses = vec![Vec::new(); by_quantity.len()];
    for (quantity, sums) in of_all::<(usize, Vec<f64>)>(analysis, own_misses)? {
        misses[quantity].resize(members, 0.0);
        let count = by_quantity[quantity].len() as f64;
        misses[quantity].iter_mut().zip(sums).for_each(|(mean, sum)| *mean += sum / count);
    }
    let mut innovations = Vec::new();
    for (mut own, misses) in by_quantity.into_iter().zip(misses) {
        // These go first: they may be most of the readings, and would widen the limit for gross errors.
        let is_code = |n: &mut usize| {
            readings.miss(*n).abs() > analysis.settings.gross_error && is_missing_code(readings.value[*n])
        };
        let codes: Vec<usize> = own.extract_if(.., is_code).collect();
        codes.into_iter().for_each(|n| readings.fate[n] = Fate::MissingCode);
        leave_out_gross_errors(readings, &own, analysis.settings.gross_error);
        own.retain(|&n| readings.fate[n] == Fate::Used);
        innovations.push((!own.is_empty()).then(|| Innovations::of(readings, &own, &ranks, misses)));
    }
    Ok(Screened { rows, innovations })
}

fn compare(
    analysis: &Analysis,
    readings: &Readings,
    order: &[usize],
    stations: Range<usize>,
    inflation: &[f64],
    noise: &[f64],
) -> Result<Group> {
    let members = analysis.members.count();
    let which = &order[stations.clone()];
    let mut group = Group { rows: Vec::with_capacity(which.len() * (members + 2)), ..Group::default() };
    let all = operands(analysis, readings, which, inflation)?;
    for ((station, &n), operands) in stations.zip(which).zip(all) {
        let mut anomalies = match predict(readings, n, operands, members) {
            Ok(values) => values,
            Err(fate) => {
                group.rows.resize(group.rows.len() + members + 2, 0.0);
                group.found.push(if fate == Fate::Masked { Found::Masked } else { Found::Undefined });
                continue;
            }
        };
        let [mean, variance] = centre(&mut anomalies);
        push_row(&mut group.rows, readings, n, &anomalies, [mean, variance]);
        // A reading ranks evenly among the members only if they get its noise too (Hamill 2001).
        let mut rank = 0;
        if readings.fate[n] == Fate::Used {
            let sd = readings.sd[n];
            let scale = 1.0 / (variance + readings.noise_variance(n, variance));
            let sums = group.own_misses.entry(readings.quantity[n]).or_insert_with(|| vec![0.0; members]);
            for ((anomaly, z), sum) in anomalies.iter().zip(&noise[station * members % NOISE_STARTS..]).zip(sums) {
                let noisy = anomaly + sd * z;
                rank += usize::from(noisy < readings.value[n] - mean);
                *sum += scale * noisy * noisy;
            }
        }
        group.found.push(Found::Predicted { mean, variance, rank });
    }
    Ok(group)
}

/// Three nines or more and no other digit, as in −999 and 9999.9, or a fill value of NetCDF's or DART's.
fn is_missing_code(value: f64) -> bool {
    let digits = (value as f32).abs().to_string().replace('.', "");
    let is_fill = value.abs() >= 1e20 || [32767.0, 32768.0, 65535.0, 2147483647.0, 888888.0].contains(&value.abs());
    is_fill || (digits.len() >= 3 && digits.bytes().all(|digit| digit == b'9'))
}

/// When most of a quantity's readings miss, it is the ensemble that is wrong. The limit then widens with their
/// median miss.
fn leave_out_gross_errors(readings: &mut Readings, own: &[usize], limit: f64) {
    let misses: Vec<f64> = own.iter().map(|&n| readings.miss(n).abs()).collect();
    let usual = match own.len() {
        ..FEWEST_FOR_MEDIAN => 1.0,
        count => *misses.clone().select_nth_unstable_by(count / 2, f64::total_cmp).1 / MEDIAN_SIZE,
    };
    for (&n, _) in own.iter().zip(misses).filter(|(_, miss)| *miss > limit * usual.clamp(1.0, MOST_WIDENING)) {
        readings.fate[n] = Fate::GrossError;
    }
}
