//! The local score analysis: each reading moves its own variable along the probability flow, and
//! its neighbours by tapered regression.

use super::adjust::adjust;
use super::flow::Scalar;
use super::{PlainMatrix, anomalies, dot, leaves_at, mean};
use crate::backend::sweep::{Stage, Sweep};
use crate::backend::tally::Innovations;
use crate::error::Result;
use crate::model::likelihood::adjustment::{Adjustment, treatments};
use crate::model::program::Leaf;
use crate::model::{AXES, Model, Reading};
use crate::ranks::ExactSum;

pub fn sweep(
    model: &Model,
    x: &mut PlainMatrix,
    sweep: &Sweep,
    stage: Option<&Stage>,
    innovations: &mut Innovations,
) -> Result<Vec<ExactSum>> {
    let probes = x.columns - sweep.members;
    let mut gram = vec![ExactSum::default(); probes * probes];
    let treated = model.channels.iter().zip(treatments(&model.channels, sweep.observed.readings.censored_channels()));
    let adjustments: Vec<_> = treated.map(|(channel, treatment)| Adjustment::new(channel, treatment)).collect();
    let located = sweep.located(model);
    let rounds = sweep.rounds(model, stage)?;
    for n in rounds.taken().map(|n| rounds.position(n)) {
        let reading = &sweep.observed.readings[n];
        let moved = match &adjustments[reading.channel as usize] {
            Some(adjustment) => adjust(model, x, sweep, reading, adjustment),
            None => assimilate(model, x, sweep, reading),
        };
        innovations.scores[n] = moved.score as f32;
        innovations.scales[n] = moved.scale as f32;
        innovations.gains[n] = moved.gain as f32;
        for (n, sum) in gram.iter_mut().enumerate() {
            sum.add(moved.residuals[n / probes] * moved.residuals[n % probes]);
        }
        for (row, taper) in neighbours(model, sweep, reading, located[reading.channel as usize]) {
            let slope = taper * dot(&anomalies(&x[row][..sweep.members]), &moved.regressor);
            x[row].iter_mut().zip(&moved.increments).for_each(|(x, increment)| *x += slope * increment);
        }
    }
    Ok(gram)
}

/// What one reading does to the variable that it measures.
pub struct Moved {
    /// For each column.
    pub increments: Vec<f64>,
    /// The members' anomalies over their sum of squares; zeros if they have no spread.
    pub regressor: Vec<f64>,
    /// The innovation and then each later probe's shift of the prediction, over `scale`.
    pub residuals: Vec<f64>,
    pub score: f64,
    pub scale: f64,
    pub gain: f64,
}

fn assimilate(model: &Model, x: &PlainMatrix, sweep: &Sweep, reading: &Reading) -> Moved {
    let channel = &model.channels[reading.channel as usize];
    let at = (reading.place(), sweep.observed.time);
    let inputs = sweep.observed.inputs;
    let mut scratch = Vec::new();
    // A curved function of one state value is followed by the flow. Any other operator's
    // prediction is treated as one more variable, which the reading measures directly.
    let curved =
        channel.is_pointwise() && !channel.is_linear() && model.rows_read(channel.taps[0], at.0).next().is_some();
    let value = |c: usize| {
        let leaf = leaves_at(model, at, inputs, |r| x[r][c], |p| sweep.parameters[p * x.columns + c]);
        if curved { leaf(Leaf::State(channel.taps[0])) } else { channel.operator.evaluate(&mut scratch, leaf).sum() }
    };
    let values: Vec<f64> = (0..x.columns).map(value).collect();
    let (members, probes) = values.split_at(sweep.members);
    let m = mean(members);
    let a = anomalies(members);
    let squares = dot(&a, &a);
    let scalar = Scalar { m, v: squares / (sweep.members - 1) as f64, y: reading.value, r: reading.sd.powi(2) };
    let mut g = |value: f64| {
        let others = leaves_at(model, at, inputs, |_| 0.0, |_| 0.0);
        let leaf = |leaf| if let Leaf::State(_) = leaf { value } else { others(leaf) };
        let mut outputs = channel.gradient.evaluate(&mut scratch, leaf);
        (outputs.next().unwrap_or(f64::NAN), outputs.next().unwrap_or(f64::NAN))
    };
    let fit = if curved { scalar.mode(members, &mut g) } else { scalar.newton(m, (m, 1.0)) };
    let s = scalar.predicted(&fit);
    let kept = scalar.r / s;

    let mut increments = scalar.increments(&a, &fit, curved.then_some(&mut g));
    increments.resize(x.columns, 0.0);
    let mut residuals = vec![fit.miss / s.sqrt()];
    for q in 1..probes.len() {
        increments[sweep.members + q] = -(1.0 - kept) * (probes[q] - probes[0]);
        residuals.push(fit.slope * (probes[q] - probes[0]) / s.sqrt());
    }
    let regressor = a.iter().map(|a| if scalar.v > 0.0 { a / squares } else { 0.0 }).collect();
    Moved { increments, regressor, score: residuals[0], residuals, scale: s.sqrt(), gain: 1.0 - kept }
}

/// The rows that a reading moves, each with its taper. Scalars are near everything.
fn neighbours(model: &Model, sweep: &Sweep, reading: &Reading, located: [bool; AXES]) -> Vec<(usize, f64)> {
    let footprint = sweep.taper.footprint(&model.grid(), reading.place(), located);
    let mut rows = Vec::new();
    for v in model.variables.iter().filter(|v| v.is_field() || sweep.moves_scalars) {
        let own = footprint.on(v.axes());
        for steps in (0..own.shape().cells()).map(|n| own.shape().cell(n)) {
            let cell = std::array::from_fn(|a| (own.first[a] + steps[a]) % v.shape.0[a]);
            rows.push((v.first_row + v.shape.number(cell), sweep.taper.at(&own.stretches, steps)));
        }
    }
    rows.retain(|&(_, taper)| taper > 0.0);
    rows
}
