//! Pseudo-steps of the reverse SDE: fused where each operator reads one state value, and otherwise
//! one at a time through the likelihood's force and stiffness.

mod coupled;
mod paired;

use std::ops::Range;

use super::emit::Operators;
use super::matrix::DeviceMatrix;
use super::queue::Queue;
use super::readings::{Readings, cached};
use super::shader::Shader;
use crate::backend::kernels::{Diffusion, Scheme};
use crate::error::Result;
use crate::model::Model;
use paired::ByRow;

/// Items sorted into numbered lists, in the order that they came.
struct Lists<T> {
    starts: Vec<u32>,
    items: Vec<T>,
}

impl<T: Copy + Default> Lists<T> {
    fn new(lists: usize, items: impl Iterator<Item = (usize, T)> + Clone) -> Self {
        // Shifted by one, so that filling the lists moves each start into its place.
        let mut starts = vec![0; lists + 2];
        items.clone().for_each(|(list, _)| starts[list + 2] += 1);
        (1..starts.len()).for_each(|n| starts[n] += starts[n - 1]);
        let mut sorted = vec![T::default(); starts[lists + 1] as usize];
        for (list, item) in items {
            sorted[starts[list + 1] as usize] = item;
            starts[list + 1] += 1;
        }
        starts.pop();
        Self { starts, items: sorted }
    }

    fn longest(&self) -> usize {
        self.starts.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap_or(0) as usize
    }
}

/// The samples z, their denoised values, and what moves them.
#[derive(Clone, Copy)]
pub struct Reverse<'a> {
    pub model: &'a Model,
    pub operators: &'a Operators,
    pub z: &'a DeviceMatrix,
    pub denoised: &'a DeviceMatrix,
    pub diffusion: &'a Diffusion<'a>,
}

impl<'a> Reverse<'a> {
    /// Takes one step, or several from the first on, with the same denoised values.
    pub fn run(self, q: &mut Queue, mut steps: Range<usize>) -> Result<()> {
        let set = self.diffusion.observed.readings;
        let readings = Readings::of(q, self.model, set)?;
        match &*cached(q, set, (), |q| ByRow::new(q, self.model, set))? {
            Some(by_row) => self.paired(q, steps, &readings, Some(by_row)),
            None => steps.try_for_each(|step| self.coupled(q, step, &readings)),
        }
    }

    /// A step as `shaders/shared/pseudo_step.wgsl` has it.
    fn step(self, n: usize) -> [f32; 8] {
        let s = self.diffusion.steps[n];
        let clip = if let Scheme::Euler { clip } = self.diffusion.scheme { clip.min(f32::MAX.into()) } else { 0.0 };
        [s.keep, s.pull, s.noise, s.likelihood, s.alpha / s.beta2, 1.0 / s.beta2, clip, 0.0].map(|x| x as f32)
    }

    /// Gives a shader what both ways need.
    fn complete(self, shader: Shader<'a>, generated: &'a str, readings: &'a Readings) -> Shader<'a> {
        let euler = self.diffusion.scheme != Scheme::Exact;
        shader.with(generated).reads(readings).flag("EULER", euler)
    }
}
