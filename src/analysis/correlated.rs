//! Gives the transforms readings whose errors correlate, as if they were independent.
//!
//! Under a wide taper they are whitened, by Vecchia's (1988) approximation. A quantity's readings are taken from coarse
//! to fine, and each is replaced by what the nearest earlier ones do not predict of it: (y − Σb·y′) / √(1 − Σb·c), with
//! b = C′⁻¹c from their errors' correlations. That is a row of the inverse Cholesky factor of C.
//!
//! Only the few coarse readings then tell of the large scales, and a narrow taper may hold none of them. Under one,
//! each reading keeps its value, and its variance is multiplied by the number of those that share its error there.

use faer::linalg::solvers::Solve;
use faer::{Col, Mat, Side};
use rayon::prelude::*;

use super::localization::Stations;
use super::predictions::Rows;
use crate::geometry::place::squared_distance;
use crate::geometry::tree::Tree;

/// The earlier readings on which each is conditioned. Guinness (2018) finds 30 enough in this order.
const NEIGHBOURS: usize = 30;
/// The share of an error's variance that is taken as its own. A Gaussian correlation alone is singular to rounding,
/// and would take the differences between close readings as exact.
const NUGGET: f64 = 0.01;
/// Beyond so many lengths the correlation is under 10⁻³.
const REACH: f64 = 3.8;

/// A taper is wide from a half-width of so many lengths. It is fitted, on a swath with errors 2 to 12 cells long.
const WIDE: f64 = 4.0;
/// The narrow tapers that are told apart, in steps of √2.
const NARROW_TAPERS: i32 = 24;
/// The Gaspari-Cohn function is about a Gaussian whose variance is this share of its squared half-width.
const AS_GAUSSIAN: f64 = 0.3;

/// For each station, the stations that make its whitened row, with their weights. It is empty where the row stays.
pub type Whitening = Vec<Vec<(usize, f64)>>;

/// The rows for each taper.
pub fn independent<'a>(rows: &'a Rows<'a>, stations: &'a Stations, whitening: &'a Whitening) -> Rows<'a> {
    let length = move |station: usize| stations.readings.quantity_of(stations.order[station]).error_length;
    let under = |half_width: f64| {
        rows.combined(move |station| match length(station) {
            Some(length) if half_width < WIDE * length => {
                vec![(station, sharing(stations, station, length, half_width).sqrt().recip())]
            }
            _ => whitening[station].clone(),
        })
    };
    let widest = WIDE * stations.readings.quantities.iter().filter_map(|own| own.error_length).fold(0.0, f64::max);
    let half_widths = (1..=NARROW_TAPERS).map(|n| widest / std::f64::consts::SQRT_2.powi(n));
    under(f64::INFINITY).with_narrower(half_widths.map(|half_width| (half_width, under(half_width))).collect())
}

/// The factor n on a reading's variance that gives a tapered mean its true noise: n = Σρρ′c / Σρ². That is the sum of
/// its correlations under the taper's own autocorrelation, which has twice the taper's variance.
fn sharing(stations: &Stations, station: usize, length: f64, half_width: f64) -> f64 {
    let quantity = |station: usize| stations.readings.quantity[stations.order[station]];
    let variance = (length.powi(-2) + (2.0 * AS_GAUSSIAN * half_width * half_width).recip()).recip();
    let mut sum = 0.0;
    stations.tree.search(&stations.place(station).point, REACH * REACH * variance, |other, squared| {
        sum += if quantity(other) == quantity(station) { (-squared / (2.0 * variance)).exp() } else { 0.0 };
        REACH * REACH * variance
    });
    f64::max(sum, 1.0)
}

/// `None` if no errors correlate.
pub fn whitening(stations: &Stations) -> Option<Whitening> {
    let Stations { readings, order, .. } = *stations;
    let mut all = None;
    for (quantity, length) in readings.quantities.iter().enumerate().filter_map(|(n, q)| Some((n, q.error_length?))) {
        let own = stations.chosen.iter().filter(|&&station| readings.quantity[order[station]] == quantity);
        let sequence = Tree::new(own.map(|&station| (stations.place(station).point, station))).coarse_to_fine();
        let all = all.get_or_insert_with(|| vec![Vec::new(); order.len()]);
        // Those of one doubling share a tree, of which half at least is earlier than each of them.
        for turns in (0..usize::BITS).map(|n| 1 << n).take_while(|&first| first < sequence.len()) {
            let turns = turns..sequence.len().min(2 * turns);
            let point = |turn: usize| stations.place(sequence[turn]).point;
            let tree = Tree::new((0..turns.end).map(|turn| (point(turn), turn)));
            let row = |turn: usize| {
                let near = tree.several_nearest(&point(turn), NEIGHBOURS, REACH * length, |other| other < turn);
                let correlation = |a: usize, b: usize| match a == b {
                    true => 1.0,
                    false => (1.0 - NUGGET) * (-squared_distance(&point(a), &point(b)) / (2.0 * length * length)).exp(),
                };
                let among = Mat::from_fn(near.len(), near.len(), |a, b| correlation(near[a], near[b]));
                let with = Col::from_fn(near.len(), |a| correlation(near[a], turn));
                let Ok(slopes) = among.llt(Side::Lower).map(|factor| factor.solve(&with)) else { return Vec::new() };
                let scale = (1.0 - slopes.transpose() * &with).max(NUGGET).sqrt().recip();
                let others = near.iter().zip(slopes.iter()).map(|(&other, slope)| (sequence[other], -scale * slope));
                others.chain([(sequence[turn], scale)]).collect()
            };
            let rows: Vec<_> = turns.clone().into_par_iter().map(row).collect();
            turns.zip(rows).for_each(|(turn, row)| all[sequence[turn]] = row);
        }
    }
    all
}
