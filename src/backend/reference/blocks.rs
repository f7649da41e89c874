//! The kernels of an analysis in blocks, in f64 and by eigenvectors.

use faer::Mat;

use crate::backend::blocks::{Action, Apply, Near, Real, Solve, TILE, information};
use crate::linear::eigen;

/// The readings that go into one matrix product.
const BATCH: usize = 512;

/// `None` if the readings are not finite.
pub fn solve(Solve { members, widening, root }: Solve, node: &[Near]) -> Option<Vec<f64>> {
    let count = members as f64;
    // No anomaly lies along the ones. G gets a middling eigenvalue there, which spoils neither its trace nor its root.
    let along_ones = information(node, members) / (count - 1.0);
    let mut gram = Mat::from_fn(members, members, |_, _| along_ones / count);
    let mut noise = Mat::<f64>::zeros(members, members);
    let mut pull = Mat::<f64>::zeros(members, 1);
    for batch in node.chunks(BATCH) {
        let plain = Mat::from_fn(members, batch.len(), |j, n| batch[n].row[j]);
        let tapered = Mat::from_fn(members, batch.len(), |j, n| f64::from(batch[n].weight) * batch[n].row[j]);
        gram += &tapered * plain.transpose();
        noise += &tapered * tapered.transpose();
        pull += &tapered * Mat::from_fn(batch.len(), 1, |n, _| batch[n].row[members]);
    }
    let kalman = function_of(&gram, |eigenvalue| 1.0 / (1.0 + eigenvalue))?;
    let trace: f64 = (0..members).map(|j| kalman[(j, j)]).sum();
    let c = (count - 1.0) / (trace - 1.0 / (1.0 + along_ones));
    (0..members).for_each(|j| noise[(j, j)] += c * c);
    let kept = (1.0 - widening) * &kalman + widening * (&kalman * noise * &kalman);
    let kept = if root { function_of(&kept, f64::sqrt)? } else { kept };
    let weights = kalman * pull;
    let rows = (0..members * members).map(|n| kept[(n / members, n % members)]);
    Some(rows.chain((0..members).map(|j| weights[(j, 0)])).collect())
}

/// The symmetric matrix with the same eigenvectors, and f of its eigenvalues.
fn function_of(matrix: &Mat<f64>, f: impl Fn(f64) -> f64) -> Option<Mat<f64>> {
    let (values, vectors) = eigen(matrix.as_ref())?;
    let values: Vec<f64> = values.into_iter().map(f).collect();
    Some(Mat::from_fn(values.len(), values.len(), |j, k| vectors[(j, k)] * values[k]) * vectors.transpose())
}

pub fn apply<R: Real>(apply: &Apply<R>, block: &mut [R]) {
    let members = apply.members;
    for (n, layer) in block.chunks_mut(members * TILE).enumerate() {
        for column in 0..TILE {
            let before: Vec<f64> = (0..members).map(|j| layer[j * TILE + column].into()).collect();
            let mut z = before.clone();
            for term in apply.tiles[n / apply.layers].iter().filter(|term| term.weights[column] != 0.0) {
                let weight = f64::from(term.weights[column]);
                let add = |z: &mut [f64], factor: f64, row: &[R]| {
                    z.iter_mut().zip(row).for_each(|(z, &x)| *z += factor * x.into());
                };
                match apply.action {
                    Action::Transform => {
                        before.iter().zip(term.item.chunks(members)).for_each(|(x, row)| add(&mut z, weight * x, row));
                    }
                    Action::Replay => {
                        let slope: f64 = z.iter().zip(term.item).map(|(z, &r)| z * r.into()).sum();
                        add(&mut z, weight * slope, &term.item[members..]);
                    }
                }
            }
            (0..members).for_each(|j| layer[j * TILE + column] = R::of(z[j]));
        }
    }
}
