//! What the readings say of a forecast, from its mean and variance alone.

use super::array::{Array, resident};
use super::emit::Operators;
use super::evidence::Innovations;
use super::queue::{Queue, Slot, floats};
use super::readings::{Readings, first_rows};
use super::shader::{args, shader};
use super::window::Window;
use crate::backend::kernels::{Linearise, Linearised};
use crate::error::Result;
use crate::model::Model;

args!(LineariseArgs { count: u32, sites: i32, first_rows: u32, parameters: u32, given: u32 });

pub fn linearise(q: &mut Queue, model: &Model, operators: &Operators, forecast: &Linearise) -> Result<Linearised> {
    let count = forecast.observed.readings.len();
    let readings = Readings::of(q, model, forecast.observed.readings)?;
    let mean = resident(q, forecast.mean)?;
    let variance = resident(q, forecast.variance)?;
    let innovations = Innovations::new(q, count)?;
    let work = q.reserve(Slot::Work, count)?;
    let [first_rows, parameters, given] = q.stage([
        &first_rows(model, &Window::whole(model)),
        &floats(forecast.parameters),
        &operators.given(model, &forecast.observed),
    ])?;
    let args = LineariseArgs { count: count as u32, sites: model.sites as i32, first_rows, parameters, given };
    let shader = shader!("shared/math", "shared/readings", "shared/taps", "linearise").reads(&readings);
    let shader = shader.with(&operators.predicted).with(&operators.gradient);
    q.dispatch(&shader, &args, &[&mean, &variance, &innovations.array.buffer], count)?;

    let sharpness = Array::new(q, count)?;
    q.copy(&work, 0..count, &sharpness.buffer, 0)?;
    Ok(Linearised { totals: innovations.totals(q)?, sharpness: sharpness.into_vector(q, count)? })
}
