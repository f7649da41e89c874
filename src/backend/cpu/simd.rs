//! The vector type, the choice of instruction set, and loads and stores that stop at a row's end.
//!
//! A function that takes a SIMD token must be inlined into [`simd!`], and must do its arithmetic
//! outside closures. Otherwise it is compiled without the instruction set, and runs far slower.

use std::ops::{Deref, DerefMut};

use bytemuck::Pod;
use bytemuck::allocation::try_zeroed_vec;
use fearless_simd::prelude::*;
use fearless_simd::{Level, f32x4, f32x16};

/// One register of AVX-512, two of AVX2 or four of NEON.
pub type V<S> = f32x16<S>;
pub const LANES: usize = 16;
pub type Lanes = [f32; LANES];

/// Evaluates `$body` with `$s` bound to a level's token. SSE4.2 runs as SSE2, which saves a copy
/// of every kernel.
macro_rules! simd {
    ($level:expr, $s:ident => $body:expr) => {{
        let level: fearless_simd::Level = $level;
        #[cfg(target_arch = "x86_64")]
        let result = if let Some($s) = level.as_avx512() {
            $crate::backend::cpu::simd::with!($s, $body)
        } else if let Some($s) = level.as_avx2() {
            $crate::backend::cpu::simd::with!($s, $body)
        } else {
            let $s = level.as_sse2().expect("SSE2 is part of x86-64");
            $crate::backend::cpu::simd::with!($s, $body)
        };
        #[cfg(not(target_arch = "x86_64"))]
        let result = fearless_simd::dispatch!(level, $s => $body);
        result
    }};
}

/// Evaluates `$body` with the instruction set of the token `$s`.
macro_rules! with {
    ($s:expr, $body:expr) => {
        fearless_simd::Simd::vectorize(
            $s,
            #[inline(always)]
            || $body,
        )
    };
}

/// An array of N values of `$value`, for `$k` from 0. A closure would lose the instruction set.
///
/// Long formulas work on several vectors in step, because one alone keeps the processor waiting.
macro_rules! several {
    ($k:ident => $value:expr) => {{
        let $k = 0;
        let mut values = [$value; N];
        #[allow(clippy::needless_range_loop)]
        for $k in 1..N {
            values[$k] = $value;
        }
        values
    }};
}
pub(crate) use {several, simd, with};

pub fn name(level: Level) -> &'static str {
    match level {
        _ if is_wide(level) => "AVX-512",
        #[cfg(target_arch = "x86_64")]
        Level::Avx2(_) => "AVX2",
        _ if cfg!(target_arch = "x86_64") => "SSE2",
        _ if cfg!(target_arch = "aarch64") => "NEON",
        _ => "portable SIMD",
    }
}

/// Whether 32 vectors fit in registers.
#[inline(always)]
pub fn is_wide(level: Level) -> bool {
    match level {
        #[cfg(target_arch = "x86_64")]
        Level::Avx512(_) => true,
        _ => false,
    }
}

#[inline(always)]
pub fn splat<S: Simd>(s: S, value: f32) -> V<S> {
    V::splat(s, value)
}

#[inline(always)]
pub fn load<S: Simd>(s: S, x: &[f32]) -> V<S> {
    V::from_slice(s, &x[..LANES])
}

#[inline(always)]
pub fn store<S: Simd>(v: V<S>, x: &mut [f32]) {
    v.store_slice(&mut x[..LANES]);
}

/// Four quarters as one vector.
#[inline(always)]
pub fn joined<S: Simd>([a, b, c, d]: [f32x4<S>; 4]) -> V<S> {
    a.combine(b).combine(c.combine(d))
}

/// How far ahead a pass through memory asks for its values. The processor's own guesses stop at the end of each page.
pub const AHEAD: isize = 1024;

/// Asks for as many values as these, from so `far` after them.
#[inline(always)]
pub fn prefetch<T>(values: &[T], far: isize) {
    let first = values.as_ptr().wrapping_offset(far).addr();
    for line in 0..size_of_val(values).div_ceil(CACHE_LINE) {
        ask_for::<true>(first + line * CACHE_LINE);
    }
}

/// In bytes.
pub const CACHE_LINE: usize = 64;

