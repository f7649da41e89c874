//! Curvilinear and unstructured grids, whose every node has a latitude and a longitude of its own.

use std::sync::{Arc, OnceLock};

use super::grid::{SLACK, Weights};
use super::place::{Point, squared_distance};
use super::tree::Tree;
use super::triangles::{Elements, delaunay, on_tangent};
use crate::linear::dot;

/// How many quadrilaterals from its nearest node a reading is looked for. Skewed cells need more than one.
const SEARCH: i64 = 3;
/// A reading further than so many spacings from every node of an unstructured mesh is in a hole, such as an island.
/// It is a choice, with room for the uneven nodes of spectral elements, and is not fitted.
const WIDEST_GAP: f64 = 2.5;
/// The nodes among which a triangle is looked for. On an even mesh they are the two rings around it.
const NEAR: usize = 12;
const NEWTON_STEPS: usize = 12;

pub struct Mesh {
    /// Of the latitude and the longitude.
    pub names: [String; 2],
    /// The length of each of its two axes, and that axis's stride among the variable's cells. An unstructured mesh is
    /// one row.
    axes: [(usize, usize); 2],
    /// Row by row. A node without coordinates is infinitely far away.
    points: Vec<Point>,
    /// Of an unstructured mesh, if its file has them.
    faces: Option<Arc<Elements>>,
    tree: OnceLock<Tree>,
}

impl Mesh {
    pub fn new(
        names: [String; 2],
        axes: [(usize, usize); 2],
        points: impl Iterator<Item = Point>,
        faces: Option<Arc<Elements>>,
    ) -> Self {
        let points = points.map(|point| if point.iter().all(|x| x.is_finite()) { point } else { [f64::INFINITY; 3] });
        Self { names, axes, points: points.collect(), faces, tree: OnceLock::new() }
    }

    pub fn point(&self, cell: usize) -> Point {
        self.at(self.axes.map(|(length, stride)| cell / stride % length))
    }

    fn at(&self, [row, column]: [usize; 2]) -> Point {
        self.points[row * self.axes[1].0 + column]
    }

    fn cell(&self, [row, column]: [usize; 2]) -> usize {
        row * self.axes[0].1 + column * self.axes[1].1
    }

    fn tree(&self) -> &Tree {
        self.tree.get_or_init(|| Tree::new(self.points.iter().copied().zip(0..).filter(|p| p.0[0].is_finite())))
    }

    /// On an unstructured mesh, the distance from a node to the nearest other.
    pub fn spacing_at(&self, point: &Point) -> Option<f64> {
        (self.axes[0].0 == 1 && point[0].is_finite()).then(|| Some(self.tree().nearest(point, 1e-6)?.1))?
    }

    /// The cells around a point: a quadrilateral's four, or on an unstructured mesh a triangle's three.
    pub fn locate(&self, point: &Point) -> Option<Weights> {
        let tree = self.tree();
        let (nearest, distance) = tree.nearest(point, 0.0)?;
        let node = [nearest / self.axes[1].0, nearest % self.axes[1].0];
        // Nearly always it is well inside one of the four quadrilaterals at that node.
        let mut beside = [[0, 0], [-1, 0], [0, -1], [-1, -1]].into_iter().filter(|_| self.axes[0].0 > 1);
        if let Some((_, cells)) =
            beside.find_map(|offset| self.inside(node, offset, point).filter(|found| found.0 <= 0.5 + 1e-9))
        {
            return Some(cells);
        }
        let (_, spacing) = tree.nearest(&self.points[nearest], 1e-6)?;
        let on_node = (distance <= spacing).then(|| vec![(self.cell(node), 1.0)]);
        if self.axes[0].0 == 1 {
            let near = |count: usize| tree.several_nearest(point, count, f64::INFINITY, |_| true);
            let cells = |nodes: Weights| nodes.into_iter().map(|(n, weight)| (self.cell([0, n]), weight)).collect();
            if let Some(faces) = &self.faces {
                // Beside a fine part of the mesh, a large face's corners are far from the nearest nodes.
                return [NEAR, 8 * NEAR]
                    .into_iter()
                    .find_map(|count| faces.locate(&self.points, &near(count), point))
                    .map(cells);
            }
            // Where nodes are uneven, a gap may be wider than those beside it. Inside one, another node faces the nearest.
            let faces = |other: usize| dot(&self.towards(node, point), &self.towards([0, other], point)) < 0.0;
            let is_in_gap =
                || distance <= WIDEST_GAP * spacing && tree.within(point, 2.0 * distance).into_iter().any(faces);
            let nearest = on_node.or_else(|| is_in_gap().then(|| vec![(self.cell(node), 1.0)]))?;
            return Some(delaunay(&self.points, &near(NEAR), point).map_or(nearest, cells));
        }
        let offsets = (-SEARCH..SEARCH).flat_map(|down| (-SEARCH..SEARCH).map(move |along| [down, along]));
        let found = offsets.filter_map(|offset| self.inside(node, offset, point)).min_by(|a, b| a.0.total_cmp(&b.0));
        let on_node = on_node.filter(|_| distance <= SLACK * spacing);
        found.map(|found| found.1).or(on_node).or_else(|| {
            let near = tree.within(point, 2.0 * (distance + spacing)).into_iter();
            self.across_fold(node, near.map(|n| [n / self.axes[1].0, n % self.axes[1].0]), point)
        })
    }

