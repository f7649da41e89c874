//! A rule's nodes as lines, which can be moved onto a ridge.
//!
//! Fewer readings than effects make the peak a thin, curved ridge, from which straight rows of nodes fall off. So a rule's
//! first axis is the direction in which the peak is narrowest, and each line of nodes along it can be moved onto the ridge.

use super::rule::Rule;

/// A line is probed at its centre and so many sds to either side. Its width may change by up to this factor.
const PROBE: f64 = 1.5;
const MOST_STRETCH: f64 = 4.0;

/// Lines of nodes: each one's middle and its unit step, and each node's number of steps.
#[derive(Default)]
pub struct Lines {
    middles: Vec<f64>,
    units: Vec<f64>,
    steps: Vec<f64>,
}

impl Lines {
    pub fn add(&mut self, centre: &[f64], axes: &[f64], rule: &Rule) {
        let size = centre.len();
        for line in rule.nodes.chunks_exact(size * rule.line) {
            for i in 0..size {
                let mut middle = centre[i];
                for j in 1..size {
                    middle += line[j] * axes[j * size + i];
                }
                self.middles.push(middle);
                self.units.push(axes[i]);
            }
            for n in 0..rule.line {
                self.steps.push(line[n * size]);
            }
        }
    }

    fn each(&self, size: usize) -> impl Iterator<Item = (&[f64], &[f64])> {
        self.middles.chunks_exact(size).zip(self.units.chunks_exact(size))
    }

    pub fn probes(&self, size: usize) -> Vec<f64> {
        let mut points = Vec::with_capacity(3 * self.middles.len());
        self.each(size).for_each(|line| along(line, &[-PROBE, 0.0, PROBE], &mut points));
        points
    }

    pub fn nodes(&self, size: usize, points: &mut Vec<f64>) {
        let steps = self.steps.chunks_exact(self.steps.len() * size / self.middles.len());
        self.each(size).zip(steps).for_each(|(line, steps)| along(line, steps, points));
    }

    /// Shifts and stretches each line to the parabola through its probes' `heights`. Its nodes' `terms` gain the stretch.
    pub fn bend(&mut self, size: usize, heights: &[f64], terms: &mut [f64]) {
        let line = self.steps.len() * size / self.middles.len();
        for (n, &[below, middle, above]) in heights.as_chunks().0.iter().enumerate() {
            let precision = (2.0 * middle - below - above) / (PROBE * PROBE);
            if !(precision.is_finite() && precision > 0.0) {
                continue;
            }
            let variance = precision.recip().clamp(MOST_STRETCH.powi(-2), MOST_STRETCH.powi(2));
            let shift = variance * (above - below) / (2.0 * PROBE);
            let stretch = variance.sqrt();
            for i in n * size..(n + 1) * size {
                self.middles[i] += shift * self.units[i];
                self.units[i] *= stretch;
            }
            let log_stretch = stretch.ln();
            terms[n * line..][..line].iter_mut().for_each(|term| *term += log_stretch);
        }
    }
}

#[inline(always)]
fn along((middle, unit): (&[f64], &[f64]), steps: &[f64], points: &mut Vec<f64>) {
    for step in steps {
        for i in 0..middle.len() {
            points.push(middle[i] + step * unit[i]);
        }
    }
}
