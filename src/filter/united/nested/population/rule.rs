//! Rules that integrate against a standard normal, from coarse to fine.

use rand::Rng;

use crate::filter::particles::normal;

/// The nodes along each axis of the product rules, as far as they have no more than `MOST_NODES` in all.
const ORDERS: [usize; 6] = [3, 5, 7, 11, 17, 27];
const MOST_NODES: usize = 2500;
/// With more axes than this, fewer than three of those are left, and the nodes are drawn at random: so many.
const MOST_PRODUCT_AXES: usize = 4;
const DRAWN: [usize; 5] = [32, 96, 288, 864, 2592];
/// Random nodes have this sd, so that a tail which is longer than a normal's does not give a few of them all the weight.
const WIDER: f64 = 1.15;

/// Σ exp(log_weight) g(node) stands for ∫ g(z) dz / √(2π) along each axis, where g is about a standard normal's bell.
pub struct Rule {
    pub nodes: Vec<f64>,
    pub log_weights: Vec<f64>,
    /// So many nodes in a row differ only along the first axis.
    pub line: usize,
}

impl Rule {
    /// How many rules there are for so many axes.
    pub fn rungs(axes: usize) -> usize {
        match axes {
            0..=MOST_PRODUCT_AXES => ORDERS.iter().filter(|order| order.pow(axes as u32) <= MOST_NODES).count(),
            _ => DRAWN.len(),
        }
    }

    /// The nodes of one of them.
    pub fn size(axes: usize, rung: usize) -> usize {
        if axes <= MOST_PRODUCT_AXES { ORDERS[rung].pow(axes as u32) } else { DRAWN[rung] }
    }

    /// Whether each subject should have a rule of its own, so that their errors do not add up.
    pub fn is_random(axes: usize) -> bool {
        axes > MOST_PRODUCT_AXES
    }

    pub fn new(axes: usize, rung: usize, rng: &mut impl Rng) -> Self {
        if Self::is_random(axes) {
            return Self::drawn(axes, DRAWN[rung], rng);
        }
        let line = gauss_hermite(ORDERS[rung]);
        let mut rule = Self { nodes: Vec::new(), log_weights: Vec::new(), line: line.len() };
        for n in 0..Self::size(axes, rung) {
            let along = (0..axes as u32).map(|axis| line[n / line.len().pow(axis) % line.len()]);
            rule.nodes.extend(along.clone().map(|[node, _]| node));
            rule.log_weights.push(along.map(|[node, weight]| weight.ln() + 0.5 * node * node).sum());
        }
        rule
    }

    /// In fours, with either sign along the first axis and along the others, which cancels the error of the skew. The
    /// weights are scaled so that a standard normal comes out exactly.
    pub fn drawn(axes: usize, count: usize, rng: &mut impl Rng) -> Self {
        let mut rule =
            Self { nodes: Vec::with_capacity(axes * count), log_weights: Vec::with_capacity(count), line: 2 };
        let mut of_bell = 0.0;
        for first in (0..count / 4).map(|n| 4 * n * axes) {
            rule.nodes.extend((0..axes).map(|_| WIDER * normal(rng)));
            let squares: f64 = rule.nodes[first..].iter().map(|z| z * z).sum();
            let log_weight = 0.5 * squares / (WIDER * WIDER);
            rule.log_weights.extend([log_weight; 4]);
            of_bell += 4.0 * (log_weight - 0.5 * squares).exp();
            for signs in [[-1.0, 1.0], [1.0, -1.0], [-1.0, -1.0]] {
                (0..axes).for_each(|i| rule.nodes.push(signs[i.min(1)] * rule.nodes[first + i]));
            }
        }
        rule.log_weights.iter_mut().for_each(|log_weight| *log_weight -= f64::ln(of_bell));
        rule
    }
}

/// The nodes are the roots of the orthonormal Hermite polynomial hₙ, and their weights are 1 / Σₖ hₖ² over k < n.
fn gauss_hermite(order: usize) -> Vec<[f64; 2]> {
    let at = |x: f64| {
        let (mut before, mut last, mut squares) = (0.0, 1.0, 0.0);
        for k in 0..order {
            squares += last * last;
            (before, last) = (last, (x * last - (k as f64).sqrt() * before) / (k as f64 + 1.0).sqrt());
        }
        (last > 0.0, squares)
    };
    // The roots lie within 2√n of 0, and over 2 / √n apart.
    let step = (order as f64).sqrt().recip();
    let cells = (0..=4 * order).map(|n| [-0.5, 0.5].map(|side| (n as f64 - 2.0 * order as f64 + side) * step));
    let root = |mut cell: [f64; 2]| {
        for _ in 0..60 {
            let middle = cell[0].midpoint(cell[1]);
            cell[usize::from(at(middle).0 == at(cell[1]).0)] = middle;
        }
        [cell[0], at(cell[0]).1.recip()]
    };
    cells.filter(|cell| at(cell[0]).0 != at(cell[1]).0).map(root).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_order_has_the_moments_of_a_normal() {
        for order in ORDERS {
            let line = gauss_hermite(order);
            let moment = |power| line.iter().map(|[node, weight]| weight * node.powi(power)).sum::<f64>();
            assert_eq!(line.len(), order);
            for (power, exact) in [(0, 1.0), (1, 0.0), (2, 1.0), (4, 3.0)] {
                assert!((moment(power) - exact).abs() < 1e-12, "order {order}, power {power}");
            }
        }
    }
}
