//! The quantities of `[derived]` over time.

use serde::{Deserialize, Serialize};

use super::page::Page;
use super::ticks::to_step;
use super::track::{Point, Track};
use crate::filter::{Estimate, ParameterEstimate, Problem};

const MOST: usize = 24;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Quantity {
    name: String,
    track: Track,
    /// That of the last cycle.
    sd: f64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Derived(Vec<Quantity>);

fn point(time: f64, belief: &ParameterEstimate) -> Point {
    Point::new(time, belief.mean, [belief.q05, belief.q95], None)
}

impl Derived {
    pub fn new(Problem { model, .. }: &Problem) -> Self {
        let names = model.reported.of_parameters.names.iter().chain(&model.reported.of_state.names);
        Self(names.take(MOST).map(|name| Quantity { name: name.clone(), ..Quantity::default() }).collect())
    }

    fn each(&mut self, beliefs: &[ParameterEstimate], record: impl Fn(&mut Quantity, &ParameterEstimate)) {
        for own in &mut self.0 {
            if let Some(belief) = beliefs.iter().find(|belief| belief.name == own.name && belief.mean.is_finite()) {
                record(own, belief);
            }
        }
    }

    pub fn record(&mut self, Estimate { time, derived, .. }: &Estimate) {
        for beliefs in [&derived.of_parameters, &derived.of_state] {
            self.each(beliefs, |own, belief| {
                own.track.estimates.push(point(*time, belief));
                own.sd = belief.sd;
            });
        }
    }

    pub fn record_smoothed(&mut self, time: f64, beliefs: &[ParameterEstimate]) {
        self.each(beliefs, |own, belief| own.track.smoothed.push(point(time, belief)));
    }

    pub fn record_forecast(&mut self, time: f64, beliefs: &[ParameterEstimate]) {
        self.each(beliefs, |own, belief| own.track.forecast.push(point(time, belief)));
    }

    pub fn render(&self, page: &mut Page, Problem { model, axis, .. }: &Problem) {
        let drawn = || self.0.iter().filter_map(|own| Some((own, *own.track.estimates.last()?)));
        if drawn().next().is_none() {
            return;
        }
        page.section("Derived quantities", "What the readings up to each time say of each, with its 90% interval.");
        let row = |(Quantity { name, sd, .. }, Point(_, mean, [low, high], _)): (&Quantity, Point)| {
            let digits = |x: f64| to_step(x, if *sd > 0.0 { sd / 10.0 } else { x.abs() / 1e3 });
            vec![name.clone(), digits(mean), digits(*sd), format!("{} to {}", digits(low), digits(high))]
        };
        page.table(&["quantity", "mean", "sd", "90% interval"], drawn().map(row));
        page.figures(drawn().flat_map(|(own, _)| own.track.figures(&own.name, axis)));
        page.omitted(
            MOST,
            model.reported.of_parameters.names.len() + model.reported.of_state.names.len(),
            "quantities",
        );
    }
}
