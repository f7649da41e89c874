//! Which variable the members of particle filters are ranked by: the one whose value before a forecast tells most of
//! what is read after it.

use super::inner::{Action, Inner};
use super::record::Record;
use super::replayer::Replayer;
use crate::backend::replay::{Call, Lanes};
use crate::error::Result;
use crate::filter::Particles;
use crate::filter::united::gaussian::squared_correlation;

/// Adds to each slot's merit its squared correlation, within the filters, with a variable that a cycle reads.
pub fn add_merits(
    replayer: &mut Replayer,
    inner: &mut Inner,
    unknowns: &Particles,
    mut lanes: Lanes,
    cycle: usize,
    merits: &mut [f64],
) -> Result<()> {
    let (record, system) = (replayer.record, inner.system.clone());
    let action = |call: &Call| record.actions[call.routine as usize];
    let reads = |call: &Call| match action(call) {
        Action::Read(read) => system.uncertain(&system.channels[read.channel as usize].1).first().copied(),
        Action::Move(_) => None,
    };
    let forecast = &record.calls[record.forecast(cycle)];
    let first_step = forecast.iter().position(|call| action(call) == Action::STEP);
    let Some((first_step, read)) = first_step.zip(record.calls[record.readings(cycle)].iter().find_map(reads)) else {
        return Ok(());
    };
    // After this resampling, each member stays in its lane.
    let head = [&[Call { count: 0, resample: true, ..Record::START }], &forecast[..first_step]].concat();
    replayer.call(inner, &unknowns.values, &mut lanes, &head)?;
    let start = lanes.clone();
    replayer.call(inner, &unknowns.values, &mut lanes, &forecast[first_step..])?;
    let ends = lanes.row(inner.layout.variables[read]);
    for slot in system.parts[system.homes[read].0].variables.iter().map(|&v| inner.layout.variables[v]) {
        let starts = start.row(slot);
        let each = starts.chunks(lanes.width).zip(ends.chunks(lanes.width));
        merits[slot] += each.map(|(starts, ends)| squared_correlation(starts, ends)).sum::<f64>();
    }
    Ok(())
}
