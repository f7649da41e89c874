//! The built-in models. They are equations, compiled as a user's are.

use super::Boundary;

pub struct Builtin {
    pub name: &'static str,
    pub equations: &'static str,
    pub states: &'static [&'static str],
    /// For a model of fields: their default boundary, and their least size.
    pub field: Option<(Boundary, usize)>,
    /// Each must be given as a parameter or as a constant, unless it has a default.
    pub coefficients: &'static [(&'static str, Option<f64>)],
    /// The default of `model.dt`.
    pub dt: f64,
}

pub const ALL: [Builtin; 4] = [
    Builtin {
        name: "sir",
        equations: "dS/dt = -(beta * S * I / N)
                    dI/dt = beta * S * I / N - gamma * I
                    dR/dt = gamma * I",
        states: &["S", "I", "R"],
        field: None,
        coefficients: &[("beta", None), ("gamma", None), ("N", Some(1.0))],
        dt: 0.1,
    },
    Builtin {
        name: "fokker-planck",
        equations: "du[i]/dt = delta^2 / (2 * dx^2) * (u[i+1] - 2 * u[i] + u[i-1]) - b / dx * (u[i+1] - u[i])",
        states: &["u"],
        field: Some((Boundary::Zero, 1)),
        coefficients: &[("b", None), ("delta", None), ("dx", None)],
        dt: 0.01,
    },
    Builtin {
        name: "lorenz96",
        equations: "dx[i]/dt = lambda * (x[i+1] - x[i-2]) * x[i-1] - gamma * x[i] + F",
        states: &["x"],
        field: Some((Boundary::Periodic, 4)),
        coefficients: &[("lambda", None), ("gamma", None), ("F", None)],
        dt: 0.01,
    },
    Builtin {
        name: "lorenz63",
        equations: "dx/dt = sigma * (y - x)
                    dy/dt = x * (rho - z) - y
                    dz/dt = x * y - beta * z",
        states: &["x", "y", "z"],
        field: None,
        coefficients: &[("sigma", None), ("rho", None), ("beta", None)],
        dt: 0.01,
    },
];
