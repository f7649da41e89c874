//! A model's rates on a small part of its grid, and the fastest mode that they have there.

use std::borrow::Cow;

use crate::linear::dot;
use crate::model::program::{Leaf, Program};
use crate::model::{AXES, Boundary, Integrator, Model, Shape, Update, Variable};

/// Steps of power iteration: before a look whether the mode is fast enough to matter, and in all.
const FIRST_ITERATIONS: usize = 10;
const ITERATIONS: usize = 60;

/// An eigenvalue of the rates' Jacobian times the step: z = λ dt.
#[derive(Clone, Copy, Debug, Default)]
pub struct Mode {
    real: f64,
    imaginary: f64,
}

impl Mode {
    /// |z|, unless the mode grows by itself.
    pub fn size(self) -> f64 {
        if self.real > self.imaginary.abs() { 0.0 } else { self.real.hypot(self.imaginary) }
    }

    /// That of a step so many times as long.
    pub fn times(self, factor: f64) -> Self {
        Self { real: factor * self.real, imaginary: factor * self.imaginary }
    }

    /// Whether a step makes the mode grow faster than the equations do. A step multiplies it by the first terms of
    /// exp(z). Euler's slow gain on any oscillation is not stiffness.
    pub fn is_unstable(self, integrator: Integrator) -> bool {
        let order = if integrator == Integrator::Rk4 { 4 } else { 1 };
        let horner = |[a, b]: [f64; 2], n: i32| {
            [
                1.0 + (a * self.real - b * self.imaginary) / f64::from(n),
                (a * self.imaginary + b * self.real) / f64::from(n),
            ]
        };
        let [a, b] = (1..=order).rev().fold([1.0, 0.0], horner);
        self.size() > 1.5 && a.hypot(b) > 1.001 * self.real.exp().max(1.0)
    }
}

/// The scalars and a box of each field, as a model of its own. Where a field is cut, it is mirrored.
pub struct Cutout<'a> {
    pub model: Cow<'a, Model>,
    whole: &'a Model,
}

impl<'a> Cutout<'a> {
    pub fn new(whole: &'a Model, shape: Shape) -> Self {
        let mut model = Cow::Borrowed(whole);
        if shape != whole.shape() {
            let model = model.to_mut();
            model.sites = shape.cells();
            model.axes.iter_mut().zip(shape.0).for_each(|(axis, size)| axis.size = size);
            let mut first_row = 0;
            for v in &mut model.variables {
                let mirrored = |a: usize| {
                    v.boundaries[a].map(|own| if shape.0[a] < whole.shape().0[a] { Boundary::Reflect } else { own })
                };
                let cut = Variable::new(&v.name, shape, std::array::from_fn(mirrored), first_row);
                *v = Variable { update: v.update, min: v.min, max: v.max, ..cut };
                first_row += v.size;
            }
        }
        Self { model, whole }
    }

    /// The whole model's rows that make its values, if its first cell is `corner`.
    pub fn rows(&self, corner: [usize; AXES]) -> impl Iterator<Item = usize> {
        let pairs = self.model.variables.iter().zip(&self.whole.variables);
        pairs.flat_map(move |(cut, whole)| (0..cut.size).map(move |n| whole.row(moved(cut.shape.cell(n), corner))))
    }
}

fn moved(cell: [usize; AXES], by: [usize; AXES]) -> [usize; AXES] {
    std::array::from_fn(|a| cell[a] + by[a])
}

/// A cutout at one place.
pub struct Patch<'a> {
    pub model: &'a Model,
    pub corner: [usize; AXES],
    pub inputs: &'a [f64],
    pub parameters: &'a [f64],
    /// The usual size of each value.
    pub scales: &'a [f64],
}

