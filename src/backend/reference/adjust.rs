//! What a reading that is censored or not normal does to the value that it measures.

use super::sweep::Moved;
use super::{PlainMatrix, anomalies, dot, leaves_at, mean};
use crate::backend::random::residuals_key;
use crate::backend::sweep::Sweep;
use crate::model::likelihood::adjustment::{Adjustment, Outcome, side};
use crate::model::program::{Leaf, Tap};
use crate::model::{Model, Reading};

pub fn adjust(model: &Model, x: &PlainMatrix, sweep: &Sweep, reading: &Reading, adjustment: &Adjustment) -> Moved {
    let observed = sweep.observed;
    let column = |c: usize| {
        leaves_at(
            model,
            (reading.place(), observed.time),
            observed.inputs,
            move |r| x[r][c],
            move |p| sweep.parameters[p * x.columns + c],
        )
    };
    let operator = &model.channels[reading.channel as usize].operator;
    // A tap's values, or else the operator's.
    let row = |tap: Option<Tap>| -> Vec<f64> {
        let predicted = |c| operator.evaluate(&mut Vec::new(), column(c)).sum();
        (0..x.columns).map(|c| tap.map_or_else(|| predicted(c), |tap| column(c)(Leaf::State(tap)))).collect()
    };
    let values = row(adjustment.measured);
    let (members, probes) = values.split_at(sweep.members);
    let shifted = &row(adjustment.measured.filter(|_| !adjustment.shifts_prediction))[sweep.members..];
    let shifts: Vec<f64> = shifted.iter().map(|value| value - shifted[0]).collect();
    let a = anomalies(members);
    let squares = dot(&a, &a);
    let moments = |values: &[f64]| [mean(values), dot(&a, &anomalies(values)) / (sweep.members - 1) as f64];

    let uniform = residuals_key(observed.time).uniform(model.whole_site(reading.site as usize) as u32, reading.channel);
    let mut inputs = vec![reading.value, reading.sd, side(reading), uniform];
    inputs.extend(moments(members));
    inputs.push(probes.first().copied().unwrap_or(0.0));
    inputs.push(shifts.iter().map(|shift| shift * shift).fold(0.0, f64::max));
    inputs.extend(adjustment.covariates.iter().flat_map(|&tap| moments(&row(Some(tap))[..sweep.members])));
    let mut scratch = Vec::new();
    let leaf = |leaf| if let Leaf::Draw(n) = leaf { inputs[n as usize] } else { column(0)(leaf) };
    let mut outputs = adjustment.program.evaluate(&mut scratch, leaf);
    let Outcome { centre, kept, score, scale, gain, pull, factor, response } =
        std::array::from_fn(|_| outputs.next().unwrap_or(f64::NAN)).into();

    let with_spread = |value: f64| if squares > 0.0 { value } else { 0.0 };
    let increments = a.iter().map(|a| with_spread(centre + (kept.sqrt() - 1.0) * a));
    Moved {
        increments: increments.chain(shifts.iter().map(|shift| response * shift)).collect(),
        regressor: a.iter().map(|a| with_spread(a / squares)).collect(),
        residuals: [pull].into_iter().chain(shifts.iter().skip(1).map(|shift| factor * shift)).collect(),
        score,
        scale,
        gain,
    }
}
