//! An array of numbers, kept as the bytes that its file has.

use super::coding::Coding;
use super::data::Data;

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
    pub data: Data,
    pub coding: Coding,
}

impl Array {
    /// `axes` are named lengths, from the one that varies fastest in `data`.
    pub fn new(axes: impl Iterator<Item = (String, usize)>, scalar: Scalar, data: Data) -> Self {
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
        self.data.count(self.scalar)
    }

    /// The value at a position; NaN if it is missing.
    #[inline]
    pub fn get(&self, n: usize) -> Result<f64, String> {
        Ok(self.coding.value(self.data.get(self.scalar, n)?))
    }

    /// The same from a position on. They are NaN unless the array is held whole.
    pub fn get_held(&self, first: usize, values: &mut [f64]) {
        let Data::Whole(bytes) = &self.data else { return values.fill(f64::NAN) };
        let bytes = &bytes[first * self.scalar.bytes..];
        if let Scalar { kind: Kind::Float, bytes: 4, big_endian } = self.scalar {
            let single = |own| if big_endian { f32::from_be_bytes(own) } else { f32::from_le_bytes(own) };
            values.iter_mut().zip(bytes.as_chunks().0).for_each(|(value, &own)| *value = single(own).into());
        } else {
            values.iter_mut().enumerate().for_each(|(n, value)| *value = self.scalar.get(bytes, n));
        }
        self.coding.decode(values);
    }

    /// Whether the numbers at `positions` were short decimals before they were stored in single precision.
    ///
    /// They were if those lie on a coarser grid than the stored numbers do: 0.1 is not 0.100000001, and
    /// 1086984.25 is not 1086984.2.
    pub fn were_short(&self, positions: impl Iterator<Item = usize>) -> Result<bool, String> {
        if self.scalar.kind != Kind::Float || self.scalar.bytes != 4 {
            return Ok(false);
        }
        let [mut decimals, mut bits] = [0, 0];
        for n in positions {
            let x = self.get(n)?;
            if !x.is_finite() || f64::from(x as f32) != x {
                return Ok(false);
            }
            decimals = decimals.max(short(x).split_once('.').map_or(0, |(_, digits)| digits.len() as i32));
            bits = (bits..150).find(|&n| (x * 2_f64.powi(n)).fract() == 0.0).unwrap_or(150);
        }
        Ok(0.1_f64.powi(decimals) > 0.5_f64.powi(bits))
    }

    /// A time or a coordinate as it was meant, given what [`were_short`](Self::were_short) found.
    pub fn meant(&self, n: usize, was_short: bool) -> Result<f64, String> {
        let x = self.get(n)?;
        Ok(if was_short { short(x).parse().unwrap_or(x) } else { x })
    }

    /// The times at `positions`, as they were meant.
    pub fn times(&self, positions: impl Iterator<Item = usize> + Clone) -> Result<Vec<f64>, String> {
        let were_short = self.were_short(positions.clone())?;
        positions.map(|n| self.meant(n, were_short)).collect()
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

fn short(x: f64) -> String {
    if x.fract() == 0.0 { x.to_string() } else { (x as f32).to_string() }
}

/// The bytes of an array of this shape, unless they overflow.
pub fn size(lengths: impl IntoIterator<Item = u64>, scalar: Scalar) -> Option<u64> {
    lengths.into_iter().try_fold(scalar.bytes as u64, u64::checked_mul)
}
