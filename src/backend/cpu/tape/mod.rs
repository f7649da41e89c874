//! Formulas as tapes: instructions for a machine whose accumulator is a block of SIMD registers.
//!
//! Each instruction combines the accumulator with blocks in memory, so that a chain of operations
//! stores nothing, and the cost of decoding is shared by up to 256 lanes. A [`Graph`] compiles to
//! a [`Tape`] once; the tape is bound to arrays in an arena for each call of a kernel.

mod compile;
mod frame;
mod graph;
mod run;

use std::collections::{BTreeMap, BTreeSet};

use fearless_simd::Level;

use super::simd::simd;
use crate::model::program::{Tap, Unary};
pub use frame::Frame;
pub use graph::{Expr, Graph};
use graph::{Node, Scalar};
pub use run::Pass;

/// The most lanes in the accumulator.
pub const BLOCK: usize = 256;

/// A quarter of them. A tape may read and write up to this far past the end of its range.
pub const QUARTER: usize = BLOCK / 4;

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
#[repr(u8)]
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
    /// A quarter of a block serves every lane.
    Uniform,
    /// One block serves every position.
    Still,
    Along,
    /// The array repeats with [`Pass::period`], and holds a period and a block.
    Around,
    /// Along, and [`Pass::shift`] further on.
    Shifted,
}

/// Where in an arena position 0 of an array is. It may be before the start, if no range has it.
#[derive(Clone, Copy, Debug)]
pub struct Place(pub isize, pub Walk);

pub struct Tape {
    instructions: Vec<Instruction<Home>>,
    temporaries: usize,
    /// Every scalar, with its node.
    scalars: Vec<(usize, Scalar)>,
    /// For the node of each scalar that instructions read, its block after the temporaries.
    blocks: BTreeMap<usize, usize>,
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
    program: run::Program,
    /// The node and the address of each scalar that instructions read.
    scalars: Vec<(usize, usize)>,
    /// By node.
    values: Vec<f64>,
}

impl Tape {
    fn new(instructions: Vec<Instruction<Home>>, temporaries: usize, nodes: &[Node]) -> Self {
        let (mut blocks, mut slots) = (BTreeMap::new(), BTreeSet::new());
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
        self.temporaries * BLOCK + self.blocks.len() * QUARTER
    }

    /// `scratch` is where the tape's own room starts.
    pub fn bind(&self, scratch: usize, place: impl Fn(Slot) -> Place) -> Bound<'_> {
        let uniform = |n: usize| scratch + self.temporaries * BLOCK + n * QUARTER;
        let place = |home| match home {
            Home::Nowhere => Place(0, Walk::Uniform),
            Home::Slot(slot) => place(slot),
            Home::Scalar(id) => Place(uniform(self.blocks[&id]) as isize, Walk::Uniform),
            Home::Temporary(n) => Place((scratch + n * BLOCK) as isize, Walk::Still),
        };
        let bind = |i: &Instruction<Home>| Instruction { code: i.code, operands: i.operands.map(place) };
        Bound {
            tape: self,
            program: run::Program::new(self.instructions.iter().map(bind)),
            scalars: self.blocks.iter().map(|(&id, &n)| (id, uniform(n))).collect(),
            values: vec![0.0; self.scalars.last().map_or(0, |(id, _)| id + 1)],
        }
    }
}

impl Bound<'_> {
    /// Works out the scalars, which hold until they are set again.
    pub fn set(&mut self, level: Level, arena: &mut [f32], given: Scalars) {
        let values = self.evaluate(given);
        self.put(level, arena, &values);
    }

    /// The scalars that instructions read.
    pub fn evaluate(&mut self, given: Scalars) -> Vec<f32> {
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
        self.scalars.iter().map(|&(id, _)| self.values[id] as f32).collect()
    }

    /// Sets the scalars to what [`Self::evaluate`] gave.
    pub fn put(&self, level: Level, arena: &mut [f32], values: &[f32]) {
        simd!(level, _s => for (&(_, at), &value) in self.scalars.iter().zip(values) {
            arena[at..at + QUARTER].copy_from_slice(&[value; QUARTER]);
        });
    }
}
