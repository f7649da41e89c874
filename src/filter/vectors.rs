//! The engine's shorthands for arithmetic on the backend's vectors.

use std::sync::LazyLock;

use super::engine::Engine;
use crate::backend::formula::{Formula, Map, Operand, Outputs};
use crate::backend::kernels::Moments;
use crate::backend::{Pending, Vector};
use crate::error::Result;
use crate::ranks::ExactSum;

/// A formula's N stored terms, and its sums.
pub type Results<const N: usize> = ([Vector; N], Pending<Vec<ExactSum>>);

static PRODUCT: LazyLock<Formula> =
    LazyLock::new(|| Formula::new(|[a, b]| Outputs { stored: vec![a * b], summed: vec![] }));

/// The shares keep a sum of finite numbers finite.
static MAGNITUDE: LazyLock<Formula> = LazyLock::new(|| {
    Formula::new(|[mean, variance, explained, share]| Outputs {
        stored: vec![],
        summed: vec![share * mean + share * variance + share * explained],
    })
});

impl Engine {
    /// Applies a formula to the elements of these segments.
    pub fn map<const N: usize>(
        &mut self,
        formula: &Formula,
        segments: &[usize],
        operands: &[Operand],
    ) -> Result<Results<N>> {
        debug_assert_eq!(formula.stored().len(), N);
        let mapped = self.backend.map(&Map { formula, segments, operands })?;
        Ok((std::array::from_fn(|n| mapped.vectors[n].clone()), mapped.sums))
    }

    /// Applies a formula to each row of the state, with a segment for each variable.
    pub fn map_rows<const N: usize>(&mut self, formula: &Formula, operands: &[Operand]) -> Result<Results<N>> {
        let sizes: Vec<usize> = self.own.variables.iter().map(|v| v.size).collect();
        self.map(formula, &sizes, operands)
    }

    /// For each row of the state, the operand times a factor.
    pub fn scaled(&mut self, operand: Operand, factor: f64) -> Result<Vector> {
        let ([product], _) = self.map_rows(&PRODUCT, &[operand, Operand::Same(factor)])?;
        Ok(product)
    }

    /// The same value for each row of the state.
    pub fn filled(&mut self, value: f64) -> Result<Vector> {
        self.scaled(Operand::Same(value), 1.0)
    }

    /// Numbers that are all finite only if all the moments are.
    pub fn magnitudes(&mut self, moments: &Moments) -> Result<Pending<Vec<ExactSum>>> {
        let rows = moments.mean.len();
        let operands = [
            Operand::Each(&moments.mean),
            Operand::Each(&moments.variance),
            moments.explained.as_ref().map_or(Operand::Same(0.0), Operand::Each),
            Operand::Same(0.25 / self.problem.model.rows() as f64),
        ];
        Ok(self.map::<0>(&MAGNITUDE, &[rows], &operands)?.1)
    }

    /// Waits for some numbers, and says whether they are all finite.
    pub fn are_finite(&mut self, numbers: Pending<Vec<ExactSum>>) -> Result<bool> {
        Ok(self.backend.wait_for_sums(numbers)?.iter().all(|x| x.is_finite()))
    }
}
