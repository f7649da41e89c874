//! Models on grids whose channels read in every way, and readings between their cells.

use std::fmt::Write;

use super::*;

/// Two fields on axes of these sizes and boundaries.
pub fn shared(axes: &[(usize, &str)]) -> Arc<Model> {
    let names = &["x", "y", "z"][..axes.len()];
    let cell = |offsets: [&str; 3]| {
        ["i", "j", "k"]
            .iter()
            .zip(offsets)
            .take(axes.len())
            .map(|(i, by)| format!("{i}{by}"))
            .collect::<Vec<_>>()
            .join(", ")
    };
    let here = cell([""; 3]);
    let aside = cell(["+1", "-1", "+1"]);
    let last = names[axes.len() - 1];
    let mut toml = format!(
        r#"model = {{ equations = "du[{here}]/dt = a * v[{here}]\ndv[{here}]/dt = -u[{here}]", dt = 0.01 }}
        state.u = {{ dims = {names:?}, mean = 1, sd = 1 }}
        state.v = {{ dims = {names:?}, mean = 1, sd = 1 }}
        parameters.a = {{ mean = 1, sd = 1 }}
        [observations.channels]
        plain = {{ of = "u[{here}]", sd = 1 }}
        curved = {{ of = "atan(v[{aside}] + {last} / 100)", sd = 1 }}
        several = {{ of = "a * u[{aside}] * v[{here}] + {last} / 100", sd = 1 }}
        [grid]
        "#
    );
    for (name, (size, boundary)) in names.iter().zip(axes) {
        writeln!(toml, "{name} = {{ size = {size}, boundary = \"{boundary}\" }}").unwrap();
    }
    crate::experiment::for_test(&toml).model
}

/// A field on a ring, a field with a second axis too, and a scalar.
pub fn two_scales(slow: usize, fast: usize) -> Arc<Model> {
    let toml = format!(
        r#"model = {{ equations = "du[i]/dt = a * u[i-1]\ndv[i, j]/dt = u[i] - v[i, j+1]\nds/dt = -s", dt = 0.01 }}
        grid = {{ x = {{ size = {slow}, boundary = "periodic" }}, y = {{ size = {fast}, boundary = "reflect" }} }}
        state.u = {{ dims = ["x"], mean = 1, sd = 1 }}
        state.v = {{ dims = ["x", "y"], mean = 1, sd = 1 }}
        state.s = {{ mean = 1, sd = 1 }}
        parameters.a = {{ mean = 1, sd = 1 }}
        [observations.channels]
        slow = {{ of = "u[i]", sd = 1 }}
        both = {{ of = "v[i+1, j] * u[i] + s", sd = 1 }}
        fixed = {{ of = "v[2, 1]", sd = 1 }}
        scalar = {{ of = "a * s", sd = 1 }}"#
    );
    crate::experiment::for_test(&toml).model
}

/// Each channel at about one of its cells in so many, and at the first and the last.
pub fn sparse_readings(model: &Model, one_in: usize) -> ReadingSet {
    readings(model, 0.9, 0.5, |n, site| {
        let channel = &model.channels[n];
        let index = channel.index_of(site as u32);
        let is_chosen = (index + n).is_multiple_of(one_in) || index == 0 || index + 1 == channel.shape().cells();
        is_chosen && channel.site_of(index) as usize == site
    })
}

/// The same readings, moved towards the next cell along some of their axes or none.
pub fn between_cells(model: &Model, readings: &ReadingSet) -> ReadingSet {
    let mut moved = readings.to_vec();
    for (n, reading) in moved.iter_mut().enumerate() {
        let cell = model.shape().cell(reading.site as usize);
        for a in model.channels[reading.channel as usize].placing_axes() {
            if model.wraps(a) || cell[a] + 1 < model.axes[a].size {
                reading.between[a] = [0.3, 0.0, 0.9, 0.5, 0.0][(n + 3 * a) % 5];
            }
        }
    }
    moved.into()
}