/// Brings the line at an address into the first cache if it is needed `SOON`, and else into the second.
#[inline(always)]
pub fn ask_for<const SOON: bool>(address: usize) {
    #[cfg(target_arch = "x86_64")]
    {
        use std::arch::x86_64::{_MM_HINT_T0, _MM_HINT_T1, _mm_prefetch};
        let line = std::ptr::without_provenance(address);
        // SAFETY: a prefetch reads nothing, at any address.
        unsafe { if SOON { _mm_prefetch::<_MM_HINT_T0>(line) } else { _mm_prefetch::<_MM_HINT_T1>(line) } };
    }
    _ = address;
}

/// The start of `x`, with `fill` in the lanes past its end.
#[inline(always)]
pub fn load_part<S: Simd>(s: S, x: &[f32], fill: V<S>) -> V<S> {
    #[cfg(target_arch = "x86_64")]
    if is_wide(s.level()) {
        // SAFETY: the token proves AVX-512, and the mask reads no lane beyond the slice.
        return unsafe { std::arch::x86_64::_mm512_mask_loadu_ps(fill.into(), mask(x.len()), x.as_ptr()) }.simd_into(s);
    }
    if x.len() >= LANES {
        return load(s, x);
    }
    #[cfg(target_arch = "x86_64")]
    if s.level().as_avx2().is_some() {
        use std::arch::x86_64::_mm256_maskload_ps;
        let inside = first_lanes(s, x.len());
        let (low, high) = inside.select(fearless_simd::i32x16::splat(s, -1), 0.simd_into(s)).split();
        // SAFETY: the token proves AVX2, and the masks read no lane beyond the slice.
        let (low, high): (fearless_simd::f32x8<S>, _) = unsafe {
            (
                _mm256_maskload_ps(x.as_ptr(), low.into()).simd_into(s),
                _mm256_maskload_ps(x.as_ptr().wrapping_add(8), high.into()),
            )
        };
        return inside.select(low.combine(high), fill);
    }
    let mut lanes = fill.to_array();
    lanes[..x.len()].copy_from_slice(x);
    V::load_array(s, lanes)
}

/// Stores as many lanes as fit.
#[inline(always)]
pub fn store_part<S: Simd>(v: V<S>, x: &mut [f32]) {
    #[cfg(target_arch = "x86_64")]
    if is_wide(v.simd.level()) {
        // SAFETY: the token proves AVX-512, and the mask writes no lane beyond the slice.
        return unsafe { std::arch::x86_64::_mm512_mask_storeu_ps(x.as_mut_ptr(), mask(x.len()), v.into()) };
    }
    if x.len() >= LANES {
        return store(v, x);
    }
    // Pieces of fixed sizes need no call.
    let lanes = v.to_array();
    for size in [8, 4, 2, 1] {
        if x.len() & size != 0 {
            let at = x.len() & !(2 * size - 1);
            x[at..at + size].copy_from_slice(&lanes[at..at + size]);
        }
    }
}

#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn mask(lanes: usize) -> u16 {
    ((1_u32 << lanes.min(LANES)) - 1) as u16
}

/// True in the first `count` lanes.
#[inline(always)]
pub fn first_lanes<S: Simd>(s: S, count: usize) -> fearless_simd::mask32x16<S> {
    let lanes = fearless_simd::i32x16::load_array(s, [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15]);
    lanes.simd_lt(count.min(LANES) as i32)
}

/// Where each vector of a row of this length starts.
#[inline(always)]
pub fn vectors(length: usize) -> impl Iterator<Item = usize> {
    (0..length.div_ceil(LANES)).map(|n| n.wrapping_mul(LANES))
}

/// `length` rounded up to whole vectors.
#[inline(always)]
pub fn padded(length: usize) -> usize {
    length.next_multiple_of(LANES)
}

/// Copies `from` to the start of `to`, without the call that costs a short row most of its time.
#[inline(always)]
pub fn copy<S: Simd>(s: S, from: &[f32], to: &mut [f32]) {
    let to = &mut to[..from.len()];
    for c in vectors(from.len()) {
        store_part(load_part(s, &from[c..], splat(s, 0.0)), &mut to[c..]);
    }
}

/// The same for a long row from beyond the cache. It asks for the values that lie so `far` on.
#[inline(always)]
pub fn stream<S: Simd>(s: S, from: &[f32], to: &mut [f32], far: isize) {
    let (whole, rest) = from.as_chunks::<LANES>();
    for (from, to) in whole.iter().zip(to.as_chunks_mut::<LANES>().0) {
        prefetch(from, far);
        store(load(s, from), to);
    }
    copy(s, rest, &mut to[from.len() - rest.len()..from.len()]);
}

