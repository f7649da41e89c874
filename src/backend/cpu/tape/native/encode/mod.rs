//! A schedule as the bytes of a System V function that takes a [`Call`].

mod double;
mod far_sine;

use std::mem::offset_of;

use iced_x86::Register::{R8, R9, R10, R11, R12, RAX, RBP, RBX, RCX, RDI, RDX, RSI};
use iced_x86::{Code, Encoder, IcedError, Instruction, MemoryOperand, OpKind, Register as X86};

use super::super::super::simd::LANES;
use super::super::Walk;
use super::formula::{Op, Source};
use super::registers::{Place, Register, Schedule, Step};
use super::{Call, Operands};

// What the general registers hold. The first is the function's argument.
const CALL: X86 = RDI;
const ALONG: X86 = RSI;
const AROUND: X86 = RDX;
const SHIFTED: X86 = RCX;
const PLACES: X86 = R8;
const SCRATCH: X86 = R9;
const CONSTANTS: X86 = R10;
const TURNS: X86 = R11;
/// These take the slots' addresses in turn. All but the first belong to the caller.
const ADDRESSES: [X86; 4] = [RAX, RBX, RBP, R12];

/// The classes of `vfpclassps` that are NaN or infinite.
const NOT_FINITE: u8 = 0x99;
/// `vpternlogd`'s table for [`Op::Merge`].
const MERGE: u8 = 0xe4;

type Encoded<T = ()> = Result<T, IcedError>;

/// Returns the code, and where in it the function starts. Without the slots' `places` it reads them from the call's table.
pub fn encode(
    operands: &Operands,
    schedule: &Schedule,
    wide: bool,
    places: Option<&[isize]>,
) -> Encoded<(Vec<u8>, usize)> {
    let mut writer =
        Writer { operands, wide, places, encoder: Encoder::try_new(64)?, length: 0, addressed: Vec::new() };
    if schedule.body.iter().any(|step| matches!(step, Step::Compute { op: Op::FarSine { .. }, .. })) {
        writer.far_sine_routine()?;
    }
    let entry = writer.length as usize;
    for &register in &ADDRESSES[1..] {
        writer.push(Instruction::with1(Code::Push_r64, register)?)?;
    }
    let arguments = [
        (ALONG, offset_of!(Call, along)),
        (AROUND, offset_of!(Call, around)),
        (SHIFTED, offset_of!(Call, shifted)),
        (PLACES, offset_of!(Call, places)),
        (SCRATCH, offset_of!(Call, scratch)),
        (CONSTANTS, offset_of!(Call, constants)),
        (TURNS, offset_of!(Call, turns)),
    ];
    for (register, field) in arguments {
        writer.push(Instruction::with2(Code::Mov_r64_rm64, register, at(CALL, field))?)?;
    }
    schedule.prelude.iter().try_for_each(|step| writer.step(step))?;
    let start = writer.length;
    schedule.body.iter().try_for_each(|step| writer.step(step))?;
    writer.advance(schedule.copies)?;
    writer.push(Instruction::with1(Code::Dec_rm64, TURNS)?)?;
    writer.push(Instruction::with_branch(Code::Jne_rel32_64, start)?)?;
    for &register in ADDRESSES[1..].iter().rev() {
        writer.push(Instruction::with1(Code::Pop_r64, register)?)?;
    }
    [Code::VEX_Vzeroupper, Code::Retnq].into_iter().try_for_each(|code| writer.push(Instruction::with(code)))?;
    Ok((writer.encoder.take_buffer(), entry))
}

fn at(base: X86, bytes: usize) -> MemoryOperand {
    MemoryOperand::with_base_displ(base, bytes as i64)
}

struct Writer<'t> {
    operands: &'t Operands,
    wide: bool,
    places: Option<&'t [isize]>,
    encoder: Encoder,
    length: u64,
    /// The slots whose addresses are at hand, the latest used last.
    addressed: Vec<(usize, X86)>,
}

/// The code for AVX-512 or for AVX2.
macro_rules! either {
    ($writer:expr, $wide:ident, $narrow:ident) => {
        if $writer.wide { Code::$wide } else { Code::$narrow }
    };
}

