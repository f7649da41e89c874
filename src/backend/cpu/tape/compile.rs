//! Turns a graph into instructions for the accumulator: fuses products into sums, stores only the
//! values that are needed again, and reuses their room.

use std::collections::HashMap;

use super::graph::{Expr, Graph, Node};
use super::{Code, Home, Instruction, Slot, Tape};
use crate::model::program::{Binary, Unary};

impl Graph {
    /// A tape that writes each value to its slot. An output may overwrite a slot that the tape
    /// reads, if every reader of the slot comes no later than that output.
    pub fn compile(&self, outputs: &[(Slot, Expr)]) -> Tape {
        let nodes = self.nodes.borrow();
        let mut uses = vec![0; nodes.len()];
        let mut written: HashMap<usize, Vec<Slot>> = HashMap::new();
        for (slot, value) in outputs {
            uses[value.id] += 1;
            written.entry(value.id).or_default().push(*slot);
        }
        // For a sum, the product that it takes in.
        let mut product = vec![None; nodes.len()];
        let mut fused = vec![false; nodes.len()];
        for id in (0..nodes.len()).rev() {
            if uses[id] > 0 {
                operands(nodes[id]).into_iter().for_each(|a| uses[a] += 1);
            }
        }
        for id in (0..nodes.len()).filter(|&id| uses[id] > 0) {
            if let Node::Binary(Binary::Add | Binary::Sub, a, b) = nodes[id] {
                let free = |&n: &usize| uses[n] == 1 && matches!(nodes[n], Node::Binary(Binary::Mul, ..));
                product[id] = [a, b].into_iter().filter(free).max();
                product[id].into_iter().for_each(|n| fused[n] = true);
            }
        }

        let mut writer = Writer { nodes: &nodes, instructions: Vec::new(), held: None };
        for id in (0..nodes.len()).filter(|&id| uses[id] > 0 && !fused[id]) {
            let slots = written.get(&id).map_or(&[][..], Vec::as_slice);
            let last_use = slots.first().copied().filter(|_| uses[id] == 1);
            if product[id].is_some_and(|product| writer.fused_output(id, product, last_use)) {
                continue;
            }
            writer.compute(id, product[id]);
            for &slot in slots {
                writer.hold(id);
                writer.push(Code::Store, &[Home::Slot(slot)]);
            }
        }
        let (instructions, temporaries) = allocate(writer.instructions);
        Tape::new(self.level, instructions, temporaries, &nodes)
    }
}

fn operands(node: Node) -> Vec<usize> {
    match node {
        Node::Scalar(_) | Node::Slot(_) => vec![],
        Node::Unary(_, a) => vec![a],
        Node::Binary(_, a, b) | Node::IfFinite(a, b) => vec![a, b],
        Node::Clamp(a, b, c) | Node::Limit(a, b, c) | Node::Choose(a, b, c) | Node::Binomial(a, b, c) => vec![a, b, c],
    }
}

/// Writes instructions in which each computed node has a temporary of its own.
struct Writer<'a> {
    nodes: &'a [Node],
    instructions: Vec<Instruction<Home>>,
    /// The node in the accumulator.
    held: Option<usize>,
}

