//! Small models that between them use every feature of the kernels.

use std::fmt::Write;
use std::sync::Arc;

use crate::model::Model;

/// `state` pairs each variable with its keys beyond a prior, and `channels` holds operators.
pub fn model(
    equations: &str,
    settings: &str,
    state: &[(&str, &str)],
    parameters: &[&str],
    channels: &[&str],
) -> Arc<Model> {
    let mut toml = format!("[model]\nequations = \"\"\"\n{equations}\n\"\"\"\ndt = 0.01\n{settings}\n");
    for (name, keys) in state {
        writeln!(toml, "[state.{name}]\nmean = 1\nsd = 1\n{}", keys.replace("; ", "\n")).unwrap();
    }
    for name in parameters {
        writeln!(toml, "[parameters.{name}]\nmean = 1\nsd = 1").unwrap();
    }
    for (n, of) in channels.iter().enumerate() {
        writeln!(toml, "[observations.channels.c{n}]\nof = \"{of}\"\nsd = 1").unwrap();
    }
    crate::experiment::for_test(&toml).model
}

fn field(sites: usize, boundary: &str, more: &str) -> String {
    format!("size = {sites}; boundary = \"{boundary}\"; {more}")
}

/// Lorenz-96 with one parameter and noise. Channel 0 is linear and channel 1 curved.
pub fn ring(sites: usize) -> Arc<Model> {
    let equations = "dx[i]/dt = (x[i+1] - x[i-2]) * x[i-1] - x[i] + F";
    model(equations, "", &[("x", &field(sites, "periodic", "noise = 0.1"))], &["F"], &["x[i]", "atan(x[i])"])
}

/// Two fields with ends, one of them bounded, and two parameters. Operators read several values.
pub fn two_fields(sites: usize) -> Arc<Model> {
    let equations = "du[i]/dt = a * (u[i-1] - 2 * u[i] + u[i+2]) - u[i] * v[i] + sin(t + i / 50)
        dv[i]/dt = b * (v[i-2] - 2 * v[i] + v[i+1]) + u[i+1] / (1 + v[i]^2)";
    let u = field(sites, "zero", "noise = 0.05");
    let v = field(sites, "reflect", "min = 0.5; max = 2");
    let channels = ["(u[i-1] + u[i+1]) / 2", "log(v[i])", "b * u[i] * v[i+1]", "u[2]", "u[i+1]^2"];
    model(equations, "integrator = \"euler\"", &[("u", &u), ("v", &v)], &["a", "b"], &channels)
}

/// Two periodic fields. Operators read a neighbour, the site, the time and a parameter.
pub fn two_rings(sites: usize) -> Arc<Model> {
    let equations = "du[i]/dt = a * v[i-1]\ndv[i]/dt = -u[i+1]";
    let ring = field(sites, "periodic", "");
    let channels = ["v[i-2]", "tanh(u[i+1] + t * i / 9000)", "a * u[i-1] * v[i+3] + i / 9000", "cos(v[i] / 2)"];
    model(equations, "", &[("u", &ring), ("v", &ring)], &["a"], &channels)
}

/// Two periodic fields, with a channel of each distribution and of each way of being measured.
pub fn likelihoods(sites: usize) -> Arc<Model> {
    let toml = format!(
        r#"model = {{ equations = "du[i]/dt = a * v[i-1]\ndv[i]/dt = -u[i+1]", dt = 0.01 }}
        state.u = {{ size = {sites}, boundary = "periodic", mean = 1, sd = 1 }}
        state.v = {{ size = {sites}, boundary = "periodic", mean = 1, sd = 1 }}
        parameters.a = {{ mean = 1, sd = 1 }}
        [observations.channels]
        plain = {{ of = "u[i]", sd = 1 }}
        limited = {{ of = "v[i]", sd = 1 }}
        student = {{ of = "u[i] + v[i+1]", distribution = "student", df = 4, sd = "0.3 + a * v[i-2]^2 / 4" }}
        poisson = {{ of = "a * exp(u[i] + t * i / 9000)", distribution = "poisson" }}
        spread = {{ of = "0", sd = "exp(v[i] / 2)" }}
        crowded = {{ of = "2 * v[i]", distribution = "negative-binomial", dispersion = "2 * a" }}
        share = {{ of = "1 / (1 + exp(u[i]))", distribution = "binomial", trials = 9 }}"#
    );
    crate::experiment::for_test(&toml).model
}

