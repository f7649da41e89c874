//! Scales and shifts rows, and adds noise to them.

use super::PlainMatrix;
use crate::backend::kernels::Draw;
use crate::model::Model;

pub fn draw(model: &Model, x: &mut PlainMatrix, draw: &Draw) {
    for (n, shift) in draw.shift.host().iter().enumerate() {
        let row = draw.first_row + n;
        for (column, value) in x[row].iter_mut().enumerate() {
            *value = if draw.scale == 0.0 { *shift } else { draw.scale * *value + shift };
            if let Some(sd) = draw.sd.filter(|_| column < draw.noisy_columns) {
                *value += sd.host()[n] * draw.key.normal(model.whole_row(row), column, 0);
            }
        }
    }
}
