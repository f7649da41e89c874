//! Tapes as machine code, for AVX2 and AVX-512.
//!
//! A tape becomes a formula in single instructions (`formula`, `translate`, `functions`). Several
//! vectors go through it in step and get their registers (`registers`), and the result is encoded
//! as a loop (`encode`). Array addresses come from a table, so one compilation serves every arena.
//! For long runs the loop is encoded again with its addresses in it, which spares a load for each array.

mod encode;
pub mod formula;
mod functions;
pub mod registers;
mod translate;

use std::sync::OnceLock;

use fearless_simd::Level;
use memmap2::{Mmap, MmapMut};

use super::super::blocks::Isa;
use super::super::simd::{Aligned, LANES, is_wide};
use super::{Pass, Tape, Walk};
use registers::Schedule;

/// A loop with more instructions than this has enough to overlap, and would crowd the code cache.
pub const LONGEST: usize = 1000;

/// What a loop is called with. Positions and lengths are in bytes.
#[repr(C)]
pub struct Call {
    /// The arena, moved on by each kind of walk.
    pub along: *mut f32,
    pub around: *mut f32,
    pub shifted: *mut f32,
    /// The place of each of the tape's slots.
    pub places: *const isize,
    /// The tape's scalars, and then the room for values that leave the registers.
    pub scratch: *mut f32,
    pub constants: *const f32,
    /// At least 1.
    pub turns: usize,
    /// What a turn adds to `around`, which goes back by `period` when it reaches `limit`.
    pub advance: usize,
    pub period: usize,
    pub limit: usize,
}

/// What the encoder needs to know of a formula's operands.
pub struct Operands {
    /// Of each slot.
    pub walks: Vec<Walk>,
    pub scalars: usize,
    /// Whether they are f64, for which only arithmetic and choices are encoded.
    pub are_double: bool,
}

impl Operands {
    fn of(tape: &Tape) -> Self {
        let walks = tape.slots.iter().map(|slot| slot.walk()).collect();
        Self { walks, scalars: tape.blocks.len(), are_double: false }
    }
}

struct Loop {
    /// In one turn.
    lanes: usize,
    entry: usize,
}

/// The most sets of places that a tape is encoded for.
const LAYOUTS: usize = 8;

pub struct Code {
    bytes: Mmap,
    /// The widest first. The last takes at most one `V` at a time.
    loops: Vec<Loop>,
}

/// The slots' places, and the code that has them in it.
type Layout = (Vec<isize>, Option<Code>);

pub struct Native {
    wide: bool,
    schedules: Vec<Schedule>,
    general: Code,
    fixed: Box<[OnceLock<Layout>; LAYOUTS]>,
    constants: Aligned,
    /// The vectors of room that it needs after the scalars.
    pub spills: usize,
}

impl Code {
    pub fn new(operands: &Operands, schedules: &[Schedule], wide: bool, places: Option<&[isize]>) -> Option<Self> {
        let mut all = Vec::new();
        let mut loops = Vec::new();
        for schedule in schedules {
            let (code, entry) = encode::encode(operands, schedule, wide, places).ok()?;
            loops.push(Loop { lanes: lanes(schedule, wide), entry: all.len() + entry });
            all.extend(code);
            all.resize(all.len().next_multiple_of(64), 0xcc);
        }
        let mut bytes = MmapMut::map_anon(all.len()).ok()?;
        bytes.copy_from_slice(&all);
        Some(Self { bytes: bytes.make_exec().ok()?, loops })
    }

    /// Runs the loop of the `n`th schedule.
    ///
    /// # Safety
    /// The processor must have the instructions that it was encoded in, and all that `call` leads to must be the caller's.
    #[inline(always)]
    pub unsafe fn run(&self, n: usize, call: &Call) {
        // SAFETY: `encode` made a function of this type there. It touches only what the caller vouches for.
        unsafe {
            let function: extern "sysv64" fn(&Call) = std::mem::transmute(self.bytes[self.loops[n].entry..].as_ptr());
            function(call);
        }
    }
}

