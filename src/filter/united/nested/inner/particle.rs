//! The routines of a bootstrap particle filter. They also serve the certain part of a normal filter.

use super::density::log_density;
use super::layout::{Layout, OVERFLOW};
use super::system::{Edge, Read, System, Transition};
use crate::backend::replay::Call;
use crate::model::algebra::{Algebra, Term};
use crate::model::likelihood::Prediction;
use crate::model::program::Leaf;
use crate::model::{Censoring, Distribution};

/// New values for slots.
pub type Stores<'a> = Vec<(usize, Term<'a>)>;

/// Moves each lane by a draw from the transition. If it is steered, each draw's shift and scale are the inputs from
/// `steering` on.
pub fn transition<'a>(
    algebra: &'a Algebra,
    system: &System,
    layout: &Layout,
    transition: &Transition,
    steering: Option<u32>,
) -> Stores<'a> {
    let size = system.bounds.len();
    let plain = |n: usize| algebra.leaf(Leaf::Draw(n as u32));
    let steer = |n: usize| steering.map(|first| [0, 1].map(|k| algebra.leaf(Leaf::Input(first + 2 * n as u32 + k))));
    let draw = |n: usize| steer(n).map_or(plain(n), |[shift, scale]| shift + scale * plain(n));
    let value = |v: usize| if v < size { algebra.state(layout.variables[v]) } else { draw(v - size) };
    let next = algebra.at(&transition.next, value);
    let noise = algebra.at(&transition.noise, value);
    let mut draws = system.homes.len() - size;
    let mut squares = vec![algebra.number(0.0); system.parts.len()];
    let mut stores = Vec::new();
    for ((&v, mut x), sd) in transition.changed.iter().zip(next).zip(noise) {
        if !sd.is_zero() {
            x = x + sd * draw(draws);
            draws += 1;
        }
        let part = system.homes[v].0;
        squares[part] = squares[part] + x.square();
        let (min, max) = transition.bounds(system, v);
        if transition.edge == Edge::Reflect {
            x = if min.is_finite() { min + (x - min).abs() } else { x };
            x = if max.is_finite() { max - (max - x).abs() } else { x };
        }
        stores.push((layout.variables[v], x.clamp(min, max)));
    }
    let mut weights: Vec<Term> = (0..system.parts.len()).map(|part| algebra.state(layout.weight(part))).collect();
    for (n, part) in system.step_draws().into_iter().enumerate() {
        if let Some([_, scale]) = steer(n) {
            weights[part] = weights[part] + scale.ln() + 0.5 * (plain(n).square() - draw(n).square());
        }
    }
    // A lane that overflows loses its weight, before a bound can hide it.
    for (part, (weight, squares)) in weights.into_iter().zip(squares).enumerate() {
        stores.push((layout.weight(part), weight + squares.poison(OVERFLOW * OVERFLOW)));
    }
    stores
}

/// Multiplies each lane's weight by the reading's density there.
pub fn read<'a>(algebra: &'a Algebra, system: &System, layout: &Layout, read: Read) -> Stores<'a> {
    let (distribution, program) = &system.channels[read.channel as usize];
    let prediction = Prediction::new(&algebra.at(program, |v| algebra.state(layout.variables[v])));
    let weight = layout.weight(system.part_of(read.channel));
    vec![(weight, algebra.state(weight) + log_density(*distribution, read, prediction))]
}

/// A reading's distance from its prediction, such that its log density falls about as half its square.
pub fn miss<'a>(algebra: &'a Algebra, system: &System, layout: &Layout, read: Read) -> Term<'a> {
    let (distribution, program) = &system.channels[read.channel as usize];
    let prediction = Prediction::new(&algebra.at(program, |v| algebra.state(layout.variables[v])));
    if read.censoring != Censoring::None {
        return (-2.0 * log_density(*distribution, read, prediction)).positive_part().sqrt();
    }
    let miss = distribution.rough_miss(algebra.leaf(Call::VALUE), prediction);
    if *distribution != Distribution::Student {
        return miss;
    }
    let size = ((prediction.shape + 1.0) * (1.0 + miss.square() / prediction.shape).ln()).sqrt();
    miss.choose(size, -size)
}
