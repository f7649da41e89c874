//! How correlation falls off with distance.

use super::{PlainMatrix, anomalies, dot};
use crate::backend::sweep::Lags;
use crate::model::Model;

pub fn lags(model: &Model, x: &PlainMatrix, lags: &Lags) -> Vec<f64> {
    let mut sums = vec![0.0; lags.count];
    let mut pairs = vec![0.0; lags.count];
    let axis = model.grid().axes[lags.axis];
    for v in model.declared().iter().filter(|v| v.axes()[lags.axis]) {
        let at = |cell| anomalies(&x[v.first_row + v.shape.number(cell)][..lags.members]);
        for cell in (0..v.size).step_by(lags.stride).map(|n| v.shape.cell(n)) {
            let a = at(cell);
            for lag in 1..=lags.count {
                let mut other = cell;
                let Some(index) = axis.neighbour(cell[lags.axis], lag as i64) else { break };
                other[lags.axis] = index;
                let b = at(other);
                let aa = dot(&a, &a);
                let bb = dot(&b, &b);
                let ab = dot(&a, &b);
                if aa > 0.0 && bb > 0.0 {
                    sums[lag - 1] += (ab / aa) * (ab / bb);
                    pairs[lag - 1] += 1.0;
                }
            }
        }
    }
    sums.iter().zip(pairs).map(|(sum, pairs)| sum / f64::max(pairs, 1.0)).collect()
}
