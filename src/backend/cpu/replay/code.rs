//! A routine as instructions on blocks of lanes, sorted by how often they need to run.

use crate::backend::replay::Routine;
use crate::model::program::{Binary, Leaf, Node, NodeId, Ternary, Unary};

/// The regions of a thread's registers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Region {
    /// Shared by all routines, and reused as soon as a value is dead.
    Scratch,
    /// The routine's own, for what stays the same from run to run.
    Kept,
    /// The slots of the block at hand.
    Slots,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Register {
    pub region: Region,
    pub index: u32,
}

#[derive(Clone, Copy, Debug)]
pub enum Operation {
    Constant(f64),
    /// Any leaf but a slot.
    Leaf(Leaf),
    Copy(Register),
    Unary(Unary, Register),
    Binary(Binary, Register, Register),
    Ternary(Ternary, Register, Register, Register),
    /// a·b + c, and c − a·b.
    AddProduct(Register, Register, Register),
    SubtractProduct(Register, Register, Register),
}

pub type Instruction = (Register, Operation);

/// What a value depends on: parameters alone, also the time and what else a call gives, or also the lane.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum VariesBy {
    Filter,
    Run,
    Lane,
}

#[derive(Debug, Default)]
pub struct Code {
    pub for_each_filter: Vec<Instruction>,
    pub for_each_run: Vec<Instruction>,
    pub for_each_block: Vec<Instruction>,
    /// How many registers it needs in those regions.
    pub scratch: usize,
    pub kept: usize,
}

fn operands(node: Node) -> Vec<NodeId> {
    match node {
        Node::Constant(_) | Node::Leaf(_) => vec![],
        Node::Unary(_, a) => vec![a],
        Node::Binary(_, a, b) => vec![a, b],
        Node::Ternary(_, a, b, c) => vec![a, b, c],
    }
}

impl Code {
    pub fn compile(routine: &Routine) -> Self {
        let nodes = &routine.program.nodes;
        let outputs = &routine.program.outputs;
        let mut varies: Vec<VariesBy> = Vec::with_capacity(nodes.len());
        let mut uses = vec![0_u32; nodes.len()];
        for &node in nodes {
            operands(node).iter().for_each(|&a| uses[a as usize] += 1);
            varies.push(match node {
                Node::Leaf(Leaf::State(_) | Leaf::Draw(_)) => VariesBy::Lane,
                Node::Leaf(Leaf::Parameter(_)) | Node::Constant(_) => VariesBy::Filter,
                Node::Leaf(_) => VariesBy::Run,
                _ => operands(node).iter().map(|&a| varies[a as usize]).fold(VariesBy::Filter, VariesBy::max),
            });
        }
        outputs.iter().for_each(|&id| uses[id as usize] += 1);

        // A product that only one sum needs is worked out there, and takes no register.
        let mut fused = vec![false; nodes.len()];
        let mut fusions = vec![None; nodes.len()];
        for (id, &node) in nodes.iter().enumerate() {
            let choices = match node {
                Node::Binary(Binary::Add, a, b) => vec![(b, a), (a, b)],
                Node::Binary(Binary::Sub, a, b) => vec![(b, a)],
                _ => continue,
            };
            for (product, rest) in choices {
                let product = product as usize;
                if let Node::Binary(Binary::Mul, a, b) = nodes[product]
                    && uses[product] == 1
                    && varies[product] == VariesBy::Lane
                {
                    fused[product] = true;
                    fusions[id] = Some(vec![a, b, rest]);
                    break;
                }
            }
        }

        let mut code = Self::default();
        let mut free = Vec::new();
        let mut places = vec![Register { region: Region::Slots, index: 0 }; nodes.len()];
        for (id, &node) in nodes.iter().enumerate().filter(|&(id, _)| !fused[id]) {
            if let Node::Leaf(Leaf::State(tap)) = node {
                places[id].index = tap.variable;
                continue;
            }
            let reads = fusions[id].clone().unwrap_or_else(|| operands(node));
            let at = |n: usize| places[reads[n] as usize];
            let operation = match node {
                Node::Constant(value) => Operation::Constant(value),
                Node::Leaf(leaf) => Operation::Leaf(leaf),
                Node::Unary(op, _) => Operation::Unary(op, at(0)),
                Node::Binary(Binary::Add, ..) if fusions[id].is_some() => Operation::AddProduct(at(0), at(1), at(2)),
                Node::Binary(..) if fusions[id].is_some() => Operation::SubtractProduct(at(0), at(1), at(2)),
                Node::Binary(op, ..) => Operation::Binary(op, at(0), at(1)),
                Node::Ternary(op, ..) => Operation::Ternary(op, at(0), at(1), at(2)),
            };
            for read in reads.iter().map(|&read| read as usize) {
                uses[read] -= 1;
                if uses[read] == 0 && places[read].region == Region::Scratch {
                    free.push(places[read]);
                }
            }
            places[id] = match varies[id] {
                VariesBy::Lane => free.pop().unwrap_or_else(|| code.new_register(Region::Scratch)),
                _ => code.new_register(Region::Kept),
            };
            let list = match varies[id] {
                VariesBy::Filter => &mut code.for_each_filter,
                VariesBy::Run => &mut code.for_each_run,
                VariesBy::Lane => &mut code.for_each_block,
            };
            list.push((places[id], operation));
        }
        code.store(outputs.iter().map(|&id| places[id as usize]), &routine.targets);
        code
    }

    fn new_register(&mut self, region: Region) -> Register {
        let count = if region == Region::Scratch { &mut self.scratch } else { &mut self.kept };
        *count += 1;
        Register { region, index: *count as u32 - 1 }
    }

    /// Copies the results to their slots. A result that is itself a slot is set aside first.
    fn store(&mut self, results: impl Iterator<Item = Register>, targets: &[u32]) {
        let mut stores = Vec::new();
        for (mut result, &index) in results.zip(targets) {
            if result.region == Region::Slots {
                let aside = self.new_register(Region::Scratch);
                self.for_each_block.push((aside, Operation::Copy(result)));
                result = aside;
            }
            stores.push((Register { region: Region::Slots, index }, Operation::Copy(result)));
        }
        self.for_each_block.extend(stores);
    }
}
