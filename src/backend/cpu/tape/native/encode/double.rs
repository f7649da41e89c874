//! The instructions for f64 that stand for those for f32.

use iced_x86::Code::{self, *};

/// Moves, and operations on bits, serve both.
pub fn of(single: Code) -> Code {
    match single {
        EVEX_Vaddps_zmm_k1z_zmm_zmmm512b32_er => EVEX_Vaddpd_zmm_k1z_zmm_zmmm512b64_er,
        VEX_Vaddps_ymm_ymm_ymmm256 => VEX_Vaddpd_ymm_ymm_ymmm256,
        EVEX_Vsubps_zmm_k1z_zmm_zmmm512b32_er => EVEX_Vsubpd_zmm_k1z_zmm_zmmm512b64_er,
        VEX_Vsubps_ymm_ymm_ymmm256 => VEX_Vsubpd_ymm_ymm_ymmm256,
        EVEX_Vmulps_zmm_k1z_zmm_zmmm512b32_er => EVEX_Vmulpd_zmm_k1z_zmm_zmmm512b64_er,
        VEX_Vmulps_ymm_ymm_ymmm256 => VEX_Vmulpd_ymm_ymm_ymmm256,
        EVEX_Vdivps_zmm_k1z_zmm_zmmm512b32_er => EVEX_Vdivpd_zmm_k1z_zmm_zmmm512b64_er,
        VEX_Vdivps_ymm_ymm_ymmm256 => VEX_Vdivpd_ymm_ymm_ymmm256,
        EVEX_Vfmadd132ps_zmm_k1z_zmm_zmmm512b32_er => EVEX_Vfmadd132pd_zmm_k1z_zmm_zmmm512b64_er,
        VEX_Vfmadd132ps_ymm_ymm_ymmm256 => VEX_Vfmadd132pd_ymm_ymm_ymmm256,
        EVEX_Vfmadd213ps_zmm_k1z_zmm_zmmm512b32_er => EVEX_Vfmadd213pd_zmm_k1z_zmm_zmmm512b64_er,
        VEX_Vfmadd213ps_ymm_ymm_ymmm256 => VEX_Vfmadd213pd_ymm_ymm_ymmm256,
        EVEX_Vfmadd231ps_zmm_k1z_zmm_zmmm512b32_er => EVEX_Vfmadd231pd_zmm_k1z_zmm_zmmm512b64_er,
        VEX_Vfmadd231ps_ymm_ymm_ymmm256 => VEX_Vfmadd231pd_ymm_ymm_ymmm256,
        EVEX_Vfnmadd132ps_zmm_k1z_zmm_zmmm512b32_er => EVEX_Vfnmadd132pd_zmm_k1z_zmm_zmmm512b64_er,
        VEX_Vfnmadd132ps_ymm_ymm_ymmm256 => VEX_Vfnmadd132pd_ymm_ymm_ymmm256,
        EVEX_Vfnmadd213ps_zmm_k1z_zmm_zmmm512b32_er => EVEX_Vfnmadd213pd_zmm_k1z_zmm_zmmm512b64_er,
        VEX_Vfnmadd213ps_ymm_ymm_ymmm256 => VEX_Vfnmadd213pd_ymm_ymm_ymmm256,
        EVEX_Vfnmadd231ps_zmm_k1z_zmm_zmmm512b32_er => EVEX_Vfnmadd231pd_zmm_k1z_zmm_zmmm512b64_er,
        VEX_Vfnmadd231ps_ymm_ymm_ymmm256 => VEX_Vfnmadd231pd_ymm_ymm_ymmm256,
        EVEX_Vminps_zmm_k1z_zmm_zmmm512b32_sae => EVEX_Vminpd_zmm_k1z_zmm_zmmm512b64_sae,
        VEX_Vminps_ymm_ymm_ymmm256 => VEX_Vminpd_ymm_ymm_ymmm256,
        EVEX_Vmaxps_zmm_k1z_zmm_zmmm512b32_sae => EVEX_Vmaxpd_zmm_k1z_zmm_zmmm512b64_sae,
        VEX_Vmaxps_ymm_ymm_ymmm256 => VEX_Vmaxpd_ymm_ymm_ymmm256,
        EVEX_Vsqrtps_zmm_k1z_zmmm512b32_er => EVEX_Vsqrtpd_zmm_k1z_zmmm512b64_er,
        VEX_Vsqrtps_ymm_ymmm256 => VEX_Vsqrtpd_ymm_ymmm256,
        EVEX_Vcmpps_kr_k1_zmm_zmmm512b32_imm8_sae => EVEX_Vcmppd_kr_k1_zmm_zmmm512b64_imm8_sae,
        VEX_Vcmpps_ymm_ymm_ymmm256_imm8 => VEX_Vcmppd_ymm_ymm_ymmm256_imm8,
        EVEX_Vblendmps_zmm_k1z_zmm_zmmm512b32 => EVEX_Vblendmpd_zmm_k1z_zmm_zmmm512b64,
        EVEX_Vrndscaleps_zmm_k1z_zmmm512b32_imm8_sae => EVEX_Vrndscalepd_zmm_k1z_zmmm512b64_imm8_sae,
        VEX_Vroundps_ymm_ymmm256_imm8 => VEX_Vroundpd_ymm_ymmm256_imm8,
        other => other,
    }
}
