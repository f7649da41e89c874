//! A normal belief about one part, as terms, and what a function does to it.

use super::layout::Layout;
use super::particle::Stores;
use super::system::System;
use crate::model::algebra::{Algebra, Term};
use crate::model::program::{Binary, Node, Program, Unary};

/// Sigma points lie this many sds out, which gives a normal's fourth moment.
const SPAN: f64 = 1.732_050_807_568_877_2;
/// A variable with less than this share of its variance left is a function of the earlier ones.
const DEPENDENT: f64 = 1e-13;

pub type TermMatrix<'a> = Vec<Vec<Term<'a>>>;

/// The part's variables, and then its draws.
#[derive(Clone)]
pub struct Normal<'a> {
    pub algebra: &'a Algebra,
    pub system: &'a System,
    pub layout: &'a Layout,
    pub part: usize,
    pub mean: Vec<Term<'a>>,
    pub covariance: TermMatrix<'a>,
}

/// The moments of a function's outputs.
pub struct Image<'a> {
    pub mean: Vec<Term<'a>>,
    /// For each output, its covariance with the function's arguments.
    pub cross: TermMatrix<'a>,
    /// The covariance is the sum of what a regression on the arguments explains, and what it does not.
    pub explained: TermMatrix<'a>,
    pub residual: TermMatrix<'a>,
}

/// A column of a Cholesky factor, and the inverse of its pivot, which is 0 for a dependent variable.
pub struct Column<'a> {
    pub entries: Vec<Term<'a>>,
    pub inverse: Term<'a>,
}

impl<'a> Normal<'a> {
    /// From the layout's slots, `offset` further on.
    pub fn load(algebra: &'a Algebra, system: &'a System, layout: &'a Layout, part: usize, offset: usize) -> Self {
        let variables = &system.parts[part].variables;
        let n = variables.len();
        let size = n + system.parts[part].draws.len();
        let entry = |i: usize, j: usize| match i.max(j) < n {
            true => algebra.state(offset + layout.covariance(part, i, j)),
            false => algebra.number(f64::from(i == j)),
        };
        let mut mean: Vec<Term> = variables.iter().map(|&v| algebra.state(offset + layout.variables[v])).collect();
        mean.resize(size, algebra.number(0.0));
        Self { algebra, system, layout, part, mean, covariance: symmetric(size, entry) }
    }

