//! A k-d tree, to find the points near another.

use smallvec::{SmallVec, smallvec};

use super::place::{Point, squared_distance};

/// So few points are looked through one by one.
const LEAF: usize = 16;

/// So many repay a thread, where the caller is in a pool.
const SHARED: usize = 1 << 12;

pub struct Tree {
    /// Each point with its number. The median of a range splits it, along the axis in `axes` at that position.
    points: Vec<(Point, usize)>,
    axes: Vec<u8>,
    /// Those that lack a coordinate which others have, and so cannot be sorted by it.
    loose: Vec<(Point, usize)>,
}

impl Tree {
    pub fn new(points: impl Iterator<Item = (Point, usize)>) -> Self {
        let all: Vec<_> = points.collect();
        let used = [0, 1, 2].map(|axis| all.iter().any(|(point, _)| !point[axis].is_nan()));
        let (mut points, loose): (Vec<_>, _) =
            all.into_iter().partition(|(point, _)| (0..3).all(|axis| point[axis].is_nan() != used[axis]));
        let mut axes = vec![0; points.len()];
        split(&mut points, &mut axes);
        Self { points, axes, loose }
    }

    /// The numbers of the points within `radius` of `centre`, in order.
    pub fn within(&self, centre: &Point, radius: f64) -> Vec<usize> {
        let mut found = Vec::new();
        self.search(centre, radius * radius, |n, _| {
            found.push(n);
            radius * radius
        });
        found.sort_unstable();
        found
    }

    /// The number and the distance of the nearest point that is at least `least` away.
    pub fn nearest(&self, centre: &Point, least: f64) -> Option<(usize, f64)> {
        let mut best = None::<(usize, f64)>;
        self.search(centre, f64::INFINITY, |n, squared| {
            if squared >= least * least {
                best = Some((n, squared));
            }
            best.map_or(f64::INFINITY, |best| best.1)
        });
        best.map(|(n, squared)| (n, squared.sqrt()))
    }

    /// The numbers of up to `count` points within `radius` that are `wanted`, from the nearest on.
    pub fn several_nearest(
        &self,
        centre: &Point,
        count: usize,
        radius: f64,
        wanted: impl Fn(usize) -> bool,
    ) -> Vec<usize> {
        let mut best: Vec<(f64, usize)> = Vec::with_capacity(count + 1);
        self.search(centre, radius * radius, |n, squared| {
            if wanted(n) {
                best.insert(best.partition_point(|&other| other < (squared, n)), (squared, n));
                best.truncate(count);
            }
            best.get(count - 1).map_or(radius * radius, |furthest| furthest.0)
        });
        best.into_iter().map(|found| found.1).collect()
    }

    /// Every point's number, so that each new one falls into the widest gap that those before it leave.
    pub fn coarse_to_fine(&self) -> Vec<usize> {
        // Neighbours in `points` are neighbours in space, and reversing the bits of a count halves its gaps.
        let mut positions: Vec<usize> = (0..self.points.len()).collect();
        positions.sort_unstable_by_key(|position| position.reverse_bits());
        self.loose.iter().chain(positions.into_iter().map(|n| &self.points[n])).map(|point| point.1).collect()
    }

    /// Shows `visit` the number and the squared distance of each point within `radius`, until it returns false. A
    /// coordinate that has a period lies from 0 up to it, and is measured the shorter way round.
    pub fn search_round(
        &self,
        centre: &Point,
        radius: f64,
        periods: [Option<f64>; 3],
        point: impl Fn(usize) -> Point,
        mut visit: impl FnMut(usize, f64) -> bool,
    ) {
        let mut images: SmallVec<[Point; 8]> = smallvec![*centre];
        // Along an axis that the radius reaches half way round, two images may both find a point.
        let mut halves = [f64::INFINITY; 3];
        for (a, period) in periods.into_iter().enumerate().filter(|&(a, _)| !centre[a].is_nan()) {
            let Some(period) = period else { continue };
            let own = centre[a].rem_euclid(period);
            images.iter_mut().for_each(|image| image[a] = own);
            if own.min(period - own) <= radius {
                for n in 0..images.len() {
                    images.push(images[n]);
                    images[n][a] = if 2.0 * own < period { own + period } else { own - period };
                }
            }
            if 2.0 * radius >= period {
                halves[a] = period / 2.0;
            }
        }
        let may_repeat = halves.iter().any(|half| half.is_finite());
        let mut goes_on = true;
        for image in &images {
            // A point up to half way round belongs to the centre itself, and any other to its image.
            let is_further = |n: usize| {
                let point = point(n);
                (0..3).filter(|&a| halves[a].is_finite()).any(|a| {
                    let own = centre[a].rem_euclid(2.0 * halves[a]);
                    ((point[a] - own).abs() > halves[a]) == (image[a] == own) && !point[a].is_nan()
                })
            };
            self.search(image, radius * radius, |n, squared| {
                goes_on = (may_repeat && is_further(n)) || visit(n, squared);
                if goes_on { radius * radius } else { -1.0 }
            });
            if !goes_on {
                break;
            }
        }
    }

