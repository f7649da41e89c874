//! A few rows of the whole state, brought from their owners to every rank.

use super::Share;
use crate::error::Result;
use crate::model::Model;
use crate::ranks::Ranks;

pub struct Picks {
    ranks: Ranks,
    count: usize,
    /// Those that this rank gives: its own numbers for them, and their places among all.
    pub rows: Vec<usize>,
    places: Vec<usize>,
}

impl Share {
    pub fn picks(&self, model: &Model, rows: &[usize]) -> Picks {
        let own = |(place, &row): (usize, &usize)| Some((self.row(model, row)?, place));
        let (own, places) = rows.iter().enumerate().filter_map(own).unzip();
        Picks { ranks: self.ranks.clone(), count: rows.len(), rows: own, places }
    }
}

impl Picks {
    /// As many numbers for each pick as the ranks give for each of theirs. Empty if they give none.
    pub fn gather(&self, own: Vec<f64>) -> Result<Vec<f64>> {
        if self.ranks.is_alone() {
            return Ok(own);
        }
        let places = if own.is_empty() { Vec::new() } else { self.places.clone() };
        let (places, values) = self.ranks.reduce((places, own), |(places, values), (more, their)| {
            places.extend(more);
            values.extend(their);
        })?;
        let width = values.len() / places.len().max(1);
        let mut all = vec![0.0; self.count * width];
        for (place, values) in places.into_iter().zip(values.chunks(width.max(1))) {
            all[place * width..][..width].copy_from_slice(values);
        }
        Ok(all)
    }

    /// Their numbers, from one for each of this rank's rows. NaN for a row past the end of those.
    pub fn of(&self, values: &[f64]) -> Result<Vec<f64>> {
        self.gather(self.rows.iter().map(|&row| values.get(row).copied().unwrap_or(f64::NAN)).collect())
    }
}
