//! Formulas as tapes: instructions for a machine whose accumulator is a block of SIMD registers.
//!
//! Each instruction combines the accumulator with blocks in memory, so that a chain of operations
//! stores nothing, and the cost of decoding is shared by up to 256 lanes. A [`Graph`] compiles to
//! a [`Tape`] once; the tape is bound to arrays in an arena for each call of a kernel.
//!
//! With AVX2 or AVX-512 a tape goes on to become machine code, which needs no decoding.

mod bound;
mod compile;
pub mod counts;
mod frame;
pub mod gamma;
mod graph;
mod interpret;
#[cfg_attr(not(target_arch = "x86_64"), path = "native/absent.rs")]
pub mod native;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use fearless_simd::Level;

use super::simd::LANES;
use crate::model::program::{Tap, Unary};
pub use bound::Bound;
pub use frame::Frame;
pub use graph::{Expr, Graph};
use graph::{Node, Scalar};
use native::Native;

/// The most lanes in the accumulator.
pub const BLOCK: usize = 256;

/// A quarter of them. A tape may read and write up to this far past the end of its range.
pub const QUARTER: usize = BLOCK / 4;

/// An array that a tape reads or writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Slot {
    State(Tap),
    /// It repeats with [`Pass::period`].
    Parameter(u32),
    /// The index along one of the grid's axes.
    Site(usize),
    /// Normal draws: four arrays, of which [`Pass::shift`] picks one.
    Noise(usize),
    /// One of the kernel's own.
    Array(usize),
}

impl Slot {
    fn walk(self) -> Walk {
        match self {
            Self::Parameter(_) => Walk::Around,
            Self::Noise(_) => Walk::Shifted,
            Self::State(_) | Self::Site(_) | Self::Array(_) => Walk::Along,
        }
    }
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
    /// x within a and b, unless it is NaN.
    Limit,
    /// a where x is above 0, else b.
    Choose,
    Pow,
    /// Draws, whose last operand is the standard normal.
    Poisson,
    Gamma,
    Binomial,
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
#[derive(Clone, Copy, Debug, PartialEq)]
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
struct Place(isize, Walk);

/// The positions that a tape runs over.
#[derive(Clone)]
pub struct Pass {
    pub range: Range<usize>,
    /// After how many positions the parameters repeat; 0 if they never do.
    pub period: usize,
    /// Of the draws.
    pub shift: usize,
}

pub struct Tape {
    instructions: Vec<Instruction<Home>>,
    temporaries: usize,
    /// Every scalar, with its node.
    scalars: Vec<(usize, Scalar)>,
    /// For the node of each scalar that instructions read, its number among them.
    blocks: BTreeMap<usize, usize>,
    /// Those read or written, sorted.
    slots: Vec<Slot>,
    native: Option<Native>,
}

/// The numbers that are the same in every lane.
#[derive(Clone, Copy, Default)]
pub struct Scalars<'a> {
    pub time: f64,
    pub inputs: &'a [f64],
    pub arguments: &'a [f64],
}

impl Tape {
    fn new(level: Level, instructions: Vec<Instruction<Home>>, temporaries: usize, nodes: &[Node]) -> Self {
        let mut blocks = BTreeMap::new();
        let mut slots = BTreeSet::new();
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
        let tape =
            Self { instructions, temporaries, scalars, blocks, slots: slots.into_iter().collect(), native: None };
        Self { native: Native::compile(level, &tape), ..tape }
    }

    /// Whether it runs as machine code.
    #[cfg(test)]
    pub fn is_native(&self) -> bool {
        self.native.is_some()
    }

    pub fn slots(&self) -> &[Slot] {
        &self.slots
    }

    pub fn reads_time(&self) -> bool {
        self.scalars.iter().any(|(_, scalar)| *scalar == Scalar::Time)
    }

    /// Roughly the nanoseconds that 1,000 lanes take.
    pub fn cost(&self) -> usize {
        let cost = |i: &Instruction<Home>| match i.code {
            Code::Gamma => 15_000,
            Code::Poisson | Code::Binomial => 2000,
            Code::Call(_) | Code::Pow => 300,
            _ => 30,
        };
        self.instructions.iter().map(cost).sum()
    }

    /// The room that the tape needs in an arena beside its slots: for the scalars, and then for
    /// values on their way.
    pub fn scratch(&self) -> usize {
        let rest = self.native.as_ref().map_or(self.temporaries * BLOCK, |native| native.spills * LANES);
        self.blocks.len() * self.scalar_lanes() + rest
    }

    /// How often each scalar stands in that room.
    fn scalar_lanes(&self) -> usize {
        if self.native.is_some() { LANES } else { QUARTER }
    }

    /// How far past the end of its period a parameter is read.
    pub fn overlap(&self) -> usize {
        self.native.as_ref().map_or(BLOCK, Native::widest)
    }
}
