//! Counter-based random numbers: a draw depends on where it is used, never on what ran before.
//!
//! Backends, thread counts, shards and resumed runs therefore see the same numbers.

use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;

/// What a stream of draws is for. The numbers are part of the results' reproducibility.
#[derive(Clone, Copy, Debug)]
pub enum Purpose {
    TwinStart = 1,
    TwinNoise = 2,
    TwinReadings = 3,
    Prior = 4,
    ProcessNoise = 5,
    Parameters = 6,
    Analysis = 7,
    Rotation = 8,
    Recovery = 9,
    Forecast = 10,
    Diagnosis = 20,
    Draws = 21,
}

/// The name of one stream of draws.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key(pub [u32; 2]);

impl Key {
    pub fn new(seed: u64, purpose: Purpose, cycle: u64) -> Self {
        Self([seed as u32, (seed >> 32) as u32]).child(purpose as u64).child(cycle)
    }

    /// An independent stream for the `n`th use within this one.
    pub fn child(self, n: u64) -> Self {
        let [a, b, ..] = pcg4d([self.0[0], self.0[1], n as u32, (n >> 32) as u32]);
        Self([a, b])
    }

    /// The stream of a variable whose cells are correlated. Its rows are those of the knots.
    pub fn of_knots(self, variable: usize) -> Self {
        self.child(1 << 63 | variable as u64)
    }

    /// A generator for the draws that the host makes in sequence.
    pub fn rng(self) -> Xoshiro256PlusPlus {
        Xoshiro256PlusPlus::seed_from_u64(u64::from(self.0[0]) << 32 | u64::from(self.0[1]))
    }

    /// A cell's uniform number, which f32 holds exactly.
    pub fn uniform(self, row: u32, column: u32) -> f64 {
        uniform(pcg4d([row, column, self.0[0], self.0[1]])[0])
    }

    /// The `n`th four random words of a cell.
    pub fn words(self, row: u32, column: u32, n: u32) -> [u32; 4] {
        pcg4d([row, column, self.0[0].wrapping_add(n), self.0[1]])
    }

    /// The `n`th standard normal of a cell. One hash and two Box-Muller pairs give four in a row.
    pub fn normal(self, row: usize, column: usize, n: u32) -> f64 {
        let bits = self.words(row as u32, column as u32, n / 4);
        let pair = (n & 2) as usize;
        let radius = (-2.0 * uniform(bits[pair]).ln()).sqrt();
        let angle = std::f64::consts::TAU * (uniform(bits[pair + 1]) - 0.5);
        radius * if n.is_multiple_of(2) { angle.cos() } else { angle.sin() }
    }
}

/// Its `uniform(site, channel)` places the innovation of a count or a censored reading within the
/// probability that the reading covers.
pub fn residuals_key(time: f64) -> Key {
    Key::new(time.to_bits(), Purpose::Analysis, 0)
}

/// 23 bits and a half: exact in f32, and never 0 or 1.
fn uniform(bits: u32) -> f64 {
    (f64::from(bits >> 9) + 0.5) / f64::from(1 << 23)
}

/// The pcg4d hash of Jarzynski and Olano, "Hash Functions for GPU Rendering" (2020).
fn pcg4d(counter: [u32; 4]) -> [u32; 4] {
    let stir = |mut v: [u32; 4]| {
        for (to, a, b) in [(0, 1, 3), (1, 2, 0), (2, 0, 1), (3, 1, 2)] {
            v[to] = v[to].wrapping_add(v[a].wrapping_mul(v[b]));
        }
        v
    };
    let v = stir(counter.map(|x| x.wrapping_mul(1_664_525).wrapping_add(1_013_904_223)));
    stir(v.map(|x| x ^ (x >> 16)))
}
