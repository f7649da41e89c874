//! How correlation falls off with distance.

use super::matrix::{DeviceMatrix, cut};
use super::queue::{Queue, Slot};
use super::shader::{args, shader};
use super::sum::{Terms, Total};
use super::window::{Window, positions, sites_spanned};
use crate::backend::Pending;
use crate::backend::sweep::Lags;
use crate::error::Result;
use crate::geometry::regular::partition::Halo;
use crate::model::Model;

args!(LagsArgs {
    at: u32,
    span: u32,
    columns: u32,
    members: u32,
    first_position: u32,
    stride: u32,
    anchors: u32,
    count: u32,
    first_cell: u32,
    step: u32,
    length: u32,
    wraps: u32,
    cells: u32,
});

pub fn lags(q: &mut Queue, model: &Model, x: &DeviceMatrix, lags: &Lags) -> Result<Pending<Vec<f64>>> {
    if lags.count == 0 {
        return Ok(Pending::ready(Vec::new()));
    }
    let shader = shader!("lags").team(q.tuning.team(lags.members, 1));
    // For each distance, the sum of the squared correlations and the number of pairs.
    let width = 2 * lags.count;
    let sums = Total::zeros(width);
    let at_a_time = (q.tuning.window / 8 / width).max(1);
    let room = if x.whole().is_some() { model.sites } else { positions(model, x.window, x.columns) };
    let length = model.shape().0[lags.axis];
    // Round a later axis, a pair may start at the end of a line and go back to its start.
    let halo = match lags.axis {
        0 => Halo { before: 0, after: lags.count * model.shape().strides()[0] },
        _ => Halo::both_ways(sites_spanned(model, [0; 3])),
    };
    for window in Window::cover(model, room, halo) {
        let loaded = window.load(q, x, Slot::A)?;
        for (row, field) in window.first_rows.iter().zip(model.declared()).filter(|(_, v)| v.axes()[lags.axis]) {
            let own_anchors =
                window.own.start.div_ceil(lags.stride)..window.own.end.min(field.size).div_ceil(lags.stride);
            for anchors in cut(own_anchors, at_a_time) {
                let args = LagsArgs {
                    at: (row * x.columns) as u32,
                    span: window.span.min(field.size) as u32,
                    columns: x.columns as u32,
                    members: lags.members as u32,
                    first_position: window.position(anchors.start * lags.stride) as u32,
                    stride: lags.stride as u32,
                    anchors: anchors.len() as u32,
                    count: lags.count as u32,
                    first_cell: (anchors.start * lags.stride) as u32,
                    step: field.shape.strides()[lags.axis] as u32,
                    length: length as u32,
                    wraps: model.wraps(lags.axis).into(),
                    cells: field.size as u32,
                };
                let terms = Terms { at: 0, rows: anchors.len(), width };
                q.reserve(Slot::Work, terms.end())?;
                q.dispatch(&shader, &args, &[&loaded], anchors.len() * lags.count)?;
                terms.add_to(q, &sums, 0)?;
            }
        }
    }
    Ok(sums.pending(q, |sums| sums.chunks(2).map(|lag| lag[0] / lag[1].max(1.0)).collect()))
}
