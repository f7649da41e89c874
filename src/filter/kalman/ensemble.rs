//! The members on the host: the state's rows, and then a row for each parameter.

use rand::{Rng, RngExt};

use super::matrix::{RowMajor, mean};
use crate::backend::kernels::Observed;
use crate::filter::particles::{Particles, mirrors};
use crate::filter::problem::Problem;
use crate::linear::dot;
use crate::model::Model;
use crate::model::program::{Leaf, Node};

/// A member this many times larger than the median one is on its way to overflow.
const RUNAWAY: f64 = 1e6;

/// The most reflections in a random rotation. Each costs a pass over the ensemble.
const MIRRORS: usize = 16;

/// Replaces each member that has overflowed by a copy of a random survivor, and returns how many
/// did. `None` if fewer than two survive.
pub fn replace_overflowed(members: &mut RowMajor, rng: &mut impl Rng) -> Option<usize> {
    let mut sizes = vec![0.0; members.columns];
    for row in members.rows() {
        sizes.iter_mut().zip(row).for_each(|(size, x)| *size += x.abs());
    }
    let mut finite: Vec<f64> = sizes.iter().copied().filter(|size| size.is_finite()).collect();
    finite.sort_unstable_by(f64::total_cmp);
    let limit = RUNAWAY * finite.get(finite.len() / 2)?.max(members.height() as f64);
    let (alive, lost): (Vec<usize>, Vec<usize>) = (0..members.columns).partition(|&j| sizes[j] <= limit);
    if alive.len() < 2 {
        return None;
    }
    let copies: Vec<(usize, usize)> = lost.iter().map(|&j| (j, alive[rng.random_range(0..alive.len())])).collect();
    members.rows_mut().for_each(|row| copies.iter().for_each(|&(to, from)| row[to] = row[from]));
    Some(lost.len())
}

/// Each member's prediction of each reading. One outside the operator's domain, as for `log`,
/// is given the mean of the others'.
pub fn predict(members: &RowMajor, model: &Model, observed: &Observed) -> RowMajor {
    let columns = members.columns;
    let mut predicted = RowMajor::empty(columns);
    let mut nodes = Vec::new();
    for reading in observed.readings.iter() {
        // The operator is run on all members at once, a row of `nodes` for each of its nodes.
        let operator = &model.channels[reading.channel as usize].operator;
        nodes.resize(operator.nodes.len() * columns, 0.0);
        for (n, node) in operator.nodes.iter().enumerate() {
            let (done, rest) = nodes.split_at_mut(n * columns);
            let row = &mut rest[..columns];
            let of = |id: u32| &done[id as usize * columns..][..columns];
            match *node {
                Node::Constant(c) => row.fill(c),
                Node::Leaf(Leaf::State(tap)) => {
                    row.fill(0.0);
                    for (r, weight) in model.rows_read(tap, reading.place()) {
                        row.iter_mut().zip(members.row(r)).for_each(|(sum, x)| *sum += weight * x);
                    }
                }
                Node::Leaf(Leaf::Parameter(p)) => row.copy_from_slice(members.row(model.rows() + p as usize)),
                Node::Leaf(Leaf::Time) => row.fill(observed.time),
                Node::Leaf(Leaf::Site(axis)) => row.fill(reading.place().indices(model.shape())[axis]),
                Node::Leaf(Leaf::Input(k)) => row.fill(observed.inputs[k as usize]),
                Node::Leaf(Leaf::Reading | Leaf::Array(_) | Leaf::Sum(_)) => row.fill(reading.value),
                Node::Leaf(Leaf::Draw(_)) => row.fill(0.0),
                Node::Ternary(op, a, b, c) => {
                    row.iter_mut().enumerate().for_each(|(j, x)| *x = op.apply(of(a)[j], of(b)[j], of(c)[j]));
                }
                Node::Unary(op, a) => row.iter_mut().zip(of(a)).for_each(|(x, &a)| *x = op.apply(a)),
                Node::Binary(op, a, b) => {
                    row.iter_mut().zip(of(a)).zip(of(b)).for_each(|((x, &a), &b)| *x = op.apply(a, b));
                }
            }
        }
        let row = &mut nodes[operator.outputs[0] as usize * columns..][..columns];
        if !row.iter().all(|x| x.is_finite()) {
            let finite: Vec<f64> = row.iter().copied().filter(|x| x.is_finite()).collect();
            let stand_in = if finite.is_empty() { reading.value } else { mean(&finite) };
            row.iter_mut().filter(|x| !x.is_finite()).for_each(|x| *x = stand_in);
        }
        predicted.values.extend_from_slice(row);
    }
    predicted
}

/// Members as their mean and their anomalies.
pub struct Ensemble {
    pub mean: Vec<f64>,
    pub anomalies: RowMajor,
}

impl Ensemble {
    pub fn new(mut members: RowMajor) -> Self {
        Self { mean: members.centre(), anomalies: members }
    }

    pub fn sd(&self, row: usize) -> f64 {
        let a = self.anomalies.row(row);
        (dot(a, a) / (a.len() - 1) as f64).sqrt()
    }

    /// Moves each member of a row by its increment.
    pub fn add(&mut self, row: usize, increments: &[f64]) {
        let shift = mean(increments);
        self.mean[row] += shift;
        self.anomalies.row_mut(row).iter_mut().zip(increments).for_each(|(a, increment)| *a += increment - shift);
    }

    /// Takes a row's sd a `share` of the way back to what it was `before` an update.
    pub fn relax(&mut self, row: usize, before: f64, share: f64) {
        let factor = 1.0 + share * (before / self.sd(row) - 1.0);
        if factor.is_finite() {
            self.anomalies.row_mut(row).iter_mut().for_each(|a| *a *= factor);
        }
    }

    /// Widens some rows. A parameter stops at its prior's sd, or one that the readings say
    /// nothing of would grow without end.
    pub fn inflate(&mut self, problem: &Problem, rows: &[usize], inflation: f64) {
        for &row in rows {
            let room = match row.checked_sub(problem.model.rows()) {
                Some(p) => (problem.parameters[p].sd / self.sd(row)).max(1.0),
                None => inflation,
            };
            self.anomalies.row_mut(row).iter_mut().for_each(|a| *a *= inflation.min(room));
        }
    }

    /// Mixes the members by reflections in random mirrors, which keep their mean and covariance.
    pub fn rotate(&mut self, rng: &mut impl Rng) {
        let columns = self.anomalies.columns;
        let mirrors = mirrors(MIRRORS.min(columns - 1), columns, rng);
        for row in self.anomalies.rows_mut() {
            for mirror in mirrors.chunks(columns) {
                let along = 2.0 * dot(row, mirror);
                row.iter_mut().zip(mirror).for_each(|(a, m)| *a -= along * m);
            }
        }
    }

    /// The state's members cut at their bounds, and the parameters' mirrored at theirs.
    pub fn into_members(self, problem: &Problem) -> (RowMajor, Particles) {
        let mut x = self.anomalies;
        let rows = problem.model.rows();
        for v in &problem.model.variables {
            v.rows().for_each(|row| x.row_mut(row).iter_mut().for_each(|x| *x = v.clamp(*x + self.mean[row])));
        }
        for (row, prior) in (rows..).zip(&problem.parameters) {
            x.row_mut(row).iter_mut().for_each(|x| *x = prior.reflect(*x + self.mean[row]));
        }
        let particles = Particles::even(x.values.split_off(rows * x.columns), x.columns);
        (x, particles)
    }
}