    /// Shows `visit` the number and the squared distance of each point for which that is within the limit, roughly
    /// the nearest first. It returns the limit from then on, and a negative one ends the search.
    pub fn search(&self, centre: &Point, mut limit: f64, mut visit: impl FnMut(usize, f64) -> f64) {
        let mut look = |points: &[(Point, usize)], limit: &mut f64| {
            for points in points.chunks(LEAF) {
                // Those within the limit are listed without a branch, which could not be foreseen.
                let mut found = [(0, 0.0); LEAF + 1];
                let mut count = 0;
                for (point, n) in points {
                    found[count] = (*n, squared_distance(point, centre));
                    count += usize::from(found[count].1 <= *limit);
                }
                for &(n, squared) in &found[..count] {
                    if squared <= *limit {
                        *limit = visit(n, squared);
                    }
                }
            }
        };
        look(&self.loose, &mut limit);
        // Each range with the least squared distance that a point of it can have.
        let mut pending: SmallVec<[_; 32]> = smallvec![(0..self.points.len(), 0.0)];
        while let Some((range, least)) = pending.pop() {
            if least > limit {
                continue;
            } else if range.len() <= LEAF {
                look(&self.points[range], &mut limit);
                continue;
            }
            let middle = range.start + range.len() / 2;
            look(&self.points[middle..=middle], &mut limit);
            let axis = usize::from(self.axes[middle]);
            let beyond = centre[axis] - self.points[middle].0[axis];
            let sides = [range.start..middle, middle + 1..range.end];
            let near = usize::from(beyond >= 0.0);
            pending.push((sides[1 - near].clone(), (beyond * beyond).max(least)));
            pending.push((sides[near].clone(), least));
        }
    }
}

fn split(points: &mut [(Point, usize)], axes: &mut [u8]) {
    if points.len() <= LEAF {
        return;
    }
    let extent = |axis: usize| {
        let values = || points.iter().map(|(point, _)| point[axis]);
        values().fold(f64::NEG_INFINITY, f64::max) - values().fold(f64::INFINITY, f64::min)
    };
    let extents = [0, 1, 2].map(extent);
    let axis = (0..3).max_by(|&a, &b| extents[a].total_cmp(&extents[b])).unwrap_or(0);
    let middle = points.len() / 2;
    points.select_nth_unstable_by(middle, |a, b| a.0[axis].total_cmp(&b.0[axis]));
    let (low, high) = points.split_at_mut(middle);
    let (low_axes, high_axes) = axes.split_at_mut(middle);
    let (mut low, mut high) = (|| split(low, low_axes), || split(&mut high[1..], &mut high_axes[1..]));
    if middle >= SHARED && rayon::current_thread_index().is_some() {
        rayon::join(low, high);
    } else {
        low();
        high();
    }
    axes[middle] = axis as u8;
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::backend::random::{Key, Purpose};

    #[test]
    fn round_periodic_axes_it_finds_each_point_once_at_its_shorter_distance() {
        let points: Vec<Point> = (0..240).map(|n| [n % 8, n / 8 % 6, n / 48].map(f64::from)).collect();
        let tree = Tree::new(points.iter().copied().zip(0..));
        for centre in [[0.0, 0.0, 0.0], [4.0, 3.0, 2.0], [7.5, 0.25, 4.0], [-9.0, 13.0, 1.0]] {
            let round = |gap: f64, period: f64| gap.rem_euclid(period).min((-gap).rem_euclid(period));
            let squared = |[x, y, z]: Point| {
                round(x - centre[0], 8.0).powi(2) + round(y - centre[1], 6.0).powi(2) + (z - centre[2]).powi(2)
            };
            for radius in [1.0, 3.0, 4.0, 7.0, f64::INFINITY] {
                let mut found = Vec::new();
                let note = |n, squared| (found.push((n, squared)), true).1;
                tree.search_round(&centre, radius, [Some(8.0), Some(6.0), None], |n| points[n], note);
                found.sort_by_key(|pair| pair.0);
                let all = (0..240).map(|n| (n, squared(points[n])));
                assert_eq!(found, all.filter(|pair| pair.1 <= radius * radius).collect::<Vec<_>>());
            }
        }
    }

    #[test]
    fn it_finds_what_a_look_at_every_point_finds() {
        let mut rng = Key::new(1, Purpose::Prior, 0).rng();
        let mut point = |n: usize| [rng.random(), if n.is_multiple_of(50) { f64::NAN } else { rng.random() }, f64::NAN];
        let points: Vec<Point> = (0..700).map(&mut point).collect();
        let tree = Tree::new(points.iter().copied().zip(0..));
        for centre in (0..100).map(point) {
            let distance = |n: &usize| squared_distance(&points[*n], &centre).sqrt();
            assert_eq!(tree.within(&centre, 0.1), (0..700).filter(|n| distance(n) <= 0.1).collect::<Vec<_>>());
            let nearest = (0..700).map(|n| distance(&n)).filter(|&d| d >= 0.02).reduce(f64::min);
            assert_eq!(tree.nearest(&centre, 0.02).map(|found| found.1), nearest);
        }
    }
}
