//! A cycle's readings as the analysis takes them.

use super::Frame;
use crate::analysis::formula::Formula;
use crate::analysis::readings::{Quantity, Readings, Tap};
use crate::backend::kernels::Observed;
use crate::error::Result;
use crate::filter::engine::Engine;
use crate::model::program::Leaf;
use crate::model::{AXES, Channel, Model, Reading};

/// Whether a channel's readings are normal, and a function of the fields at their own place.
pub fn can_take(model: &Model, channel: &Channel) -> bool {
    let is_known = |leaf| matches!(leaf, Leaf::State(_) | Leaf::Time | Leaf::Input(_));
    channel.likelihood.is_plain()
        && !channel.taps.is_empty()
        && channel.taps.iter().all(|tap| tap.offset == [0; AXES])
        && channel.gradient.leaves().all(is_known)
        && model.located(channel) == model.common_axes()
}

/// Those of all the ranks.
pub fn gather(engine: &Engine, observed: &Observed, frame: &Frame) -> Result<Readings> {
    let model = &engine.problem.model;
    let quantity = |channel: &Channel| {
        let variables: Vec<usize> = channel.taps.iter().map(|tap| tap.variable as usize).collect();
        let formula = Formula::new(channel.gradient.clone(), variables.clone()).at(observed.time, observed.inputs);
        Quantity::new(channel.name.clone(), variables, Some(formula))
    };
    let mut readings = Readings::default();
    readings.quantities = model.channels.iter().map(quantity).collect();
    readings.periods = frame.periods(model);

    let in_whole = |own: &Reading| Reading { site: engine.own.whole_site(own.site as usize) as u32, ..*own };
    let mut taps = Vec::new();
    for reading in engine.problem.share.ranks.concat(observed.readings.iter().map(in_whole).collect())? {
        taps.clear();
        for &tap in &model.channels[reading.channel as usize].taps {
            let variable = tap.variable as usize;
            let first = model.variables[variable].first_row;
            let rows = model.rows_read(tap, reading.place());
            taps.extend(rows.map(|(row, weight)| Tap::new(variable, row - first, weight)));
        }
        readings.push(reading.channel as usize, reading.value, reading.sd, frame.place(model, reading.place()), &taps);
    }
    Ok(readings)
}
