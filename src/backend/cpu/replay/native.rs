//! A routine's stretches of arithmetic as machine code, by the tapes' compiler.
//!
//! Values then stay in the processor's registers. A function such as `exp`, or a draw, is long enough to
//! hide its loads and stores, so it remains an instruction of its own.

use std::collections::{HashMap, HashSet};

use fearless_simd::Level;

use super::code::{Code, Instruction, Operation, Region, Register};
use crate::backend::cpu::tape::Walk;
use crate::backend::cpu::tape::native::formula::{Formula, Op, Source, Value};
use crate::backend::cpu::tape::native::registers::Schedule;
use crate::backend::cpu::tape::native::{self, Call, LONGEST, Operands, takes_avx512};
use crate::backend::replay::Block;
use crate::model::program::{Binary, Node, Ternary, Unary};

/// A shorter stretch does not repay its call.
const SHORTEST: usize = 3;
/// Constants and spills are numbered in vectors of 64 bytes.
const VECTORS: usize = size_of::<Block>() / 64;
/// How the code reaches each region.
const WALKS: [Walk; 3] = [Walk::Shifted, Walk::Around, Walk::Along];

/// One stretch, for one block.
pub struct Native {
    code: native::Code,
    /// The bytes of each operand that a turn of its loop takes.
    advance: usize,
    /// The registers that it reaches in each region, and those of its room.
    extents: [usize; 3],
    room: usize,
}

/// What is known of a routine's kept registers.
struct Kept {
    uneven: HashSet<Register>,
    constants: HashMap<Register, f64>,
    /// 0, 1, the sign's bit and all the others.
    own: [Register; 4],
}

/// Changes nothing on an older processor, or where the system grants no executable memory.
pub fn compile(level: Level, code: &mut Code) {
    if level.as_avx2().is_none() {
        return;
    }
    let own = [0.0, 1.0, -0.0, f64::from_bits(!0 >> 1)].map(|value| {
        let register = code.new_register(Region::Kept);
        code.for_each_filter.push((register, Operation::Constant(value)));
        register
    });
    let constant = |(to, operation): &Instruction| match *operation {
        Operation::Constant(value) => Some((*to, value)),
        _ => None,
    };
    let constants = code.for_each_filter.iter().filter_map(constant).collect();
    let kept = Kept { uneven: code.uneven.iter().copied().collect(), constants, own };
    let room = Register { region: Region::Scratch, index: code.scratch as u32 };

    let mut rest = std::mem::take(&mut code.for_each_block);
    let is_stored = stored(&rest);
    while !rest.is_empty() {
        let length = rest.iter().take_while(|instruction| is_arithmetic(&instruction.1)).count().max(1);
        let stores = &is_stored[is_stored.len() - rest.len()..];
        let native = (length >= SHORTEST).then(|| Native::new(takes_avx512(level), &kept, &rest[..length], stores));
        let stretch = rest.drain(..length);
        match native.flatten() {
            Some(native) => {
                code.scratch = code.scratch.max(room.index as usize + native.room);
                code.for_each_block.push((room, Operation::Native(Box::new(native))));
            }
            None => code.for_each_block.extend(stretch),
        }
    }
}

fn is_arithmetic(operation: &Operation) -> bool {
    match *operation {
        Operation::Copy(_) | Operation::AddProduct(..) | Operation::SubtractProduct(..) => true,
        Operation::Unary(op, _) => super::code::is_arithmetic(Node::Unary(op, 0)),
        Operation::Binary(op, ..) => super::code::is_arithmetic(Node::Binary(op, 0, 0)),
        Operation::Ternary(op, ..) => op == Ternary::If,
        _ => false,
    }
}

/// For each instruction, whether its result is needed after its stretch.
fn stored(instructions: &[Instruction]) -> Vec<bool> {
    // Going backwards: the registers that are still to be read, and those of them that are read beyond the stretch.
    let (mut live, mut beyond) = (HashSet::new(), HashSet::new());
    let mut is_stored = vec![false; instructions.len()];
    for (n, (to, operation)) in instructions.iter().enumerate().rev() {
        is_stored[n] = beyond.remove(to) || to.region == Region::Slots;
        live.remove(to);
        live.extend(operation.operands().into_iter().filter(|register| register.region == Region::Scratch));
        if !is_arithmetic(operation) {
            beyond.clone_from(&live);
        }
    }
    is_stored
}

