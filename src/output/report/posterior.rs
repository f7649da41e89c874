//! The parameters' joint posterior after the last cycle: each alone, and each pair.

use super::chart::{Chart, Ink, Shape, span, steps};
use super::page::{Figure, Page};
use super::prior::Prior;
use super::ticks::Scale;
use crate::filter::{Particles, Problem};

const MOST: usize = 6;
const DOTS: usize = 600;
const SIZE: [f64; 2] = [230.0, 170.0];

pub fn render(page: &mut Page, problem: &Problem, particles: &Particles, truth: impl Fn(usize) -> Option<f64>) {
    let names = &problem.model.parameters;
    let rows: Vec<&[f64]> = particles.rows().take(MOST).collect();
    if rows.is_empty() {
        return;
    }
    page.section(
        "Joint posterior",
        "The parameters after the last readings. On the diagonal is each one's density, with its prior's in grey; \
         below it are draws of each pair. A slanted cloud means that the readings fix a combination of the two better \
         than either. Dashed lines mark a twin's truth.",
    );
    let drawn = draws(&particles.weights);
    let priors = Prior::all(problem, MOST);
    let means = particles.mean();
    let covariance = |a: usize, b: usize| -> f64 {
        let products = rows[a].iter().zip(rows[b]).map(|(x, y)| (x - means[a]) * (y - means[b]));
        products.zip(&particles.weights).map(|(product, weight)| product * weight).sum()
    };
    let chart = |title: &str, detail: &str, x: usize| {
        Chart::new(title, detail, Scale::Linear, Scale::Linear).sized(SIZE[0], SIZE[1]).vertical(Ink::Truth, truth(x))
    };
    let cell = |y: usize, x: usize| {
        if x == y {
            let range = span(drawn.iter().map(|&k| rows[x][k]));
            let prior = &priors[x];
            let curve = (0..=60).map(|n| range[0] + (range[1] - range[0]) * f64::from(n) / 60.0);
            let outline = histogram(rows[x], &particles.weights, range);
            chart(&names[x], "", x)
                .ungraded()
                .mark(Ink::Estimate, Shape::Band, "", outline.iter().copied())
                .mark(Ink::Estimate, Shape::Line, "", outline)
                .mark(Ink::Prior, Shape::Line, "", curve.map(|value| [value, prior.density(value)]))
                .figure()
        } else if x < y {
            let dots = drawn.iter().map(|&k| [rows[x][k], rows[y][k]]);
            let chart =
                chart(&names[y], &format!("against {}", names[x]), x).mark(Ink::Estimate, Shape::Dots, "", dots);
            truth(y).into_iter().fold(chart, |chart, value| chart.horizontal(Ink::Truth, value)).figure()
        } else {
            let r = covariance(x, y) / (covariance(x, x).sqrt() * covariance(y, y).sqrt());
            let r = if r.is_finite() { format!("{r:+.2}") } else { "none".into() };
            Figure(format!("<figure class=\"correlation\">correlation<b>{r}</b></figure>\n"))
        }
    };
    let n = rows.len();
    page.matrix(n, (0..n * n).map(|place| cell(place / n, place % n)));
    page.omitted(n, names.len(), "parameters");
}

/// Particles picked at even steps of their summed weight.
fn draws(weights: &[f64]) -> Vec<usize> {
    let mut drawn = Vec::new();
    let mut sum = 0.0;
    for (k, weight) in weights.iter().enumerate() {
        let before = (sum * DOTS as f64).round();
        sum += weight;
        if (sum * DOTS as f64).round() > before {
            drawn.push(k);
        }
    }
    drawn
}

/// The outline of the weighted values' density over a range.
fn histogram(values: &[f64], weights: &[f64], [low, high]: [f64; 2]) -> Vec<[f64; 2]> {
    let bins = (values.len().isqrt()).clamp(4, 24);
    let width = (high - low) / bins as f64;
    let mut heights = vec![0.0; bins];
    for (x, weight) in values.iter().zip(weights).filter(|(x, _)| (low..=high).contains(*x)) {
        heights[(((x - low) / width) as usize).min(bins - 1)] += weight / width;
    }
    steps(low, width, heights.into_iter())
}