/// The sums of `x` times each of N other rows of vectors, lane by lane. Two run side by side, to wait half as long.
#[inline(always)]
pub fn products<S: Simd, const N: usize>(s: S, x: &[Lanes], others: [&[Lanes]; N]) -> [V<S>; N] {
    let (pairs, last) = x.as_chunks::<2>();
    let theirs: [_; N] = several!(k => &others[k].as_chunks::<2>().0[..pairs.len()]);
    let [mut even, mut odd] = [[splat(s, 0.0); N]; 2];
    for (n, [a, b]) in pairs.iter().enumerate() {
        even = several!(k => load(s, a).mul_add(load(s, &theirs[k][n][0]), even[k]));
        odd = several!(k => load(s, b).mul_add(load(s, &theirs[k][n][1]), odd[k]));
    }
    if let [last] = last {
        even = several!(k => load(s, last).mul_add(load(s, &others[k][x.len() - 1]), even[k]));
    }
    several!(k => even[k] + odd[k])
}

/// Σ d and Σ d² in each lane, where d is a vector of the row less its first.
#[inline(always)]
pub fn sums_about_first<S: Simd>(s: S, row: &[Lanes]) -> [V<S>; 2] {
    const N: usize = 2;
    let first = load(s, &row[0]);
    let [mut sums, mut squares] = [[splat(s, 0.0); N]; 2];
    // The first adds nothing, so it is left out of an odd number.
    for pair in row.as_rchunks::<N>().1 {
        let offsets = several!(k => load(s, &pair[k]) - first);
        sums = several!(k => sums[k] + offsets[k]);
        squares = several!(k => offsets[k].mul_add(offsets[k], squares[k]));
    }
    [sums[0] + sums[1], squares[0] + squares[1]]
}

/// The first N rows of so many vectors, whose lengths the compiler then knows to be alike.
#[inline(always)]
pub fn apart<const N: usize>(mut rest: &mut [Lanes], length: usize) -> [&mut [Lanes]; N] {
    let mut rows: [&mut [Lanes]; N] = std::array::from_fn(|_| Default::default());
    for row in &mut rows {
        (*row, rest) = rest.split_at_mut(length);
    }
    rows
}

/// Sets the first `count` values, and up to a vector more.
#[inline(always)]
pub fn spread<T: Copy>(value: T, count: usize, to: &mut [T]) {
    for c in vectors(count) {
        to[c..c + LANES].copy_from_slice(&[value; LANES]);
    }
}

/// The mean of a row less its first value. Summing differences keeps a small spread's digits.
#[inline(always)]
fn mean_offset<S: Simd>(s: S, row: &[f32]) -> f32 {
    let first = splat(s, row[0]);
    let mut sum = splat(s, 0.0);
    for c in vectors(row.len()) {
        sum += load_part(s, &row[c..], first) - first;
    }
    sum.reduce_sum() / row.len() as f32
}

/// Writes a row's anomalies, with zeros up to a whole vector. Returns `mean_offset`, and their
/// squares still to be summed over the lanes.
#[inline(always)]
pub fn anomalies<S: Simd>(s: S, row: &[f32], to: &mut [f32]) -> (f32, V<S>) {
    let offset = mean_offset(s, row);
    let first = splat(s, row[0]);
    let zero = splat(s, 0.0);
    let mut squares = zero;
    for c in vectors(row.len()) {
        let a = first_lanes(s, row.len() - c).select(load_part(s, &row[c..], first) - first - offset, zero);
        squares = a.mul_add(a, squares);
        store(a, &mut to[c..]);
    }
    (offset, squares)
}

/// Vector `n` of a row of so many vectors, less the row's first value, and 0 past its end.
#[inline(always)]
pub fn offsets<S: Simd>(s: S, row: &[f32], n: usize, count: usize) -> V<S> {
    let first = splat(s, row[0]);
    if n + 1 < count { load(s, &row[n * LANES..]) - first } else { load_part(s, &row[n * LANES..], first) - first }
}

