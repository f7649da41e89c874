//! Turns the rows of a NONMEM table into boluses, infusions and resets.

use std::collections::BTreeSet;

use super::side_table::Rows;
use crate::model::Series;
use crate::readings::DOSE_COLUMNS;

/// One dose, after `ADDL` has been spelled out.
pub struct Dose {
    pub time: f64,
    /// Those of the columns that the event reads.
    pub values: Vec<f64>,
    pub compartment: f64,
    /// Its rate and the time at which it ends, unless it is a bolus.
    pub infusion: Option<[f64; 2]>,
}

/// A subject's doses, and the times at which its compartments are emptied.
#[derive(Default)]
pub struct Regimen {
    pub doses: Vec<Dose>,
    pub resets: Vec<f64>,
}

impl Regimen {
    /// Each row has the event's columns, of which one is the `amount`, and then [`DOSE_COLUMNS`]. A refusal comes with
    /// its row's time.
    pub fn new(rows: Rows, amount: usize, most: usize) -> Result<Self, (f64, String)> {
        let mut regimen = Self::default();
        for (time, mut values) in rows {
            let marks = values.split_off(values.len() - DOSE_COLUMNS.len());
            let [evid, compartment, rate, additional, interval, steady] = std::array::from_fn(|n| marks[n]);
            let why = match () {
                () if steady != 0.0 => {
                    "`SS` is not taken; give the doses that lead up to it, with `ADDL` and `II`".into()
                }
                () if rate < 0.0 => "a `RATE` under 0 is not taken; write a modelled rate into the equations".into(),
                () if additional < 0.0 || additional.fract() != 0.0 => {
                    "`ADDL` must be a whole number, 0 or more".into()
                }
                () if additional > 0.0 && interval <= 0.0 => "`ADDL` needs the time between the doses in `II`".into(),
                () if values[amount] < 0.0 && rate > 0.0 => "an infusion needs an `AMT` above 0".into(),
                () if regimen.doses.len() as f64 + additional >= most as f64 => format!("there are over {most} doses"),
                () => String::new(),
            };
            if !why.is_empty() {
                return Err((time, why));
            }
            if evid >= 3.0 {
                regimen.reset(time);
            }
            if evid == 3.0 || values[amount] == 0.0 {
                continue;
            }
            for time in (0..=additional as usize).map(|n| time + n as f64 * interval) {
                let infusion = (rate > 0.0).then(|| [rate, time + values[amount] / rate]);
                regimen.doses.push(Dose { time, values: values.clone(), compartment, infusion });
            }
        }
        Ok(regimen)
    }

    /// It also ends the infusions that run, and the doses that were still to come. Before any dose it does nothing.
    fn reset(&mut self, time: f64) {
        self.doses.retain(|dose| dose.time < time);
        self.doses.iter_mut().flat_map(|dose| &mut dose.infusion).for_each(|[_, end]| *end = end.min(time));
        if !self.doses.is_empty() {
            self.resets.push(time);
        }
    }
}

/// The total rate of some infusions, each a start, a rate and an end. It is 0 at the `origin`, unless one starts there.
pub fn total_rate(origin: f64, infusions: &[[f64; 3]]) -> Series {
    let edges = |(n, &[start, _, end]): (usize, &[f64; 3])| [(start, n), (end, n)];
    let mut edges: Vec<(f64, usize)> = infusions.iter().enumerate().flat_map(edges).collect();
    edges.sort_by(|a, b| a.0.total_cmp(&b.0));
    let mut points = vec![(origin, 0.0)];
    let mut running = BTreeSet::new();
    for (time, n) in edges {
        if !running.insert(n) {
            running.remove(&n);
        }
        points.pop_if(|last| last.0 == time);
        points.push((time, running.iter().map(|&n| infusions[n][1]).sum()));
    }
    Series { name: String::new(), points, interpolated: false }
}
