//! The routines of a normal filter: Kalman's where the model is linear, and else one that matches moments.

use super::density::log_density;
use super::layout::{Layout, OVERFLOW};
use super::normal::{Normal, TermMatrix, symmetric};
use super::particle::{self, Stores};
use super::quadrature;
use super::system::{Read, System, Transition};
use crate::backend::replay::Call;
use crate::model::algebra::{Algebra, Term};
use crate::model::likelihood::Prediction;

pub fn transition<'a>(algebra: &'a Algebra, system: &'a System, layout: &'a Layout, whole: &Transition) -> Stores<'a> {
    let mut stores = Vec::new();
    for part in 0..system.parts.len() {
        match whole.within(system, part) {
            Some(own) if part == 0 => stores.extend(particle::transition(algebra, system, layout, &own, None)),
            Some(own) => stores.extend(forecast(Normal::load(algebra, system, layout, part, 0), &own)),
            None => {}
        }
    }
    stores
}

fn forecast<'a>(mut belief: Normal<'a>, transition: &Transition) -> Stores<'a> {
    let algebra = belief.algebra;
    let image = belief.image(&transition.next, &transition.changed);
    let noise = algebra.at(&transition.noise, |v| belief.bounded(v, belief.at_mean(v)));
    let places: Vec<usize> = transition.changed.iter().map(|&v| belief.place(v)).collect();
    let output = |i: usize| places.iter().position(|&place| place == i);
    belief.covariance = symmetric(belief.mean.len(), |i, j| match (output(i), output(j)) {
        (Some(a), Some(b)) if a == b => image.explained[a][a] + image.residual[a][a] + noise[a].square(),
        (Some(a), Some(b)) => image.explained[a][b] + image.residual[a][b],
        (Some(a), None) => image.cross[a][j],
        (None, Some(b)) => image.cross[b][i],
        (None, None) => belief.covariance[i][j],
    });
    places.iter().zip(&image.mean).for_each(|(&i, &mean)| belief.mean[i] = mean);

    let squares = algebra.sum(places.iter().map(|&i| belief.mean[i].square() + belief.covariance[i][i]));
    for ((&v, &i), sd) in transition.changed.iter().zip(&places).zip(noise) {
        // Only noise carries values across a bound. Without it, what the normal has beyond is not really there.
        let (min, max) = transition.bounds(belief.system, v);
        for (bound, side) in [(min, 1.0), (max, -1.0)] {
            if bound.is_finite() && !sd.is_zero() {
                belief.rectify(i, bound, side);
            }
        }
        belief.mean[i] = belief.mean[i].clamp(min, max);
    }
    weighed(&belief, squares.poison(OVERFLOW * OVERFLOW))
}

pub fn read<'a>(algebra: &'a Algebra, system: &'a System, layout: &'a Layout, read: Read) -> Stores<'a> {
    let part = system.part_of(read.channel);
    if part == 0 {
        return particle::read(algebra, system, layout, read);
    }
    let mut belief = Normal::load(algebra, system, layout, part, 0);
    let program = &system.channels[read.channel as usize].1;
    // Along a single variable, quadrature follows a curved operator exactly.
    let curve = !system.is_linear(program) && system.uncertain(program).len() == 1;
    let update = if system.is_normal(read) && !curve { kalman_update } else { quadrature::update };
    let log_factor = update(&mut belief, read);
    weighed(&belief, log_factor)
}

/// Returns the reading's log density.
fn kalman_update<'a>(belief: &mut Normal<'a>, read: Read) -> Term<'a> {
    let algebra = belief.algebra;
    let (distribution, program) = &belief.system.channels[read.channel as usize];
    let scale = algebra.at(&program.select(&[1]), |v| belief.at_mean(v))[0];
    let image = belief.image(&program.select(&[0]), &[]);
    let explained = image.explained[0][0].at_least(f64::MIN_POSITIVE);
    let noise = image.residual[0][0] + scale.square();
    let total = explained + noise;
    let innovation = algebra.leaf(Call::VALUE) - image.mean[0];
    let gain: Vec<Term> = image.cross[0].iter().map(|&cross| cross / explained).collect();
    belief.condition(&gain, &image.cross[0], explained / total * innovation, noise / total);
    let zero = algebra.number(0.0);
    let density = |sd: Term<'a>| log_density(*distribution, read, Prediction::new(&[image.mean[0], sd, zero]));
    if scale.is_zero() {
        // An exact reading of what is already known is either certain or impossible.
        let mismatch = innovation.abs() - 1e-9 * image.mean[0].abs();
        return (explained - 1e-200).choose(density(total.sqrt()), mismatch.choose(zero.ln(), zero));
    }
    // Any other sd that is not above 0 makes no density.
    density(scale.choose(total.sqrt(), zero))
}

/// The belief's stores, and one that adds to its log weight.
fn weighed<'a>(belief: &Normal<'a>, log_factor: Term<'a>) -> Stores<'a> {
    let weight = belief.layout.weight(belief.part);
    let mut stores = belief.stores(0);
    stores.push((weight, belief.algebra.state(weight) + log_factor));
    stores
}

/// A step of the Rauch-Tung-Striebel smoother, for a marked system, on lanes of twice its slots.
///
/// The first half is a filter after a cycle: the state x, and its copy c from before the cycle.
/// The second half has the smoothed x, and gets the smoothed c in its place.
pub fn backward<'a>(algebra: &'a Algebra, system: &'a System, layout: &'a Layout) -> Stores<'a> {
    let offset = layout.slots();
    let certain = &system.parts[0].variables;
    let (state, copy) = certain.split_at(certain.len() / 2);
    let mut stores: Stores = state
        .iter()
        .zip(copy)
        .map(|(&x, &c)| (offset + layout.variables[x], algebra.state(layout.variables[c])))
        .collect();
    for part in 1..system.parts.len() {
        let n = system.parts[part].variables.len() / 2;
        let filtered = Normal::load(algebra, system, layout, part, 0);
        let mut smoothed = Normal::load(algebra, system, layout, part, offset);
        // The gain G = cov(c, x) var(x)⁻¹ solves G Lₓ = L_c, for the rows of the root that belong to x and c.
        let root = filtered.root(&(0..n).collect::<Vec<_>>());
        let solve = |i: usize| {
            let mut row = vec![algebra.number(0.0); n];
            for (j, column) in root.iter().enumerate().rev() {
                let later = algebra.sum((j + 1..n).map(|k| row[k] * column.entries[k]));
                row[j] = (column.entries[n + i] - later) * column.inverse;
            }
            row
        };
        let gain: TermMatrix = (0..n).map(solve).collect();
        let times = |i: usize, x: &dyn Fn(usize) -> Term<'a>| algebra.sum((0..n).map(|k| gain[i][k] * x(k)));
        let learned = |i: usize, j: usize| times(i, &|k| smoothed.covariance[k][j] - filtered.covariance[k][j]);
        let learned: TermMatrix = (0..n).map(|i| (0..n).map(|j| learned(i, j)).collect()).collect();
        let mean: Vec<Term> =
            (0..n).map(|i| filtered.mean[n + i] + times(i, &|k| smoothed.mean[k] - filtered.mean[k])).collect();
        for i in 0..n {
            smoothed.mean[i] = mean[i];
            for j in 0..=i {
                smoothed.covariance[i][j] = filtered.covariance[n + i][n + j] + times(j, &|k| learned[i][k]);
            }
        }
        stores.extend(smoothed.stores(offset));
    }
    stores
}
