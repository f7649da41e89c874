//! The draws of a particle filter's members, which are spread more evenly than independent ones.
//!
//! In a run, the members take the points iα + shift (mod 1) in a random order, four draws at a time. Other draws and
//! other runs have other shifts and orders: the Latin supercube sampling of Owen (1998). The shift alone makes a
//! member's draws uniform and independent, so the likelihood's estimate has no bias.

use super::random::Key;
use super::replay::BLOCK;

/// α times 2³². The first is the golden ratio's fraction. Each next is the best of 20,000 random ones beside those before
/// it, by the rule's mean squared error on smooth periodic functions, with 64 to 4,096 points.
const STEPS: [u32; 4] = [0x9e37_79b9, 0xa23a_3b19, 0x7202_a533, 0xa83d_b6ad];
const LAST: u32 = BLOCK as u32 - 1;

/// One draw of one filter in one run, counting the runs of all of a replay's calls from 0.
#[derive(Clone, Copy)]
pub struct Lattice {
    step: u32,
    shift: u32,
    /// They decide the order.
    words: [u32; 4],
    blocks: u32,
}

impl Lattice {
    pub fn new(key: Key, run: usize, filter: usize, draw: u32, width: usize) -> Self {
        let words = |n: u32| key.words(run as u32, filter as u32, draw / 4 * 2 + n);
        let own = draw as usize % 4;
        Self { step: STEPS[own], shift: words(0)[own], words: words(1), blocks: (width / BLOCK) as u32 }
    }

    /// What a lane's place within its block gives to the order: a shuffled place, and the blocks by which it moves on.
    #[inline(always)]
    pub fn shuffle(&self, place: u32) -> [u32; 2] {
        let mut shuffled = place;
        for n in 0..3 {
            shuffled = shuffled.wrapping_mul(self.words[n] | 1).wrapping_add(self.words[n] >> 8) & LAST;
            shuffled ^= shuffled >> 3;
        }
        let hash = (place + 1).wrapping_mul(self.words[3]);
        let hash = (hash ^ hash >> 15).wrapping_mul(STEPS[0]);
        [shuffled, (hash >> 16).wrapping_mul(self.blocks) >> 16]
    }

    /// 2³² times the point of a lane in a block. The two rounds of a Feistel network give each lane another i.
    #[inline(always)]
    pub fn point(&self, block: u32, [shuffled, hop]: [u32; 2]) -> u32 {
        let block = block.wrapping_add(hop);
        let block = block.min(block.wrapping_sub(self.blocks));
        let place = shuffled.wrapping_add(block.wrapping_mul(self.words[1]) >> 26) & LAST;
        self.at(block.wrapping_mul(BLOCK as u32) | place)
    }

    /// 2³² times point i.
    #[inline(always)]
    pub fn at(&self, i: u32) -> u32 {
        i.wrapping_mul(self.step).wrapping_add(self.shift)
    }

    /// A member's draw is the normal quantile of this.
    pub fn uniform(&self, member: usize) -> f64 {
        uniform(self.point((member / BLOCK) as u32, self.shuffle((member % BLOCK) as u32)))
    }
}

/// A point between 0 and 1.
pub fn uniform(point: u32) -> f64 {
    (f64::from(point) + 0.5) / 2f64.powi(32)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn points(run: usize, draw: u32, width: usize) -> Vec<f64> {
        let lattice = Lattice::new(Key([3, 4]), run, 0, draw, width);
        (0..width).map(|member| lattice.uniform(member) - 0.5).collect()
    }

    /// The mean square of the members' mean product, over what independent draws would give.
    fn scatter(width: usize, [(run, draw), (other_run, other_draw)]: [(usize, u32); 2]) -> f64 {
        let sum =
            |n: usize| crate::linear::dot(&points(n + run, draw, width), &points(n + other_run, other_draw, width));
        (0..400).map(|n| sum(n).powi(2) * 144.0 / width as f64).sum::<f64>() / 400.0
    }

    #[test]
    fn a_run_is_spread_evenly_and_two_runs_are_unrelated() {
        for width in [64, 192, 1024] {
            let mut own = points(0, 0, width);
            own.sort_by(f64::total_cmp);
            assert!(own.windows(2).all(|pair| (0.4..2.0).contains(&((pair[1] - pair[0]) * width as f64))));
            assert!(scatter(width, [(0, 0), (0, 2)]) < 0.35, "{width}");
            for pair in [[(0, 0), (1, 0)], [(0, 1), (0, 5)]] {
                assert!((0.7..1.4).contains(&scatter(width, pair)), "{width}: {}", scatter(width, pair));
            }
        }
    }
}
