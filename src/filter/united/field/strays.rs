//! Members of a field whose forecast overflows. Each is replaced by a copy of a survivor, which is a state that the
//! model can take, and the next forecast's reflections part the two.

use rand::seq::SliceRandom;

use crate::backend::Buffer;
use crate::backend::random::Key;
use crate::error::Result;
use crate::filter::archive::pieces;
use crate::filter::engine::Engine;

/// A few hundred squares of this overflow an f32.
const LARGEST: f64 = 1e18;

/// Each member that is replaced, and its donor.
#[derive(Clone, Default)]
pub struct Strays(Vec<[usize; 2]>);

impl Strays {
    /// Those of any of the `forecasts`. There are none if a probe overflows, or most members do: then the parameters
    /// or the model are at fault.
    pub fn find(engine: &mut Engine, forecasts: &[Buffer], members: usize, key: Key) -> Result<Self> {
        let mut is_lost = vec![false; forecasts[0].columns];
        for &x in forecasts {
            for rows in pieces(0..x.rows, x.columns) {
                for row in engine.backend.read(x, rows)?.chunks(x.columns) {
                    is_lost.iter_mut().zip(row).for_each(|(lost, x)| *lost |= x.is_nan() || x.abs() > LARGEST);
                }
            }
        }
        let either = |all: &mut Vec<bool>, own: Vec<bool>| all.iter_mut().zip(own).for_each(|(all, own)| *all |= own);
        let is_lost = engine.problem.share.ranks.reduce(is_lost, either)?;
        let (lost, mut survivors): (Vec<usize>, Vec<usize>) = (0..members).partition(|&j| is_lost[j]);
        if lost.len() >= survivors.len() || is_lost[members..].contains(&true) {
            return Ok(Self::default());
        }
        survivors.shuffle(&mut key.rng());
        Ok(Self(lost.into_iter().zip(survivors).map(Into::into).collect()))
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn replace(&self, engine: &mut Engine, x: Buffer) -> Result<()> {
        for rows in pieces(0..x.rows, x.columns).filter(|_| self.count() > 0) {
            let mut values = engine.backend.read(x, rows.clone())?;
            for row in values.chunks_mut(x.columns) {
                self.0.iter().for_each(|&[lost, donor]| row[lost] = row[donor]);
            }
            engine.backend.write(x, rows.start, &values)?;
        }
        Ok(())
    }
}