    fn towards(&self, node: [usize; 2], from: &Point) -> Point {
        [0, 1, 2].map(|n| self.at(node)[n] - from[n])
    }

    /// Where an edge of the mesh is folded on to itself, as a tripolar grid's last row is: between the nearest node
    /// and the nearest of the `others` that faces it.
    fn across_fold(
        &self,
        node: [usize; 2],
        others: impl Iterator<Item = [usize; 2]>,
        point: &Point,
    ) -> Option<Weights> {
        let towards = |node| self.towards(node, point);
        let distance = |node| squared_distance(&self.at(node), point).sqrt();
        let is_apart = |other: &[usize; 2]| (0..2).any(|axis| other[axis].abs_diff(node[axis]) > SEARCH as usize);
        let facing = others.filter(is_apart).filter(|&other| dot(&towards(node), &towards(other)) < 0.0);
        let other = facing.min_by(|&a, &b| distance(a).total_cmp(&distance(b)))?;
        let share = distance(node) / (distance(node) + distance(other));
        let is_seam = distance(node) + distance(other) <= 3.0 * self.longest_side(node);
        is_seam.then(|| vec![(self.cell(node), 1.0 - share), (self.cell(other), share)])
    }

    /// The distance from a node to the furthest of its four neighbours.
    fn longest_side(&self, node: [usize; 2]) -> f64 {
        let neighbour = |[down, along]: [i64; 2]| Some([self.step(node, 0, down)?, self.step(node, 1, along)?]);
        let neighbours = [[-1, 0], [1, 0], [0, -1], [0, 1]].into_iter().filter_map(neighbour);
        let sides = neighbours.map(|other| squared_distance(&self.at(node), &self.at(other)).sqrt());
        sides.filter(|side| side.is_finite()).fold(0.0, f64::max)
    }

    /// The position `offset` further along an axis. Past an end it comes round, if the two ends are neighbours.
    fn step(&self, node: [usize; 2], axis: usize, offset: i64) -> Option<usize> {
        let length = self.axes[axis].0;
        let index = node[axis] as i64 + offset;
        let at = |index| self.at(if axis == 0 { [index, node[1]] } else { [node[0], index] });
        let closed =
            || length > 3 && squared_distance(&at(0), &at(length - 1)) <= 4.0 * squared_distance(&at(0), &at(1));
        ((0..length as i64).contains(&index) || closed()).then(|| index.rem_euclid(length as i64) as usize)
    }

    /// The bilinear weights of a point in the quadrilateral at `offset` from a node, and how far it is from the middle.
    fn inside(&self, node: [usize; 2], offset: [i64; 2], point: &Point) -> Option<(f64, Weights)> {
        let corner =
            |down, along| Some([self.step(node, 0, offset[0] + down)?, self.step(node, 1, offset[1] + along)?]);
        let corners = [corner(0, 0)?, corner(0, 1)?, corner(1, 0)?, corner(1, 1)?];
        let projected = corners.map(|corner| on_tangent(&self.at(corner), point));
        let blend = |weights: [f64; 4]| [0, 1, 2].map(|n| (0..4).map(|c| weights[c] * projected[c][n]).sum::<f64>());
        let weights = |s: f64, t: f64| [(1.0 - s) * (1.0 - t), (1.0 - s) * t, s * (1.0 - t), s * t];
        let [mut s, mut t] = [0.5, 0.5];
        let mut moved = f64::NAN;
        for _ in 0..NEWTON_STEPS {
            let miss = blend(weights(s, t));
            let by_s = blend([t - 1.0, -t, 1.0 - t, t]);
            let by_t = blend([s - 1.0, 1.0 - s, -s, s]);
            let [ss, st, tt] = [dot(&by_s, &by_s), dot(&by_s, &by_t), dot(&by_t, &by_t)];
            let [ms, mt] = [dot(&miss, &by_s), dot(&miss, &by_t)];
            let change = [tt * ms - st * mt, ss * mt - st * ms].map(|x| x / (ss * tt - st * st));
            s -= change[0];
            t -= change[1];
            moved = change[0].abs() + change[1].abs();
            if moved < 1e-9 || moved.is_nan() {
                break;
            }
        }
        let off_centre = (s - 0.5).abs().max((t - 0.5).abs());
        let cells = corners.map(|corner| self.cell(corner));
        let weights = weights(s.clamp(0.0, 1.0), t.clamp(0.0, 1.0));
        (moved < 1e-6 && off_centre <= 0.5 + SLACK).then(|| (off_centre, cells.into_iter().zip(weights).collect()))
    }
}
