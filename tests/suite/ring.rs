//! A linear field on a ring, which a scalar may drive, and its exact likelihood.
//!
//! u[i] ← decay·u[i] + coupling·(u[i−1] + u[i+1]) + source + s + noise, s ← memory·s + kick, and
//! every cell is read as gain·u[i] + sd. In the Hartley basis the cells fall apart into waves, each
//! with a Kalman filter of its own, and the scalar drives only their mean.

use std::f64::consts::TAU;

use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use rand_distr::{Distribution, StandardNormal};

use crate::kalman::Kalman;

#[derive(Clone, Copy)]
pub struct Ring {
    pub decay: f64,
    pub coupling: f64,
    pub source: f64,
    pub noise: f64,
    pub gain: f64,
    pub sd: f64,
    /// The mean and sd of each cell at time 0.
    pub start: [f64; 2],
    /// The scalar starts at 0, with this sd.
    pub scalar_sd: f64,
    pub memory: f64,
    pub kick: f64,
}

/// No coupling, source or scalar.
pub const PLAIN: Ring = Ring {
    decay: 0.7,
    coupling: 0.0,
    source: 0.0,
    noise: 0.3,
    gain: 1.0,
    sd: 0.3,
    start: [0.0, 1.0],
    scalar_sd: 0.0,
    memory: 0.0,
    kick: 0.0,
};

/// The readings at times 1, 2 and so on: by cell, and by wave.
pub struct Readings {
    pub cells: Vec<Vec<f64>>,
    waves: Vec<Vec<f64>>,
}

pub struct Exact {
    pub log_likelihood: f64,
    /// The scalar's mean and sd at the last time.
    pub scalar: [f64; 2],
}

pub fn normals(seed: u64) -> impl FnMut() -> f64 {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    move || StandardNormal.sample(&mut rng)
}

impl Ring {
    pub fn simulate(self, size: usize, cycles: usize) -> Readings {
        let mut draw = normals(11);
        let mut u: Vec<f64> = (0..size).map(|_| self.start[0] + self.start[1] * draw()).collect();
        let mut s = self.scalar_sd * draw();
        let mut cells: Vec<Vec<f64>> = Vec::new();
        for _ in 0..cycles {
            let neighbours = |i: usize| u[(i + size - 1) % size] + u[(i + 1) % size];
            let next = |i: usize| self.decay * u[i] + self.coupling * neighbours(i) + self.source + s;
            u = (0..size).map(|i| next(i) + self.noise * draw()).collect();
            s = self.memory * s + self.kick * draw();
            cells.push(u.iter().map(|u| self.gain * u + self.sd * draw()).collect());
        }
        let angles = (0..size).map(|n| TAU * n as f64 / size as f64);
        let basis: Vec<f64> = angles.map(|angle| (angle.cos() + angle.sin()) / (size as f64).sqrt()).collect();
        let wave = |cells: &[f64], k: usize| cells.iter().enumerate().map(|(i, y)| y * basis[i * k % size]).sum();
        let waves = (0..size).map(|k| cells.iter().map(|cells| wave(cells, k)).collect()).collect();
        Readings { cells, waves }
    }

    pub fn exact(self, readings: &Readings) -> Exact {
        let size = readings.waves.len() as f64;
        let growth = |k: usize| self.decay + 2.0 * self.coupling * (TAU * k as f64 / size).cos();
        // The first wave is √size times the cells' mean.
        let mut first = Kalman::new(&[size.sqrt() * self.start[0], 0.0], &[self.start[1], self.scalar_sd]);
        for &y in &readings.waves[0] {
            first.map(|x| vec![growth(0) * x[0] + size.sqrt() * x[1], self.memory * x[1]]);
            first.mean[0] += size.sqrt() * self.source;
            first.shake(&[self.noise, self.kick]);
            first.read(&[self.gain, 0.0], y, self.sd);
        }
        let others: f64 = (1..).zip(&readings.waves[1..]).map(|(k, wave)| self.wave_likelihood(growth(k), wave)).sum();
        Exact { log_likelihood: first.log_likelihood + others, scalar: [first.mean[1], first.sd(1)] }
    }

    fn wave_likelihood(self, growth: f64, readings: &[f64]) -> f64 {
        let mut mean = 0.0;
        let mut variance = self.start[1].powi(2);
        let mut log_likelihood = 0.0;
        for y in readings {
            mean *= growth;
            variance = growth * growth * variance + self.noise.powi(2);
            let miss = y - self.gain * mean;
            let predicted = self.gain.powi(2) * variance + self.sd.powi(2);
            log_likelihood -= (miss * miss / predicted + (TAU * predicted).ln()) / 2.0;
            mean += variance * self.gain / predicted * miss;
            variance *= self.sd.powi(2) / predicted;
        }
        log_likelihood
    }
}
