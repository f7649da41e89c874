//! Builds a batch by the names of its channels.

use std::sync::Arc;

use super::Batch;
use crate::error::{Error, Result, suggestion};
use crate::model::{AXES, Anchor, Censoring, Model, Reading};

/// Gathers the readings of one time into a [`Batch`]. [`Filter::batch`](crate::Filter::batch) starts one.
///
/// Readings are given as measured, before any `transform`. A NaN reading is missing, and a NaN sd
/// stands for the channel's own. [`build`](Self::build) reports the first mistake.
#[derive(Debug)]
#[must_use]
pub struct BatchBuilder {
    model: Arc<Model>,
    batch: Result<Batch, String>,
}

impl BatchBuilder {
    pub(crate) fn new(model: Arc<Model>, time: f64) -> Self {
        let batch = Batch { time, readings: Default::default(), inputs: vec![f64::NAN; model.inputs.len()] };
        Self { model, batch: Ok(batch) }
    }

    /// Adds a reading of a channel that has no index.
    pub fn scalar(self, channel: &str, value: f64) -> Self {
        self.scalar_with_sd(channel, value, f64::NAN)
    }

    /// The same, with an sd of its own.
    pub fn scalar_with_sd(self, channel: &str, value: f64, sd: f64) -> Self {
        self.change(|model, batch| {
            batch.readings.push(Reading::new(find_channel(model, channel, false)?, 0, value, sd));
            Ok(())
        })
    }

    /// Adds readings of a channel that uses `i`, as pairs of an index and a value.
    pub fn field(self, channel: &str, readings: impl IntoIterator<Item = (usize, f64)>) -> Self {
        self.field_with_sd(channel, readings.into_iter().map(|(index, value)| (index, value, f64::NAN)))
    }

    /// The same, each with an sd of its own: an index, a value and an sd.
    pub fn field_with_sd(self, channel: &str, readings: impl IntoIterator<Item = (usize, f64, f64)>) -> Self {
        self.change(|model, batch| {
            let position = find_channel(model, channel, true)?;
            let own = &model.channels[position as usize];
            let cells = own.shape().cells();
            let has_every_site = cells == model.sites;
            let readings = readings.into_iter();
            batch.readings.reserve(readings.size_hint().0.min(cells));
            for (index, value, sd) in readings {
                if index >= cells {
                    return Err(format!("`{channel}` has no index {index}; its last is {}", cells - 1));
                }
                let site = if has_every_site { index as u32 } else { own.site_of(index) };
                batch.readings.push(Reading::new(position, site, value, sd));
            }
            Ok(())
        })
    }

    /// Adds a reading of a field at a point, which has a coordinate for each axis of the channel.
    /// Between cells the fields are interpolated. One outside the grid is left out, with a warning.
    pub fn station(self, channel: &str, point: &[f64], value: f64) -> Self {
        self.change(|model, batch| {
            let position = find_channel(model, channel, true)?;
            let own = &model.channels[position as usize];
            if point.len() != own.placing_axes().count() || !point.iter().all(|x| x.is_finite()) {
                let axes: Vec<&str> = own.placing_axes().map(|a| model.axes[a].name.as_str()).collect();
                return Err(format!("`{channel}` is at {point:?}, and needs a finite number for each of {axes:?}"));
            }
            let mut coordinates = [0.0; AXES];
            own.placing_axes().zip(point).for_each(|(a, &x)| coordinates[a] = x);
            batch.readings.push(Reading::placed(position, model.locate(own, coordinates), value, f64::NAN));
            Ok(())
        })
    }

    /// Adds a censored reading, which is known only to lie below `limit`. `index` is for a channel that uses `i`.
    pub fn below(self, channel: &str, index: Option<usize>, limit: f64) -> Self {
        self.censored(channel, index, limit, Censoring::Below)
    }

    /// The same, for a reading above `limit`.
    pub fn above(self, channel: &str, index: Option<usize>, limit: f64) -> Self {
        self.censored(channel, index, limit, Censoring::Above)
    }

    /// Gives the reading that was added last an sd of its own.
    pub fn with_sd(self, sd: f64) -> Self {
        self.change(|_, batch| {
            let is_changed = batch.readings.change_last(|last| Reading { sd, ..last });
            is_changed.then_some(()).ok_or_else(|| "`with_sd` must follow a reading".into())
        })
    }

    fn censored(self, channel: &str, index: Option<usize>, limit: f64, censoring: Censoring) -> Self {
        let added = match index {
            Some(index) => self.field(channel, [(index, limit)]),
            None => self.scalar(channel, limit),
        };
        added.change(|_, batch| {
            batch.readings.change_last(|last| Reading { censoring, ..last });
            Ok(())
        })
    }

    /// Sets a known input from this time on. The first batch must set every input.
    pub fn input(self, name: &str, value: f64) -> Self {
        self.change(|model, batch| {
            batch.inputs[find("known input", name, model.inputs.iter().map(String::as_str))?] = value;
            Ok(())
        })
    }

    /// The batch, or an [`Error::Input`] for an unknown name or an index past the end.
    pub fn build(self) -> Result<Batch> {
        self.batch.map_err(Error::Input)
    }

    fn change(self, apply: impl FnOnce(&Model, &mut Batch) -> Result<(), String>) -> Self {
        let batch = self.batch.and_then(|mut batch| apply(&self.model, &mut batch).map(|()| batch));
        Self { model: self.model, batch }
    }
}

fn find<'a>(what: &str, name: &str, known: impl Iterator<Item = &'a str> + Clone) -> Result<usize, String> {
    let position = known.clone().position(|candidate| candidate == name);
    position.ok_or_else(|| format!("the experiment has no {what} `{name}`.{}", suggestion(name, known)))
}

fn find_channel(model: &Model, name: &str, indexed: bool) -> Result<u32, String> {
    let position = find("channel", name, model.channels.iter().map(|channel| channel.name.as_str()))?;
    match (model.channels[position].anchor == Anchor::Indexed, indexed) {
        (true, false) => Err(format!("`{name}` reads a field, so each of its readings needs an index")),
        (false, true) => Err(format!("`{name}` does not use `i`, so its readings have no index")),
        _ => Ok(position as u32),
    }
}
