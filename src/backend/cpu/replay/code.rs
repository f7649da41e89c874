//! A routine as instructions on blocks of lanes, sorted by how often they need to run.

use std::collections::HashSet;

use super::native::Native;
use crate::backend::replay::Routine;
use crate::model::program::{Binary, Leaf, Node, Ternary, Unary};

/// The regions of a thread's registers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Region {
    /// Shared by all routines, and reused as soon as a value is dead.
    Scratch,
    /// The routine's own, for what stays the same from run to run.
    Kept,
    /// The slots of the block at hand.
    Slots,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Register {
    pub region: Region,
    pub index: u32,
}

pub enum Operation {
    Constant(f64),
    /// Any leaf but a slot or a draw.
    Leaf(Leaf),
    /// One of [`Code::draws`].
    Normal(usize),
    Copy(Register),
    Unary(Unary, Register),
    Binary(Binary, Register, Register),
    Ternary(Ternary, Register, Register, Register),
    /// a·b + c, and c − a·b.
    AddProduct(Register, Register, Register),
    SubtractProduct(Register, Register, Register),
    /// Of a shape that all lanes share. Then a draw, from the table, the shape and a standard normal.
    GammaTable(Register),
    TabulatedGamma(Register, Register, Register),
    /// Many instructions in one. The register that it is given is the first of its room.
    #[cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]
    Native(Box<Native>),
}

impl Operation {
    pub fn operands(&self) -> Vec<Register> {
        use Operation::*;
        match *self {
            Constant(_) | Leaf(_) | Normal(_) | Native(_) => vec![],
            Copy(a) | Unary(_, a) | GammaTable(a) => vec![a],
            Binary(_, a, b) => vec![a, b],
            Ternary(_, a, b, c) | TabulatedGamma(a, b, c) => vec![a, b, c],
            AddProduct(a, b, c) | SubtractProduct(a, b, c) => vec![a, b, c],
        }
    }
}

/// Whether the processor has an instruction for it, or a few.
pub fn is_arithmetic(node: Node) -> bool {
    use {Binary::*, Unary::*};
    matches!(
        node,
        Node::Unary(Neg | Abs | Floor | Sqrt | Step | Sign, _)
            | Node::Binary(Add | Sub | Mul | Div | Min | Max, ..)
            | Node::Ternary(Ternary::If, ..)
    )
}

pub type Instruction = (Register, Operation);

/// What a value depends on: parameters alone, also the time and what else a call gives, or also the lane.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum VariesBy {
    Filter,
    Run,
    Lane,
}

#[derive(Default)]
pub struct Code {
    pub for_each_filter: Vec<Instruction>,
    pub for_each_run: Vec<Instruction>,
    pub for_each_block: Vec<Instruction>,
    /// How many registers it needs in those regions.
    pub scratch: usize,
    pub kept: usize,
    /// The kept registers whose lanes may differ.
    pub uneven: Vec<Register>,
    /// Those that `for_each_run` sets and `for_each_block` reads.
    pub given: Vec<usize>,
    /// The numbers of the standard normals that a run takes.
    pub draws: Vec<u32>,
}

impl Code {
    /// With `has_members`, a block's lanes are all of one filter.
    pub fn compile(routine: &Routine, has_members: bool) -> Self {
        let nodes = &routine.program.nodes;
        let outputs = &routine.program.outputs;
        let mut varies: Vec<VariesBy> = Vec::with_capacity(nodes.len());
        let mut uses = vec![0_u32; nodes.len()];
        for &node in nodes {
            node.operands().for_each(|a| uses[a as usize] += 1);
            varies.push(match node {
                Node::Leaf(Leaf::State(_) | Leaf::Draw(_)) => VariesBy::Lane,
                Node::Leaf(Leaf::Parameter(_)) | Node::Constant(_) => VariesBy::Filter,
                Node::Leaf(_) => VariesBy::Run,
                _ => node.operands().map(|a| varies[a as usize]).fold(VariesBy::Filter, VariesBy::max),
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

        // Arithmetic and other functions take turns, so that machine code runs in long stretches.
        let mut turns = vec![0; nodes.len()];
        for (id, &node) in nodes.iter().enumerate().filter(|&(id, _)| varies[id] == VariesBy::Lane) {
            let latest = node.operands().map(|a| turns[a as usize]).max().unwrap_or(0);
            turns[id] = latest + usize::from((latest % 2 == 1) != is_arithmetic(node));
        }
        let mut order: Vec<usize> = (0..nodes.len()).filter(|&id| !fused[id]).collect();
        order.sort_by_key(|&id| turns[id]);

        let is_uneven = routine.program.reading(|leaf| !has_members && matches!(leaf, Leaf::Parameter(_)));
        let mut code = Self::default();
        let mut free = Vec::new();
        let mut places = vec![Register { region: Region::Slots, index: 0 }; nodes.len()];
        for id in order {
            let node = nodes[id];
            if let Node::Leaf(Leaf::State(tap)) = node {
                places[id].index = tap.variable;
                continue;
            }
            let reads = fusions[id].clone().unwrap_or_else(|| node.operands().collect());
            let at = |n: usize| places[reads[n] as usize];
            let operation = match node {
                Node::Constant(value) => Operation::Constant(value),
                Node::Leaf(Leaf::Draw(n)) => {
                    code.draws.push(n);
                    Operation::Normal(code.draws.len() - 1)
                }
                Node::Leaf(leaf) => Operation::Leaf(leaf),
                Node::Unary(op, _) => Operation::Unary(op, at(0)),
                Node::Binary(Binary::Add, ..) if fusions[id].is_some() => Operation::AddProduct(at(0), at(1), at(2)),
                Node::Binary(..) if fusions[id].is_some() => Operation::SubtractProduct(at(0), at(1), at(2)),
                Node::Binary(Binary::Gamma, shape, _)
                    if has_members && varies[shape as usize] == VariesBy::Filter && varies[id] == VariesBy::Lane =>
                {
                    let table = code.new_register(Region::Kept);
                    code.for_each_filter.push((table, Operation::GammaTable(at(0))));
                    Operation::TabulatedGamma(table, at(0), at(1))
                }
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
            code.uneven.extend((is_uneven[id] && varies[id] < VariesBy::Lane).then_some(places[id]));
            code.list(varies[id]).push((places[id], operation));
        }
        code.store(outputs.iter().map(|&id| places[id as usize]), &routine.targets);
        let read: HashSet<Register> = code.for_each_block.iter().flat_map(|own| own.1.operands()).collect();
        code.given =
            code.for_each_run.iter().filter(|own| read.contains(&own.0)).map(|own| own.0.index as usize).collect();
        code
    }

    fn list(&mut self, varies: VariesBy) -> &mut Vec<Instruction> {
        match varies {
            VariesBy::Filter => &mut self.for_each_filter,
            VariesBy::Run => &mut self.for_each_run,
            VariesBy::Lane => &mut self.for_each_block,
        }
    }

    pub fn new_register(&mut self, region: Region) -> Register {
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
