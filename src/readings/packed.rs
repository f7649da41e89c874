//! Readings packed into about as many bytes as their text had, and no bit lost.
//!
//! An entry is a head that names its slot and what follows, then its site and sd if it has them, and its value.
//! A censored entry comes after a head of its own, and so does one between cells, with its shares of the way.
//! A row of an [image](super::image) is a head and two numbers. A zero head ends a run of entries.

use crate::model::{AXES, Censoring, Place};

/// A reading, or the value of a known input.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Entry {
    /// A position in the model's channels followed by its inputs.
    pub slot: u32,
    pub place: Place,
    pub value: f64,
    /// NaN for the channel's own.
    pub sd: f64,
    pub censoring: Censoring,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Item {
    Entry(Entry),
    Row { image: usize, row: usize },
}

/// A number's lowest three bits are a place in this list, or one of the two codes after it.
const SCALES: [f64; 6] = [1.0, 1e1, 1e2, 1e3, 1e4, 1e5];
const SINGLE: u64 = 6;
const DOUBLE: u64 = 7;

/// The heads that mark the next entry as censored or between cells, that of a row, and the first of all other heads.
const BELOW: u64 = 1;
const ABOVE: u64 = 2;
const BETWEEN: u64 = 3;
const ROW: u64 = 4;
const FIRST_HEAD: u64 = 8;

#[derive(Clone, Debug, Default)]
pub struct Packed(Vec<u8>);

impl Packed {
    /// Where the next entry will be.
    pub fn position(&self) -> usize {
        self.0.len()
    }

    pub fn push(&mut self, entry: Entry) {
        let has_site = entry.place.site != 0;
        let has_sd = !entry.sd.is_nan();
        if entry.place.is_between() {
            self.whole(BETWEEN);
            entry.place.bits().into_iter().for_each(|bits| self.whole(bits.into()));
        }
        match entry.censoring {
            Censoring::None => {}
            Censoring::Below => self.whole(BELOW),
            Censoring::Above => self.whole(ABOVE),
        }
        self.whole(FIRST_HEAD + (u64::from(entry.slot) << 2 | u64::from(has_site) << 1 | u64::from(has_sd)));
        if has_site {
            self.whole(entry.place.site.into());
        }
        if has_sd {
            self.number(entry.sd);
        }
        self.number(entry.value);
    }

    pub fn push_row(&mut self, image: usize, row: usize) {
        [ROW, image as u64, row as u64].into_iter().for_each(|n| self.whole(n));
    }

    pub fn end_run(&mut self) {
        self.whole(0);
    }

    /// The entries from `position` to the end of their run.
    pub fn run(&self, position: usize) -> Run<'_> {
        Run(&self.0[position..])
    }

    /// Seven bits to a byte, the lowest first.
    fn whole(&mut self, mut n: u64) {
        while n >= 0x80 {
            self.0.push(n as u8 | 0x80);
            n >>= 7;
        }
        self.0.push(n as u8);
    }

    fn number(&mut self, x: f64) {
        if x.abs() < 1e10 {
            for (code, scale) in (0..).zip(SCALES) {
                let digits = (x.abs() * scale + 0.5) as i64;
                if digits as f64 / scale == x.abs() {
                    return self.whole((digits as u64) << 4 | u64::from(x.is_sign_negative()) << 3 | code);
                }
            }
        }
        if f64::from(x as f32) == x {
            self.whole(SINGLE);
            self.0.extend((x as f32).to_le_bytes());
        } else {
            self.whole(DOUBLE);
            self.0.extend(x.to_le_bytes());
        }
    }
}

pub struct Run<'a>(&'a [u8]);

impl Run<'_> {
    fn bytes<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (bytes, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*bytes)
    }

    fn whole(&mut self) -> Option<u64> {
        let mut n = 0;
        let mut shift = 0;
        loop {
            let [byte] = self.bytes()?;
            n |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(n);
            }
            shift += 7;
        }
    }

    fn number(&mut self) -> Option<f64> {
        Some(match self.whole()? {
            SINGLE => f32::from_le_bytes(self.bytes()?).into(),
            DOUBLE => f64::from_le_bytes(self.bytes()?),
            n => (n >> 4) as f64 / SCALES[n as usize & 7] * if n & 8 == 0 { 1.0 } else { -1.0 },
        })
    }
}

impl Iterator for Run<'_> {
    type Item = Item;

    fn next(&mut self) -> Option<Item> {
        let mut between = [0.0; AXES];
        let mut head = self.whole()?;
        if head == ROW {
            return Some(Item::Row { image: self.whole()? as usize, row: self.whole()? as usize });
        } else if head == BETWEEN {
            for share in &mut between {
                *share = f32::from_bits(self.whole()? as u32);
            }
            head = self.whole()?;
        }
        let (censoring, head) = match head {
            BELOW => (Censoring::Below, self.whole()?),
            ABOVE => (Censoring::Above, self.whole()?),
            head => (Censoring::None, head),
        };
        let head = head.checked_sub(FIRST_HEAD)?;
        let site = if head & 2 == 0 { 0 } else { self.whole()? as u32 };
        let sd = if head & 1 == 0 { f64::NAN } else { self.number()? };
        let place = Place { site, between };
        Some(Item::Entry(Entry { slot: (head >> 2) as u32, place, value: self.number()?, sd, censoring }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_bit_comes_back() {
        let mut values = vec![0.0, -0.0, 0.1 + 0.2, 1e-300, -1e300, 9_999_999_999.999_99, 0.1_f32.into(), 5e-324];
        values.extend((-2000..2000).flat_map(|n| [f64::from(n) / 1000.0, f64::from(n) / 7.0]));
        let censoring = |n: u32| [Censoring::None, Censoring::Below, Censoring::Above][n as usize % 3];
        let place = |n: u32| Place { site: n * 500_000, between: [0.0, (n % 5) as f32 / 7.0, (n % 2) as f32 / 3.0] };
        let mut packed = Packed::default();
        for (n, &value) in (0..).zip(&values) {
            let sd = if n % 2 == 0 { f64::NAN } else { value };
            packed.push(Entry { slot: n, place: place(n), value, sd, censoring: censoring(n) });
        }
        packed.end_run();
        packed.push(Entry { slot: 0, place: Place::at(0), value: 1.0, sd: 1.0, censoring: Censoring::None });
        assert_eq!(packed.run(0).count(), values.len());
        for ((n, value), item) in (0..).zip(values).zip(packed.run(0)) {
            let Item::Entry(entry) = item else { panic!("{item:?}") };
            assert_eq!((entry.slot, entry.place, entry.value.to_bits()), (n, place(n), value.to_bits()));
            assert_eq!(entry.censoring, censoring(n));
            assert!(if n % 2 == 0 { entry.sd.is_nan() } else { entry.sd == value });
        }
    }

    #[test]
    fn a_short_number_takes_no_more_than_its_text() {
        let mut packed = Packed::default();
        packed.push(Entry { slot: 0, place: Place::at(0), value: -12.34, sd: f64::NAN, censoring: Censoring::None });
        assert!(packed.position() <= ",-12.34".len());
    }
}