#[inline(always)]
fn transposed<S: Simd>([a, b, c, d]: [f32x4<S>; 4]) -> [f32x4<S>; 4] {
    let (ac_low, ac_high) = a.interleave(c);
    let (bd_low, bd_high) = b.interleave(d);
    let (first, second) = ac_low.interleave(bd_low);
    let (third, fourth) = ac_high.interleave(bd_high);
    [first, second, third, fourth]
}

/// In lane n, the sum over the lanes of vector n.
#[inline(always)]
fn four_sums<S: Simd>(vectors: [V<S>; 4]) -> f32x4<S> {
    const N: usize = 4;
    let [a, b, c, d] = transposed(several!(k => {
        let (low, high) = vectors[k].split();
        let (low, high) = (low + high).split();
        low + high
    }));
    (a + b) + (c + d)
}

#[inline(always)]
fn pair_sums<S: Simd>(a: V<S>, b: V<S>) -> V<S> {
    let (even, odd) = a.deinterleave(b);
    even + odd
}

/// Two lanes for each vector, which add up to the sum of its own.
#[inline(always)]
fn halves<S: Simd>([a, b, c, d, e, f, g, h]: [V<S>; 8]) -> V<S> {
    pair_sums(pair_sums(pair_sums(a, b), pair_sums(c, d)), pair_sums(pair_sums(e, f), pair_sums(g, h)))
}

/// As [`four_sums`], for eight. It costs far less than separate sums.
#[inline(always)]
pub fn eight_sums<S: Simd>(vectors: [V<S>; 8]) -> V<S> {
    let [a, b, c, d, e, f, g, h] = vectors;
    if !is_wide(a.simd.level()) {
        // Shuffles across a register's halves are slow here.
        let sums = four_sums([a, b, c, d]).combine(four_sums([e, f, g, h]));
        return sums.combine(sums);
    }
    let halves = halves(vectors);
    pair_sums(halves, halves)
}

/// to += factor·x, for rows of whole vectors.
#[inline(always)]
pub fn add_multiple<S: Simd>(s: S, factor: f32, x: &[f32], to: &mut [f32]) {
    for (x, to) in x.as_chunks::<LANES>().0.iter().zip(to.as_chunks_mut::<LANES>().0) {
        store(load(s, x).mul_add(factor, load(s, to)), to);
    }
}

/// Whole vectors of 32-bit values that start on a cache line. They lie inside a plain allocation,
/// which costs a fraction of an aligned one.
#[derive(Default)]
pub struct Aligned<T = f32> {
    values: Vec<T>,
    start: usize,
}

impl<T: Pod> Aligned<T> {
    /// At least `length` zeros.
    pub fn new(length: usize) -> Self {
        if length == 0 {
            Self { values: Vec::new(), start: 0 }
        } else {
            Self::within(vec![T::zeroed(); padded(length) + LANES - 1])
        }
    }

    /// `None` if the allocator refuses.
    pub fn try_new(length: usize) -> Option<Self> {
        let room = length.checked_next_multiple_of(LANES)?.checked_add(LANES - 1)?;
        try_zeroed_vec(room).ok().map(Self::within)
    }

    fn within(mut values: Vec<T>) -> Self {
        const { assert!(size_of::<T>() == 4) };
        let start = values.as_ptr().addr().wrapping_neg() / size_of::<T>() % LANES;
        values.truncate(start + values.len() / LANES * LANES);
        Self { values, start }
    }

    /// Makes room for at least `length` values.
    pub fn grow(&mut self, length: usize) {
        if length > self.len() {
            *self = self.copied(length);
        }
    }

    fn copied(&self, length: usize) -> Self {
        let mut copy = Self::new(length);
        copy[..self.len()].copy_from_slice(self);
        copy
    }
}

impl<T: Pod> Clone for Aligned<T> {
    fn clone(&self) -> Self {
        self.copied(self.len())
    }
}

/// Rounds `from` into the start of `to`.
#[inline(always)]
pub fn narrow(from: &[f64], to: &mut [f32]) {
    to.iter_mut().zip(from).for_each(|(to, &from)| *to = from as f32);
}

impl<T: Pod> Deref for Aligned<T> {
    type Target = [T];
    #[inline(always)]
    fn deref(&self) -> &[T] {
        &self.values[self.start..]
    }
}

impl<T: Pod> DerefMut for Aligned<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.values[self.start..]
    }
}
