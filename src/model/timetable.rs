//! What is known beforehand to happen between readings, and the legs into which it cuts a forecast.

use super::program::Program;
use super::{Model, Steps};

/// A part of a forecast: apply the jump, then take the steps with these inputs.
#[derive(Clone, Debug, PartialEq)]
pub struct Leg {
    /// A position in [`Model::jumps`].
    pub jump: Option<u32>,
    pub steps: Steps,
    /// A value for each `Leaf::Input`: see [`Model::inputs_at`].
    pub inputs: Vec<f64>,
}

/// Its jumps are positions in [`Model::jumps`].
#[derive(Clone, Debug, Default)]
pub struct Timetable {
    /// The jump that turns the prior's draws into a start that depends on the parameters.
    pub start: Option<u32>,
    /// The part of that which starts the hidden variables, for a state that is already drawn.
    pub recall: Option<u32>,
    /// The jump that empties the accumulators after each reading time.
    pub reset: Option<u32>,
    /// Before this time the resets are among the events instead, since each subject has its own.
    pub resets_from: Option<f64>,
    /// Reading times, in order, after which only some accumulators are emptied, by another jump, or none is.
    pub partial_resets: Vec<(f64, Option<u32>)>,
    /// Times and jumps, in order of time.
    pub events: Vec<(f64, u32)>,
    /// The known inputs that do not come with the readings.
    pub series: Vec<Series>,
    /// The rates of infusions, which the dynamics read as held inputs.
    pub infusions: Vec<Series>,
    /// The most by which a table's times were rounded down from a map's steps. Without a table, each time is judged
    /// by itself.
    pub shortfall: Option<f64>,
}

/// A known input at times of its own. It keeps its first value before them, and its last after.
#[derive(Clone, Debug)]
pub struct Series {
    pub name: String,
    /// Times and values, in order of time. There is at least one.
    pub points: Vec<(f64, f64)>,
    /// Whether it runs straight from each point to the next. Otherwise it is held.
    pub interpolated: bool,
}

impl Series {
    /// a and b, where the input is a + b·t from `time` up to its next point.
    fn line(&self, time: f64) -> [f64; 2] {
        let passed = self.points.partition_point(|point| point.0 <= time);
        let (since, value) = self.points[passed.saturating_sub(1)];
        match self.points.get(passed).filter(|_| self.interpolated && passed > 0) {
            Some(&(until, next)) => {
                let slope = (next - value) / (until - since);
                [value - slope * since, slope]
            }
            None => [value, 0.0],
        }
    }
}

/// Times this close are one: 3 × 0.1 is 0.3.
fn slack(time: f64, dt: f64) -> f64 {
    1e-6 * dt + 4.0 * f64::EPSILON * time.abs()
}

/// The entries from `from` up to, and without, `to`.
fn between<T>(entries: &[(f64, T)], from: f64, to: f64, dt: f64) -> &[(f64, T)] {
    let [first, end] = [from, to].map(|time| entries.partition_point(|entry| entry.0 < time - slack(time, dt)));
    &entries[first..end.max(first)]
}

impl Timetable {
    /// The jump that follows the readings of a time.
    pub fn reset_after(&self, time: f64) -> Option<u32> {
        let found = self.partial_resets.binary_search_by(|own| own.0.total_cmp(&time));
        found.map_or(self.reset, |n| self.partial_resets[n].1)
    }
}

impl Model {
    /// A time by which a reading can follow an event, and not be taken to be at its time.
    pub fn moment(&self, time: f64) -> f64 {
        10f64.powf((2.0 * slack(time, self.dt)).log10().ceil())
    }

    /// Returns its position.
    pub fn add_jump(&mut self, jump: Program) -> u32 {
        self.jumps.push(jump);
        self.jumps.len() as u32 - 1
    }

    /// The values of `Leaf::Input` from `time` on: those `given` with the readings, then each
    /// series' a, then each one's b, where the series is a + b·t, and then the infusions' rates.
    pub fn inputs_at(&self, time: f64, given: &[f64]) -> Vec<f64> {
        let Timetable { series, infusions, .. } = &self.timetable;
        let line = |series: &Series| series.line(time + slack(time, self.dt));
        let mut inputs = given.to_vec();
        for (block, term) in [(series, 0), (series, 1), (infusions, 0)] {
            inputs.extend(block.iter().map(|own| line(own)[term]));
        }
        inputs
    }

    /// The forecast from one reading time to the next, in at least one leg. It is the `first` if it
    /// starts from the prior. An event at a reading's time comes after that reading.
    pub fn legs(&self, origin: f64, from: f64, to: f64, first: bool, given: &[f64]) -> Vec<Leg> {
        let Timetable { start, resets_from, events, series, infusions, .. } = &self.timetable;
        let resets = to > from && resets_from.is_none_or(|since| from >= since - slack(since, self.dt));
        let opening = if first { *start } else { self.timetable.reset_after(from).filter(|_| resets) };
        let mut stops = vec![(from, opening)];
        stops.extend(between(events, from, to, self.dt).iter().map(|&(time, jump)| (time.max(from), Some(jump))));
        let points = series.iter().chain(infusions).flat_map(|series| between(&series.points, from, to, self.dt));
        stops.extend(points.map(|point| (point.0.max(from), None)));
        stops.sort_by(|a, b| a.0.total_cmp(&b.0));
        // Of two stops at one time, one without a jump is not needed.
        stops.dedup_by(|later, earlier| {
            let same = later.0 - earlier.0 <= slack(later.0, self.dt);
            let merges = same && (later.1.is_none() || earlier.1.is_none());
            if merges {
                earlier.1 = earlier.1.or(later.1);
            }
            merges
        });
        let ends = stops.iter().skip(1).map(|stop| stop.0).chain([to]);
        let leg = |(&(time, jump), end)| Leg {
            jump,
            steps: self.steps(origin, time, end),
            inputs: self.inputs_at(time, given),
        };
        stops.iter().zip(ends).map(leg).collect()
    }
}
