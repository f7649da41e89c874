//! Inflates and rotates the members, and moves columns along the probes' differences.

use super::bounded_loop;
use super::matrix::{Matrix, chunks};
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
    mirror_count: u32,
    blend: u32,
    low: f32,
    high: f32,
});

pub fn mix(q: &mut Queue, model: &Model, from: &Matrix, to: &Matrix, mix: &Mix) -> Result<()> {
    let in_place = std::ptr::eq(from, to);
    let mirror_count = mix.mirrors.len() / mix.members;
    let differences = mix.blend.len() / to.columns;
    let passes = 4 + mirror_count + differences;
    let team = q.tuning.team(to.columns, passes);
    bounded_loop(passes * to.columns.div_ceil(team), "members and parameters")?;
    let shader = shader!("mix").team(team).flag("IN_PLACE", in_place).count("DIFFERENCES", differences);
    // The shader measures along one mirror more than it reflects in.
    let mut mirrors = floats(mix.mirrors);
    mirrors.resize(mirrors.len() + mix.members, 0);
    let blend = floats(mix.blend);

    let widest = f64::from(f32::MAX);
    let bounds = |v: &Variable| if mix.clamp { (v.min.max(-widest), v.max.min(widest)) } else { (-widest, widest) };
    for alike in model.variables.chunk_by(|a, b| bounds(a) == bounds(b)) {
        let (low, high) = bounds(&alike[0]);
        for rows in chunks(alike[0].first_row..alike[alike.len() - 1].rows().end, &[from, to]) {
            let old = from.view(q, &rows, Slot::A)?;
            let new = to.blank(q, &rows, if in_place { Slot::A } else { Slot::B })?;
            let inflation = floats(mix.inflation.map_or(&[][..], |factors| &factors.host()[rows.clone()]));
            let [inflation, mirrors, blend] = q.stage([&inflation, &mirrors, &blend])?;
            let args = MixArgs {
                from_at: old.at,
                from_columns: from.columns as u32,
                to_at: new.at,
                to_columns: to.columns as u32,
                rows: rows.len() as u32,
                members: mix.members as u32,
                inflation: if mix.inflation.is_none() { NONE } else { inflation },
                mirrors,
                mirror_count: mirror_count as u32,
                blend,
                low: low as f32,
                high: high as f32,
            };
            q.dispatch(&shader, &args, &[&new.buffer, &old.buffer][..if in_place { 1 } else { 2 }], rows.len())?;
            to.keep(q, &rows, &new)?;
        }
    }
    Ok(())
}