impl Writer<'_> {
    fn home(&self, id: usize) -> Home {
        match self.nodes[id] {
            Node::Scalar(_) => Home::Scalar(id),
            Node::Slot(slot) => Home::Slot(slot),
            _ => Home::Temporary(id),
        }
    }

    fn push(&mut self, code: Code, homes: &[Home]) {
        let operands = std::array::from_fn(|n| homes.get(n).copied().unwrap_or(Home::Nowhere));
        self.instructions.push(Instruction { code, operands });
    }

    fn hold(&mut self, id: usize) {
        if self.held.replace(id) != Some(id) {
            self.push(Code::Load, &[self.home(id)]);
        }
    }

    /// The two factors, with one that is already held first, and the other term of the sum.
    fn terms(&self, sum: usize, product: usize) -> [usize; 3] {
        let terms = operands(self.nodes[sum]);
        let factors = operands(self.nodes[product]);
        let first = usize::from(self.held == Some(factors[1]));
        [factors[first], factors[1 - first], terms[usize::from(terms[0] == product)]]
    }

    /// Writes held·a + b straight to its slot, which leaves the held value for the next output.
    fn fused_output(&mut self, id: usize, product: usize, slot: Option<Slot>) -> bool {
        let [x, y, z] = self.terms(id, product);
        let slot = slot.filter(|_| self.held == Some(x) && matches!(self.nodes[id], Node::Binary(Binary::Add, ..)));
        slot.map(|slot| self.push(Code::StoreMulAdd, &[self.home(y), self.home(z), Home::Slot(slot)])).is_some()
    }

    fn compute(&mut self, id: usize, product: Option<usize>) {
        let held = self.held;
        // The first of the nodes goes in the accumulator.
        let (code, nodes) = match (self.nodes[id], product) {
            (Node::Scalar(_) | Node::Slot(_), _) => return,
            (Node::Binary(op, a, _), Some(product)) => {
                let [x, y, z] = self.terms(id, product);
                let (as_factor, as_term) = match op {
                    Binary::Add => (Code::MulAdd, Code::AddProduct),
                    _ if a == product => (Code::MulSub, Code::FromProduct),
                    _ => (Code::MulFrom, Code::SubProduct),
                };
                if held == Some(z) { (as_term, vec![z, x, y]) } else { (as_factor, vec![x, y, z]) }
            }
            (Node::Binary(op, a, b), None) => {
                let (code, reversed) = match op {
                    Binary::Add => (Code::Add, Some(Code::Add)),
                    Binary::Sub => (Code::Sub, Some(Code::From)),
                    Binary::Mul => (Code::Mul, Some(Code::Mul)),
                    Binary::Div => (Code::Div, Some(Code::Into)),
                    Binary::Min => (Code::Min, Some(Code::Min)),
                    Binary::Max => (Code::Max, Some(Code::Max)),
                    Binary::Pow => (Code::Pow, None),
                    Binary::Poisson => (Code::Poisson, None),
                    Binary::Gamma => (Code::Gamma, None),
                };
                reversed.filter(|_| held == Some(b)).map_or((code, vec![a, b]), |code| (code, vec![b, a]))
            }
            (Node::Unary(Unary::Abs, a), _) => (Code::Abs, vec![a]),
            (Node::Unary(op, a), _) => (Code::Call(op), vec![a]),
            (Node::IfFinite(a, b), _) if a == b => (Code::Finite, vec![a]),
            (Node::IfFinite(a, b), _) => (Code::IfFinite, vec![a, b]),
            (Node::Choose(a, b, c), _) => (Code::Choose, vec![a, b, c]),
            (Node::Binomial(a, b, c), _) => (Code::Binomial, vec![a, b, c]),
            (Node::Clamp(a, b, c), _) => (Code::Clamp, vec![a, b, c]),
            (Node::Limit(a, b, c), _) => (Code::Limit, vec![a, b, c]),
        };
        self.hold(nodes[0]);
        self.push(code, &nodes[1..].iter().map(|&n| self.home(n)).collect::<Vec<_>>());
        self.push(Code::Store, &[Home::Temporary(id)]);
        self.held = Some(id);
    }
}

/// Drops the stores that nothing reads, and numbers the temporaries so that few are needed.
fn allocate(instructions: Vec<Instruction<Home>>) -> (Vec<Instruction<Home>>, usize) {
    let mut rooms = HashMap::new();
    let mut free = Vec::new();
    let mut count = 0;
    let mut kept = Vec::new();
    // Backwards, a temporary lives from its last reader to its store.
    for mut instruction in instructions.into_iter().rev() {
        if let (Code::Store, Home::Temporary(id)) = (instruction.code, &mut instruction.operands[0]) {
            let Some(room) = rooms.remove(id) else { continue };
            *id = room;
            free.push(room);
        } else {
            for home in &mut instruction.operands {
                if let Home::Temporary(id) = home {
                    *id = *rooms.entry(*id).or_insert_with(|| {
                        count += usize::from(free.is_empty());
                        free.pop().unwrap_or(count - 1)
                    });
                }
            }
        }
        kept.push(instruction);
    }
    kept.reverse();
    (kept, count)
}
