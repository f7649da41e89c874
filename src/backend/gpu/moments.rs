//! Each row's mean and variance.

use super::matrix::{Matrix, chunks};
use super::queue::{Queue, Slot, floats, widen};
use super::shader::{args, shader};
use crate::backend::kernels::Moments;
use crate::error::Result;
use crate::model::Model;

args!(MomentsArgs { at: u32, rows: u32, columns: u32, members: u32, loadings: u32, loading_rows: u32 });

pub fn moments(q: &mut Queue, model: &Model, x: &Matrix, members: usize, loadings: &[f64]) -> Result<Moments> {
    let loading_rows = loadings.len() / (x.columns - members).saturating_sub(1).max(1);
    let shader = shader!("moments").team(q.tuning.team(members.max(loadings.len()), 3));
    let arrays = if loadings.is_empty() { 2 } else { 3 };
    let mut results: [Vec<f64>; 3] = Default::default();
    results[..arrays].iter_mut().for_each(|array| array.reserve_exact(model.rows()));
    for rows in chunks(0..model.rows(), &[x]) {
        let view = x.view(q, &rows, Slot::A)?;
        let [loadings] = q.stage([&floats(loadings)])?;
        let args = MomentsArgs {
            at: view.at,
            rows: rows.len() as u32,
            columns: x.columns as u32,
            members: members as u32,
            loadings,
            loading_rows: loading_rows as u32,
        };
        q.reserve(Slot::Work, 3 * rows.len())?;
        q.dispatch(&shader, &args, &[&view.buffer], rows.len())?;
        q.results(0..arrays * rows.len(), |words| {
            results.iter_mut().zip(words.chunks(rows.len())).for_each(|(array, words)| array.extend(widen(words)));
        })?;
    }
    let [mean, variance, explained] = results.map(Into::into);
    Ok(Moments { mean, variance, explained: (!loadings.is_empty()).then_some(explained) })
}
