//! A buffer's exact contents on the host, in the forms that backends keep them.

use half::f16;
use serde::{Deserialize, Serialize};

/// Row-major values.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Stored {
    F64(Vec<f64>),
    F32(Vec<f32>),
    /// One header a row and one offset a value. See [`row_header`].
    F16 {
        headers: Vec<u32>,
        offsets: Vec<f16>,
    },
}

/// The header of a half-precision row: its mean as an f32, whose low 8 bits give way to the
/// biased exponent of a scale. A value is `base + scale * offset`, so a spread of any size fits.
pub fn row_header(mean: f32, largest_offset: f32) -> u32 {
    let base = mean.to_bits() & !0xff;
    let largest = largest_offset + (mean - f32::from_bits(base)).abs();
    // The largest offset comes out near 2^10, which leaves small ones clear of f16's subnormals.
    base | (largest.to_bits() >> 23 & 0xff).saturating_sub(10).max(1)
}

/// The base and the scale in a header.
pub fn split_header(header: u32) -> (f32, f32) {
    (f32::from_bits(header & !0xff), f32::from_bits((header & 0xff) << 23))
}

impl Stored {
    pub fn len(&self) -> usize {
        match self {
            Self::F64(values) => values.len(),
            Self::F32(values) => values.len(),
            Self::F16 { offsets, .. } => offsets.len(),
        }
    }

    /// The values of some rows of a matrix with this many columns.
    pub fn rows(&self, rows: std::ops::Range<usize>, columns: usize) -> Vec<f64> {
        let cells = rows.start * columns..rows.end * columns;
        match self {
            Self::F64(values) => values[cells].to_vec(),
            Self::F32(values) => values[cells].iter().map(|&x| f64::from(x)).collect(),
            Self::F16 { headers, offsets } => cells
                .map(|cell| {
                    let (base, scale) = split_header(headers[cell / columns]);
                    f64::from(base + scale * offsets[cell].to_f32())
                })
                .collect(),
        }
    }
}
