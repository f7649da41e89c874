//! The prior of a field with bounds.

use crate::backend::Buffer;
use crate::backend::random::Purpose;
use crate::error::Result;
use crate::filter::ParameterPrior;
use crate::filter::archive::pieces;
use crate::filter::engine::Engine;

/// A bound this many sds from a normal's mean cuts off 3 parts in 100,000, which no ensemble shows.
pub const FAR: f64 = 4.0;

/// Draws the members again from the cut normal wherever a field's prior reaches a bound, and puts
/// the probes at their mean. A start that depends on parameters is bounded by its jump instead.
pub fn cut_prior(engine: &mut Engine, x: Buffer, members: usize) -> Result<()> {
    let key = engine.key(Purpose::Prior, 1);
    let Engine { backend, problem, own: model, .. } = engine;
    for field in model.variables.iter().filter(|v| v.is_field() && v.is_bounded() && model.timetable.start.is_none()) {
        let prior = |row: usize| ParameterPrior::of_cell(field, problem.mean[row], problem.sd[row]);
        let is_cut =
            |row: usize| (problem.mean[row] - field.min).min(field.max - problem.mean[row]) < FAR * problem.sd[row];
        for rows in pieces(field.rows(), x.columns).filter(|rows| rows.clone().any(is_cut)) {
            let first = rows.start;
            let mut values = backend.read(x, rows.clone())?;
            for (row, columns) in rows.zip(values.chunks_mut(x.columns)).filter(|(row, _)| is_cut(*row)) {
                let mut rng = key.child(model.whole_row(row) as u64).rng();
                let (drawn, probes) = columns.split_at_mut(members);
                for x in drawn.iter_mut() {
                    *x = match field.prior_correlation {
                        Some(_) => prior(row).at_score((*x - problem.mean[row]) / problem.sd[row]),
                        None => prior(row).draw(&mut rng),
                    };
                }
                probes.fill(drawn.iter().sum::<f64>() / members as f64);
            }
            backend.write(x, first, &values)?;
        }
    }
    Ok(())
}
