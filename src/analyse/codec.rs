//! Turns a variable's stored bytes into values, and back.

use netcdf_reader::NcVariable;

use crate::analysis::members::Written;
use crate::backend::blocks::Real;
use crate::backend::cpu::blocks::vectorised;
use crate::files::array::{Kind, Scalar};
use crate::files::coding::{Coding, stored_as};

pub struct Codec {
    pub scalar: Scalar,
    coding: Coding,
    /// Floats that are not packed go through loops that the compiler turns into vectors.
    plain: Option<Plain>,
}

/// A float is a value if it is within the limits and is no fill.
#[derive(Clone, Copy)]
struct Plain {
    limits: [f64; 2],
    fills: [f64; 2],
}

/// f32 or f64, as N bytes.
trait Float<const N: usize>: Real {
    fn from_bytes(bytes: [u8; N], big_endian: bool) -> Self;
    fn to_bytes(self, big_endian: bool) -> [u8; N];
}

macro_rules! float {
    ($type:ty, $bytes:literal) => {
        impl Float<$bytes> for $type {
            #[inline(always)]
            fn from_bytes(bytes: [u8; $bytes], big_endian: bool) -> Self {
                if big_endian { Self::from_be_bytes(bytes) } else { Self::from_le_bytes(bytes) }
            }

            #[inline(always)]
            fn to_bytes(self, big_endian: bool) -> [u8; $bytes] {
                if big_endian { self.to_be_bytes() } else { self.to_le_bytes() }
            }
        }
    };
}
float!(f32, 4);
float!(f64, 8);

impl Plain {
    #[inline(always)]
    fn test<const N: usize, F: Float<N>>(self) -> impl Fn(F) -> bool {
        let [[low, high], [fill, other]] = [self.limits.map(F::of), self.fills.map(F::of)];
        #[inline(always)]
        move |x| (x >= low) & (x <= high) & (x != fill) & (x != other)
    }

    fn decode<const N: usize, F: Float<N>, T: Real>(self, bytes: &[u8], big_endian: bool, values: &mut [T]) {
        let is_value = self.test::<N, F>();
        vectorised(
            #[inline(always)]
            || {
                for (value, &bytes) in values.iter_mut().zip(bytes.as_chunks::<N>().0) {
                    let x = F::from_bytes(bytes, big_endian);
                    *value = T::of(if is_value(x) { x } else { F::of(f64::NAN) }.into());
                }
            },
        );
    }

    fn encode<const N: usize, F: Float<N>, T: Real>(self, values: &[T], big_endian: bool, bytes: &mut [u8]) -> bool {
        let is_value = self.test::<N, F>();
        vectorised(
            #[inline(always)]
            || {
                let mut all_are_values = true;
                for (&value, bytes) in values.iter().zip(bytes.as_chunks_mut::<N>().0) {
                    let x = F::of(value.into());
                    all_are_values &= is_value(x);
                    *bytes = x.to_bytes(big_endian);
                }
                all_are_values
            },
        )
    }
}

impl Codec {
    /// `None` if it holds no numbers.
    pub fn of(variable: &NcVariable, big_endian: bool) -> Option<Self> {
        let (scalar, coding) = Coding::of(variable, Scalar { big_endian, ..stored_as(variable)? });
        let is_plain =
            scalar.kind == Kind::Float && (coding.scale, coding.offset) == (1.0, 0.0) && coding.fills.len() <= 2;
        let (least, greatest) = scalar.range();
        let limits = [least.max(coding.valid.0), greatest.min(coding.valid.1)];
        let fills = [0, 1].map(|n| coding.fills.get(n).copied().unwrap_or(f64::NAN));
        Some(Self { scalar, plain: is_plain.then_some(Plain { limits, fills }), coding })
    }

    /// Whether f32 holds each of its values exactly.
    pub fn is_single(&self) -> bool {
        self.plain.is_some() && self.scalar.bytes == 4
    }

    /// NaN for what is missing or infinite.
    pub fn decode<T: Real>(&self, bytes: &[u8], values: &mut [T]) {
        let Scalar { bytes: size, big_endian, .. } = self.scalar;
        match self.plain {
            Some(plain) if size == 4 => plain.decode::<4, f32, T>(bytes, big_endian, values),
            Some(plain) => plain.decode::<8, f64, T>(bytes, big_endian, values),
            None => values.iter_mut().enumerate().for_each(|(n, value)| *value = T::of(self.value(bytes, n))),
        }
    }

    fn value(&self, bytes: &[u8], n: usize) -> f64 {
        Some(self.coding.value(self.scalar.get(bytes, n))).filter(|value| value.is_finite()).unwrap_or(f64::NAN)
    }

    /// Returns false if the values need [`encode_over`](Self::encode_over).
    pub fn encode<T: Real>(&self, values: &[T], bytes: &mut [u8]) -> bool {
        let Scalar { bytes: size, big_endian, .. } = self.scalar;
        match self.plain {
            Some(plain) if size == 4 => plain.encode::<4, f32, T>(values, big_endian, bytes),
            Some(plain) => plain.encode::<8, f64, T>(values, big_endian, bytes),
            None => false,
        }
    }

    /// Changes the prior's bytes, except where a value is masked or the same.
    pub fn encode_over<T: Real>(&self, values: &[T], bytes: &mut [u8]) -> Written {
        /// Most of a run this long is either all masked or all plain values.
        const RUN: usize = 32;
        let mut written = Written::default();
        let mut encoded = [0; 8 * RUN];
        for (values, bytes) in values.chunks(RUN).zip(bytes.chunks_mut(RUN * self.scalar.bytes)) {
            if self.encode(values, &mut encoded) {
                bytes.copy_from_slice(&encoded[..bytes.len()]);
                continue;
            }
            for (n, value) in values.iter().map(|&value| value.into()).enumerate() {
                if !f64::is_nan(value) && value != self.value(bytes, n) {
                    let (stored, fits) = self.coding.stored(value, self.scalar.get(bytes, n), self.scalar);
                    self.scalar.set(bytes, n, stored);
                    written += Written { cut: u64::from(!fits), are_rounded: value != self.value(bytes, n) };
                }
            }
        }
        written
    }
}
