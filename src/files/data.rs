//! An array's bytes: held whole, or left in their file for a rank that needs only some of them.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use super::array::Scalar;

/// The values in a page, and the most pages that are held.
const PAGE: usize = 1 << 13;
const HELD: usize = 8;

type Load = dyn Fn(Range<usize>) -> Result<Vec<u8>, String> + Send + Sync;

pub enum Data {
    Whole(Vec<u8>),
    Paged { count: usize, load: Box<Load>, latest: Mutex<VecDeque<(usize, Vec<u8>)>> },
}

impl Data {
    /// Whether so many values are too many for a rank to hold.
    pub fn is_large(count: u64) -> bool {
        count > PAGE as u64
    }

    /// `load` gives the bytes of the values at some positions.
    pub fn paged(count: usize, load: impl Fn(Range<usize>) -> Result<Vec<u8>, String> + Send + Sync + 'static) -> Self {
        Self::Paged { count, load: Box::new(load), latest: Mutex::default() }
    }

    pub fn is_whole(&self) -> bool {
        matches!(self, Self::Whole(_))
    }

    pub fn count(&self, scalar: Scalar) -> usize {
        match self {
            Self::Whole(bytes) => bytes.len() / scalar.bytes,
            Self::Paged { count, .. } => *count,
        }
    }

    #[inline]
    pub fn get(&self, scalar: Scalar, n: usize) -> Result<f64, String> {
        let (count, load, latest) = match self {
            Self::Whole(bytes) => return Ok(scalar.get(bytes, n)),
            Self::Paged { count, load, latest } => (*count, load, latest),
        };
        let mut latest = latest.lock().unwrap_or_else(PoisonError::into_inner);
        let first = n / PAGE * PAGE;
        if let Some((_, bytes)) = latest.iter().find(|page| page.0 == first) {
            return Ok(scalar.get(bytes, n - first));
        }
        latest.truncate(HELD - 1);
        latest.push_front((first, load(first..count.min(first + PAGE))?));
        Ok(scalar.get(&latest[0].1, n - first))
    }
}