/// Fields of all three boundaries between scalars, maps among rates, and noise that reads the state.
pub fn mixed(sites: usize) -> Arc<Model> {
    let equations = "ds/dt = -a * s + cos(t) + m / 10
        du[i]/dt = s * (u[i-1] - u[i+1]) + w[i+1] / 10 - v[i-1]
        next m = 0.9 * m + 0.1 * s
        next w[i] = 0.5 * w[i-1] + 0.25 * (w[i+1] + u[i])
        dv[i]/dt = v[i+1] - 2 * v[i] + v[i-1] + tanh(u[i-1])";
    let u = field(sites, "periodic", "noise = \"0.1 * abs(u[i]) + 0.05 * s\"");
    let w = field(sites, "zero", "noise = 0.1");
    let v = field(sites, "reflect", "max = 1.5");
    let state = [("s", "noise = 0.2; min = 0.25"), ("u", &u), ("m", ""), ("w", &w), ("v", &v)];
    model(equations, "", &state, &["a"], &["s + m", "exp(s / 4)", "u[i] + s", "atan(w[i])"])
}

/// An epidemic: three scalars with bounds and two parameters.
pub fn scalars() -> Arc<Model> {
    let equations = "dS/dt = -beta * S * I\ndI/dt = beta * S * I - gamma * I\ndR/dt = gamma * I";
    let state = [("S", "min = 0; noise = 0.01"), ("I", "min = 0; noise = \"0.1 * sqrt(I)\""), ("R", "")];
    model(equations, "", &state, &["beta", "gamma"], &["I", "log(S)", "gamma * I + R"])
}

/// Counts its steps exactly, in a scalar or in a field whose cells hand their counts on.
pub fn counter(sites: Option<usize>) -> Arc<Model> {
    match sites {
        None => model("next n = n + 1", "", &[("n", "")], &[], &["n"]),
        Some(sites) => model("next n[i] = n[i-1] + 1", "", &[("n", &field(sites, "periodic", ""))], &[], &["n[i]"]),
    }
}

/// A bounded field that overflows in its first step when its parameter is huge.
pub fn explosive(sites: usize) -> Arc<Model> {
    let u = field(sites, "periodic", "min = -100; max = 100");
    model("du[i]/dt = exp(a) * u[i-1]", "integrator = \"euler\"", &[("u", &u)], &["a"], &["u[i]"])
}

/// Stencils that reach far, past the ends of a short field more than once, beside a scalar.
pub fn wide(sites: usize) -> Arc<Model> {
    let equations = "du[i]/dt = u[i-30] - u[i+17] + v[i+9] * w[i-11] + s
        ds/dt = -a * s * t
        dv[i]/dt = v[i-13] - v[i+1]
        dw[i]/dt = w[i+5] - u[i]";
    let u = field(sites, "periodic", "noise = 0.1");
    let v = field(sites, "reflect", "min = 0.8");
    let w = field(sites, "zero", "");
    model(equations, "", &[("u", &u), ("s", "noise = 0.1"), ("v", &v), ("w", &w)], &["a"], &["s", "u[i] - v[i+20]"])
}

/// A field whose sites do not read each other.
pub fn uncoupled(sites: usize) -> Arc<Model> {
    let equations = "ds/dt = -s\ndu[i]/dt = a * s - u[i] * cos(i + t)";
    let u = field(sites, "zero", "noise = 0.1");
    model(equations, "", &[("s", ""), ("u", &u)], &["a"], &["u[i]"])
}
