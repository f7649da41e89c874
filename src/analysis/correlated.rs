//! Makes readings with correlated errors independent, by Vecchia's (1988) approximation.
//!
//! A quantity's readings are taken from coarse to fine. Each is replaced by what the nearest earlier ones do not
//! predict of it: (y − Σb·y′) / √(1 − Σb·c), with b = C′⁻¹c from their errors' correlations. That is a row of the
//! inverse Cholesky factor of C, and it is as local as the readings that it combines.

use faer::linalg::solvers::Solve;
use faer::{Col, Mat, Side};
use rayon::prelude::*;

use super::localization::Stations;
use crate::geometry::place::squared_distance;
use crate::geometry::tree::Tree;

/// The earlier readings on which each is conditioned. Guinness (2018) finds 30 enough in this order.
const NEIGHBOURS: usize = 30;
/// The share of an error's variance that is taken as its own. A Gaussian correlation alone is singular to rounding,
/// and would take the differences between close readings as exact.
const NUGGET: f64 = 0.01;
/// Beyond so many lengths the correlation is under 10⁻³.
const REACH: f64 = 3.8;

/// For each station, the stations that make its new row, with their weights. It is empty where the row stays.
pub fn whitening(stations: &Stations) -> Option<Vec<Vec<(usize, f64)>>> {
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
