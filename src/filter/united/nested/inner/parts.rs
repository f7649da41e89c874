//! Finds which variables are uncertain once the unknowns are given, and which of those are linked.

use super::system::{Part, Transition};
use crate::model::Distribution;
use crate::model::program::{Leaf, Node, Program};

/// Disjoint sets of the uncertain variables. A certain one is in none.
struct Sets {
    parents: Vec<Option<usize>>,
    /// How many variables are known to be uncertain.
    uncertain: usize,
}

impl Sets {
    fn root(&self, mut v: usize) -> Option<usize> {
        loop {
            match self.parents[v]? {
                parent if parent == v => return Some(v),
                parent => v = parent,
            }
        }
    }

    fn add(&mut self, v: usize) {
        if self.parents[v].is_none() {
            self.parents[v] = Some(v);
            self.uncertain += 1;
        }
    }

    /// Joins the sets of some uncertain variables, and returns the joint set's first.
    fn join(&mut self, variables: impl Iterator<Item = usize>) -> Option<usize> {
        let roots: Vec<usize> = variables.filter_map(|v| self.root(v)).collect();
        let first = *roots.iter().min()?;
        roots.into_iter().for_each(|root| self.parents[root] = Some(first));
        Some(first)
    }

    /// Joins what each output reads, and returns for each output an uncertain variable that it reads.
    fn read_by(&mut self, program: &Program) -> Vec<Option<usize>> {
        let mut reads: Vec<Option<usize>> = Vec::with_capacity(program.nodes.len());
        for &node in &program.nodes {
            reads.push(match node {
                Node::Leaf(Leaf::State(tap)) => self.root(tap.variable as usize),
                _ => self.join(node.operands().filter_map(|a| reads[a as usize])),
            });
        }
        program.outputs.iter().map(|&id| reads[id as usize]).collect()
    }
}

/// `System::parts` and `System::homes`, for `size` variables and the draws after them.
pub fn split(
    size: usize,
    draws: usize,
    transitions: &[Transition],
    channels: &[(Distribution, Program)],
) -> (Vec<Part>, Vec<(usize, usize)>) {
    let mut sets = Sets { parents: vec![None; size + draws], uncertain: 0 };
    (size..size + draws).for_each(|draw| sets.add(draw));
    loop {
        let known = sets.uncertain;
        for Transition { changed, next, noise, .. } in transitions {
            let reads = sets.read_by(next).into_iter().zip(sets.read_by(noise));
            for (n, (&v, (by_next, by_noise))) in changed.iter().zip(reads).enumerate() {
                if by_next.is_some() || noise.constant(n) != Some(0.0) {
                    sets.add(v);
                    sets.join([v].into_iter().chain(by_next).chain(by_noise));
                }
            }
        }
        if sets.uncertain == known {
            break;
        }
    }
    for (_, program) in channels {
        let reads = sets.read_by(program);
        sets.join(reads.into_iter().flatten());
    }

    let mut parts = vec![Part::default()];
    let mut homes: Vec<(usize, usize)> = Vec::new();
    for v in 0..size + draws {
        let part = match sets.root(v) {
            None => 0,
            Some(root) if root < v => homes[root].0,
            Some(_) => {
                parts.push(Part::default());
                parts.len() - 1
            }
        };
        let Part { variables, draws } = &mut parts[part];
        homes.push((part, variables.len() + draws.len()));
        if v < size { variables.push(v) } else { draws.push(v) }
    }
    (parts, homes)
}
