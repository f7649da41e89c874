//! A tape with the addresses of one arena.

use fearless_simd::Level;

use super::super::simd::{LANES, simd};
use super::graph::Scalar;
use super::interpret::Program;
use super::native::{Code, Native};
use super::{BLOCK, Home, Instruction, Pass, Place, QUARTER, Scalars, Slot, Tape, Walk};

/// Those of slots.
const WALKS: [Walk; 3] = [Walk::Along, Walk::Around, Walk::Shifted];

pub struct Bound<'t> {
    pub(super) tape: &'t Tape,
    engine: Engine<'t>,
    /// Where the tape's own room starts.
    scratch: usize,
    /// The lowest and the highest place of the slots that have each of [`WALKS`].
    extents: [Option<(isize, isize)>; 3],
    /// The scalars, by node.
    values: Vec<f64>,
}

enum Engine<'t> {
    Interpreter(Program),
    /// With each slot's place in bytes.
    Native(&'t Native, &'t Code, Vec<isize>),
}

impl Tape {
    /// `scratch` is where the tape's own room starts, and `place` where a slot's position 0 is.
    pub fn bind(&self, scratch: usize, place: impl Fn(Slot) -> isize) -> Bound<'_> {
        let mut extents = [None; 3];
        let mut places = Vec::with_capacity(self.slots.len());
        for &slot in &self.slots {
            let at = place(slot);
            let extent = &mut extents[WALKS.iter().position(|&walk| walk == slot.walk()).unwrap_or(0)];
            *extent = Some(extent.map_or((at, at), |(low, high): (isize, isize)| (low.min(at), high.max(at))));
            places.push(at * size_of::<f32>() as isize);
        }
        let engine = if let Some(native) = &self.native {
            Engine::Native(native, native.general(), places)
        } else {
            let place = |home| match home {
                Home::Nowhere => Place(0, Walk::Uniform),
                Home::Slot(slot) => Place(place(slot), slot.walk()),
                Home::Scalar(id) => Place((scratch + self.blocks[&id] * QUARTER) as isize, Walk::Uniform),
                Home::Temporary(n) => Place((scratch + self.blocks.len() * QUARTER + n * BLOCK) as isize, Walk::Still),
            };
            let bind = |i: &Instruction<Home>| Instruction { code: i.code, operands: i.operands.map(place) };
            Engine::Interpreter(Program::new(self.instructions.iter().map(bind)))
        };
        let values = vec![0.0; self.scalars.last().map_or(0, |(id, _)| id + 1)];
        Bound { tape: self, engine, scratch, extents, values }
    }
}

impl Bound<'_> {
    /// For a binding that recurs, and covers enough to repay an encoding of its own. It changes no result.
    pub fn for_long_runs(mut self) -> Self {
        if let Engine::Native(native, code, places) = &mut self.engine {
            *code = native.fixed(self.tape, places).unwrap_or(code);
        }
        self
    }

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
        let mut read = vec![0.0; self.tape.blocks.len()];
        self.tape.blocks.iter().for_each(|(&id, &n)| read[n] = self.values[id] as f32);
        read
    }

    /// Sets the scalars to what [`Self::evaluate`] gave.
    pub fn put(&self, level: Level, arena: &mut [f32], values: &[f32]) {
        let room = &mut arena[self.scratch..];
        simd!(level, _s => match self.engine {
            Engine::Native(..) => room.as_chunks_mut().0.iter_mut().zip(values).for_each(|(to, &x)| *to = [x; LANES]),
            _ => room.as_chunks_mut().0.iter_mut().zip(values).for_each(|(to, &x)| *to = [x; QUARTER]),
        });
    }

    /// Whether all that the tape touches lies within an arena of this length, all through a pass.
    fn fits(&self, length: usize, Pass { range, period, shift }: &Pass) -> bool {
        let start = range.start;
        let end = range.end + QUARTER;
        let around = if *period == 0 { (start, end) } else { (0, period + self.tape.overlap()) };
        let reached = [(start, end), around, (start + shift, end + shift)];
        let within = |(extent, (first, end)): (&Option<(isize, isize)>, (usize, usize))| {
            extent.is_none_or(|(low, high)| low + first as isize >= 0 && high + end as isize <= length as isize)
        };
        self.scratch + self.tape.scratch() <= length && self.extents.iter().zip(reached).all(within)
    }

    pub fn run(&self, level: Level, arena: &mut [f32], mut pass: Pass) {
        assert!(self.fits(arena.len(), &pass), "a tape is bound beyond its arena");
        // Without parameters no division by the period is needed.
        pass.period *= usize::from(self.extents[1].is_some());
        // SAFETY: it fits. That is checked once for a pass, since a check of each operand costs as
        // much as an instruction.
        unsafe {
            match &self.engine {
                Engine::Interpreter(program) => program.run(level, arena.as_mut_ptr(), pass),
                Engine::Native(native, code, places) => {
                    native.run(code, arena.as_mut_ptr(), places, self.scratch, &pass)
                }
            }
        }
    }
}
