//! Steps that are small beside the state, and how they add up in f32.
//!
//! x + δ is rounded to a multiple of x's last place u. If δ is under u/2 it is lost, and if it is
//! steady the same part is lost in every step. So a *dithered* variable takes x + (δ + φ·u), where
//! the phase φ runs evenly over (−½, ½) from step to step. The sum then rounds up in just the right
//! share of the steps. Unlike a compensated sum this needs no second array, and nothing is lost
//! between two cycles. A δ of 0 changes nothing.

use super::algebra::{Algebra, Term};
use super::program::{Binary, Leaf, Node, NodeId, Program, Tap, Ternary, Unary};
use super::{Model, Update};

/// Its multiples fill the unit interval more evenly than those of any other number.
const GOLDEN: f64 = 0.618_033_988_749_894_9;

/// x less this share of itself rounds, in f32, to the next number towards 0.
pub const LAST_PLACE: f64 = 0.625 / (1 << 23) as f64;

impl Model {
    /// The model as f32 backends step it. A dithered map's output is its increment, and `noise` has
    /// the phase as a last output if any variable is dithered.
    pub fn with_increments(&self) -> Self {
        if !self.dithered.contains(&true) {
            return self.clone();
        }
        let algebra = Algebra::default();
        let nodes = |program: &Program| {
            let every_node = Program { outputs: (0..program.nodes.len() as NodeId).collect(), ..program.clone() };
            algebra.apply(&every_node, |leaf| algebra.leaf(leaf))
        };
        let values = nodes(&self.dynamics);
        let output = |(v, &id): (usize, &NodeId)| match self.map_increment(v).filter(|_| self.dithered[v]) {
            Some(terms) => algebra.sum(terms.into_iter().map(|(sign, id)| sign * values[id as usize])),
            None => values[id as usize],
        };
        let dynamics: Vec<Term> = self.dynamics.outputs.iter().enumerate().map(output).collect();
        let mut noise = algebra.apply(&self.noise, |leaf| algebra.leaf(leaf));
        let turns = algebra.leaf(Leaf::Time) * (GOLDEN / self.dt);
        noise.push(0.999 * (turns - turns.floor() - 0.5));
        Self { dynamics: algebra.program(&dynamics), noise: algebra.program(&noise), ..self.clone() }
    }

    /// Whether a variable's step is its own value plus an increment. Maps that count are left
    /// alone, since dither may leave a whole number a last place short.
    pub fn can_dither(&self, variable: usize) -> bool {
        let is_discrete = |node: &Node| {
            matches!(
                node,
                Node::Leaf(Leaf::Draw(_)) | Node::Unary(Unary::Floor | Unary::Step, _) | Node::Ternary(Ternary::If, ..)
            )
        };
        self.variables[variable].update == Update::Rate
            || (self.map_increment(variable).is_some() && !self.dynamics.nodes.iter().any(is_discrete))
    }

    /// The other terms, with their signs, of a map that is a sum in which its variable stands.
    fn map_increment(&self, variable: usize) -> Option<Vec<(f64, NodeId)>> {
        let nodes = &self.dynamics.nodes;
        let itself = Node::Leaf(Leaf::State(Tap::here(variable as u32)));
        let mut terms = Vec::new();
        let mut sum =
            Some(self.dynamics.outputs[variable]).filter(|_| self.variables[variable].update == Update::Map)?;
        while nodes[sum as usize] != itself {
            let (rest, term) = match nodes[sum as usize] {
                Node::Binary(Binary::Add, a, b) if nodes[b as usize] == itself => (b, (1.0, a)),
                Node::Binary(Binary::Add, a, b) => (a, (1.0, b)),
                Node::Binary(Binary::Sub, a, b) => (a, (-1.0, b)),
                _ => return None,
            };
            terms.push(term);
            sum = rest;
        }
        Some(terms).filter(|terms| !terms.is_empty())
    }
}
