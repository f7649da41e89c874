//! Each parameter over time, and a table of where it ended.

use serde::{Deserialize, Serialize};

use super::Cycle;
use super::chart::{Chart, Ink, Shape, span};
use super::page::{Figure, Page};
use super::prior::Prior;
use super::ticks::{Scale, to_step};
use super::track::{self, Point, Track};
use crate::filter::Problem;
use crate::readings::TimeAxis;

const MOST: usize = 24;

/// The second half of a run gets its own chart when it fills less than this of the whole's height.
const MAGNIFY_BELOW: f64 = 0.12;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Parameter {
    track: Track,
    /// That of the last cycle.
    sd: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Parameters(Vec<Parameter>);

/// A parameter after the last cycle.
struct Outcome<'a> {
    name: &'a str,
    track: &'a Track,
    last: Point,
    sd: f64,
    prior: Prior,
    drifts: bool,
}

impl Parameters {
    pub fn new(problem: &Problem) -> Self {
        Self(vec![Parameter::default(); problem.parameters.len().min(MOST)])
    }

    pub fn record(&mut self, Cycle { estimate, truth, .. }: &Cycle) {
        for (n, (own, p)) in self.0.iter_mut().zip(&estimate.parameters).enumerate() {
            let truth = truth.and_then(|truth| truth.1.get(n).copied());
            own.track.estimates.push(Point::new(estimate.time, p.mean, [p.q05, p.q95], truth));
            own.sd = p.sd;
        }
    }

    /// A parameter's true value in the last cycle.
    pub fn truth(&self, n: usize) -> Option<f64> {
        self.0.get(n)?.track.estimates.last()?.3
    }

    fn outcomes<'a>(&'a self, problem: &'a Problem) -> impl Iterator<Item = Outcome<'a>> {
        let priors = problem.parameters.iter().zip(Prior::all(problem, MOST));
        self.0.iter().zip(&problem.model.parameters).zip(priors).filter_map(|((own, name), (given, prior))| {
            let last = *own.track.estimates.last()?;
            Some(Outcome { name, track: &own.track, last, sd: own.sd, prior, drifts: given.drift > 0.0 })
        })
    }

    /// A sentence for each parameter whose estimate needs care.
    pub fn findings(&self, problem: &Problem) -> Vec<String> {
        self.outcomes(problem).filter_map(|outcome| outcome.finding()).collect()
    }

    pub fn render(&self, page: &mut Page, problem: &Problem, mc_error: impl Fn(&str) -> Option<f64>) {
        let outcomes: Vec<_> = self.outcomes(problem).collect();
        let Some(first) = outcomes.first() else { return };
        page.section("Parameters", "What the readings up to each time say of each parameter, with its 90% interval.");
        let heads = ["parameter", "mean", "sd", "Monte Carlo error", "90% interval", "prior's 90% interval", "truth"];
        page.table(
            &heads[..6 + usize::from(first.last.3.is_some())],
            outcomes.iter().map(|outcome| outcome.row(mc_error(outcome.name))),
        );
        page.figures(outcomes.iter().flat_map(|outcome| outcome.figures(&problem.axis)));
        page.omitted(outcomes.len(), problem.parameters.len(), "parameters");
    }
}

impl Outcome<'_> {
    fn finding(&self) -> Option<String> {
        let Self { name, last: Point(_, mean, _, truth), sd, prior, .. } = self;
        if let Some(miss) = truth.map(|truth| (mean - truth).abs()).filter(|&miss| miss > 4.0 * sd && *sd > 0.0) {
            return Some(format!("`{name}` ends {:.0} sd from its true value: its interval is too narrow.", miss / sd));
        }
        let distance = prior.distance(*mean);
        (!self.drifts && distance > 4.0).then(|| {
            format!(
                "`{name}` ends {distance:.0} of its prior's sds from the prior's mean. Check the prior and its units."
            )
        })
    }

    fn row(&self, mc_error: Option<f64>) -> Vec<String> {
        let Self { name, last: Point(_, mean, interval, truth), sd, prior, .. } = self;
        let digits = |x: f64, sd: f64| to_step(x, if sd > 0.0 { sd / 10.0 } else { x.abs() / 1e3 });
        let between = |[low, high]: [f64; 2], sd| format!("{} to {}", digits(low, sd), digits(high, sd));
        let mc_error = mc_error.map_or("–".into(), |error| digits(error, error));
        let mut row = vec![name.to_string(), digits(*mean, *sd), digits(*sd, *sd), mc_error, between(*interval, *sd)];
        row.push(between(
            [prior.moments.q05, prior.moments.q95],
            prior.moments.sd.min(prior.moments.q95 - prior.moments.q05),
        ));
        row.extend(truth.map(|truth| digits(truth, *sd)));
        row
    }

    fn figures(&self, axis: &TimeAxis) -> Vec<Figure> {
        let chart = |detail: &str, points: &[&Point]| {
            let chart = Chart::new(self.name, detail, Scale::Time(axis), Scale::Linear);
            track::draw(chart, Ink::Estimate, "estimate", points)
        };
        let whole = self.track.estimates.whole();
        let prior = [self.prior.moments.q05, self.prior.moments.q95];
        let first = chart(&track::thinning(self.track.estimates.stride()), &whole);
        let mut figures = vec![first.mark(Ink::Prior, Shape::Bar, "prior", prior.map(|y| [axis.origin(), y])).figure()];
        let height = |points: &[&Point], more: &[f64]| {
            let [low, high] = span(points.iter().flat_map(|point| point.2).chain(more.iter().copied()));
            high - low
        };
        let later = &whole[whole.len() / 2..];
        if later.len() > 2 && height(later, &[]) < MAGNIFY_BELOW * height(&whole, &prior) {
            figures.push(chart("second half, magnified", later).figure());
        }
        figures
    }
}
