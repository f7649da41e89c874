//! The weighted sum of several buffers.

use super::matrix::CpuMatrix;
use super::workers::Workers;

/// The weights sum to 1, so it is x₀ + Σ w(x − x₀), which keeps the digits that the terms share.
pub fn combine(workers: &Workers, to: &mut CpuMatrix, rows: usize, terms: &[(f32, &CpuMatrix)]) {
    let Some(((_, first), others)) = terms.split_first() else { return };
    let work = rows * to.columns * terms.len() / 4;
    let height = to.block_height();
    workers.each(
        work,
        to.rows_mut(0..rows).blocks(height),
        <[Vec<f32>; 3]>::default,
        |[own, base, term], mut block| {
            let rows = block.range.clone();
            let base = first.view(rows.clone(), base);
            let sums = block.open(own);
            sums.fill(0.0);
            for (weight, x) in others {
                let differences = x.view(rows.clone(), term).iter().zip(base).map(|(x, base)| x - base);
                sums.iter_mut().zip(differences).for_each(|(sum, difference)| *sum += weight * difference);
            }
            sums.iter_mut().zip(base).for_each(|(sum, base)| *sum += base);
            block.close(own);
        },
    );
}
