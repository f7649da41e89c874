//! The few vector operations that small matrix products need, at the processor's full width.
//!
//! `fearless_simd` takes AVX-512 only from Ice Lake on. These need no more than Skylake has, where they are
//! 1.5 to 2 times as fast as with AVX2.

use fearless_simd::Level;
use fearless_simd::prelude::*;

/// An instruction set that this processor has.
#[derive(Clone, Copy)]
pub enum Isa {
    Portable(Level),
    #[cfg(target_arch = "x86_64")]
    Avx512(Avx512),
}

impl Isa {
    pub fn best() -> Self {
        #[cfg(target_arch = "x86_64")]
        if let Some(token) = Avx512::detect() {
            return Self::Avx512(token);
        }
        Self::Portable(Level::new())
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Portable(level) => crate::backend::cpu::simd::name(level),
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(_) => "AVX-512",
        }
    }
}

/// Evaluates `$body` with `$w` as the [`Wide`] of an [`Isa`].
macro_rules! wide {
    ($isa:expr, $w:ident => $body:expr) => {
        match $isa {
            Isa::Portable(level) => $crate::backend::cpu::simd::simd!(level, s => {
                let $w = $crate::backend::cpu::blocks::wide::Portable(s);
                $body
            }),
            #[cfg(target_arch = "x86_64")]
            Isa::Avx512($w) => $w.vectorize(#[inline(always)] || $body),
        }
    };
}
pub(super) use wide;

pub trait Wide: Copy {
    type Vector: Copy;
    const LANES: usize;

    fn splat(self, x: f32) -> Self::Vector;
    fn load(self, from: &[f32]) -> Self::Vector;
    fn store(self, vector: Self::Vector, to: &mut [f32]);
    fn add(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn mul(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// a·b + c.
    fn mul_add(self, a: Self::Vector, b: Self::Vector, c: Self::Vector) -> Self::Vector;

    /// Of whole vectors.
    #[inline(always)]
    fn dot(self, a: &[f32], b: &[f32]) -> f32 {
        let mut sum = self.splat(0.0);
        for (a, b) in a.chunks_exact(Self::LANES).zip(b.chunks_exact(Self::LANES)) {
            sum = self.mul_add(self.load(a), self.load(b), sum);
        }
        let mut lanes = [0.0; 16];
        self.store(sum, &mut lanes);
        lanes[..Self::LANES].iter().sum()
    }
}

#[derive(Clone, Copy)]
pub struct Portable<S>(pub S);

impl<S: Simd> Wide for Portable<S> {
    type Vector = S::f32s;
    const LANES: usize = S::f32s::LEN;

    #[inline(always)]
    fn splat(self, x: f32) -> S::f32s {
        S::f32s::splat(self.0, x)
    }

    #[inline(always)]
    fn load(self, from: &[f32]) -> S::f32s {
        S::f32s::from_slice(self.0, &from[..Self::LANES])
    }

    #[inline(always)]
    fn store(self, vector: S::f32s, to: &mut [f32]) {
        vector.store_slice(&mut to[..Self::LANES]);
    }

    #[inline(always)]
    fn add(self, a: S::f32s, b: S::f32s) -> S::f32s {
        a + b
    }

    #[inline(always)]
    fn mul(self, a: S::f32s, b: S::f32s) -> S::f32s {
        a * b
    }

    #[inline(always)]
    fn mul_add(self, a: S::f32s, b: S::f32s, c: S::f32s) -> S::f32s {
        a.mul_add(b, c)
    }
}

#[cfg(target_arch = "x86_64")]
pub use avx512::Avx512;

/// SAFETY: each `unsafe` here needs only the features that a token proves, and stays within a slice of 16.
#[cfg(target_arch = "x86_64")]
mod avx512 {
    use std::arch::x86_64::*;

    #[derive(Clone, Copy)]
    pub struct Avx512(());

    impl Avx512 {
        pub fn detect() -> Option<Self> {
            let has_all = is_x86_feature_detected!("avx512bw")
                && is_x86_feature_detected!("avx512dq")
                && is_x86_feature_detected!("avx512vl");
            has_all.then_some(Self(()))
        }

        #[inline(always)]
        pub fn vectorize<T>(self, work: impl FnOnce() -> T) -> T {
            #[target_feature(enable = "avx512f,avx512bw,avx512dq,avx512vl")]
            fn with_avx512<T>(work: impl FnOnce() -> T) -> T {
                work()
            }
            unsafe { with_avx512(work) }
        }
    }

    impl super::Wide for Avx512 {
        type Vector = __m512;
        const LANES: usize = 16;

        #[inline(always)]
        fn splat(self, x: f32) -> __m512 {
            unsafe { _mm512_set1_ps(x) }
        }

        #[inline(always)]
        fn load(self, from: &[f32]) -> __m512 {
            unsafe { _mm512_loadu_ps(from[..16].as_ptr()) }
        }

        #[inline(always)]
        fn store(self, vector: __m512, to: &mut [f32]) {
            unsafe { _mm512_storeu_ps(to[..16].as_mut_ptr(), vector) }
        }

        #[inline(always)]
        fn add(self, a: __m512, b: __m512) -> __m512 {
            unsafe { _mm512_add_ps(a, b) }
        }

        #[inline(always)]
        fn mul(self, a: __m512, b: __m512) -> __m512 {
            unsafe { _mm512_mul_ps(a, b) }
        }

        #[inline(always)]
        fn mul_add(self, a: __m512, b: __m512, c: __m512) -> __m512 {
            unsafe { _mm512_fmadd_ps(a, b, c) }
        }
    }
}
