//! Scales and shifts rows, and adds noise to them.

use super::array::{resident, resident_or_unused};
use super::matrix::{DeviceMatrix, chunks};
use super::queue::{Queue, Slot};
use super::shader::{args, shader};
use crate::backend::kernels::Draw;
use crate::error::Result;
use crate::model::Model;

args!(DrawArgs {
    key: [u32; 2],
    at: u32,
    first_row: u32,
    rows: u32,
    columns: u32,
    noisy_columns: u32,
    scale: f32,
    first_value: u32,
});

pub fn draw(q: &mut Queue, model: &Model, x: &DeviceMatrix, draw: &Draw) -> Result<()> {
    let shader = shader!("shared/math", "shared/random", "draw");
    let shift = resident(q, draw.shift)?;
    let sd = resident_or_unused(q, draw.sd, 2)?;
    let runs = model.whole_runs(draw.first_row..draw.first_row + draw.shift.len());
    for rows in runs.flat_map(|run| chunks(run, &[x])) {
        let view = if draw.scale == 0.0 { x.blank(q, &rows, Slot::A)? } else { x.view(q, &rows, Slot::A)? };
        let args = DrawArgs {
            key: draw.key.0,
            at: view.at,
            first_row: model.whole_row(rows.start) as u32,
            rows: rows.len() as u32,
            columns: x.columns as u32,
            noisy_columns: if draw.sd.is_none() { 0 } else { draw.noisy_columns as u32 },
            scale: draw.scale as f32,
            first_value: (rows.start - draw.first_row) as u32,
        };
        q.dispatch(&shader, &args, &[&view.buffer, &shift, &sd], rows.len() * x.columns)?;
        x.keep(q, &rows, &view)?;
    }
    Ok(())
}
