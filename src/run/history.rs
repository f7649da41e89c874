//! A digest of the readings taken in so far, by which a resumed run notices that they have changed.

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::filter::Problem;
use crate::model::{Model, Reading};
use crate::ranks::Ranks;
use crate::readings::{Batch, TimeAxis};

/// With more stretches than this, neighbours are merged.
const MOST: usize = 256;

/// Some cycles in a row.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Stretch {
    first: f64,
    last: f64,
    cycles: u64,
    /// A sum over the readings, so that neither their order nor a merge matters.
    digest: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct History(Vec<Stretch>);

impl History {
    pub fn record(&mut self, batch: &Batch, ranks: &Ranks) -> Result<()> {
        let new = Stretch { first: batch.time, last: batch.time, cycles: 1, digest: digest(batch, ranks)? };
        let width = self.0.first().map_or(1, |stretch| stretch.cycles);
        match self.0.last_mut() {
            Some(open) if open.cycles < width => *open = open.then(new),
            _ => self.0.push(new),
        }
        if self.0.len() > MOST {
            self.0 = self.0.chunks(2).filter_map(|pair| pair.iter().copied().reduce(Stretch::then)).collect();
        }
        Ok(())
    }

    pub fn audit(&self) -> Audit<'_> {
        Audit { stretches: &self.0, found: vec![0; self.0.len()], first: f64::INFINITY, latest: None }
    }
}

impl Stretch {
    fn then(self, next: Self) -> Self {
        Self {
            first: self.first,
            last: next.last,
            cycles: self.cycles + next.cycles,
            digest: self.digest.wrapping_add(next.digest),
        }
    }
}

/// Compares the earlier part of a table with the history.
pub struct Audit<'a> {
    stretches: &'a [Stretch],
    found: Vec<u64>,
    first: f64,
    latest: Option<f64>,
}

impl Audit<'_> {
    pub fn add(&mut self, batch: &Batch, ranks: &Ranks) -> Result<()> {
        self.first = self.first.min(batch.time);
        self.latest = Some(batch.time);
        if let Some(found) = self.found.get_mut(self.stretches.partition_point(|stretch| stretch.last < batch.time)) {
            *found = found.wrapping_add(digest(batch, ranks)?);
        }
        Ok(())
    }

    /// Whether any earlier batch was seen.
    pub fn overlaps(&self) -> bool {
        self.first.is_finite()
    }

    /// Whether the last stretch has been found whole. Any more batches of its last time are then new.
    pub fn is_complete(&self) -> bool {
        let last = self.stretches.last().zip(self.found.last());
        last.is_some_and(|(stretch, &found)| self.latest == Some(stretch.last) && stretch.digest == found)
    }

    /// Where the first difference is. A table may leave out its oldest rows, or all the earlier ones.
    pub fn difference(&self, axis: &TimeAxis) -> Option<String> {
        let differs = |&n: &usize| self.stretches[n].first >= self.first && self.stretches[n].digest != self.found[n];
        let n = (0..self.found.len()).find(differs)?;
        let last = axis.label(self.stretches[n].last);
        Some(match n.checked_sub(1) {
            Some(before) => format!("after time {} and up to {last}", axis.label(self.stretches[before].last)),
            None => format!("up to time {last}"),
        })
    }
}

/// A digest of the events and the inputs' own values before a time; 0 if there are none.
pub fn timetable_digest(problem: &Problem, until: f64) -> u32 {
    match problem.model.population.as_ref().filter(|_| problem.is_population()) {
        Some(subjects) => {
            subjects.each.iter().fold(0, |sum, own| sum.wrapping_mul(31).wrapping_add(digest_of(own, until)))
        }
        None => digest_of(&problem.model, until),
    }
}

fn digest_of(model: &Model, until: f64) -> u32 {
    let mut sum = crc32fast::Hasher::new();
    let mut scratch = Vec::new();
    for &(time, jump) in model.timetable.events.iter().take_while(|event| event.0 < until) {
        // A jump is known by what it does to one state, so that its form may change between versions.
        let outputs = model.jumps[jump as usize].evaluate(&mut scratch, |_| 0.75);
        outputs.map(|x| f64::from(x as f32)).chain([time]).for_each(|x| sum.update(&x.to_le_bytes()));
    }
    for series in model.timetable.series.iter().chain(&model.timetable.infusions) {
        let past = series.points.iter().take_while(|point| point.0 < until);
        past.flat_map(|&point| <[f64; 2]>::from(point)).for_each(|x| sum.update(&x.to_le_bytes()));
    }
    sum.finalize()
}

/// Of every rank's readings, and of the inputs that they all have.
fn digest(batch: &Batch, ranks: &Ranks) -> Result<u64> {
    let entry = |place: u64, value: f64, sd: f64| {
        let sd = if sd.is_nan() { 0 } else { sd.to_bits() };
        [place, value.to_bits(), sd].into_iter().fold(batch.time.to_bits(), |sum, word| scramble(scramble(sum) ^ word))
    };
    // 0 for a reading at a site.
    let between = |r: &Reading| r.place().bits().into_iter().fold(0, |sum, bits| scramble(sum ^ u64::from(bits)));
    let readings = batch.readings.iter().map(|r| {
        (((r.censoring as u64) << 62 | u64::from(r.channel) << 32 | u64::from(r.site)) ^ between(&r), r.value, r.sd)
    });
    let inputs = (0..).zip(&batch.inputs).map(|(n, &value)| (u64::MAX - n, value, f64::NAN));
    let given = readings.chain(inputs.filter(|_| ranks.leads())).filter(|(_, value, _)| !value.is_nan());
    let own = given.fold(0_u64, |sum, (place, value, sd)| sum.wrapping_add(entry(place, value, sd)));
    ranks.reduce(own, |sum, more| *sum = sum.wrapping_add(more))
}

/// The finaliser of SplitMix64 (Steele, Lea and Flood 2014).
fn scramble(x: u64) -> u64 {
    let x = (x ^ x >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let x = (x ^ x >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ x >> 31
}

#[cfg(test)]
mod tests {
    use super::*;

    fn batch(time: f64, value: f64) -> Batch {
        Batch { time, readings: [Reading::new(0, 0, value, f64::NAN)].into_iter().collect(), inputs: vec![] }
    }

    #[test]
    fn a_long_history_stays_small_and_finds_each_kind_of_change() {
        let (mut history, table): (History, Vec<_>) =
            (History::default(), (1..=1001).map(|t| batch(t.into(), 1.0)).collect());
        table.iter().for_each(|batch| history.record(batch, &Ranks::default()).unwrap());
        assert!(history.0.len() <= MOST);
        let difference = |edit: &dyn Fn(&mut Vec<Batch>)| {
            let mut audit = history.audit();
            let mut table = table.clone();
            edit(&mut table);
            table.iter().for_each(|batch| audit.add(batch, &Ranks::default()).unwrap());
            audit.difference(&TimeAxis::new(None, None).unwrap())
        };
        assert_eq!(difference(&|_| ()), None);
        assert_eq!(difference(&|table| drop(table.drain(..502))), None);
        assert_eq!(difference(&|table| table.clear()), None);
        let place = Some("after time 500 and up to 504".to_owned());
        assert_eq!(difference(&|table| table[501] = batch(502.0, 1.5)), place);
        assert_eq!(difference(&|table| table.insert(501, batch(501.5, 1.0))), place);
        assert_eq!(difference(&|table| drop(table.remove(501))), place);
        assert!(difference(&|table| drop(table.pop())).is_some());
    }
}
