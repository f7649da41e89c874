//! The small dense kernels of the joint analysis. Each needs the rows that it reads in one buffer.

use std::ops::Range;

use bytemuck::Zeroable;
use wgpu::Buffer;

use super::bounded_loop;
use super::emit::Operators;
use super::matrix::{DeviceMatrix, chunks, cut};
use super::queue::{Queue, Slot, floats, widen};
use super::readings::Readings;
use super::shader::{args, shader};
use super::sum::{Terms, Total};
use crate::backend::kernels::{Affine, Covariance, Observed};
use crate::error::Result;
use crate::model::Model;

args!(ObserveArgs { columns: u32, count: u32, first_row: u32, parameter_row: u32, given: u32 });
args!(CovarianceArgs { rows: u32, columns: u32, weights: u32, first: u32 });
args!(AffineArgs {
    from_rows: u32,
    from_columns: u32,
    to_at: u32,
    to_rows: u32,
    to_columns: u32,
    parents: u32,
    origin: u32,
    coefficients: u32,
    shift: u32,
});

/// A buffer that starts with the first `rows` rows.
fn leading(q: &mut Queue, x: &DeviceMatrix, rows: usize) -> Result<Buffer> {
    if let Some(whole) = x.whole() {
        return Ok(whole.clone());
    }
    let buffer = q.reserve(Slot::A, rows * x.columns)?;
    x.gather(q, 0..rows, &buffer, 0)?;
    Ok(buffer)
}

pub fn observe(
    q: &mut Queue,
    (model, operators): (&Model, &Operators),
    x: &DeviceMatrix,
    observed: &Observed,
    first_row: usize,
) -> Result<()> {
    let count = observed.readings.len();
    let buffer = leading(q, x, first_row + count)?;
    let readings = Readings::of(q, model, observed.readings)?;
    let [given] = q.stage([&operators.given(model, observed)])?;
    let args = ObserveArgs {
        columns: x.columns as u32,
        count: count as u32,
        first_row: first_row as u32,
        parameter_row: model.rows() as u32,
        given,
    };
    let shader = shader!("shared/math", "shared/readings", "dense/observe").with(&operators.predicted);
    q.dispatch(&shader.reads(&readings), &args, &[&buffer], count * x.columns)?;
    if x.whole().is_none() {
        x.scatter(q, first_row..first_row + count, &buffer, first_row * x.columns)?;
    }
    Ok(())
}

pub fn covariance(q: &mut Queue, x: &DeviceMatrix, rows: usize, weights: &[f64]) -> Result<Covariance> {
    let team = q.tuning.team(x.columns, 1);
    bounded_loop(x.columns / team, "members")?;
    let buffer = leading(q, x, rows)?;
    let weights = floats(weights);
    let first = widen(&weights).position(|weight| weight >= f32::MIN_POSITIVE.into()).unwrap_or(0) as u32;
    let [weights] = q.stage([&weights])?;
    let args = CovarianceArgs { rows: rows as u32, columns: x.columns as u32, weights, first };
    q.reserve(Slot::Work, rows * (2 + rows))?;
    for (products, jobs) in [(false, rows), (true, rows * rows)] {
        let shader = shader!("dense/covariance").team(team).flag("PRODUCTS", products);
        q.dispatch(&shader.effort(x.columns.div_ceil(team)), &args, &[&buffer], jobs)?;
    }
    q.results(0..rows * (2 + rows), |words| Covariance {
        mean: widen(&words[..rows]).zip(widen(&words[rows..])).map(|(first, offset)| first + offset).collect(),
        matrix: widen(&words[2 * rows..]).collect(),
    })
}

/// Stages some rows of a map, and returns all of its arguments but the place of its results.
fn stage(q: &mut Queue, from: &DeviceMatrix, parents: &[u32], map: &Affine, rows: &Range<usize>) -> Result<AffineArgs> {
    let n = map.origin.len();
    bounded_loop(n, "variables and readings")?;
    let row = |r: usize| &map.matrix[r * n..][..n];
    // The shift makes up for the rounding of the origin, which may be large beside the spread.
    let rounding = |r| row(r).iter().zip(map.origin).map(|(m, &x)| m * (f64::from(x as f32) - x)).sum::<f64>();
    let shift: Vec<f64> = rows.clone().map(|r| map.shift[r] + rounding(r)).collect();
    let [parents, origin, coefficients, shift] =
        q.stage([parents, &floats(map.origin), &floats(rows.clone().flat_map(row)), &floats(&shift)])?;
    let from_rows = n as u32;
    let from_columns = from.columns as u32;
    let to_rows = rows.len() as u32;
    Ok(AffineArgs { from_rows, from_columns, to_rows, parents, origin, coefficients, shift, ..Zeroable::zeroed() })
}

pub fn affine(q: &mut Queue, from: &DeviceMatrix, to: &DeviceMatrix, parents: &[u32], map: &Affine) -> Result<()> {
    let shader = shader!("dense/affine").flag("DISTANCES", false).effort(map.origin.len());
    let source = leading(q, from, map.origin.len())?;
    for rows in chunks(0..map.shift.len(), &[to]) {
        let view = to.blank(q, &rows, Slot::B)?;
        let args = AffineArgs { to_at: view.at, to_columns: to.columns as u32, ..stage(q, from, parents, map, &rows)? };
        q.dispatch(&shader, &args, &[&source, &view.buffer], rows.len() * to.columns)?;
        to.keep(q, &rows, &view)?;
    }
    Ok(())
}

pub fn distances(q: &mut Queue, x: &DeviceMatrix, map: &Affine) -> Result<Vec<f64>> {
    let shader = shader!("dense/affine").flag("DISTANCES", true).effort(map.origin.len());
    let source = leading(q, x, map.origin.len())?;
    let distances = Total::zeros(x.columns);
    for rows in cut(0..map.shift.len(), (q.tuning.window / x.columns).max(1)) {
        let args = AffineArgs { to_columns: x.columns as u32, ..stage(q, x, &[], map, &rows)? };
        let squares = Terms { at: 0, rows: rows.len(), width: x.columns };
        q.reserve(Slot::Work, squares.end())?;
        q.dispatch(&shader, &args, &[&source], rows.len() * x.columns)?;
        squares.add_to(q, &distances, 0)?;
    }
    distances.wait(q)
}
