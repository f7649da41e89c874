//! Forecasts of the readings themselves: each member's channels, with their noise.

use rand::Rng;

use super::engine::Engine;
use super::estimate::{ChannelForecast, describe};
use super::particles::Particles;
use crate::backend::{Buffer, leaves};
use crate::error::{Error, Result};
use crate::model::program::{Leaf, Program};
use crate::model::{Anchor, Channel, Distribution, Model};

/// A channel is forecast at so many cells at most.
pub const MOST_CELLS: usize = 100_000;

/// A small ensemble's members are read several times each: up to so many readings in a cell, and in a channel.
const DRAWS_A_CELL: usize = 4000;
const DRAWS_A_CHANNEL: usize = 64_000;

/// The cells whose rows are on the host at a time.
const HELD_CELLS: usize = 1024;

/// The members of a forecast at one time.
pub struct Members<'a> {
    pub states: Buffer,
    pub parameters: &'a Particles,
    pub time: f64,
    pub inputs: &'a [f64],
}

fn sites(channel: &Channel) -> impl ExactSizeIterator<Item = usize> + '_ {
    let count = if channel.anchor == Anchor::Indexed { channel.shape().cells() } else { 1 };
    (0..count)
        .map(|index| if let Anchor::Fixed(site) = channel.anchor { site } else { channel.site_of(index) } as usize)
}

/// Why a channel's readings are not forecast, if they are not.
pub fn obstacle(channel: &Channel) -> Option<String> {
    if channel.lacks_sd() {
        return Some("it has no `sd` of its own; give it one, which a long table's `sd` still overrides".into());
    }
    if channel.likelihood.distribution == Distribution::Written {
        return Some("readings cannot be drawn from a `log_density`".into());
    }
    (sites(channel).len() > MOST_CELLS).then(|| format!("it has over {MOST_CELLS} cells"))
}

/// The forecast of each channel that has no [`obstacle`].
pub fn forecast(engine: &mut Engine, members: &Members, rng: &mut impl Rng) -> Result<Vec<ChannelForecast>> {
    let model = engine.problem.model.clone();
    let channels = model.channels.iter().enumerate().filter(|(_, channel)| obstacle(channel).is_none());
    let of_channel = |(position, channel): (usize, &Channel)| {
        let is_field = channel.anchor == Anchor::Indexed;
        let mut forecast = ChannelForecast { name: channel.name.clone(), position, is_field, ..Default::default() };
        for sites in sites(channel).collect::<Vec<_>>().chunks(HELD_CELLS) {
            Sensor::new(engine, &model, channel, members, sites)?.add_to(&mut forecast, rng);
        }
        Ok(forecast)
    };
    channels.map(of_channel).collect()
}

/// Draws a reading for each member of each channel that `last` asks for, and keeps it in that member.
pub fn remember(engine: &mut Engine, members: &Members, rng: &mut impl Rng) -> Result<()> {
    let model = engine.problem.model.clone();
    // All are drawn before any is kept, since one channel may read another's last.
    let drawn = model.memory.readings.iter().map(|own| draw(engine, &model.channels[own.channel], members, rng));
    let drawn: Vec<_> = drawn.collect::<Result<_>>()?;
    keep(engine, members.states, drawn.into_iter())
}

/// A reading for each member, of a channel that reads no field.
pub fn draw(engine: &mut Engine, channel: &Channel, members: &Members, rng: &mut impl Rng) -> Result<Vec<f64>> {
    let model = engine.problem.model.clone();
    let sensor = Sensor::new(engine, &model, channel, members, &[0])?;
    let mut scratch = Vec::new();
    let reading = |member| {
        let [of, scale, shape] = sensor.arguments(0, member, &mut scratch);
        let y = channel.likelihood.distribution.sample(of, scale, shape, rng);
        if channel.log_transform { y.exp() } else { y }
    };
    Ok((0..members.states.columns).map(reading).collect())
}

/// Keeps the members' readings of each channel that `last` asks for.
pub fn keep(engine: &mut Engine, x: Buffer, readings: impl Iterator<Item = Vec<f64>>) -> Result<()> {
    for (own, mut newer) in engine.problem.model.memory.readings.iter().zip(readings) {
        for &row in &own.variables {
            let older = engine.backend.read(x, row..row + 1)?;
            engine.backend.write(x, row, &std::mem::replace(&mut newer, older))?;
        }
    }
    Ok(())
}

