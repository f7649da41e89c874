//! An array of numbers, kept as the bytes that its file has.

use super::coding::Coding;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Signed,
    Unsigned,
    Float,
}

/// How one number is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Scalar {
    pub kind: Kind,
    /// 1, 2, 4 or 8.
    pub bytes: usize,
    pub big_endian: bool,
}

impl Scalar {
    /// The number at position `n` of `data`.
    pub fn get(self, data: &[u8], n: usize) -> f64 {
        let little = match data[n * self.bytes..][..self.bytes] {
            [a] => a.into(),
            [a, b] => u16::from_le_bytes([a, b]).into(),
            [a, b, c, d] => u32::from_le_bytes([a, b, c, d]).into(),
            ref eight => u64::from_le_bytes(eight.try_into().unwrap_or_default()),
        };
        let spare = 64 - 8 * self.bytes;
        let bits = if self.big_endian { little.swap_bytes() >> spare } else { little };
        match (self.kind, self.bytes) {
            (Kind::Unsigned, _) => bits as f64,
            (Kind::Signed, _) => ((bits << spare) as i64 >> spare) as f64,
            (Kind::Float, 2) => half::f16::from_bits(bits as u16).into(),
            (Kind::Float, 4) => f32::from_bits(bits as u32).into(),
            (Kind::Float, _) => f64::from_bits(bits),
        }
    }

    /// Stores a number within its [`range`](Self::range) at position `n` of `data`.
    pub fn set(self, data: &mut [u8], n: usize, x: f64) {
        let bits = match (self.kind, self.bytes) {
            (Kind::Unsigned, _) => x as u64,
            (Kind::Signed, _) => x as i64 as u64,
            (Kind::Float, 2) => half::f16::from_f64(x).to_bits().into(),
            (Kind::Float, 4) => (x as f32).to_bits().into(),
            (Kind::Float, _) => x.to_bits(),
        };
        let little = if self.big_endian { bits.swap_bytes() >> (64 - 8 * self.bytes) } else { bits };
        data[n * self.bytes..][..self.bytes].copy_from_slice(&little.to_le_bytes()[..self.bytes]);
    }

    /// The least and the greatest number that it holds.
    pub fn range(self) -> (f64, f64) {
        let half = (1_u64 << (8 * self.bytes - 1)) as f64;
        match (self.kind, self.bytes) {
            (Kind::Unsigned, _) => (0.0, 2.0 * half - 1.0),
            (Kind::Signed, _) => (-half, half - 1.0),
            (Kind::Float, 2) => (half::f16::MIN.into(), half::f16::MAX.into()),
            (Kind::Float, 4) => (f32::MIN.into(), f32::MAX.into()),
            (Kind::Float, _) => (f64::MIN, f64::MAX),
        }
    }
}

/// One axis of an array.
#[derive(Clone, Debug)]
pub struct Axis {
    pub name: String,
    pub length: usize,
    /// The positions between neighbours along it.
    pub stride: usize,
}

pub struct Array {
    /// Those of length 1 are left out.
    pub axes: Vec<Axis>,
    pub scalar: Scalar,
    pub data: Vec<u8>,
    pub coding: Coding,
}

impl Array {
    /// `axes` are named lengths, from the one that varies fastest in `data`.
    pub fn new(axes: impl Iterator<Item = (String, usize)>, scalar: Scalar, data: Vec<u8>) -> Self {
        let mut size = 1_usize;
        let axis = |(name, length): (String, usize)| {
            let stride = size;
            size = size.saturating_mul(length);
            Axis { name, length, stride }
        };
        let axes = axes.map(axis).filter(|axis| axis.length != 1).collect();
        Self { axes, scalar, data, coding: Coding::default() }
    }

    pub fn count(&self) -> usize {
        self.data.len() / self.scalar.bytes
    }

    /// The value at a position; NaN if it is missing.
    pub fn get(&self, n: usize) -> f64 {
        self.coding.value(self.scalar.get(&self.data, n))
    }

    /// The times at `positions`, as they were meant before they were stored in single precision.
    ///
    /// They are taken as short decimals if those lie on a coarser grid than the stored numbers do: 0.1 is not
    /// 0.100000001, and 1086984.25 is not 1086984.2.
    pub fn times(&self, positions: impl Iterator<Item = usize>) -> Vec<f64> {
        let stored: Vec<f64> = positions.map(|n| self.get(n)).collect();
        let single = self.scalar.kind == Kind::Float && self.scalar.bytes == 4;
        if !single || stored.iter().any(|&x| !x.is_finite() || f64::from(x as f32) != x) {
            return stored;
        }
        let short = |x: f64| if x.fract() == 0.0 { x.to_string() } else { (x as f32).to_string() };
        let decimals = |&x: &f64| short(x).split_once('.').map_or(0, |(_, digits)| digits.len() as i32);
        let bits = |&x: &f64| (0..150).find(|&n| (x * 2_f64.powi(n)).fract() == 0.0).unwrap_or(150);
        let decimal_grid = 0.1_f64.powi(stored.iter().map(decimals).max().unwrap_or(0));
        let binary_grid = 0.5_f64.powi(stored.iter().map(bits).max().unwrap_or(0));
        if decimal_grid <= binary_grid {
            return stored;
        }
        stored.into_iter().map(|x| short(x).parse().unwrap_or(x)).collect()
    }

    /// The stride along the axis `name`; 0 if the array does not vary along it.
    pub fn stride(&self, name: Option<&str>) -> usize {
        self.axes.iter().find(|axis| Some(axis.name.as_str()) == name).map_or(0, |axis| axis.stride)
    }

    /// As in "3 by 40".
    pub fn shape(&self) -> String {
        self.axes.iter().rev().map(|axis| axis.length.to_string()).collect::<Vec<_>>().join(" by ")
    }
}

/// The bytes of an array of this shape, unless they overflow.
pub fn size(lengths: impl IntoIterator<Item = u64>, scalar: Scalar) -> Option<u64> {
    lengths.into_iter().try_fold(scalar.bytes as u64, u64::checked_mul)
}
