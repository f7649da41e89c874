//! The members as an analysis must see them: with their masks, and with each cell's angles on one branch.

use std::f64::consts::TAU;
use std::ops::Range;

use super::layout::Layout;
use crate::analysis::members::{Members, Stage, Values, Written, with_vector};
use crate::backend::blocks::Real;
use crate::error::Result;

pub struct Adapted<'a> {
    pub stored: &'a dyn Members,
    pub layout: &'a Layout,
    /// For each variable that is an angle, the least value that it is written with.
    pub branches: &'a [Option<f64>],
}

impl Adapted<'_> {
    /// Each span's cells, with all the members' values of them.
    fn by_span<'v, T>(
        &self,
        spans: &'v [Range<usize>],
        mut values: &'v mut [T],
    ) -> impl Iterator<Item = (Range<usize>, &'v mut [T])> {
        let members = self.count();
        spans.iter().filter(|span| !span.is_empty()).map(move |span| {
            let own;
            (own, values) = std::mem::take(&mut values).split_at_mut(members * span.len());
            (span.clone(), own)
        })
    }

    fn mask<T: Real>(&self, is_live: &[bool], spans: &[Range<usize>], values: &mut [T]) {
        for (span, values) in self.by_span(spans, values).filter(|(span, _)| is_live[span.clone()].contains(&false)) {
            for member in values.chunks_mut(span.len()) {
                for (x, &is_live) in member.iter_mut().zip(&is_live[span.clone()]) {
                    *x = if is_live { *x } else { T::of(f64::NAN) };
                }
            }
        }
    }

    fn period(&self, variable: usize) -> Option<(f64, f64)> {
        self.branches.get(variable).copied().flatten().zip(self.layout.variables[variable].period)
    }
}

impl Members for Adapted<'_> {
    fn count(&self) -> usize {
        self.stored.count()
    }

    fn read(&self, stage: Stage, variable: usize, spans: &[Range<usize>], into: &mut Values) -> Result<()> {
        self.stored.read(stage, variable, spans, into)?;
        if let Some(mask) = &self.layout.details[variable].mask {
            with_vector!(&mut *into, values => self.mask(&mask.is_live, spans, values));
        }
        let Some((_, period)) = self.period(variable) else { return Ok(()) };
        // In single precision, a turn there and back would round a value that no reading changes.
        let mut doubles = match std::mem::take(into) {
            Values::Single(values) => values.into_iter().map(f64::from).collect(),
            Values::Double(values) => values,
        };
        for (span, values) in self.by_span(spans, &mut doubles) {
            for cell in 0..span.len() {
                let each = values[cell..].iter().step_by(span.len()).map(|x| (x * TAU / period).sin_cos());
                let (sine, cosine) = each.fold((0.0, 0.0), |sum, own| (sum.0 + own.0, sum.1 + own.1));
                let mean = f64::atan2(sine, cosine) * period / TAU;
                let own = values[cell..].iter_mut().step_by(span.len()).filter(|_| !mean.is_nan());
                own.for_each(|x| *x += period * ((mean - *x) / period).round());
            }
        }
        *into = Values::Double(doubles);
        Ok(())
    }

    fn write(&self, variable: usize, spans: &[Range<usize>], values: &Values) -> Result<Written> {
        match (self.period(variable), values) {
            (Some((least, period)), Values::Double(values)) => {
                let wrapped = values.iter().map(|x| x - period * ((x - least) / period).floor());
                let written = self.stored.write(variable, spans, &Values::Double(wrapped.collect()))?;
                Ok(Written { are_rounded: true, ..written })
            }
            _ => self.stored.write(variable, spans, values),
        }
    }
}
