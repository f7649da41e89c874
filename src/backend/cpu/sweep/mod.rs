//! The local score analysis.
//!
//! A reading waits for the one before it, so one tile alone would leave most lanes idle. A thread
//! therefore takes several tiles of a round, and assimilates one reading of each at a time.

mod assimilate;
mod flow;
mod lanes;
mod window;

use std::ops::Range;

use super::matrix::Matrix;
use super::simd::{padded, simd};
use super::team::{Team, piece};
use crate::backend::sweep::{Sweep, Swept};
use crate::model::{Anchor, Model};
use assimilate::Assimilator;
pub use assimilate::Channel;
use window::{Shared, Window};

/// The most tiles that go together, and the most values in one row of each.
const TILES: usize = 16;
const TILE_VALUES: usize = 512;

pub fn sweep(team: &Team, model: &Model, channels: &[Channel], x: &mut Matrix, sweep: &Sweep) -> Swept {
    let (readings, columns) = (sweep.observed.readings, x.columns);
    let (count, probes) = (readings.len(), columns - sweep.members);
    let mut swept = Swept { innovations: vec![0.0; count], scales: vec![0.0; count], gram: vec![0.0; probes * probes] };
    let taper: Vec<f32> = sweep.taper.iter().rev().chain(&sweep.taper[1..]).map(|&t| t as f32).collect();
    let operators = model.channels.iter().map(|c| c.operator.reach());
    let reach = operators.fold(sweep.taper.len() - 1, |reach, (left, right)| reach.max(left).max(right));

    let rounds = sweep.rounds(model);
    // A reading that is anchored nowhere moves every row, so nothing can go beside it.
    let whole = rounds.len() == 1
        || readings.first().is_some_and(|r| model.channels[r.channel as usize].anchor == Anchor::Nowhere);
    let together = if whole { 1 } else { (TILE_VALUES / padded(columns)).clamp(1, TILES) };
    let x = Shared::new(x, model.rows());
    let workspace = || {
        let windows: Vec<Window> = (0..together).map(|_| Window::default()).collect();
        (Assimilator::new(team.level, model, channels, sweep, columns, together), windows, Vec::new(), Vec::new())
    };
    for round in rounds.iter().filter(|_| count > 0) {
        // An even number of like groups, which two threads share evenly.
        let pieces = round.len().div_ceil(together).next_multiple_of(2).min(round.len());
        let groups: Vec<&[Range<usize>]> = (0..pieces).map(|n| &round[piece(round.len(), pieces, n)]).collect();
        let work = if whole { 0 } else { count / 2 * (100 + model.variables.len() * taper.len() * columns / 6) };
        let results = team.map(work, groups.len(), workspace, |(assimilator, windows, batch, scratch), n| {
            let tiles = groups[n];
            for (window, tile) in windows.iter_mut().zip(tiles) {
                let (first, last) = (readings[tile.start].site as usize, readings[tile.end - 1].site as usize);
                let (first, count) = if whole {
                    (0, model.sites)
                } else {
                    ((first + model.sites - reach) % model.sites, last - first + 1 + 2 * reach)
                };
                window.cover(model, columns, first, count);
                simd!(team.level, s => window.exchange(s, model, &x, false, scratch));
            }
            let mut said = Vec::with_capacity(tiles.iter().map(Range::len).sum());
            let mut gram = vec![[0.0; 8]; probes.div_ceil(8) * probes];
            let mut rest = tiles.to_vec();
            // The tile that has the most left to do chooses the channel, and those at it go along.
            while let Some(leader) = rest.iter().filter(|tile| !tile.is_empty()).max_by_key(|tile| tile.len()) {
                let channel = readings[leader.start].channel;
                batch.clear();
                for (window, tile) in rest.iter_mut().enumerate() {
                    if tile.start < tile.end && readings[tile.start].channel == channel {
                        batch.push((window, tile.start));
                        tile.start += 1;
                    }
                }
                assimilator.assimilate(windows, batch, &mut said, &mut gram);
                simd!(team.level, s => for (k, &(window, n)) in batch.iter().enumerate() {
                    windows[window].regress(s, model, &taper, &readings[n], assimilator.moved(k));
                });
            }
            for window in &mut windows[..tiles.len()] {
                simd!(team.level, s => window.exchange(s, model, &x, true, scratch));
            }
            (said, gram)
        });
        for (said, gram) in results {
            for Said { reading, innovation, scale } in said {
                (swept.innovations[reading as usize], swept.scales[reading as usize]) = (innovation, scale);
            }
            for (n, sum) in swept.gram.iter_mut().enumerate() {
                let (row, column) = (n / probes, n % probes);
                *sum += gram[column / 8 * probes + row][column % 8];
            }
        }
    }
    swept
}

/// One reading's entries of [`Swept`].
struct Said {
    reading: u32,
    innovation: f32,
    scale: f32,
}
