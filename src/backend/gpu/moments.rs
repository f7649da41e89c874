//! Each row's mean and variance.

use super::array::{Array, arrays};
use super::matrix::{DeviceMatrix, chunks};
use super::queue::{Queue, Slot, floats};
use super::shader::{args, shader};
use crate::backend::kernels::Moments;
use crate::error::Result;
use crate::model::Model;

args!(MomentsArgs { at: u32, first_row: u32, rows: u32, columns: u32, members: u32, loadings: u32, loading_rows: u32 });

pub fn moments(q: &mut Queue, model: &Model, x: &DeviceMatrix, members: usize, loadings: &[f64]) -> Result<Moments> {
    let loading_rows = loadings.len() / (x.columns - members).saturating_sub(1).max(1);
    let shader = shader!("moments").team(q.tuning.team(members.max(loadings.len()), 3));
    let [mean, variance] = arrays(q, model.rows())?;
    let explained = (!loadings.is_empty()).then(|| Array::new(q, model.rows())).transpose()?;
    for rows in chunks(0..model.rows(), &[x]) {
        let view = x.view(q, &rows, Slot::A)?;
        let [loadings] = q.stage([&floats(loadings)])?;
        let args = MomentsArgs {
            at: view.at,
            first_row: rows.start as u32,
            rows: rows.len() as u32,
            columns: x.columns as u32,
            members: members as u32,
            loadings,
            loading_rows: loading_rows as u32,
        };
        let work = q.reserve(Slot::Work, rows.len())?;
        q.dispatch(&shader, &args, &[&view.buffer, &mean.buffer, &variance.buffer], rows.len())?;
        if let Some(explained) = &explained {
            q.copy(&work, 0..rows.len(), &explained.buffer, rows.start)?;
        }
    }
    let vector = |array: Array| array.into_vector(q, model.rows());
    Ok(Moments { mean: vector(mean)?, variance: vector(variance)?, explained: explained.map(vector).transpose()? })
}
