//! Whether a delay equation's Legendre series follows its window.

use serde::{Deserialize, Serialize};

use crate::model::Model;

/// The largest share of a window's variance that the top quarter of its terms may hold. A jump or a Brownian path,
/// whose terms' variances fall as 1/n², puts under 0.02 there, and a signal that is too fast 0.25 or more.
const MOST_IN_TOP: f64 = 0.06;
/// Fewer cycles than this may all have caught a window whose newest edge alone has moved.
const FEWEST_CYCLES: u64 = 4;

/// For each window, sums over the cycles: of the variance in its top terms, and in all.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Delays(Vec<[f64; 2]>);

impl Delays {
    pub fn record(&mut self, model: &Model, [mean, sd]: &[Vec<f64>; 2]) {
        self.0.resize(model.memory.windows.len(), [0.0; 2]);
        for (window, [top, all]) in model.memory.windows.iter().zip(&mut self.0) {
            // Rounding leaves a constant signal this much.
            *all += (1e-5 * mean[window.start]).powi(2);
            for (order, row) in window.clone().enumerate().skip(1) {
                let variance = (mean[row].powi(2) + sd[row].powi(2)).min(1e100) / (2 * order + 1) as f64;
                *all += variance;
                *top += if 4 * order >= 3 * window.len() { variance } else { 0.0 };
            }
        }
    }

    pub fn unresolved(&self, model: &Model, cycles: u64) -> Option<String> {
        let is_rough = |[top, all]: &[f64; 2]| cycles >= FEWEST_CYCLES && *top > MOST_IN_TOP * all;
        let terms = model.memory.windows[self.0.iter().position(is_rough)?].len();
        Some(format!(
            "What a `lag` reads changes too often within its delay for the {terms} terms that stand for it. Give it \
             more, as in `lag(x, delay, 64)`, or write the model as a map."
        ))
    }
}
