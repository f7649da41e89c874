//! How correlation falls off with distance.

use super::matrix::{Matrix, cut};
use super::queue::{Queue, Slot};
use super::shader::{NONE, args, shader};
use super::sum::{Terms, Total};
use super::window::{Window, positions};
use crate::backend::Pending;
use crate::backend::grid::Halo;
use crate::backend::sweep::Lags;
use crate::error::Result;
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
    end: u32,
});

pub fn lags(q: &mut Queue, model: &Model, x: &Matrix, lags: &Lags) -> Result<Pending<Vec<f64>>> {
    if lags.count == 0 {
        return Ok(Pending::ready(Vec::new()));
    }
    let shader = shader!("lags").team(q.tuning.team(lags.members, 1));
    // For each distance, the sum of the squared correlations and the number of pairs.
    let width = 2 * lags.count;
    let sums = Total::zeros(width);
    let at_a_time = (q.tuning.window / 8 / width).max(1);
    let room = if x.whole().is_some() { model.sites } else { positions(model, x.window, x.columns) };
    for window in Window::cover(model, room, Halo { before: 0, after: lags.count }) {
        let loaded = window.load(q, x, Slot::A)?;
        let own_anchors = window.own.start.div_ceil(lags.stride)..window.own.end.div_ceil(lags.stride);
        for (row, _) in window.first_rows.iter().zip(&model.variables).filter(|(_, v)| v.is_field()) {
            for anchors in cut(own_anchors.clone(), at_a_time) {
                let args = LagsArgs {
                    at: (row * x.columns) as u32,
                    span: window.span as u32,
                    columns: x.columns as u32,
                    members: lags.members as u32,
                    first_position: window.position(anchors.start * lags.stride) as u32,
                    stride: lags.stride as u32,
                    anchors: anchors.len() as u32,
                    count: lags.count as u32,
                    end: if model.is_periodic() { NONE } else { (model.sites - window.origin) as u32 },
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