    pub fn stores(&self, offset: usize) -> Stores<'a> {
        let mut stores = Vec::new();
        for (i, &v) in self.system.parts[self.part].variables.iter().enumerate() {
            stores.push((offset + self.layout.variables[v], self.mean[i]));
            stores.extend((0..=i).map(|j| (offset + self.layout.covariance(self.part, i, j), self.covariance[i][j])));
        }
        stores
    }

    pub fn place(&self, v: usize) -> usize {
        self.system.homes[v].1
    }

    /// A variable at the point mean + `by`·`direction`, or its value if it is certain.
    pub fn moved(&self, v: usize, direction: &[Term<'a>], by: Term<'a>) -> Term<'a> {
        match self.system.homes[v] {
            (0, _) => self.algebra.state(self.layout.variables[v]),
            (_, i) => self.mean[i] + by * direction[i],
        }
    }

    pub fn at_mean(&self, v: usize) -> Term<'a> {
        self.moved(v, &self.mean, self.algebra.number(0.0))
    }

    /// A variable's value `x`, within its bounds.
    pub fn bounded(&self, v: usize, x: Term<'a>) -> Term<'a> {
        self.system.bounds.get(v).map_or(x, |&(min, max)| x.clamp(min, max))
    }

    /// The first columns of the Cholesky factor that pivots on these places.
    pub fn root(&self, pivots: &[usize]) -> Vec<Column<'a>> {
        let algebra = self.algebra;
        let zero = algebra.number(0.0);
        let mut columns: Vec<Column> = Vec::new();
        for (done, &j) in pivots.iter().enumerate() {
            let left = |i: usize| {
                columns.iter().fold(self.covariance[i][j], |left, column| left - column.entries[i] * column.entries[j])
            };
            let pivot = left(j);
            let inverse = (pivot - DEPENDENT * self.covariance[j][j].abs()).choose(1.0 / pivot.sqrt(), zero);
            let entry = |i: usize| if pivots[..done].contains(&i) { zero } else { left(i) * inverse };
            let entries = (0..self.mean.len()).map(entry).collect();
            columns.push(Column { entries, inverse });
        }
        columns
    }

    /// `updates` names the variable that each output is the next value of, if they are such.
    pub fn image(&self, program: &Program, updates: &[usize]) -> Image<'a> {
        if self.system.is_linear(program) { self.linear_image(program) } else { self.curved_image(program, updates) }
    }

    /// With the Jacobian F: the cross-covariance is F P, and the covariance F P Fᵀ.
    fn linear_image(&self, program: &Program) -> Image<'a> {
        let algebra = self.algebra;
        let scratch = Algebra::default();
        let row = |output: Term| {
            let gradient = output.gradient().into_iter().filter(|&(v, _)| self.system.homes[v].0 > 0);
            let (places, slopes): (Vec<usize>, Vec<Term>) = gradient.map(|(v, slope)| (self.place(v), slope)).unzip();
            places.into_iter().zip(algebra.at(&scratch.program(&slopes), |v| self.at_mean(v))).collect::<Vec<_>>()
        };
        let jacobian: Vec<_> = scratch.at(program, |v| scratch.state(v)).into_iter().map(row).collect();
        let times = |row: &[(usize, Term<'a>)], x: &[Term<'a>]| algebra.sum(row.iter().map(|&(i, slope)| slope * x[i]));
        let cross: TermMatrix =
            jacobian.iter().map(|row| self.covariance.iter().map(|column| times(row, column)).collect()).collect();
        Image {
            mean: algebra.at(program, |v| self.at_mean(v)),
            explained: symmetric(cross.len(), |i, j| times(&jacobian[i], &cross[j])),
            residual: symmetric(cross.len(), |_, _| algebra.number(0.0)),
            cross,
        }
    }

    /// By divided differences along the columns of a root of P (Nørgaard, Poulsen and Ravn 2000).
    fn curved_image(&self, program: &Program, updates: &[usize]) -> Image<'a> {
        let algebra = self.algebra;
        let pivots: Vec<usize> = self.system.uncertain(program).into_iter().map(|v| self.place(v)).collect();
        let root = self.root(&pivots);
        let has_domain = program.nodes.iter().zip(self.system.varying(program)).any(|(node, varies)| {
            varies && matches!(node, Node::Unary(Unary::Sqrt | Unary::Log, _) | Node::Binary(Binary::Pow, ..))
        });
        let outputs = |direction: &[Term<'a>], by: f64| {
            let point = |v: usize| self.moved(v, direction, algebra.number(by));
            if !has_domain {
                return algebra.at(program, point);
            }
            // A point beyond a bound takes the step of the point on the bound.
            let mut outputs = algebra.at(program, |v| self.bounded(v, point(v)));
            for (output, &v) in outputs.iter_mut().zip(updates) {
                *output = *output + (point(v) - self.bounded(v, point(v)));
            }
            outputs
        };
        let centre = outputs(&self.mean, 0.0);
        let mut slopes: TermMatrix = vec![Vec::new(); centre.len()];
        let mut bends: TermMatrix = slopes.clone();
        for column in &root {
            let ends = outputs(&column.entries, SPAN).into_iter().zip(outputs(&column.entries, -SPAN));
            for (n, (above, below)) in ends.enumerate() {
                slopes[n].push((above - below) * (0.5 / SPAN));
                bends[n].push(((above - centre[n]) + (below - centre[n])) * (0.5 / (SPAN * SPAN)));
            }
        }
        let dot = |a: &[Term<'a>], b: &[Term<'a>]| algebra.sum(a.iter().zip(b).map(|(&a, &b)| a * b));
        let rows: TermMatrix =
            (0..self.mean.len()).map(|i| root.iter().map(|column| column.entries[i]).collect()).collect();
        Image {
            mean: centre
                .iter()
                .zip(&bends)
                .map(|(&centre, bends)| centre + algebra.sum(bends.iter().copied()))
                .collect(),
            cross: slopes.iter().map(|slopes| rows.iter().map(|row| dot(row, slopes)).collect()).collect(),
            explained: symmetric(centre.len(), |i, j| dot(&slopes[i], &slopes[j])),
            residual: symmetric(centre.len(), |i, j| 2.0 * dot(&bends[i], &bends[j])),
        }
    }

    /// Regresses on a quantity η whose mean moves by `shift`, and which keeps a share `kept` of its
    /// variance. `cross` is cov(x, η), and `gain` is that over var(η).
    pub fn condition(&mut self, gain: &[Term<'a>], cross: &[Term<'a>], shift: Term<'a>, kept: Term<'a>) {
        self.mean.iter_mut().zip(gain).for_each(|(mean, &gain)| *mean = *mean + gain * shift);
        self.covariance = symmetric(gain.len(), |i, j| match i == j {
            // In this order, the variance that a very sharp reading leaves is not lost to rounding.
            true => (self.covariance[i][i] - gain[i] * cross[i]).positive_part() + gain[i] * kept * cross[i],
            false => self.covariance[i][j] - gain[i] * (1.0 - kept) * cross[j],
        });
    }

    /// Takes the moments of max(x, bound) for the variable at a place, or of the min if `side` is −1.
    pub fn rectify(&mut self, i: usize, bound: f64, side: f64) {
        let sd = self.covariance[i][i].at_least(f64::MIN_POSITIVE).sqrt();
        let inside = side * (self.mean[i] - bound);
        let a = (inside.abs() / sd).clamp(0.0, 9.0);
        let tail = a.ln_normal_tail().exp();
        let density = (-0.5 * a.square()).exp() / std::f64::consts::TAU.sqrt();
        // The first two moments of the part of a standard normal beyond a, measured from a.
        let first = density - a * tail;
        let second = tail - a * first;
        let share = inside.choose(1.0 - tail, tail);
        let kept = inside.choose(1.0 - second - first * (first + 2.0 * a), second - first.square());
        let variance = self.covariance[i][i] * kept;
        self.mean[i] = inside.choose(self.mean[i], self.algebra.number(bound)) + side * sd * first;
        for j in 0..self.mean.len() {
            self.covariance[i][j] = self.covariance[i][j] * share;
            self.covariance[j][i] = self.covariance[i][j];
        }
        self.covariance[i][i] = variance;
    }
}

/// The symmetric matrix with this lower triangle.
pub fn symmetric<'a>(size: usize, entry: impl Fn(usize, usize) -> Term<'a>) -> TermMatrix<'a> {
    let lower: TermMatrix = (0..size).map(|i| (0..=i).map(|j| entry(i, j)).collect()).collect();
    (0..size).map(|i| (0..size).map(|j| lower[i.max(j)][i.min(j)]).collect()).collect()
}