impl Native {
    fn new(wide: bool, kept: &Kept, stretch: &[Instruction], is_stored: &[bool]) -> Option<Self> {
        let formula = Formula::new(wide);
        let mut translator =
            Translator { formula: &formula, kept, values: HashMap::new(), slots: vec![], extents: [0; 3] };
        for ((to, operation), &is_stored) in stretch.iter().zip(is_stored) {
            let value = translator.translate(operation)?;
            translator.values.insert(*to, value);
            if is_stored {
                value.unary(Op::Write(translator.slot(*to)));
            }
        }
        let Translator { slots, extents, .. } = translator;

        // Two copies in step hide each other's waits. Four were slower.
        let pair = (2 * formula.len() <= LONGEST).then(|| Schedule::new(&formula, 2)).filter(|pair| pair.spills == 0);
        let schedule = pair.unwrap_or_else(|| Schedule::new(&formula, 1));
        let advance = schedule.copies * if wide { 64 } else { 32 };
        let room = schedule.spills.div_ceil(VECTORS);
        let walks = slots.iter().map(|slot| WALKS[slot.region as usize]).collect();
        let places: Vec<isize> = slots.iter().map(|slot| (slot.index as usize * size_of::<Block>()) as isize).collect();
        // An instruction reaches no further.
        extents.iter().all(|extent| extent * size_of::<Block>() < 1 << 30).then_some(())?;
        let code =
            native::Code::new(&Operands { walks, scalars: 0, are_double: true }, &[schedule], wide, Some(&places))?;
        Some(Self { code, advance, extents, room })
    }

    /// `starts` has the first register of each region.
    #[inline(always)]
    pub fn run(&self, registers: &mut [Block], starts: [usize; 3], room: usize) {
        let count = registers.len();
        assert!(room + self.room <= count && (0..3).all(|region| starts[region] + self.extents[region] <= count));
        let first = registers.as_mut_ptr();
        let [shifted, around, along] = starts.map(|start| first.wrapping_add(start).cast::<f32>());
        let call = Call {
            along,
            around,
            shifted,
            places: std::ptr::null(),
            scratch: first.wrapping_add(room).cast(),
            constants: around,
            turns: size_of::<Block>() >> self.advance.ilog2(),
            advance: self.advance,
            period: 0,
            limit: usize::MAX,
        };
        // SAFETY: `compile` had the level's token. The code has its places in it, and reaches one block from each,
        // within the extents that were just checked.
        unsafe { self.code.run(0, &call) };
    }
}

struct Translator<'f> {
    formula: &'f Formula,
    kept: &'f Kept,
    /// What the stretch has put in each register so far.
    values: HashMap<Register, Value<'f>>,
    /// The registers that the formula reads or writes lane by lane.
    slots: Vec<Register>,
    extents: [usize; 3],
}

impl<'f> Translator<'f> {
    fn reach(&mut self, register: Register) {
        let extent = &mut self.extents[register.region as usize];
        *extent = (*extent).max(register.index as usize + 1);
    }

    fn slot(&mut self, register: Register) -> usize {
        self.reach(register);
        self.slots.push(register);
        self.slots.len() - 1
    }

    fn read(&mut self, register: Register) -> Value<'f> {
        if let Some(&value) = self.values.get(&register) {
            return value;
        }
        self.reach(register);
        let source = match register.region == Region::Kept && !self.kept.uneven.contains(&register) {
            true => Source::Constant(register.index as usize * VECTORS),
            false => Source::Slot(self.slot(register)),
        };
        let value = self.formula.line(Op::Read(source), &[]);
        self.values.insert(register, value);
        value
    }

    fn translate(&mut self, operation: &Operation) -> Option<Value<'f>> {
        let [zero, one, sign, size] = self.kept.own.map(|register| self.read(register));
        let x: Vec<Value> = operation.operands().into_iter().map(|register| self.read(register)).collect();
        let is_number = |b: Register| self.kept.constants.get(&b).is_some_and(|b| !b.is_nan());
        Some(match *operation {
            // A slot is read only when it is needed, and by then it may have been written.
            Operation::Copy(a) if a.region == Region::Slots => x[0].binary(Op::Or, x[0]),
            Operation::Copy(_) => x[0],
            Operation::AddProduct(..) => x[0].mul_add(x[1], x[2]),
            Operation::SubtractProduct(..) => x[0].ternary(Op::MulFrom, x[1], x[2]),
            Operation::Unary(Unary::Neg, _) => x[0].binary(Op::Xor, sign),
            Operation::Unary(Unary::Abs, _) => x[0].binary(Op::And, size),
            Operation::Unary(Unary::Floor, _) => x[0].unary(Op::Floor),
            Operation::Unary(Unary::Sqrt, _) => x[0].unary(Op::Sqrt),
            Operation::Unary(Unary::Step, _) => x[0].above(zero).select(one, zero),
            Operation::Unary(Unary::Sign, _) => x[0].above(zero).select(one, x[0].below(zero).select(zero - one, zero)),
            Operation::Binary(Binary::Add, ..) => x[0] + x[1],
            Operation::Binary(Binary::Sub, ..) => x[0] - x[1],
            Operation::Binary(Binary::Mul, ..) => x[0] * x[1],
            Operation::Binary(Binary::Div, ..) => x[0] / x[1],
            Operation::Binary(op @ (Binary::Min | Binary::Max), _, b) => {
                let op = if op == Binary::Min { Op::Min } else { Op::Max };
                if is_number(b) { x[0].binary(op, x[1]) } else { x[0].extreme(op, x[1]) }
            }
            Operation::Ternary(Ternary::If, ..) => x[0].above(zero).select(x[1], x[2]),
            _ => return None,
        })
    }
}