/// Refuses a forecast that needs simulated readings which cannot be drawn.
pub fn check(model: &Model) -> Result<()> {
    let mut remembered = model.memory.readings.iter().map(|own| &model.channels[own.channel]);
    remembered.find_map(|channel| Some((&channel.name, obstacle(channel)?))).map_or(Ok(()), |(name, why)| {
        Err(Error::Input(format!("a forecast has to simulate `last({name})`, and cannot: {why}")))
    })
}

/// A channel at some sites, with the members' values of the rows that it reads there.
struct Sensor<'a> {
    model: &'a Model,
    channel: &'a Channel,
    members: &'a Members<'a>,
    sites: &'a [usize],
    /// In order.
    rows: Vec<usize>,
    values: Vec<f64>,
}

impl<'a> Sensor<'a> {
    fn new(
        engine: &mut Engine,
        model: &'a Model,
        channel: &'a Channel,
        members: &'a Members,
        sites: &'a [usize],
    ) -> Result<Self> {
        let taps = channel.programs().flat_map(Program::taps);
        let mut rows: Vec<usize> =
            taps.flat_map(|tap| sites.iter().filter_map(move |&site| model.row(tap, site))).collect();
        rows.sort_unstable();
        rows.dedup();
        let picks = engine.problem.share.picks(model, &rows);
        let mut values = Vec::new();
        for run in picks.rows.chunk_by(|a, b| a + 1 == *b) {
            values.extend(engine.backend.read(members.states, run[0]..run[0] + run.len())?);
        }
        Ok(Self { model, channel, members, sites, rows, values: picks.gather(values)? })
    }

    /// A member's `of`, scale and shape. An `sd` that uses `value` is taken at the noiseless reading.
    fn arguments(&self, site: usize, member: usize, scratch: &mut Vec<f64>) -> [f64; 3] {
        let Members { states, parameters, time, inputs } = *self.members;
        let state = |row: usize| self.values[self.rows.partition_point(|&held| held < row) * states.columns + member];
        let leaf = leaves(self.model, (site, time), inputs, state, |p| parameters.values[p * states.columns + member]);
        let [of, scale, shape] = self.channel.arguments(scratch, &leaf);
        let noiseless = |asked| if asked == Leaf::Reading { of } else { leaf(asked) };
        let sd = self.channel.sd.as_ref().and_then(|sd| sd.evaluate(scratch, noiseless).next());
        [of, sd.unwrap_or(scale), shape]
    }

    fn add_to(&self, forecast: &mut ChannelForecast, rng: &mut impl Rng) {
        let Channel { likelihood, log_transform, .. } = self.channel;
        let distribution = likelihood.distribution;
        let count = self.members.states.columns;
        let repeats = (DRAWS_A_CELL.min(DRAWS_A_CHANNEL / sites(self.channel).len()) / count).max(1);
        let mut scratch = Vec::new();
        for &site in self.sites {
            let mut readings = Vec::with_capacity(count * repeats);
            let mut moments = Vec::with_capacity(count);
            for member in 0..count {
                let [of, scale, shape] = self.arguments(site, member, &mut scratch);
                let noisy = (0..repeats).map(|_| distribution.sample(of, scale, shape, rng));
                readings.extend(noisy.map(|y| if *log_transform { y.exp() } else { y }).filter(|y| y.is_finite()));
                moments.extend(Some(distribution.mean_and_variance(of, scale, shape)).filter(|own| own.0.is_finite()));
            }
            let mut statistics = describe(&mut readings);
            // The mixture's own moments, where it has them, are free of the noise of the draws.
            if let Some(exact) = mixture_moments(&moments).filter(|_| !log_transform) {
                statistics[..2].copy_from_slice(&exact);
            }
            if distribution.is_count() {
                statistics[2..].iter_mut().for_each(|quantile| *quantile = quantile.round());
            }
            let columns = [&mut forecast.mean, &mut forecast.sd, &mut forecast.q05, &mut forecast.q95];
            columns.into_iter().zip(statistics).for_each(|(column, value)| column.push(value));
        }
    }
}

/// The mean and sd of a reading, from each member's mean and variance, if they are finite.
fn mixture_moments(members: &[(f64, f64)]) -> Option<[f64; 2]> {
    let count = members.len() as f64;
    let mean = members.iter().map(|own| own.0).sum::<f64>() / count;
    let between = members.iter().map(|own| (own.0 - mean).powi(2)).sum::<f64>() / (count - 1.0).max(1.0);
    let within = members.iter().map(|own| own.1).sum::<f64>() / count;
    Some([mean, (between + within).sqrt()]).filter(|moments| moments[1].is_finite())
}
