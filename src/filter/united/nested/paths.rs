//! Joint draws of the state at every cycle, given all the readings, each under unknowns of its own.

use rand::{Rng, RngExt};

use super::inner::{Action, Inner};
use super::replayer::Replayer;
use super::smoother::{Group, Setting, Smoother};
use crate::backend::legs::transposed;
use crate::backend::replay::{BLOCK, Lanes};
use crate::error::{Error, Result};
use crate::filter::paths::{Past, Pointwise};
use crate::filter::{Particles, Problem};
use crate::model::Reading;

/// Particle filters go through the record so many at a time, and again so many times if one dies out.
const PARTICLE_FILTERS: usize = 8;
const ATTEMPTS: usize = 8;

/// The paths of filters `like` the sampler's, of `width` members. They have every variable of its system.
pub fn draw(on: &mut Setting, problem: &Problem, like: &mut Inner, unknowns: &Particles, width: usize) -> Result<Past> {
    let record = on.record;
    let (count, size) = (unknowns.count(), like.system.bounds.len());
    let mut smoother = Smoother::new(problem, like);
    let mut states = vec![Vec::new(); record.cycles()];
    let mut readings = pointwise(on);
    let all: Vec<u32> = (0..count as u32).collect();
    for (n, picks) in all.chunks(if like.has_particles { PARTICLE_FILTERS } else { BLOCK }).enumerate() {
        let own = unknowns.select(picks);
        let mut attempts = n * ATTEMPTS..(n + 1) * ATTEMPTS;
        let (group, densities) = loop {
            let attempt = attempts.next().ok_or_else(|| Error::Input(EXTINCT.into()))?;
            let mut group = Group::default();
            smoother.advance(on, &mut group, attempt, &own, width, 0)?;
            let densities = log_densities(on, like, &own, width, attempt)?;
            let totals = group.history.back().map(|lanes| smoother.inner.log_likelihoods(lanes)).unwrap_or_default();
            if totals.iter().chain(&densities).all(|log| log.is_finite()) {
                break (group, densities);
            }
        };
        readings.iter_mut().zip(densities.chunks(picks.len())).for_each(|(to, own)| to.log_densities.extend(own));
        let rng = &mut on.key.child(u64::MAX).child(n as u64).rng();
        let mut keep =
            |cycle: usize, rows: &[f64]| states[cycle].extend(transposed(&rows[..size * picks.len()], picks.len()));
        match like.has_particles {
            true => ancestors(&smoother.inner, &group, rng, &mut keep),
            false => sample_back(on, &smoother, &group, rng, &mut keep)?,
        }
    }
    states.iter_mut().for_each(|by_draw| *by_draw = transposed(by_draw, size));
    let derive = |(cycle, states): (usize, &Vec<f64>)| {
        like.system.quantities_of(states, unknowns, record.moment(cycle), &record.inputs)
    };
    let quantities = states.iter().enumerate().map(derive).collect();
    let times = (0..record.cycles()).map(|cycle| record.time(cycle)).collect();
    Ok(Past { parameters: Vec::new(), times, states, quantities, readings })
}

const EXTINCT: &str =
    "the filter of a path died out again and again; run without `--draws`, or allow the readings more scatter";

/// The record's readings, with no densities yet.
fn pointwise(on: &Setting) -> Vec<Pointwise> {
    let of_call = |call: &crate::backend::replay::Call| {
        let Action::Read(read) = on.record.actions[call.routine as usize] else { return None };
        let reading = Reading { censoring: read.censoring, ..Reading::new(read.channel, 0, call.value, call.sd) };
        Some(Pointwise { time: call.time, reading, log_densities: Vec::new() })
    };
    on.record.calls.iter().filter_map(of_call).collect()
}

/// A row for each reading: its log density in each filter, given the readings before it.
fn log_densities(
    on: &mut Setting,
    inner: &mut Inner,
    unknowns: &Particles,
    width: usize,
    stream: usize,
) -> Result<Vec<f64>> {
    let record = on.record;
    let mut replayer = Replayer::new(on.backend, record, on.key.child(u64::MAX - 1).child(stream as u64));
    let mut lanes = Lanes::zeros(unknowns.count(), width, inner.layout.slots());
    let mut before = vec![0.0; unknowns.count()];
    let mut rows = Vec::new();
    for calls in record.calls.split_inclusive(|call| record.is_reading(call)) {
        if calls.last().is_some_and(|call| record.is_reading(call)) {
            replayer.call(inner, &unknowns.values, &mut lanes, calls)?;
            let after = inner.log_likelihoods(&lanes);
            rows.extend(after.iter().zip(&before).map(|(after, before)| after - before));
            before = after;
        }
    }
    Ok(rows)
}

/// Draws the last state, and then each one given the next (Carter and Kohn 1994). That is the smoother's step from a
/// state with no variance.
fn sample_back(
    on: &mut Setting,
    smoother: &Smoother,
    group: &Group,
    rng: &mut impl Rng,
    keep: &mut impl FnMut(usize, &[f64]),
) -> Result<()> {
    let Inner { system, layout, .. } = &smoother.inner;
    let Some(mut given_next) = group.history.back().cloned() else { return Ok(()) };
    let (count, slots) = (given_next.filters, layout.slots());
    let each: Vec<u32> = (0..count as u32).collect();
    for (cycle, filtered) in group.history.iter().enumerate().rev() {
        let rows = smoother.inner.draws(&given_next, &each, rng);
        keep(cycle, &rows);
        let mut pair = Lanes::zeros(count, 1, 2 * slots);
        pair.blocks[..slots].copy_from_slice(&filtered.blocks);
        for (row, &slot) in rows.chunks(count).zip(&layout.variables).take(system.bounds.len() / 2) {
            pair.blocks[slots + slot][..count].copy_from_slice(row);
        }
        smoother.step_back(on.backend, &mut pair)?;
        given_next.blocks.copy_from_slice(&pair.blocks[slots..]);
    }
    Ok(())
}

/// Draws one of each filter's last members by their weights, and follows its ancestors.
fn ancestors(inner: &Inner, group: &Group, rng: &mut impl Rng, keep: &mut impl FnMut(usize, &[f64])) {
    let Inner { system, layout, .. } = inner;
    let Some(last) = group.history.back() else { return };
    let mut pick = |filter: usize, part| {
        let (weights, _) = last.weights(filter, part);
        let mut left = rng.random::<f64>() * weights.iter().sum::<f64>();
        let picked = weights.iter().position(|weight| {
            left -= weight;
            left < 0.0
        });
        filter * last.width + picked.unwrap_or(0)
    };
    let mut members: Vec<Vec<usize>> =
        layout.parts.iter().map(|part| (0..last.filters).map(|filter| pick(filter, part)).collect()).collect();
    for (cycle, lanes) in group.history.iter().enumerate().rev() {
        let row = |v: usize| members[system.homes[v].0].iter().map(move |&lane| lanes.at(lane, layout.variables[v]));
        keep(cycle, &(0..system.bounds.len()).flat_map(row).collect::<Vec<_>>());
        for (members, &parents) in members.iter_mut().zip(&layout.extras).skip(1) {
            members.iter_mut().for_each(|lane| *lane = lanes.at(*lane, parents) as usize);
        }
    }
}
