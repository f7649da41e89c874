//! Replicas: whole ensembles at other values of the parameters that change the spread.
//!
//! A probe has no spread, and takes the members' gain, so it cannot see such a parameter. Replicas
//! run under the same random numbers, which makes all that they find a smooth function of it. s such
//! parameters take (s + 1)(s + 2)/2 replicas, and a quadratic through them.

use faer::linalg::solvers::DenseSolveCore;

use super::probes::Probes;
use crate::filter::united::gaussian::{Matrix, map_rows};

/// The quadratic is believed up to this many steps from the centre.
const REACH: f64 = 3.0;

pub fn count(spreading: usize) -> usize {
    (spreading + 1) * (spreading + 2) / 2
}

/// Where the replicas are: at the centre, at each spreading parameter's two probes, and at a corner
/// for each pair.
#[derive(Clone, Default)]
pub struct Design {
    /// Each one's θ and η.
    pub parameters: Vec<Vec<f64>>,
    pub nodes: Vec<Vec<f64>>,
    /// The spreading parameters, with their steps.
    axes: Vec<(usize, f64)>,
    /// Takes a point's monomials to the replicas' weights. `None` for a lone replica.
    interpolation: Option<Matrix>,
}

/// How some points are interpolated.
pub struct Weights {
    /// A row for each replica.
    pub rows: Vec<f64>,
    /// The square of each point's distance beyond the quadratic's reach, in steps.
    pub beyond: Vec<f64>,
}

impl Design {
    pub fn of(probes: &Probes) -> Self {
        let spreading = &probes.space.spreading;
        let steps = probes.steps();
        let mut design = Self { axes: spreading.iter().map(|&i| (i, steps[i])).collect(), ..Self::default() };
        design.place(probes, &[]);
        for (n, &i) in spreading.iter().enumerate() {
            design.place(probes, &[(i, 0)]);
            design.place(probes, &[(i, 1)]);
            spreading[..n].iter().for_each(|&j| design.place(probes, &[(i, 0), (j, 0)]));
        }
        if !spreading.is_empty() {
            let monomials: Vec<Vec<f64>> = design.nodes.iter().map(|node| design.monomials(node, 1).rows).collect();
            let size = monomials.len();
            design.interpolation = Some(Matrix::from_fn(size, size, |m, r| monomials[r][m]).partial_piv_lu().inverse());
        }
        design
    }

    /// Adds a replica that takes, along each of some axes, the place of one of its probes.
    fn place(&mut self, probes: &Probes, sides: &[(usize, usize)]) {
        let mut parameters = probes.centre.clone();
        let mut node = vec![0.0; parameters.len()];
        for &(axis, side) in sides {
            parameters[axis] += probes.offsets[axis][side];
            node[axis] = probes.nodes[axis][side];
        }
        // At a corner, a coefficient such as a·b changes by more than the sum of its changes along the axes.
        if sides.len() > 1 {
            node.iter_mut().zip(probes.locate(&parameters, 1)).for_each(|(x, whole)| *x += whole);
            for &(axis, _) in sides {
                let mut edge = probes.centre.clone();
                edge[axis] = parameters[axis];
                node.iter_mut().zip(probes.locate(&edge, 1)).for_each(|(x, part)| *x -= part);
            }
        }
        self.parameters.push(parameters);
        self.nodes.push(node);
    }

    /// Whether the replicas of `other` are where these are.
    pub fn coincides(&self, other: &Self) -> bool {
        let same = |(a, b): (&Vec<f64>, &Vec<f64>)| self.axes.iter().all(|&(i, _)| a[i] == b[i]);
        self.parameters.iter().zip(&other.parameters).all(same)
    }

    /// At `count` points, with a row for each η. One beyond the reach has the weights at its edge.
    pub fn weights(&self, points: &[f64], count: usize) -> Weights {
        let Weights { rows, beyond } = self.monomials(points, count);
        match &self.interpolation {
            Some(matrix) => Weights { rows: map_rows(matrix, &rows, count, &[], &[]), beyond },
            None => Weights { rows, beyond },
        }
    }

    /// 1, each xᵢ = ηᵢ / step, and each product of two.
    fn monomials(&self, points: &[f64], count: usize) -> Weights {
        let mut rows = vec![1.0; count];
        let mut beyond = vec![0.0; count];
        for &(axis, step) in &self.axes {
            for (eta, beyond) in points[axis * count..].iter().zip(&mut beyond) {
                let x = (eta / step).clamp(-REACH, REACH);
                *beyond += (eta / step - x).powi(2);
                rows.push(x);
            }
        }
        for a in 1..=self.axes.len() {
            for b in 1..=a {
                (0..count).for_each(|k| rows.push(rows[a * count + k] * rows[b * count + k]));
            }
        }
        Weights { rows, beyond }
    }
}
