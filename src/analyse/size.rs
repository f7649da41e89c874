//! What an analysis needs of the machine's memory, known before a member is read.

use crate::analysis::{FITTED_MEMBERS, piece_values};
use crate::error::Result;
use crate::ranks::Ranks;
use crate::ranks::room::{Room, threads_of};

/// For each reading: its place among the stations, its moments and its row of `readings.csv`.
const BYTES_A_READING: f64 = 256.0;

pub struct Size {
    pub members: usize,
    pub cells: usize,
    pub readings: usize,
}

impl Size {
    /// Of one rank. Each holds at least its share of the predictions.
    fn bytes(&self, threads: usize, ranks: usize) -> u64 {
        let Self { members, cells, readings } = *self;
        // The half-width is fitted on a second copy of some members' predictions.
        let predictions = 8.0 * readings as f64 * (members + members.min(FITTED_MEMBERS)) as f64 / ranks as f64;
        let piece = 4.0 * (piece_values(threads)[1] as f64).min(members as f64 * cells as f64);
        (predictions + piece + BYTES_A_READING * readings as f64) as u64
    }

    pub fn check(&self, threads: usize, ranks: &Ranks) -> Result<()> {
        let threads = threads_of(threads);
        let needed = self.bytes(threads, ranks.count()).saturating_mul(ranks.node().ranks as u64);
        Room::now(threads, ranks).check_readings(self.members, self.readings, needed)
    }
}
