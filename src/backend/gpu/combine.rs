//! A weighted sum of matrices, taken as differences from the first, since the weights sum to 1.

use super::matrix::{DeviceMatrix, chunks};
use super::queue::{Queue, Slot};
use super::shader::{args, shader};
use crate::error::Result;

args!(CombineArgs { to_at: u32, base_at: u32, term_at: u32, count: u32, weight: f32, is_first: u32, is_last: u32 });

pub fn combine(q: &mut Queue, to: &DeviceMatrix, terms: &[(f64, &DeviceMatrix)]) -> Result<()> {
    let [(_, base), others @ ..] = terms else { return Ok(()) };
    if others.is_empty() {
        return to.copy(q, base);
    }
    for rows in chunks(0..to.rows, &[to]) {
        let sum = to.blank(q, &rows, Slot::A)?;
        let base = base.view(q, &rows, Slot::B)?;
        for (n, &(weight, term)) in others.iter().enumerate() {
            let term = term.view(q, &rows, Slot::C)?;
            let args = CombineArgs {
                to_at: sum.at,
                base_at: base.at,
                term_at: term.at,
                count: (rows.len() * to.columns) as u32,
                weight: weight as f32,
                is_first: (n == 0).into(),
                is_last: (n + 1 == others.len()).into(),
            };
            q.dispatch(
                &shader!("combine").effort(1),
                &args,
                &[&sum.buffer, &base.buffer, &term.buffer],
                args.count as usize,
            )?;
        }
        to.keep(q, &rows, &sum)?;
    }
    Ok(())
}
