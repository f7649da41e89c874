//! Seeded random expressions and models, for property tests.

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{Rng, RngExt, SeedableRng};

/// Every operator and function, each kept inside its domain. `A` and `B` stand for operands.
pub const FORMS: &[&str] = &[
    "(A + B)",
    "(A - B)",
    "(A * B)",
    "(A / (1.5 + sin(B)))",
    "(-A)",
    "tanh(A)^3",
    "(2 + cos(A))^-2",
    "(0.5 + abs(A))^0.7",
    "(1.5 + sin(A))^tanh(B)",
    "sqrt(1 + A^2)",
    "exp(sin(A))",
    "log(2 + A^2)",
    "cos(A)",
    "tan(tanh(A))",
    "atan(A)",
    "min(A, B)",
    "max(A, B)",
    "if(t > 0.77, A, B)",
];

/// An expression in `leaves`, up to `depth` forms deep. It is of modest size while they are.
pub fn expression(rng: &mut impl Rng, leaves: &[&str], depth: u32) -> String {
    if depth == 0 || rng.random_bool(0.1) {
        let number = format!("{:.2}", rng.random_range(0.1..2.0));
        return if rng.random_bool(0.15) { number } else { leaves.choose(rng).unwrap().to_string() };
    }
    let form = FORMS.choose(rng).unwrap();
    form.chars().map(|c| if "AB".contains(c) { expression(rng, leaves, depth - 1) } else { c.into() }).collect()
}

/// The TOML of a bounded model with fields `u` (a rate) and `v` (a map) of `sites` cells, a scalar
/// `s`, parameters `p` and `q`, the input `rain`, noise that depends on the state, and the channels
/// `near` (indexed), `point` (indexed, of one value), `fixed` and `total` (anchored nowhere).
pub fn experiment(seed: u64, sites: usize) -> String {
    let rng = &mut Xoshiro256PlusPlus::seed_from_u64(seed);
    let scalar = ["s", "s", "p", "q", "t", "rain"];
    let field = [&scalar[..], &["u[i]", "u[i-1]", "u[i+2]", "v[i]", "v[i+1]", "v[i-3]", "sin(i)"]].concat();
    let helped = [&field[..], &["flux[i]", "flux[i-1]"]].concat();
    let [left, right] = [(); 2].map(|()| *["periodic", "zero", "reflect"].choose(rng).unwrap());
    let integrator = ["rk4", "euler"].choose(rng).unwrap();
    let cell = format!("u[{}]", sites / 2);
    let [flux, du, v, ds, noise, near, point, fixed, total] = [
        &field[..],
        &helped,
        &helped,
        &scalar,
        &["u[i]", "v[i]", "s", "p"],
        &helped,
        &["v[i]", "t"],
        &[&cell, "s", "q"],
        &scalar,
    ]
    .map(|leaves| expression(rng, leaves, 3));
    format!(
        r#"
        [model]
        equations = """
        du[i]/dt = tanh({du}) - u[i]
        next v[i] = sin({v}) / 4 + v[i] / 2
        ds/dt = atan({ds}) - s
        flux[i] = {flux}
        """
        inputs = ["rain"]
        integrator = "{integrator}"
        dt = 0.1
        [state]
        u = {{ size = {sites}, boundary = "{left}", mean = "sin(i)", sd = 0.3, noise = "0.1 * tanh({noise})^2" }}
        s = {{ mean = 0.5, sd = 0.3, noise = 0.1 }}
        v = {{ size = {sites}, boundary = "{right}", mean = 0.2, sd = 0.3 }}
        [parameters]
        p = {{ mean = 1, sd = 0.2 }}
        q = {{ mean = -0.5, sd = 0.2 }}
        [observations.channels]
        near = {{ of = "u[i] + {near}", sd = 0.5 }}
        point = {{ of = "v[i] + {point}", sd = 0.5 }}
        fixed = {{ of = "{cell} + {fixed}", sd = 0.5 }}
        total = {{ of = "s + {total}", sd = 0.5 }}
        "#
    )
}
