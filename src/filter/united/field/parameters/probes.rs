//! The probes: a few runs of the model that stand in for those of all K particles.
//!
//! The first is at a centre, and each parameter has one on either side of it. The slope of the
//! parabola through each three is the derivative of the state, or of a predicted reading, by η.

use std::sync::Arc;

use super::replicas::Design;
use super::space::{Chart, Space};
use crate::filter::ParameterPrior;
use crate::filter::united::gaussian::{Matrix, map_rows};
use crate::linear::dot;

/// A probe goes at most this share of the way to a bound, where an sd or a rate may vanish.
const TOWARDS_A_BOUND: f64 = 0.9;

#[derive(Clone)]
pub struct Probes {
    pub space: Arc<Space>,
    pub centre: Vec<f64>,
    /// For each parameter, how far its two probes are from the centre: unequal and not 0, or both 0.
    pub offsets: Vec<[f64; 2]>,
    /// The same in η.
    pub nodes: Vec<[f64; 2]>,
    /// `None` if η is θ − c.
    chart: Option<Chart>,
    pub replicas: Design,
}

/// How many columns it takes to probe so many directions.
pub fn count(directions: usize) -> usize {
    if directions == 0 { 0 } else { 2 * directions + 1 }
}

/// The change from one set of coordinates to another: old = matrix·new + shift.
pub struct Change {
    pub matrix: Matrix,
    pub shift: Vec<f64>,
}

impl Change {
    pub fn apply(&self, new: &[f64]) -> Vec<f64> {
        map_rows(&self.matrix, new, 1, &[], &self.shift)
    }
}

impl Probes {
    pub fn new(space: &Arc<Space>, centre: Vec<f64>, offsets: Vec<[f64; 2]>) -> Self {
        let chart = (!space.coefficients.are_the_parameters()).then(|| space.chart(&centre, &offsets));
        let node = |axis: usize, offset: f64| {
            let Some(Chart { origin, directions, .. }) = &chart else { return offset };
            let direction = directions.col_as_slice(axis);
            let change: Vec<f64> =
                space.along(&centre, axis, offset).iter().zip(origin).map(|(x, at)| x - at).collect();
            let node = dot(&change, direction) / dot(direction, direction);
            if node.is_normal() { node } else { offset }
        };
        let nodes = offsets.iter().enumerate().map(|(axis, pair)| pair.map(|offset| node(axis, offset))).collect();
        let mut probes = Self { space: space.clone(), centre, offsets, nodes, chart, replicas: Design::default() };
        probes.replicas = Design::of(&probes);
        probes
    }

    /// Probes at ± each step from `centre`. Beside a bound, both go to the other side.
    pub fn around(space: &Arc<Space>, centre: &[f64], steps: &[f64]) -> Self {
        // On values that f32 holds, the backends run exactly the parameters that the host assumes.
        let held = |x: f64, prior: &ParameterPrior| f64::from(x as f32).clamp(prior.min, prior.max);
        let centre: Vec<f64> = centre.iter().zip(&space.priors).map(|(&x, prior)| held(x, prior)).collect();
        let sides = |((&centre, &step), prior): ((&f64, &f64), &ParameterPrior)| {
            let up = held(centre + step.min(TOWARDS_A_BOUND * (prior.max - centre)), prior) - centre;
            let down = held(centre - step.min(TOWARDS_A_BOUND * (centre - prior.min)), prior) - centre;
            match (up > -0.1 * down, -down > 0.1 * up) {
                (true, true) => [up, down],
                (true, false) => [up, up / 2.0],
                (false, _) => [down / 2.0, down],
            }
        };
        let offsets = centre.iter().zip(steps).zip(&space.priors).map(sides).collect();
        Self::new(space, centre, offsets)
    }

    /// How far each parameter's farther probe is, in η.
    pub fn steps(&self) -> Vec<f64> {
        self.nodes.iter().map(|[a, b]| a.abs().max(b.abs())).collect()
    }

    /// η at `count` points. Both have a row for each parameter.
    pub fn locate(&self, points: &[f64], count: usize) -> Vec<f64> {
        match &self.chart {
            Some(chart) => {
                map_rows(&chart.inverse, &self.space.coefficients.at(points, count), count, &chart.origin, &[])
            }
            None => {
                points.chunks(count).zip(&self.centre).flat_map(|(row, c)| row.iter().map(move |x| x - c)).collect()
            }
        }
    }

    /// From the η of `new` to that of these probes.
    pub fn change_from(&self, new: &Self) -> Change {
        let matrix = match (&self.chart, &new.chart) {
            (Some(old), Some(new)) => &old.inverse * &new.directions,
            _ => Matrix::identity(self.centre.len(), self.centre.len()),
        };
        Change { matrix, shift: self.locate(&new.centre, 1) }
    }

    /// The parameters of a replica's columns, a row for each. All but its own two probes have the replica's.
    pub fn parameters(&self, replica: usize, members: usize, columns: usize) -> Vec<f64> {
        let mut parameters = Vec::with_capacity(self.centre.len() * columns);
        for (i, (&value, prior)) in self.replicas.parameters[replica].iter().zip(&self.space.priors).enumerate() {
            parameters.extend(std::iter::repeat_n(value, columns));
            let own = &mut parameters[i * columns + members + 1 + 2 * i..];
            own.iter_mut().zip(self.offsets[i]).for_each(|(x, offset)| *x = (*x + offset).clamp(prior.min, prior.max));
        }
        parameters
    }

    /// The weights of a parameter's two differences from the first probe that give the parabola's
    /// terms in η and in η².
    pub fn parabola(&self, axis: usize) -> [[f64; 2]; 2] {
        let [a, b] = self.nodes[axis];
        if a == b {
            return [[0.0; 2]; 2];
        }
        let square = [1.0 / (a * (a - b)), 1.0 / (b * (b - a))];
        [[-b * square[0], -a * square[1]], square]
    }
}
