//! Scales and shifts rows, and adds noise to them.

use super::matrix::{Matrix, chunks};
use super::queue::{Queue, Slot, floats};
use super::shader::{args, shader};
use crate::backend::kernels::Draw;
use crate::error::Result;

args!(DrawArgs {
    key: [u32; 2],
    at: u32,
    first_row: u32,
    rows: u32,
    columns: u32,
    noisy_columns: u32,
    scale: f32,
    shift: u32,
    sd: u32,
});

pub fn draw(q: &mut Queue, x: &Matrix, draw: &Draw) -> Result<()> {
    let shader = shader!("shared/math", "shared/random", "draw");
    for rows in chunks(draw.first_row..draw.first_row + draw.shift.len(), &[x]) {
        let view = if draw.scale == 0.0 { x.blank(q, &rows, Slot::A)? } else { x.view(q, &rows, Slot::A)? };
        let part = |values: &[f64]| floats(values.iter().skip(rows.start - draw.first_row).take(rows.len()));
        let [shift, sd] = q.stage([&part(draw.shift.host()), &part(draw.sd.map_or(&[], |sd| sd.host()))])?;
        let args = DrawArgs {
            key: draw.key.0,
            at: view.at,
            first_row: rows.start as u32,
            rows: rows.len() as u32,
            columns: x.columns as u32,
            noisy_columns: if draw.sd.is_none() { 0 } else { draw.noisy_columns as u32 },
            scale: draw.scale as f32,
            shift,
            sd,
        };
        q.dispatch(&shader, &args, &[&view.buffer], rows.len() * x.columns)?;
        x.keep(q, &rows, &view)?;
    }
    Ok(())
}
