//! How correlation falls off with distance. The pairs start from a few hundred cells, whatever the
//! grid, so every rank gets those cells, and pairs them with its own.

use super::Split;
use crate::backend::cpu::{Pairs, pairs_in_lines};
use crate::backend::sweep::Lags;
use crate::backend::{Backend, Buffer, Precision};
use crate::error::Result;

/// The rows that are read back together.
const GATHERED: usize = 4096;

impl Split {
    pub(super) fn correlations(&mut self, x: Buffer, lags: &Lags) -> Result<Vec<f64>> {
        let Self { share, whole, .. } = &*self;
        let axis = whole.grid().axes[lags.axis];
        let mut origins = Vec::new();
        // For each cell of this rank's that is paired: the origin, the distance, and its own row.
        let mut others = Vec::new();
        for field in whole.declared().iter().filter(|v| v.axes()[lags.axis]) {
            for mut cell in (0..field.size).step_by(lags.stride).map(|n| field.shape.cell(n)) {
                origins.push(field.row(cell));
                let start = cell[lags.axis];
                for (lag, index) in (1..=lags.count).map_while(|lag| Some((lag, axis.neighbour(start, lag as i64)?))) {
                    cell[lags.axis] = index;
                    others.extend(share.row(whole, field.row(cell)).map(|row| (origins.len() - 1, lag, row)));
                }
            }
        }
        let picks = share.picks(whole, &origins);
        let origins = picks.gather(self.gather(x, &picks.rows)?)?;
        let values = self.gather(x, &others.iter().map(|&(.., row)| row).collect::<Vec<_>>())?;

        // A cell of another rank's is a row of zeros, which makes no pair.
        let length = (1 + lags.count) * lags.members;
        let mut lines = Vec::new();
        let put = |row: &[f64], to: &mut [f32]| {
            to[..lags.members].iter_mut().zip(row).for_each(|(to, x)| *to = (x - row[0]) as f32)
        };
        let mut values = values.chunks(x.columns);
        for line in others.chunk_by(|a, b| a.0 == b.0) {
            let first = lines.len();
            lines.resize(first + length, 0.0);
            put(&origins[line[0].0 * x.columns..], &mut lines[first..]);
            line.iter()
                .zip(&mut values)
                .for_each(|(&(_, lag, _), row)| put(row, &mut lines[first + lag * lags.members..]));
        }
        Ok(self.share.ranks.reduce(pairs_in_lines(&lines, lags), Pairs::merge)?.means())
    }

    /// Scattered rows, for which a device is waited for only now and then.
    fn gather(&mut self, x: Buffer, rows: &[usize]) -> Result<Vec<f64>> {
        let known = self.gathered.get(&x.columns).copied();
        let buffer = known.map_or_else(|| self.allocate(GATHERED, x.columns, Precision::F32), Ok)?;
        self.gathered.insert(x.columns, buffer);
        let mut values = Vec::with_capacity(rows.len() * x.columns);
        for rows in rows.chunks(GATHERED) {
            let mut at = 0;
            for run in rows.chunk_by(|a, b| a + 1 == *b) {
                self.inner.copy_rows(x, run[0]..run[0] + run.len(), buffer, at)?;
                at += run.len();
            }
            values.extend(self.inner.read(buffer, 0..at)?);
        }
        Ok(values)
    }
}
