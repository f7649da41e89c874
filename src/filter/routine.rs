//! Most experiments read the same places again and again. Then only the values need taking in.

use crate::backend::Layout;
use crate::model::{Anchor, Channel, Columns, Model, Places, Reading};

/// What one batch's intake leaves to the next.
#[derive(Default)]
pub struct Last {
    pub layout: Layout,
    /// Those of the last cycle, once it is over.
    pub readings: Vec<Reading>,
    pub routine: Option<Routine>,
}

/// How a batch's values become the resolved readings.
pub struct Routine {
    places: Places,
    /// Each resolved reading's position in the batch, and the positions of the missing ones.
    sources: Vec<u32>,
    missing: Vec<u32>,
}

/// For each channel, its sd, if its readings need nothing but that to be resolved.
pub fn plain_sds(model: &Model) -> Vec<Option<f64>> {
    let plain_sd = |channel: &Channel| channel.plain_sd().filter(|_| channel.anchor == Anchor::Indexed);
    model.channels.iter().map(plain_sd).collect()
}

impl Routine {
    /// `None` if anything about a resolved reading but its value may depend on the values: its sd, or its turn among
    /// several at one place.
    pub fn of(batch: &Columns, model: &Model) -> Option<Self> {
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
        are_apart.then(|| Self { places: batch.places().clone(), sources, missing })
    }

    /// Gives the last readings the batch's values. False if the batch departs from the routine, and they are spoilt.
    pub fn renew(&self, readings: &mut [Reading], batch: &Columns) -> bool {
        let Some(values) = batch.bare_values() else { return false };
        if readings.len() != self.sources.len() || *batch.places() != self.places {
            return false;
        }
        let mut are_finite = true;
        for (reading, &source) in readings.iter_mut().zip(&self.sources) {
            reading.value = values[source as usize];
            are_finite &= reading.value.is_finite();
        }
        are_finite && self.missing.iter().all(|&n| values[n as usize].is_nan())
    }
}
