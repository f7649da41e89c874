//! Draws of the state from inner filters, on the host.

use rand::{Rng, RngExt};

use super::Inner;
use crate::backend::replay::Lanes;
use crate::filter::particles::normal;

impl Inner {
    /// A row for each variable, with a draw from each of `filters`. Equal filters should be next to each other.
    pub fn draws(&self, lanes: &Lanes, filters: &[u32], rng: &mut impl Rng) -> Vec<f64> {
        let count = filters.len();
        let mut rows = vec![0.0; self.system.bounds.len() * count];
        let mut root = Vec::new();
        let mut noise = Vec::new();
        for (n, part) in self.system.parts.iter().enumerate() {
            let size = part.variables.len();
            let spread = n > 0 && !self.has_particles;
            let mut top = 0.0;
            for (column, &filter) in filters.iter().enumerate() {
                let first = filter as usize * lanes.width;
                let log_weight = |lane: usize| lanes.at(lane, self.layout.weight(n));
                if column == 0 || filters[column - 1] != filter {
                    let finite = (first..first + lanes.width).map(log_weight).filter(|weight| weight.is_finite());
                    top = finite.fold(f64::NEG_INFINITY, f64::max);
                    if spread {
                        self.root(lanes, first, n, &mut root);
                    }
                }
                let mut lane = first;
                // By rejection, in proportion to the weights.
                while lanes.width > 1 && top.is_finite() {
                    lane = first + rng.random_range(0..lanes.width);
                    if log_weight(lane).is_finite() && rng.random::<f64>() < (log_weight(lane) - top).exp() {
                        break;
                    }
                }
                noise.clear();
                for (i, &v) in part.variables.iter().enumerate() {
                    let mut value = lanes.at(lane, self.layout.variables[v]);
                    if spread {
                        noise.push(normal(rng));
                        value += root[i * size..].iter().zip(&noise).map(|(entry, z)| entry * z).sum::<f64>();
                    }
                    let (min, max) = self.system.bounds[v];
                    rows[v * count + column] = value.clamp(min, max);
                }
            }
        }
        rows
    }

    /// The Cholesky factor of a part's covariance, by rows. The covariance may be singular.
    fn root(&self, lanes: &Lanes, lane: usize, part: usize, root: &mut Vec<f64>) {
        let size = self.system.parts[part].variables.len();
        root.clear();
        root.resize(size * size, 0.0);
        for i in 0..size {
            for j in 0..=i {
                let covariance = lanes.at(lane, self.layout.covariance(part, i, j));
                let left = covariance - (0..j).map(|k| root[i * size + k] * root[j * size + k]).sum::<f64>();
                root[i * size + j] = match root[j * size + j] {
                    _ if i == j && left > 1e-13 * covariance.abs() => left.sqrt(),
                    pivot if i > j && pivot > 0.0 => left / pivot,
                    _ => 0.0,
                };
            }
        }
    }
}
