//! Row-major matrices on the host.

use faer::linalg::matmul::matmul;
use faer::{Accum, MatMut, MatRef, Par};

#[derive(Clone, Debug)]
pub struct RowMajor {
    /// At least 1.
    pub columns: usize,
    pub values: Vec<f64>,
}

impl RowMajor {
    pub fn empty(columns: usize) -> Self {
        Self { columns, values: Vec::new() }
    }

    pub fn height(&self) -> usize {
        self.values.len() / self.columns
    }

    pub fn row(&self, row: usize) -> &[f64] {
        &self.values[row * self.columns..][..self.columns]
    }

    pub fn row_mut(&mut self, row: usize) -> &mut [f64] {
        &mut self.values[row * self.columns..][..self.columns]
    }

    pub fn rows(&self) -> std::slice::Chunks<'_, f64> {
        self.values.chunks(self.columns)
    }

    pub fn rows_mut(&mut self) -> std::slice::ChunksMut<'_, f64> {
        self.values.chunks_mut(self.columns)
    }

    /// Copies of some rows, each times its factor.
    pub fn gather(&self, rows: impl IntoIterator<Item = (usize, f64)>) -> Self {
        let mut chosen = Self::empty(self.columns);
        for (row, factor) in rows {
            chosen.values.extend(self.row(row).iter().map(|x| factor * x));
        }
        chosen
    }

    /// Subtracts each row's mean, and returns the means.
    pub fn centre(&mut self) -> Vec<f64> {
        let centred = |row: &mut [f64]| {
            let centre = mean(row);
            row.iter_mut().for_each(|x| *x -= centre);
            centre
        };
        self.rows_mut().map(centred).collect()
    }

    pub fn view(&self) -> MatRef<'_, f64> {
        MatRef::from_row_major_slice(&self.values, self.height(), self.columns)
    }

    pub fn transposed(&self) -> MatRef<'_, f64> {
        self.view().transpose()
    }
}

/// Measured from the first value, so that equal values have exactly their mean.
pub fn mean(x: &[f64]) -> f64 {
    x[0] + x.iter().map(|v| v - x[0]).sum::<f64>() / x.len() as f64
}

#[inline(never)]
pub fn product(a: MatRef<f64>, b: MatRef<f64>) -> RowMajor {
    let mut values = vec![0.0; a.nrows() * b.ncols()];
    matmul(MatMut::from_row_major_slice_mut(&mut values, a.nrows(), b.ncols()), Accum::Replace, a, b, 1.0, Par::Seq);
    RowMajor { columns: b.ncols(), values }
}