impl Writer<'_> {
    fn push(&mut self, instruction: Instruction) -> Encoded {
        self.length += self.encoder.encode(&instruction, self.length)? as u64;
        Ok(())
    }

    /// In a register.
    fn bytes(&self) -> usize {
        if self.wide { 64 } else { 32 }
    }

    fn advance(&mut self, copies: usize) -> Encoded {
        for register in [ALONG, SHIFTED] {
            self.push(Instruction::with2(Code::Add_rm64_imm32, register, (copies * self.bytes()) as i32)?)?;
        }
        if self.operands.walks.contains(&Walk::Around) {
            self.push(Instruction::with2(Code::Add_r64_rm64, AROUND, at(CALL, offset_of!(Call, advance)))?)?;
            self.push(Instruction::with2(Code::Mov_r64_rm64, RAX, AROUND)?)?;
            self.push(Instruction::with2(Code::Sub_r64_rm64, RAX, at(CALL, offset_of!(Call, period)))?)?;
            self.push(Instruction::with2(Code::Cmp_r64_rm64, AROUND, at(CALL, offset_of!(Call, limit)))?)?;
            self.push(Instruction::with2(Code::Cmovae_r64_rm64, AROUND, RAX)?)?;
        }
        Ok(())
    }

    /// The address of a slot's first vector in this turn, as a register and a displacement.
    fn address(&mut self, slot: usize) -> Encoded<(X86, isize)> {
        let base = match self.operands.walks[slot] {
            Walk::Around => AROUND,
            Walk::Shifted => SHIFTED,
            _ => ALONG,
        };
        if let Some(places) = self.places {
            return Ok((base, places[slot]));
        }
        let register = if let Some(n) = self.addressed.iter().position(|&(other, _)| other == slot) {
            self.addressed.remove(n).1
        } else {
            let register = ADDRESSES.get(self.addressed.len()).copied().unwrap_or_else(|| self.addressed.remove(0).1);
            self.push(Instruction::with2(Code::Mov_r64_rm64, register, at(PLACES, slot * size_of::<isize>()))?)?;
            self.push(Instruction::with2(Code::Add_r64_rm64, register, base)?)?;
            register
        };
        self.addressed.push((slot, register));
        Ok((register, 0))
    }

    fn register(&self, register: Register) -> X86 {
        match register {
            Register::Vector(n) => (if self.wide { X86::ZMM0 } else { X86::YMM0 }) + n as u32,
            Register::Mask(n) => X86::K0 + n as u32,
        }
    }

    /// An instruction with these operands, and then a byte if it takes one.
    fn instruction(&mut self, code: Code, operands: &[Place], byte: Option<u8>) -> Encoded<Instruction> {
        let mut instruction = Instruction::with(if self.operands.are_double { double::of(code) } else { code });
        for (&place, n) in operands.iter().zip(0..) {
            let value = size_of::<f32>();
            let ((base, start), bytes) = match place {
                Place::Register(register) => {
                    instruction.try_set_op_kind(n, OpKind::Register)?;
                    instruction.try_set_op_register(n, self.register(register))?;
                    continue;
                }
                Place::Source(Source::Slot(slot), copy) => (self.address(slot)?, copy * self.bytes()),
                Place::Source(Source::Constant(n), _) => ((CONSTANTS, 0), n * LANES * value),
                Place::Source(Source::Scalar(n), _) => ((SCRATCH, 0), n * LANES * value),
                Place::Spill(n) => ((SCRATCH, 0), (self.operands.scalars + n) * LANES * value),
            };
            instruction.try_set_op_kind(n, OpKind::Memory)?;
            instruction.set_memory_base(base);
            instruction.set_memory_displacement64(start.wrapping_add_unsigned(bytes) as u64);
            // The encoder lengthens it if it must.
            instruction.set_memory_displ_size(1);
        }
        if let Some(byte) = byte {
            instruction.try_set_op_kind(operands.len() as u32, OpKind::Immediate8)?;
            instruction.set_immediate8(byte);
        }
        Ok(instruction)
    }

    fn step(&mut self, step: &Step) -> Encoded {
        let instruction = match *step {
            Step::Move { to, from } => {
                let code = match (to, from) {
                    (Place::Register(Register::Mask(_)), _) => Code::VEX_Kmovw_kr_km16,
                    (_, Place::Register(Register::Mask(_))) => Code::VEX_Kmovw_m16_kr,
                    (Place::Register(_), _) => either!(self, EVEX_Vmovups_zmm_k1z_zmmm512, VEX_Vmovups_ymm_ymmm256),
                    _ => either!(self, EVEX_Vmovups_zmmm512_k1z_zmm, VEX_Vmovups_ymmm256_ymm),
                };
                self.instruction(code, &[to, from], None)?
            }
            Step::Compute { op: Op::FarSine { is_cosine }, ref operands, .. } => {
                return self.far_sine(is_cosine, operands);
            }
            Step::Compute { op, to, ref operands } => self.compute(op, Place::Register(to), operands)?,
        };
        self.push(instruction)
    }

    fn compute(&mut self, op: Op, to: Place, operands: &[Place]) -> Encoded<Instruction> {
        let (code, byte) = match (op, operands) {
            (Op::MulAdd | Op::MulSub | Op::MulFrom | Op::NegatedMulAdd, &[a, b, c]) => {
                return self.fused(op, to, [a, b, c]);
            }
            (Op::Blend, &[a, b, Place::Register(mask @ Register::Mask(_))]) => {
                let mut blend = self.instruction(Code::EVEX_Vblendmps_zmm_k1z_zmm_zmmm512b32, &[to, a, b], None)?;
                blend.set_op_mask(self.register(mask));
                return Ok(blend);
            }
            (Op::Merge, _) => {
                return self.instruction(Code::EVEX_Vpternlogd_zmm_k1z_zmm_zmmm512b32_imm8, operands, Some(MERGE));
            }
            (Op::FixUp, _) => (Code::EVEX_Vfixupimmps_zmm_k1z_zmm_zmmm512b32_imm8_sae, Some(0)),
            (Op::Blend, _) => (Code::VEX_Vblendvps_ymm_ymm_ymmm256_ymm, None),
            _ => self.plain(op),
        };
        self.instruction(code, &[&[to], operands].concat(), byte)
    }

    /// Each fused product has three forms, which differ in the operand overwritten and the one in memory.
    fn fused(&mut self, op: Op, to: Place, [a, b, c]: [Place; 3]) -> Encoded<Instruction> {
        use Code::*;
        #[rustfmt::skip]
        let forms = match (op, self.wide) {
            (Op::MulAdd, true) => [EVEX_Vfmadd132ps_zmm_k1z_zmm_zmmm512b32_er, EVEX_Vfmadd213ps_zmm_k1z_zmm_zmmm512b32_er, EVEX_Vfmadd231ps_zmm_k1z_zmm_zmmm512b32_er],
            (Op::MulSub, true) => [EVEX_Vfmsub132ps_zmm_k1z_zmm_zmmm512b32_er, EVEX_Vfmsub213ps_zmm_k1z_zmm_zmmm512b32_er, EVEX_Vfmsub231ps_zmm_k1z_zmm_zmmm512b32_er],
            (Op::MulFrom, true) => [EVEX_Vfnmadd132ps_zmm_k1z_zmm_zmmm512b32_er, EVEX_Vfnmadd213ps_zmm_k1z_zmm_zmmm512b32_er, EVEX_Vfnmadd231ps_zmm_k1z_zmm_zmmm512b32_er],
            (_, true) => [EVEX_Vfnmsub132ps_zmm_k1z_zmm_zmmm512b32_er, EVEX_Vfnmsub213ps_zmm_k1z_zmm_zmmm512b32_er, EVEX_Vfnmsub231ps_zmm_k1z_zmm_zmmm512b32_er],
            (Op::MulAdd, false) => [VEX_Vfmadd132ps_ymm_ymm_ymmm256, VEX_Vfmadd213ps_ymm_ymm_ymmm256, VEX_Vfmadd231ps_ymm_ymm_ymmm256],
            (Op::MulSub, false) => [VEX_Vfmsub132ps_ymm_ymm_ymmm256, VEX_Vfmsub213ps_ymm_ymm_ymmm256, VEX_Vfmsub231ps_ymm_ymm_ymmm256],
            (Op::MulFrom, false) => [VEX_Vfnmadd132ps_ymm_ymm_ymmm256, VEX_Vfnmadd213ps_ymm_ymm_ymmm256, VEX_Vfnmadd231ps_ymm_ymm_ymmm256],
            (_, false) => [VEX_Vfnmsub132ps_ymm_ymm_ymmm256, VEX_Vfnmsub213ps_ymm_ymm_ymmm256, VEX_Vfnmsub231ps_ymm_ymm_ymmm256],
        };
        let in_memory = |place| !matches!(place, Place::Register(_));
        let (a, b) = if b == to || in_memory(a) { (b, a) } else { (a, b) };
        match a == to {
            true if in_memory(b) => self.instruction(forms[0], &[to, c, b], None),
            true => self.instruction(forms[1], &[to, b, c], None),
            false => self.instruction(forms[2], &[to, a, b], None),
        }
    }

    /// The code and the byte of an operation that has its result first, and then its operands.
    fn plain(&self, op: Op) -> (Code, Option<u8>) {
        let code = match op {
            Op::Add => either!(self, EVEX_Vaddps_zmm_k1z_zmm_zmmm512b32_er, VEX_Vaddps_ymm_ymm_ymmm256),
            Op::Sub => either!(self, EVEX_Vsubps_zmm_k1z_zmm_zmmm512b32_er, VEX_Vsubps_ymm_ymm_ymmm256),
            Op::Mul => either!(self, EVEX_Vmulps_zmm_k1z_zmm_zmmm512b32_er, VEX_Vmulps_ymm_ymm_ymmm256),
            Op::Div => either!(self, EVEX_Vdivps_zmm_k1z_zmm_zmmm512b32_er, VEX_Vdivps_ymm_ymm_ymmm256),
            Op::Min => either!(self, EVEX_Vminps_zmm_k1z_zmm_zmmm512b32_sae, VEX_Vminps_ymm_ymm_ymmm256),
            Op::Max => either!(self, EVEX_Vmaxps_zmm_k1z_zmm_zmmm512b32_sae, VEX_Vmaxps_ymm_ymm_ymmm256),
            Op::And => either!(self, EVEX_Vandps_zmm_k1z_zmm_zmmm512b32, VEX_Vandps_ymm_ymm_ymmm256),
            Op::Or => either!(self, EVEX_Vorps_zmm_k1z_zmm_zmmm512b32, VEX_Vorps_ymm_ymm_ymmm256),
            Op::Xor => either!(self, EVEX_Vxorps_zmm_k1z_zmm_zmmm512b32, VEX_Vxorps_ymm_ymm_ymmm256),
            Op::AddInt => either!(self, EVEX_Vpaddd_zmm_k1z_zmm_zmmm512b32, VEX_Vpaddd_ymm_ymm_ymmm256),
            Op::SubInt => either!(self, EVEX_Vpsubd_zmm_k1z_zmm_zmmm512b32, VEX_Vpsubd_ymm_ymm_ymmm256),
            Op::Sqrt => either!(self, EVEX_Vsqrtps_zmm_k1z_zmmm512b32_er, VEX_Vsqrtps_ymm_ymmm256),
            Op::ToInt => either!(self, EVEX_Vcvtps2dq_zmm_k1z_zmmm512b32_er, VEX_Vcvtps2dq_ymm_ymmm256),
            Op::ToFloat => either!(self, EVEX_Vcvtdq2ps_zmm_k1z_zmmm512b32_er, VEX_Vcvtdq2ps_ymm_ymmm256),
            Op::ShiftLeft(_) => either!(self, EVEX_Vpslld_zmm_k1z_zmmm512b32_imm8, VEX_Vpslld_ymm_ymm_imm8),
            Op::ShiftRight(_) => either!(self, EVEX_Vpsrad_zmm_k1z_zmmm512b32_imm8, VEX_Vpsrad_ymm_ymm_imm8),
            Op::Round | Op::Floor => {
                either!(self, EVEX_Vrndscaleps_zmm_k1z_zmmm512b32_imm8_sae, VEX_Vroundps_ymm_ymmm256_imm8)
            }
            Op::Compare(_) => {
                either!(self, EVEX_Vcmpps_kr_k1_zmm_zmmm512b32_imm8_sae, VEX_Vcmpps_ymm_ymm_ymmm256_imm8)
            }
            Op::Reciprocal => Code::EVEX_Vrcp14ps_zmm_k1z_zmmm512b32,
            Op::NotFinite => Code::EVEX_Vfpclassps_kr_k1_zmmm512b32_imm8,
            // The encoder refuses this.
            _ => Code::INVALID,
        };
        let byte = match op {
            Op::ShiftLeft(count) | Op::ShiftRight(count) => Some(count),
            Op::Round => Some(0),
            Op::Floor => Some(1),
            Op::Compare(test) => Some(test as u8),
            Op::NotFinite => Some(NOT_FINITE),
            _ => None,
        };
        (code, byte)
    }
}
