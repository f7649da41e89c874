//! The way out of a loop for the sine of a large argument, which the standard library works out.

use iced_x86::Register::{R8, R9, R10, R11, RAX, RCX, RDI, RDX, RSI, RSP};
use iced_x86::{Code, Instruction, Register as X86};

use super::super::registers::{Place, Register};
use super::{Encoded, LANES, Writer, at};
use crate::backend::cpu::math::FAR;

/// The general registers that a call may change.
const VOLATILE: [X86; 9] = [RAX, RCX, RDX, RSI, RDI, R8, R9, R10, R11];

const VECTORS: usize = 32;
const VECTOR_BYTES: usize = LANES * size_of::<f32>();

/// Room for the vectors and then the masks. With [`VOLATILE`] it leaves the stack aligned to 16 bytes.
const FRAME: usize = (VECTORS + 1) * VECTOR_BYTES + 8;

/// The bytes of a short jump, a push and a call.
const DETOUR: u64 = 2 + 5 + 5;

/// The `request` has a byte each for the result's register, the argument's, the lanes, and 1 for a cosine.
///
/// # Safety
/// `saved` must hold those lanes of both registers.
unsafe extern "sysv64" fn correct(saved: *mut f32, request: u32) {
    let [result, argument, lanes, is_cosine] = request.to_le_bytes().map(usize::from);
    let exact = if is_cosine == 1 { f32::cos } else { f32::sin };
    for lane in 0..lanes {
        // SAFETY: as this function requires.
        unsafe {
            let x = saved.add(argument * LANES + lane).read();
            if x.abs() > FAR {
                saved.add(result * LANES + lane).write(exact(x));
            }
        }
    }
}

impl Writer<'_> {
    /// Calls the routine at the start of the code, if any lane of the mask is set.
    pub(super) fn far_sine(&mut self, is_cosine: bool, operands: &[Place]) -> Encoded {
        let &[Place::Register(Register::Vector(result)), Place::Register(Register::Vector(argument)), mask] = operands
        else {
            // The encoder refuses this.
            return self.push(Instruction::with(Code::INVALID));
        };
        let test = if self.wide { Code::VEX_Kortestw_kr_kr } else { Code::VEX_Vtestps_ymm_ymmm256 };
        let test = self.instruction(test, &[mask, mask], None)?;
        self.push(test)?;
        let request = [result, argument, self.bytes() / size_of::<f32>(), usize::from(is_cosine)].map(|n| n as u8);
        self.push(Instruction::with_branch(Code::Je_rel8_64, self.length + DETOUR)?)?;
        self.push(Instruction::with1(Code::Pushq_imm32, i32::from_le_bytes(request))?)?;
        self.push(Instruction::with_branch(Code::Call_rel32_64, 0)?)
    }

    /// Saves every register, hands the vectors to [`correct`], and takes them back.
    pub(super) fn far_sine_routine(&mut self) -> Encoded {
        VOLATILE.iter().try_for_each(|&register| self.push(Instruction::with1(Code::Push_r64, register)?))?;
        self.push(Instruction::with2(Code::Sub_rm64_imm32, RSP, FRAME as i32)?)?;
        let (save, restore) = match self.wide {
            true => (Code::EVEX_Vmovups_zmmm512_k1z_zmm, Code::EVEX_Vmovups_zmm_k1z_zmmm512),
            false => (Code::VEX_Vmovups_ymmm256_ymm, Code::VEX_Vmovups_ymm_ymmm256),
        };
        let vectors = (0..if self.wide { VECTORS } else { VECTORS / 2 })
            .map(|n| (self.register(Register::Vector(n)), n * VECTOR_BYTES, save, restore));
        let masks = (1..if self.wide { 8 } else { 0 }).map(|n| {
            let place = VECTORS * VECTOR_BYTES + 8 * n;
            (self.register(Register::Mask(n)), place, Code::VEX_Kmovw_m16_kr, Code::VEX_Kmovw_kr_km16)
        });
        let kept: Vec<_> = vectors.chain(masks).collect();
        for &(register, place, save, _) in &kept {
            self.push(Instruction::with2(save, at(RSP, place), register)?)?;
        }
        self.push(Instruction::with(Code::VEX_Vzeroupper))?;
        self.push(Instruction::with2(Code::Mov_r64_rm64, RDI, RSP)?)?;
        // The request lies beyond the general registers and the return address.
        self.push(Instruction::with2(Code::Mov_r64_rm64, RSI, at(RSP, FRAME + 8 * (VOLATILE.len() + 1)))?)?;
        self.push(Instruction::with2(Code::Mov_r64_imm64, RAX, correct as *const () as u64)?)?;
        self.push(Instruction::with1(Code::Call_rm64, RAX)?)?;
        for &(register, place, _, restore) in &kept {
            self.push(Instruction::with2(restore, register, at(RSP, place))?)?;
        }
        self.push(Instruction::with2(Code::Add_rm64_imm32, RSP, FRAME as i32)?)?;
        VOLATILE.iter().rev().try_for_each(|&register| self.push(Instruction::with1(Code::Pop_r64, register)?))?;
        self.push(Instruction::with1(Code::Retnq_imm16, 8)?)
    }
}
