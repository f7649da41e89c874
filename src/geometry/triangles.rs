//! Linear interpolation on an unstructured mesh: in its own faces, or else in the Delaunay triangle around a point.

use std::sync::OnceLock;

use super::grid::{SLACK, Weights};
use super::place::{Point, RADIUS};
use crate::linear::dot;

/// The nodes of each of a mesh's faces or edges.
pub struct Elements {
    corners: usize,
    /// `usize::MAX` where a face has fewer corners.
    nodes: Vec<usize>,
    /// One more than the greatest.
    needed: usize,
    /// Each node with each element that has it, in order.
    around: OnceLock<Vec<(usize, usize)>>,
}

impl Elements {
    pub fn new(corners: usize, nodes: impl Iterator<Item = Option<usize>>) -> Self {
        let nodes: Vec<usize> = nodes.map(|node| node.unwrap_or(usize::MAX)).collect();
        let needed = nodes.iter().filter_map(|node| node.checked_add(1)).max().unwrap_or(0);
        Self { corners, nodes, needed, around: OnceLock::new() }
    }

    pub fn are_faces(&self) -> bool {
        self.corners > 2
    }

    /// Whether these can be the elements of a mesh of so many nodes. A few may be unused.
    pub fn suits(&self, nodes: usize) -> bool {
        (nodes - nodes / 10..=nodes).contains(&self.needed)
    }

    fn of(&self, element: usize) -> impl Iterator<Item = usize> + Clone {
        self.nodes[element * self.corners..][..self.corners].iter().copied().filter(|&node| node != usize::MAX)
    }

    fn count(&self) -> usize {
        self.nodes.len() / self.corners
    }

    /// The sum of each one's corners, which points to its middle.
    pub fn middles(&self, points: &[Point]) -> Vec<Point> {
        (0..self.count()).map(|element| [0, 1, 2].map(|n| self.of(element).map(|node| points[node][n]).sum())).collect()
    }

    /// Of the faces at the `near` nodes, the triangle around a point. A face with more corners is cut from its first.
    pub fn locate(&self, points: &[Point], near: &[usize], point: &Point) -> Option<Weights> {
        let around = self.around.get_or_init(|| {
            let mut pairs: Vec<_> =
                (0..self.count()).flat_map(|face| self.of(face).map(move |node| (node, face))).collect();
            pairs.sort_unstable();
            pairs
        });
        let faces = |&node: &usize| {
            around[around.partition_point(|pair| pair.0 < node)..].iter().take_while(move |pair| pair.0 == node)
        };
        let fan = |&(_, face): &(usize, usize)| {
            let nodes = self.of(face);
            nodes.clone().take(1).cycle().zip(nodes.clone().skip(1)).zip(nodes.skip(2)).map(|((a, b), c)| [a, b, c])
        };
        let weighed =
            |nodes: [usize; 3]| (nodes, barycentric(nodes.map(|node| on_tangent(&points[node], point)), point));
        let least = |found: &(_, [f64; 3])| {
            found.1.into_iter().fold(f64::INFINITY, |a, b| if b < a || b.is_nan() { b } else { a })
        };
        let inside = near.iter().flat_map(faces).flat_map(fan).map(weighed).filter(|found| least(found) >= -SLACK);
        inside.max_by(|a, b| least(a).total_cmp(&least(b))).map(|(nodes, weights)| positive(nodes, weights))
    }
}

/// Of all triangles of the `near` nodes around a point, Delaunay's is the one whose corners have the least mean squared
/// distance from it, under their weights (Rajan 1994).
pub fn delaunay(points: &[Point], near: &[usize], point: &Point) -> Option<Weights> {
    let flat: Vec<Point> = near.iter().map(|&node| on_tangent(&points[node], point)).collect();
    let mut best = (f64::INFINITY, [0; 3], [0.0; 3]);
    for corners in (0..near.len()).flat_map(|c| (0..c).flat_map(move |b| (0..b).map(move |a| [a, b, c]))) {
        let weights = barycentric(corners.map(|n| flat[n]), point);
        let spread: f64 = corners.iter().zip(weights).map(|(&n, weight)| weight * dot(&flat[n], &flat[n])).sum();
        if weights.iter().all(|&weight| weight >= -1e-9) && spread < best.0 {
            best = (spread, corners, weights);
        }
    }
    best.0.is_finite().then(|| positive(best.1.map(|n| near[n]), best.2))
}

/// A node as seen from the Earth's centre on the plane that touches it at a point, which is the origin.
pub fn on_tangent(node: &Point, point: &Point) -> Point {
    let height = dot(node, point) / (RADIUS * RADIUS);
    [0, 1, 2].map(|n| if height > 0.0 { node[n] / height - point[n] } else { f64::NAN })
}

/// The weights under which a triangle's corners on the tangent plane have the origin for their mean.
fn barycentric([a, b, c]: [Point; 3], up: &Point) -> [f64; 3] {
    let area = |p: Point, q: Point| {
        (0..3).map(|n| up[n] * (p[(n + 1) % 3] * q[(n + 2) % 3] - p[(n + 2) % 3] * q[(n + 1) % 3])).sum::<f64>()
    };
    let areas = [area(b, c), area(c, a), area(a, b)];
    let whole: f64 = areas.iter().sum();
    // Three nodes on a line have an area of rounding errors.
    let is_flat = whole.abs() <= 1e-9 * RADIUS * (dot(&a, &a) + dot(&b, &b) + dot(&c, &c));
    areas.map(|area| if is_flat { f64::NAN } else { area / whole })
}

fn positive(nodes: [usize; 3], weights: [f64; 3]) -> Weights {
    let weights = weights.map(|weight| if weight > 1e-9 { weight } else { 0.0 });
    nodes.into_iter().zip(weights.map(|weight| weight / weights.iter().sum::<f64>())).collect()
}
