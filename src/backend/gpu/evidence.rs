//! Sums the readings' innovations on the device, over all and by blocks.

use super::array::{Array, arrays};
use super::bounded_loop;
use super::matrix::cut;
use super::queue::{Queue, Slot, widen};
use super::readings::cached;
use super::shader::{args, shader};
use super::sum::Terms;
use crate::backend::evidence::{CAP, Evidence, LISTED, Misses, OUTLIER, Sums, Totals};
use crate::backend::sweep::Rounds;
use crate::backend::{self, Pending, ReadingSet, Vector};
use crate::error::Result;
use crate::model::{Anchor, Model, Reading};

/// The sums of `shaders/evidence/totals.wgsl`, and the readings that one of its threads takes.
const SUMS: usize = 9;
const READINGS_OF_THREAD: usize = 16;

args!(NearArgs { count: u32, blocks: u32, shapes: u32 });
args!(TotalsArgs { count: u32, threads: u32 });

/// Each reading's z, then each one's scale, then each one's gain.
pub struct Innovations {
    pub array: Array,
    count: usize,
}

/// Which readings lie in which block of sites.
struct ByBlock {
    /// The `lists` of `shaders/evidence/near.wgsl`.
    lists: Array,
    /// The most readings in one.
    fullest: usize,
}

impl ByBlock {
    fn new(q: &mut Queue, model: &Model, set: &ReadingSet) -> Result<Self> {
        let blocks = model.blocks();
        let count = blocks.count();
        let list = |reading: &Reading| {
            let is_nowhere = count > 1 && model.channels[reading.channel as usize].anchor == Anchor::Nowhere;
            if is_nowhere { 0 } else { 1 + blocks.of_site(reading.site) }
        };
        let mut lists = vec![0; count + 1];
        set.places().blanks().for_each(|reading| lists[list(&reading)] += 1);
        let fullest = lists[1..].iter().copied().max().unwrap_or(0) as usize;
        (1..=count).for_each(|block| lists[block] += lists[block - 1]);
        lists.extend(set.order_by(model, list).into_iter().flatten());
        Ok(Self { lists: Array::of(q, &lists)?, fullest })
    }
}

impl Innovations {
    pub fn new(q: &mut Queue, count: usize) -> Result<Self> {
        Ok(Self { array: Array::new(q, 3 * count)?, count })
    }

    pub fn evidence(&self, q: &mut Queue, model: &Model, set: &ReadingSet) -> Result<Evidence> {
        Ok(Evidence { near: self.near(q, model, set)?, totals: self.totals(q)? })
    }

    /// Copies those of the readings that some rounds take to the host.
    pub fn fill_in(&self, q: &mut Queue, rounds: &Rounds, to: &mut backend::tally::Innovations) -> Result<()> {
        let mut all: Vec<f32> = Vec::with_capacity(3 * self.count);
        for words in cut(0..3 * self.count, q.tuning.window) {
            q.download(&self.array.buffer, words, |words| all.extend_from_slice(bytemuck::cast_slice(words)))?;
        }
        for (to, from) in to.arrays().into_iter().zip(all.chunks(self.count.max(1))) {
            rounds.taken().map(|n| rounds.position(n)).for_each(|n| to[n] = from[n]);
        }
        Ok(())
    }

    fn near(&self, q: &mut Queue, model: &Model, set: &ReadingSet) -> Result<Sums<Vector>> {
        let geometry = model.blocks();
        let blocks = geometry.count();
        let layout = cached(q, set, (), |q| ByBlock::new(q, model, set))?;
        let touching = 3_usize.pow(model.axes.len().max(1) as u32);
        let team = q.tuning.team(layout.fullest, touching);
        let iterations = touching * layout.fullest.div_ceil(team);
        bounded_loop(iterations, "readings at one place")?;
        let shader = shader!("shared/cells", "evidence/terms", "evidence/near").number("CAP", CAP);
        let shader = shader.count("TOUCHING", touching).team(team).effort(iterations);
        let work = q.reserve(Slot::Work, 6 * blocks)?;
        let shapes = [geometry.counts.0.map(|count| count as u32), geometry.wraps.map(u32::from)];
        let [shapes] = q.stage([shapes.as_flattened()])?;
        let args = NearArgs { count: self.count as u32, blocks: blocks as u32, shapes };
        q.dispatch(&shader.looks_up(&layout.lists.buffer), &args, &[&self.array.buffer], blocks)?;

        let sums: [Array; 6] = arrays(q, blocks)?;
        for (n, sum) in sums.iter().enumerate() {
            q.copy(&work, n * blocks..(n + 1) * blocks, &sum.buffer, 0)?;
        }
        let [count, excess, whole_excess, gain, score, information] = sums.map(|sum| sum.into_vector(q, blocks));
        Ok(Sums {
            count: count?,
            excess: excess?,
            whole_excess: whole_excess?,
            gain: gain?,
            score: score?,
            information: information?,
        })
    }

    pub fn totals(&self, q: &mut Queue) -> Result<Pending<Totals>> {
        let count = self.count;
        let listed = if count <= LISTED { count } else { 0 };
        // What the host reads back, in `work`: the farthest outlier, the sums, and the innovations.
        let length = 2 + SUMS + listed;
        let terms = Terms { at: 0, rows: count.div_ceil(READINGS_OF_THREAD).max(1), width: SUMS };
        let at = terms.end();
        let work = q.reserve(Slot::Work, at + length)?;
        let farthest = Array::of(q, &[0, 0])?;

        let shader = shader!("shared/math", "evidence/terms", "evidence/totals").count("SUMS", SUMS);
        let shader = shader.number("CAP", CAP).number("OUTLIER", OUTLIER.into());
        let args = TotalsArgs { count: count as u32, threads: terms.rows as u32 };
        for locate in [false, true] {
            q.dispatch(
                &shader.clone().flag("LOCATE", locate),
                &args,
                &[&self.array.buffer, &farthest.buffer],
                terms.rows,
            )?;
        }
        terms.sum_on_device(q, at + 2, false)?;
        q.copy(&farthest.buffer, 0..2, &work, at)?;
        q.copy(&self.array.buffer, 0..listed, &work, at + 2 + SUMS)?;

        let pending = Pending::new();
        let promised = pending.clone();
        q.request(&work, at..at + length, move |words| promised.fill(unpacked(words, count)))?;
        Ok(pending)
    }
}

fn unpacked(words: &[u32], count: usize) -> Totals {
    let farthest = words[1].checked_sub(1).map(|n| (n as usize, f32::from_bits(words[0])));
    let mut sums = widen(&words[2..]);
    let [excess, whole_excess, gain, score, information, log_scales, sum, squares, outliers] =
        std::array::from_fn::<_, SUMS, _>(|_| sums.next().unwrap_or(f64::NAN));
    Totals {
        sums: Sums { count: count as f64, excess, whole_excess, gain, score, information },
        log_scales,
        misses: Misses { count, sum, squares, outliers: outliers as usize, farthest },
        innovations: bytemuck::cast_slice(&words[2 + SUMS..]).to_vec(),
    }
}
