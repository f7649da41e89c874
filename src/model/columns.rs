//! Readings as columns, so that a million of them take little more room than their values.

use std::ops::Range;

use super::{AXES, Censoring, Place, Reading};

/// Where some readings are. One cycle's are mostly the last one's.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Places {
    /// Each reading's channel and site.
    sites: Vec<[u32; 2]>,
    /// Each one's [`Place::bits`].
    between: Sparse<[u32; AXES]>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Columns {
    places: Places,
    values: Vec<f64>,
    sds: Sparse<Option<f64>>,
    censoring: Sparse<Censoring>,
}

/// A column that ends with its last entry that is not the default.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Sparse<T>(Vec<T>);

impl<T: Copy + Default + PartialEq> Sparse<T> {
    #[inline]
    fn get(&self, n: usize) -> T {
        self.0.get(n).copied().unwrap_or_default()
    }

    fn part(&self, some: &Range<usize>) -> &[T] {
        &self.0[some.start.min(self.0.len())..some.end.min(self.0.len())]
    }

    /// No later entry is set yet.
    #[inline]
    fn set(&mut self, n: usize, entry: T) {
        if entry != T::default() {
            self.0.resize(n, T::default());
            self.0.push(entry);
        }
    }
}

impl Places {
    pub fn of(readings: &[Reading]) -> Self {
        let mut places = Self { sites: Vec::with_capacity(readings.len()), ..Self::default() };
        readings.iter().for_each(|reading| places.push(reading));
        places
    }

    pub fn len(&self) -> usize {
        self.sites.len()
    }

    /// A reading at the nth, with no value and no sd.
    #[inline]
    pub fn blank(&self, n: usize) -> Reading {
        let [channel, site] = self.sites[n];
        Reading::placed(channel, Place { site, between: self.between.get(n).map(f32::from_bits) }, f64::NAN, f64::NAN)
    }

    pub fn blanks(&self) -> impl Iterator<Item = Reading> {
        (0..self.len()).map(|n| self.blank(n))
    }

    /// Whether two of one length agree in a range.
    pub fn agree(&self, other: &Self, some: Range<usize>) -> bool {
        let (ours, theirs) = (self.between.part(&some), other.between.part(&some));
        // `memcmp` is slow on the dangling pointer of an empty column.
        self.sites[some.clone()] == other.sites[some] && ((ours.is_empty() && theirs.is_empty()) || ours == theirs)
    }

    /// Whether no two are the same.
    pub fn are_distinct(&self) -> bool {
        let place = |n: usize| (self.sites[n], self.between.get(n));
        let mut order: Vec<u32> = (0..self.len() as u32).collect();
        order.sort_unstable_by_key(|&n| place(n as usize));
        order.is_sorted_by(|&a, &b| place(a as usize) < place(b as usize))
    }

    #[inline]
    pub fn push(&mut self, reading: &Reading) {
        self.between.set(self.sites.len(), reading.place().bits());
        self.sites.push([reading.channel, reading.site]);
    }

    pub fn are_those_of(&self, readings: &[Reading]) -> bool {
        let is_same = |(n, (site, reading)): (usize, (&[u32; 2], &Reading))| {
            *site == [reading.channel, reading.site] && self.between.get(n) == reading.place().bits()
        };
        self.sites.len() == readings.len() && self.sites.iter().zip(readings).enumerate().all(is_same)
    }

    /// Whether any is between cells.
    pub fn lie_between(&self) -> bool {
        !self.between.0.is_empty()
    }
}

impl Columns {
    pub fn len(&self) -> usize {
        self.values.len()
    }

    pub fn places(&self) -> &Places {
        &self.places
    }

    /// `None` if any reading brings an sd of its own, or is censored.
    pub fn bare_values(&self) -> Option<&[f64]> {
        (self.sds.0.is_empty() && self.censoring.0.is_empty()).then_some(&self.values)
    }

    #[inline]
    pub fn get(&self, n: usize) -> Reading {
        let sd = self.sds.get(n).unwrap_or(f64::NAN);
        Reading { value: self.values[n], sd, censoring: self.censoring.get(n), ..self.places.blank(n) }
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Reading> + Clone {
        (0..self.len()).map(|n| self.get(n))
    }

    pub fn reserve(&mut self, more: usize) {
        self.places.sites.reserve(more);
        self.values.reserve(more);
    }

    #[inline]
    pub fn push(&mut self, reading: Reading) {
        self.sds.set(self.len(), Some(reading.sd).filter(|sd| !sd.is_nan()));
        self.censoring.set(self.len(), reading.censoring);
        self.places.push(&reading);
        self.values.push(reading.value);
    }

    /// Adds readings with their channels' own sds, at some places from the `first` on.
    pub fn extend(&mut self, places: &Places, first: usize, values: &[f64]) {
        let between = places.between.0.iter().skip(first).take(values.len());
        (self.len()..).zip(between).for_each(|(n, &bits)| self.places.between.set(n, bits));
        self.places.sites.extend_from_slice(&places.sites[first..][..values.len()]);
        self.values.extend_from_slice(values);
    }

    /// False if there is none.
    pub fn change_last(&mut self, change: impl FnOnce(Reading) -> Reading) -> bool {
        let Some(n) = self.len().checked_sub(1) else { return false };
        let changed = change(self.get(n));
        self.places.sites.truncate(n);
        self.places.between.0.truncate(n);
        self.values.truncate(n);
        self.sds.0.truncate(n);
        self.censoring.0.truncate(n);
        self.push(changed);
        true
    }
}

impl FromIterator<Reading> for Columns {
    fn from_iter<I: IntoIterator<Item = Reading>>(readings: I) -> Self {
        let readings = readings.into_iter();
        let mut columns = Self::default();
        columns.reserve(readings.size_hint().0);
        readings.for_each(|reading| columns.push(reading));
        columns
    }
}