/// `fearless_simd` stops at AVX2 before Ice Lake. This code needs no more than Skylake's servers have.
pub fn takes_avx512(level: Level) -> bool {
    is_wide(level) || (!is_wide(Level::new()) && matches!(Isa::best(), Isa::Avx512(_)))
}

fn lanes(schedule: &Schedule, wide: bool) -> usize {
    schedule.copies * if wide { LANES } else { LANES / 2 }
}

impl Native {
    /// `None` where the tape is to be interpreted: on an older processor, with draws of counts or
    /// gammas, or where the system grants no executable memory.
    pub fn compile(level: Level, tape: &Tape) -> Option<Self> {
        level.as_avx2()?;
        let wide = takes_avx512(level);
        let formula = translate::translate(tape, wide)?;
        let several = [4, 2].into_iter().filter(|copies| copies * formula.len() <= LONGEST);
        let several = several.map(|copies| Schedule::new(&formula, copies)).filter(Schedule::spills_little);
        let mut schedules: Vec<Schedule> = several.collect();
        if schedules.last().is_none_or(|last| lanes(last, wide) > LANES) {
            schedules.push(Schedule::new(&formula, 1));
        }
        let general = Code::new(&Operands::of(tape), &schedules, wide, None)?;
        let mut constants = Aligned::new(formula.constants().len() * LANES);
        for (vector, &bits) in constants.chunks_mut(LANES).zip(formula.constants().iter()) {
            vector.fill(f32::from_bits(bits));
        }
        let spills = schedules.iter().map(|schedule| schedule.spills).max()?;
        Some(Self { wide, schedules, general, fixed: Default::default(), constants, spills })
    }

    /// The code for any places.
    pub fn general(&self) -> &Code {
        &self.general
    }

    /// That for these alone, unless there have been too many others, or they lie too far apart for an instruction.
    pub fn fixed(&self, tape: &Tape, places: &[isize]) -> Option<&Code> {
        places.iter().all(|place| place.unsigned_abs() < 1 << 30).then_some(())?;
        let encode = || {
            // Copies no longer share the loads of addresses, so they are not worth many reloads of their own.
            let least = self.schedules.iter().map(Schedule::cost).fold(f64::INFINITY, f64::min);
            let first = self.schedules.iter().position(|schedule| schedule.cost() <= 1.1 * least).unwrap_or(0);
            (places.to_vec(), Code::new(&Operands::of(tape), &self.schedules[first..], self.wide, Some(places)))
        };
        self.fixed.iter().map(|layout| layout.get_or_init(encode)).find(|(own, _)| own == places)?.1.as_ref()
    }

    /// The most lanes that one turn of a loop takes.
    pub fn widest(&self) -> usize {
        self.general.loops[0].lanes
    }

    /// Runs over a pass's range, and on to the end of its last vector.
    ///
    /// # Safety
    /// `places` must hold the place in bytes of each of the tape's slots, and `code` be its own for them.
    /// They must lie within `arena` all through the pass, and so must the tape's room from `scratch` on.
    pub unsafe fn run(&self, code: &Code, arena: *mut f32, places: &[isize], scratch: usize, pass: &Pass) {
        let mut position = pass.range.start;
        let end = pass.range.start + pass.range.len().next_multiple_of(LANES);
        for (n, &Loop { lanes, .. }) in code.loops.iter().enumerate() {
            if end - position < lanes {
                continue;
            }
            let turns = (end - position) / lanes;
            let (phase, advance, limit) = match pass.period {
                0 => (position, lanes, usize::MAX),
                period => (position % period, lanes % period, arena.wrapping_add(period).addr()),
            };
            let call = Call {
                along: arena.wrapping_add(position),
                around: arena.wrapping_add(phase),
                shifted: arena.wrapping_add(position + pass.shift),
                places: places.as_ptr(),
                scratch: arena.wrapping_add(scratch),
                constants: self.constants.as_ptr(),
                turns,
                advance: advance * size_of::<f32>(),
                period: pass.period * size_of::<f32>(),
                limit,
            };
            // SAFETY: the level's token proved the instructions, and this function's caller vouches for the rest.
            unsafe { code.run(n, &call) };
            position += turns * lanes;
        }
    }
}