impl Patch<'_> {
    /// The fastest mode of a run from `x`: at its start, inside its first step, and after `count` steps.
    pub fn fastest(&self, mut x: Vec<f64>, time: f64, dt: f64, count: u32) -> Mode {
        self.clamp(&mut x);
        let mut modes = vec![self.mode(&x, time, dt)];
        if self.model.integrator == Integrator::Rk4 {
            modes.push(self.mode(&ahead(&x, &self.rates(&x, time), dt / 2.0), time + dt / 2.0, dt));
        }
        if count > 0 {
            (0..count).for_each(|step| self.step(&mut x, time + f64::from(step) * dt, dt));
            modes.push(self.mode(&x, time + f64::from(count) * dt, dt));
        }
        modes.into_iter().max_by(|a, b| a.size().total_cmp(&b.size())).unwrap_or_default()
    }

    fn clamp(&self, x: &mut [f64]) {
        let owners = self.model.variables.iter().flat_map(|v| std::iter::repeat_n(v, v.size));
        x.iter_mut().zip(owners).for_each(|(x, variable)| *x = variable.clamp(*x));
    }

    fn step(&self, x: &mut Vec<f64>, time: f64, dt: f64) {
        let stages: &[(f64, f64)] = match self.model.integrator {
            Integrator::Euler => &[(0.0, 1.0)],
            Integrator::Rk4 => &[(0.0, 1.0 / 6.0), (0.5, 1.0 / 3.0), (0.5, 1.0 / 3.0), (1.0, 1.0 / 6.0)],
        };
        let start = x.clone();
        let mut rates = vec![0.0; x.len()];
        for &(share, weight) in stages {
            rates = self.rates(&ahead(&start, &rates, share * dt), time + share * dt);
            *x = ahead(x, &rates, weight * dt);
        }
        self.clamp(x);
    }

    /// The values after one of the model's jumps.
    pub fn jump(&self, jump: u32, x: &[f64], time: f64) -> Vec<f64> {
        self.evaluate(&self.model.jumps[jump as usize], x, time, |_| true)
    }

    /// A map's variables are held.
    fn rates(&self, x: &[f64], time: f64) -> Vec<f64> {
        self.evaluate(&self.model.dynamics, x, time, |variable| variable.update == Update::Rate)
    }

    /// A program's output for each value of the `wanted` variables, and 0 for the others.
    fn evaluate(&self, program: &Program, x: &[f64], time: f64, wanted: fn(&Variable) -> bool) -> Vec<f64> {
        let model = self.model;
        let leaves = |site: usize| {
            let own = model.shape().cell(site);
            let cell = moved(own, self.corner);
            move |leaf| match leaf {
                Leaf::Time => time,
                Leaf::Site(axis) => cell[axis] as f64,
                Leaf::Array(n) => model.arrays[n as usize].at(cell),
                Leaf::Parameter(n) => self.parameters[n as usize],
                Leaf::Input(n) => self.inputs[n as usize],
                Leaf::State(tap) => model.row_from(tap, own).map_or(0.0, |row| x[row]),
                _ => 0.0,
            }
        };
        let mut outputs = model.at_rows(program, leaves);
        model.variables.iter().filter(|v| !wanted(v)).for_each(|v| outputs[v.rows()].fill(0.0));
        outputs
    }

    /// A fast mode counts only if nudges of two sizes agree on it. At a jump or a square root's 0 they do not.
    fn mode(&self, x: &[f64], time: f64, dt: f64) -> Mode {
        let Some(mode) = self.iterate(x, time, dt, 1e-7) else { return Mode::default() };
        let agrees = |other: Mode| (other.size() / mode.size() - 1.0).abs() < 0.3;
        if mode.size() < 1.5 || self.iterate(x, time, dt, 1e-5).is_some_and(agrees) { mode } else { Mode::default() }
    }

    /// Power iteration on the Jacobian, by finite differences. `None` if the rates are not finite, or die out.
    fn iterate(&self, x: &[f64], time: f64, dt: f64, nudge: f64) -> Option<Mode> {
        let base = self.rates(x, time);
        let nudges: Vec<f64> = x.iter().zip(self.scales).map(|(x, scale)| nudge * scale.max(x.abs())).collect();
        // The next unit vector, and the length that it had.
        let next = |v: &[f64]| {
            let nudged: Vec<f64> = (0..x.len()).map(|n| x[n] + nudges[n] * v[n]).collect();
            let mut w = self.rates(&nudged, time);
            (0..x.len()).for_each(|n| w[n] = (w[n] - base[n]) * dt / nudges[n]);
            let length = dot(&w, &w).sqrt();
            w.iter_mut().for_each(|w| *w /= length);
            length.is_normal().then_some((w, length))
        };
        // A chirp has some of every wavelength.
        let chirp = (0..x.len()).map(|n| (1.0 + 0.618 * (n * n) as f64).sin() / (x.len() as f64).sqrt());
        let (mut v, _) = next(&chirp.collect::<Vec<_>>())?;
        let (mut w, mut first) = next(&v)?;
        let mut logs = Vec::new();
        loop {
            let (u, second) = next(&w)?;
            logs.push(second.ln());
            let recent = &logs[logs.len() / 2..];
            let growth = (recent.iter().sum::<f64>() / recent.len() as f64).exp();
            if logs.len() == ITERATIONS || (logs.len() == FIRST_ITERATIONS && growth < 0.6) {
                let mode = ritz([&v, &w, &u], first, second);
                // Before it has settled, a Ritz value can be far too large. The growth cannot.
                let share = (1.2 * growth / mode.real.hypot(mode.imaginary)).min(1.0);
                return Some(Mode { real: share * mode.real, imaginary: share * mode.imaginary });
            }
            v = std::mem::replace(&mut w, u);
            first = second;
        }
    }
}

/// The larger eigenvalue in the plane of v and w, for unit vectors with J v = `first` w and J w = `second` u.
///
/// The fit J² v ≈ a J v + b v gives z² = a z + b, whose roots may be a complex pair.
fn ritz([v, w, u]: [&[f64]; 3], first: f64, second: f64) -> Mode {
    let cosine = dot(v, w);
    let apart = 1.0 - cosine * cosine;
    if apart < 1e-6 {
        return Mode { real: first * cosine, imaginary: 0.0 };
    }
    let a = second * (dot(u, w) - cosine * dot(u, v)) / apart;
    let b = first * second * (dot(u, v) - cosine * dot(u, w)) / apart;
    match a * a / 4.0 + b {
        square if square < 0.0 => Mode { real: a / 2.0, imaginary: (-square).sqrt() },
        square => Mode { real: a / 2.0 + square.sqrt().copysign(a), imaginary: 0.0 },
    }
}

/// x + h·rates.
fn ahead(x: &[f64], rates: &[f64], h: f64) -> Vec<f64> {
    x.iter().zip(rates).map(|(x, rate)| x + h * rate).collect()
}
