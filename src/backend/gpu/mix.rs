//! Inflates and rotates the members, and moves columns along the probes' differences.

use super::array::resident_or_unused;
use super::bounded_loop;
use super::matrix::{DeviceMatrix, chunks};
use super::queue::{Queue, Slot, floats};
use super::shader::{NONE, args, shader};
use crate::backend::kernels::Mix;
use crate::error::Result;
use crate::model::{Model, Variable};

args!(MixArgs {
    from_at: u32,
    from_columns: u32,
    to_at: u32,
    to_columns: u32,
    rows: u32,
    members: u32,
    inflation: u32,
    mirrors: u32,
    duals: u32,
    blend: u32,
    low: f32,
    high: f32,
});

args!(FoldArgs { at: u32, columns: u32, rows: u32, members: u32, low: f32, high: f32 });

pub fn mix(q: &mut Queue, model: &Model, from: &DeviceMatrix, to: &DeviceMatrix, mix: &Mix) -> Result<()> {
    let in_place = std::ptr::eq(from, to);
    let mirror_count = mix.mirrors.len() / mix.members;
    let differences = mix.blend.len() / to.columns;
    let passes = 5 + 2 * mirror_count + differences;
    let team = q.tuning.team(to.columns, passes);
    bounded_loop(passes * to.columns.div_ceil(team), "members and parameters")?;
    let shader = shader!("mix").team(team).flag("IN_PLACE", in_place).count("DIFFERENCES", differences);
    let shader = shader.count("MIRRORS", mirror_count).effort(passes * to.columns.div_ceil(team));
    let inflation = resident_or_unused(q, mix.inflation, 2)?;
    let mirrors = floats(mix.mirrors);
    let duals = floats(&duals(mix.mirrors, mix.members));
    let blend = floats(mix.blend);

    let widest = f64::from(f32::MAX);
    let bounds = |v: &Variable| if mix.clamp { (v.min.max(-widest), v.max.min(widest)) } else { (-widest, widest) };
    let folds = |v: &Variable| mix.clamp && v.is_bounded() && v.is_field();
    let fold = shader!("fold").team(team).flag("KEEP_MEAN", mirror_count > 0).effort(3 * to.columns.div_ceil(team));
    for alike in model.variables.chunk_by(|a, b| bounds(a) == bounds(b) && folds(a) == folds(b)) {
        let (low, high) = if folds(&alike[0]) { (-widest, widest) } else { bounds(&alike[0]) };
        for rows in chunks(alike[0].first_row..alike[alike.len() - 1].rows().end, &[from, to]) {
            let old = from.view(q, &rows, Slot::A)?;
            let new = to.blank(q, &rows, if in_place { Slot::A } else { Slot::B })?;
            let [mirrors, duals, blend] = q.stage([&mirrors, &duals, &blend])?;
            let args = MixArgs {
                from_at: old.at,
                from_columns: from.columns as u32,
                to_at: new.at,
                to_columns: to.columns as u32,
                rows: rows.len() as u32,
                members: mix.members as u32,
                inflation: if mix.inflation.is_none() { NONE } else { rows.start as u32 },
                mirrors,
                duals,
                blend,
                low: low as f32,
                high: high as f32,
            };
            let source = if in_place { q.unused[1].clone() } else { old.buffer };
            q.dispatch(&shader, &args, &[&new.buffer, &source, &inflation], rows.len())?;
            if folds(&alike[0]) {
                let (low, high) = bounds(&alike[0]);
                let MixArgs { to_at: at, to_columns: columns, rows: count, members, .. } = args;
                let args = FoldArgs { at, columns, rows: count, members, low: low as f32, high: high as f32 };
                q.dispatch(&fold, &args, &[&new.buffer], rows.len())?;
            }
            to.keep(q, &rows, &new)?;
        }
    }
    Ok(())
}

/// For each mirror v, the w for which the reflections, in turn, take anomalies x to x − Σ (x·w) v.
///
/// Mirror m takes away 2 (y·vₘ) vₘ, where y is x less what the earlier mirrors took. So
/// wₘ = 2 vₘ − 2 Σ (vₖ·vₘ) wₖ over k < m. Anomalies sum to 0, so each w can be centred.
fn duals(mirrors: &[f64], members: usize) -> Vec<f64> {
    let mut duals = Vec::with_capacity(mirrors.len());
    for mirror in mirrors.chunks(members) {
        let mean = mirror.iter().sum::<f64>() / members as f64;
        let mut dual: Vec<f64> = mirror.iter().map(|v| 2.0 * (v - mean)).collect();
        for (earlier, earlier_dual) in mirrors.chunks(members).zip(duals.chunks(members)) {
            let overlap: f64 = earlier.iter().zip(mirror).map(|(a, b)| a * b).sum();
            dual.iter_mut().zip(earlier_dual).for_each(|(w, earlier)| *w -= 2.0 * overlap * earlier);
        }
        duals.extend(dual);
    }
    duals
}
