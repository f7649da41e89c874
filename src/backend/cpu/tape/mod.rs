//! Formulas as tapes: instructions for a machine whose accumulator is a block of SIMD registers.
//!
//! Each instruction combines the accumulator with blocks in memory, so that a chain of operations
//! stores nothing, and the cost of decoding is shared by up to 128 lanes. A [`Graph`] compiles to
//! a [`Tape`] once; the tape is bound to arrays in an arena for each call of a kernel.

mod compile;
mod frame;
mod graph;
mod run;

use std::collections::{BTreeSet, HashMap};

use crate::model::program::{Tap, Unary};
pub use frame::Frame;
pub use graph::{Expr, Graph};
use graph::{Node, Scalar};
pub use run::Pass;

/// The most lanes in the accumulator. A tape may read and write this far past the end of its range.
pub const BLOCK: usize = 128;

/// An array that a tape reads or writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Slot {
    State(Tap),
    Parameter(u32),
    Site,
    /// Normal draws: four arrays, of which [`Pass::shift`] picks one.
    Noise(usize),
    /// One of the kernel's own.
    Array(usize),
}

/// What an instruction does with the accumulator x and its operands a, b and c.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Code {
    Load,
    Store,
    Add,
    Sub,
    /// a − x
    From,
    Mul,
    Div,
    /// a / x
    Into,
    Min,
    Max,
    /// x·a + b
    MulAdd,
    /// x·a − b
    MulSub,
    /// b − x·a
    MulFrom,
    /// x + a·b
    AddProduct,
    /// x − a·b
    SubProduct,
    /// a·b − x
    FromProduct,
    /// c = x·a + b, and x stays.
    StoreMulAdd,
    Abs,
    /// x where it is finite, else 0.
    Finite,
    /// x where a is finite, else 0.
    IfFinite,
    /// x within a and b, if it is finite.
    Clamp,
    /// a where x is above 0, else b.
    Choose,
    Pow,
    Call(Unary),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Home {
    Nowhere,
    Slot(Slot),
    /// By its node.
    Scalar(usize),
    Temporary(usize),
}

#[derive(Clone, Copy, Debug)]
struct Instruction<T> {
    code: Code,
    operands: [T; 3],
}

/// How the address of an array's block follows the position in the range.
#[derive(Clone, Copy, Debug)]
pub enum Walk {
    /// One block serves every position.
    Still,
    Along,
    /// The array repeats with [`Pass::period`], and holds a period and a block.
    Around,
    /// Along, and [`Pass::shift`] further on.
    Shifted,
}

/// Where in an arena position 0 of an array is.
#[derive(Clone, Copy, Debug)]
pub struct Place(pub usize, pub Walk);

pub struct Tape {
    instructions: Vec<Instruction<Home>>,
    temporaries: usize,
    /// Every scalar, with its node.
    scalars: Vec<(usize, Scalar)>,
    /// For the node of each scalar that instructions read, its block after the temporaries.
    blocks: HashMap<usize, usize>,
    /// Those read or written, sorted.
    slots: Vec<Slot>,
}

/// The numbers that are the same in every lane.
#[derive(Clone, Copy, Default)]
pub struct Scalars<'a> {
    pub time: f64,
    pub inputs: &'a [f64],
    pub arguments: &'a [f64],
}

/// A tape with the addresses of one arena.
pub struct Bound<'t> {
    tape: &'t Tape,
    instructions: Vec<Instruction<Place>>,
    /// The node and the address of each scalar that instructions read.
    scalars: Vec<(usize, usize)>,
    /// By node.
    values: Vec<f64>,
}

impl Tape {
    fn new(instructions: Vec<Instruction<Home>>, temporaries: usize, nodes: &[Node]) -> Self {
        let (mut blocks, mut slots) = (HashMap::new(), BTreeSet::new());
        for home in instructions.iter().flat_map(|i| i.operands) {
            let next = blocks.len();
            match home {
                Home::Scalar(id) => _ = blocks.entry(id).or_insert(next),
                Home::Slot(slot) => _ = slots.insert(slot),
                Home::Nowhere | Home::Temporary(_) => {}
            }
        }
        let scalar =
            |(id, node): (usize, &Node)| if let Node::Scalar(scalar) = node { Some((id, *scalar)) } else { None };
        let scalars = nodes.iter().enumerate().filter_map(scalar).collect();
        Self { instructions, temporaries, scalars, blocks, slots: slots.into_iter().collect() }
    }

    pub fn slots(&self) -> &[Slot] {
        &self.slots
    }

    pub fn reads_time(&self) -> bool {
        self.scalars.iter().any(|(_, scalar)| *scalar == Scalar::Time)
    }

    /// Roughly the nanoseconds that 1,000 lanes take.
    pub fn cost(&self) -> usize {
        let cost = |i: &Instruction<Home>| if matches!(i.code, Code::Call(_) | Code::Pow) { 300 } else { 30 };
        self.instructions.iter().map(cost).sum()
    }

    /// The room that the tape needs in an arena, beside its slots.
    pub fn scratch(&self) -> usize {
        (self.temporaries + self.blocks.len()) * BLOCK
    }

    /// `scratch` is where the tape's own room starts.
    pub fn bind(&self, scratch: usize, place: impl Fn(Slot) -> Place) -> Bound<'_> {
        let block = |n: usize| scratch + n * BLOCK;
        let place = |home| match home {
            Home::Nowhere => Place(0, Walk::Still),
            Home::Slot(slot) => place(slot),
            Home::Scalar(id) => Place(block(self.temporaries + self.blocks[&id]), Walk::Still),
            Home::Temporary(n) => Place(block(n), Walk::Still),
        };
        let bind = |i: &Instruction<Home>| Instruction { code: i.code, operands: i.operands.map(place) };
        Bound {
            tape: self,
            instructions: self.instructions.iter().map(bind).collect(),
            scalars: self.blocks.iter().map(|(&id, n)| (id, block(self.temporaries + n))).collect(),
            values: vec![0.0; self.scalars.last().map_or(0, |(id, _)| id + 1)],
        }
    }
}

impl Bound<'_> {
    /// Works out the scalars, which hold until they are set again.
    pub fn set(&mut self, arena: &mut [f32], given: Scalars) {
        for &(id, scalar) in &self.tape.scalars {
            self.values[id] = match scalar {
                Scalar::Constant(bits) => f64::from_bits(bits),
                Scalar::Time => given.time,
                Scalar::Input(n) => given.inputs[n as usize],
                Scalar::Argument(n) => given.arguments[n],
                Scalar::Unary(op, a) => op.apply(self.values[a]),
                Scalar::Binary(op, a, b) => op.apply(self.values[a], self.values[b]),
            };
        }
        for &(id, at) in &self.scalars {
            let value = self.values[id] as f32;
            if arena[at].to_bits() != value.to_bits() {
                arena[at..at + BLOCK].fill(value);
            }
        }
    }
}
