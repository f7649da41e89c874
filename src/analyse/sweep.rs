//! The serial ensemble square-root filter, with the readings' predictions as rows of their own (Anderson and
//! Collins 2007).
//!
//! The sweep runs once over the predictions, and notes what each reading did. Any cell can then replay the readings
//! near it, by itself, so the state is never held whole.

use super::place::{Place, Point, Taper};
use super::tree::Tree;

/// A row is the members' anomalies and then one or more means. Several means are as many analyses that share their
/// members and differ in their readings.
pub struct Sweep {
    members: usize,
    taper: Taper,
    tree: Tree,
    steps: Vec<Step>,
}

/// A reading as the sweep takes it.
pub struct Predicted {
    pub place: Place,
    pub row: Vec<f64>,
    /// One for each mean.
    pub values: Vec<f64>,
    pub variance: f64,
}

/// What one reading does.
pub struct Step {
    place: Place,
    /// Its prediction's anomalies over their sum of squares: a row's slope on it is their dot product.
    regressor: Vec<f64>,
    /// What it adds to a row of slope 1.
    increments: Vec<f64>,
    /// The share of its prediction's variance that it removes.
    gain: f64,
}

impl Step {
    /// `row` is the reading's prediction after the readings before it.
    pub fn new(reading: &Predicted, row: &[f64], members: usize) -> Self {
        let (anomalies, means) = row.split_at(members);
        let squares = dot(anomalies, anomalies);
        let variance = squares / (members - 1).max(1) as f64;
        let spread = variance > f64::MIN_POSITIVE;
        let gain = if spread { variance / (variance + reading.variance) } else { 0.0 };
        let shrink = (1.0 - gain).sqrt() - 1.0;
        let shifts = means.iter().zip(&reading.values).map(|(mean, value)| gain * (value - mean));
        Self {
            place: reading.place,
            regressor: anomalies.iter().map(|a| if spread { a / squares } else { 0.0 }).collect(),
            increments: anomalies.iter().map(|a| shrink * a).chain(shifts).collect(),
            gain,
        }
    }

    pub fn apply(&self, row: &mut [f64], weight: f64) {
        let slope = weight * dot(&row[..self.regressor.len()], &self.regressor);
        row.iter_mut().zip(&self.increments).for_each(|(x, increment)| *x += slope * increment);
    }
}

impl Sweep {
    pub fn run(readings: &[Predicted], members: usize, taper: Taper) -> Self {
        let tree = Tree::new(readings.iter().map(|reading| reading.place.point).zip(0..));
        let mut sweep = Self { members, taper, tree, steps: Vec::with_capacity(readings.len()) };
        for (n, reading) in readings.iter().enumerate() {
            let mut row = reading.row.clone();
            let near = sweep.near(&reading.place.point, 0.0);
            sweep.replay(&mut row, &reading.place, &near[..near.partition_point(|&other| other < n)]);
            sweep.steps.push(Step::new(reading, &row, members));
        }
        sweep
    }

    /// The readings that may reach a place within `radius` of `centre`, in order.
    pub fn near(&self, centre: &Point, radius: f64) -> Vec<usize> {
        self.tree.within(centre, radius + self.taper.reach())
    }

    /// Updates a row by the readings `near` it.
    ///
    /// Returns the logarithm of the factor by which chance correlations alone would have cut its variance: a
    /// squared correlation is 1 / (J − 1) by chance. It is 0 if no reading moved the row.
    pub fn replay(&self, row: &mut [f64], place: &Place, near: &[usize]) -> f64 {
        let mut gains = 0.0;
        for step in near.iter().map(|&n| &self.steps[n]) {
            let weight = self.taper.weight(place, &step.place);
            if weight > 0.0 {
                step.apply(row, weight);
                gains += weight * step.gain;
            }
        }
        gains / (self.members - 1).max(1) as f64
    }
}

/// In several partial sums, since one would wait on each addition.
pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    crate::filter::sum_pairs(a, b, |a, b| a * b)
}

/// Turns the members' values, with room for one more, into a row: their anomalies times `inflation`, and their mean.
pub fn centre(row: &mut [f64], inflation: f64) {
    let Some((mean, members)) = row.split_last_mut() else { return };
    // From the first member, so that members which are all equal have no spread at all.
    let first = members[0];
    *mean = first + members.iter().map(|x| x - first).sum::<f64>() / members.len() as f64;
    members.iter_mut().for_each(|x| *x = (*x - *mean) * inflation);
}

/// The mean and the sd of a row that has one mean.
pub fn moments(row: &[f64]) -> [f64; 2] {
    let members = row.len() - 1;
    [row[members], (dot(&row[..members], &row[..members]) / (members - 1) as f64).sqrt()]
}
