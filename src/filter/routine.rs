//! Most experiments read the same places again and again. Then only the values need taking in.

use std::sync::Arc;

use crate::backend::{Layout, Renewal, Workers};
use crate::model::{Anchor, Channel, Columns, Model, Places, Reading};

/// What one batch's intake leaves to the next.
#[derive(Default)]
pub struct Last {
    pub layout: Layout,
    /// Those of the last cycle, once it is over, and room for the next one's values.
    pub readings: Vec<Reading>,
    pub values: Vec<f64>,
    pub routine: Option<Routine>,
}

/// How a batch's values become the resolved readings.
pub struct Routine {
    places: Places,
    /// Each resolved reading's position in the batch, unless that is its own, and the positions of the missing ones.
    sources: Option<Vec<u32>>,
    missing: Vec<u32>,
    sds: Arc<[f32]>,
}

/// For each channel, its sd, if its readings need nothing but that to be resolved.
pub fn plain_sds(model: &Model) -> Vec<Option<f64>> {
    let plain_sd = |channel: &Channel| channel.plain_sd().filter(|_| channel.anchor == Anchor::Indexed);
    model.channels.iter().map(plain_sd).collect()
}

impl Routine {
    /// `None` if anything about a resolved reading but its value may depend on the values: its sd, or its turn among
    /// several at one place.
    pub fn of(batch: &Columns, resolved: &[Reading], model: &Model) -> Option<Self> {
        let values = batch.bare_values()?;
        let sds = plain_sds(model);
        let is_plain =
            |r: Reading| matches!(sds.get(r.channel as usize), Some(Some(_))) && (r.site as usize) < model.sites;
        if !batch.iter().all(|reading| reading.value.is_nan() || is_plain(reading)) {
            return None;
        }
        let all = 0..u32::try_from(values.len()).ok()?;
        let (missing, mut sources): (Vec<u32>, Vec<u32>) = all.partition(|&n| values[n as usize].is_nan());
        let place = |&n: &u32| {
            let reading = batch.get(n as usize);
            (reading.site, reading.channel, reading.place().bits())
        };
        sources.sort_by_key(place);
        let are_apart = sources.is_sorted_by(|a, b| place(a) < place(b));
        let sources = (!missing.is_empty() || !sources.is_sorted()).then_some(sources);
        let sds = resolved.iter().map(|reading| reading.sd as f32).collect();
        are_apart.then(|| Self { places: batch.places().clone(), sources, missing, sds })
    }

    /// The batch's values for the last `count` readings, in some `room`. `None` if the batch departs from the routine.
    pub fn renew(&self, count: usize, batch: &Columns, mut room: Vec<f64>, workers: &Workers) -> Option<Renewal> {
        let values = batch.bare_values().filter(|all| count == self.sds.len() && all.len() == self.places.len())?;
        // Items of no size, which only cut the places into pieces.
        let agree = |first: usize, piece: &mut [()]| self.places.agree(batch.places(), first..first + piece.len());
        let stays = workers.fill(&mut vec![(); values.len()], agree);
        room.resize(count, 0.0);
        let take = |first: usize, piece: &mut [f64]| {
            match &self.sources {
                Some(sources) => piece.iter_mut().zip(&sources[first..]).for_each(|(x, &n)| *x = values[n as usize]),
                None => piece.copy_from_slice(&values[first..][..piece.len()]),
            }
            piece.iter().fold(true, |all, x| all & x.is_finite())
        };
        let are_finite = stays && workers.fill(&mut room, take);
        let is_kept = are_finite && self.missing.iter().all(|&n| values[n as usize].is_nan());
        is_kept.then(|| Renewal { values: room, sds: self.sds.clone() })
    }
}
