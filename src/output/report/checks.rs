//! Whether the residuals are what an honest model leaves: evenly spread over their forecasts, and unrelated to the last.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};

use super::chart::{Chart, Ink, Shape};
use super::page::{Figure, count};
use super::ticks::Scale;
use crate::filter::Estimate;
use crate::model::special::normal_cdf;
use crate::model::{Anchor, Model};

const LAGS: usize = 10;
/// The channels that have a chart of their own.
const MOST: usize = 6;
/// The bins of the readings' quantiles in their forecasts.
const BINS: usize = 20;
/// A correlation is remarked on if it is over the first, and so many standard errors from 0. Among the 60 that are
/// looked at, chance gives that once in 250 runs.
const NOTABLE: [f64; 2] = [0.2, 4.0];

/// For each lag from 0: the number of pairs, and the sum of their products.
type Sums = [[f64; 2]; LAGS + 1];

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Checks {
    quantiles: [u64; BINS],
    /// Each channel's latest residuals, the newest first.
    latest: BTreeMap<u32, VecDeque<f32>>,
    /// For the channels of one subject, over all subjects.
    sums: Vec<Sums>,
}

/// The model whose channels the charts are named after.
fn of_one(model: &Model) -> &Model {
    model.population.as_ref().map_or(model, |population| &population.common)
}

/// For each lag that has ten pairs: it, its correlation about 0, and the standard error of that.
fn correlations(sums: &Sums) -> impl Iterator<Item = [f64; 3]> {
    let variance = sums[0][1] / sums[0][0];
    let lags = (1..).zip(&sums[1..]).filter(move |(_, [pairs, _])| *pairs >= 10.0 && variance > 0.0);
    lags.map(move |(lag, [pairs, sum])| {
        [f64::from(lag), (sum / pairs / variance).clamp(-1.0, 1.0), pairs.sqrt().recip()]
    })
}

impl Checks {
    pub fn record(&mut self, model: &Model, estimate: &Estimate) {
        for &residual in &estimate.residuals {
            self.quantiles[((normal_cdf(residual.into()) * BINS as f64) as usize).min(BINS - 1)] += 1;
        }
        let own = of_one(model).channels.len();
        self.sums.resize(own.min(MOST), Sums::default());
        let mut before = None;
        for (&channel, &residual) in estimate.residual_channels.iter().zip(&estimate.residuals) {
            // Replicates share their forecast's error, and a field's cells are no one series.
            let is_series =
                before.replace(channel) != Some(channel) && model.channels[channel as usize].anchor != Anchor::Indexed;
            let Some(sums) = self.sums.get_mut(channel as usize % own).filter(|_| is_series) else { continue };
            let latest = self.latest.entry(channel).or_default();
            latest.push_front(residual);
            for ([pairs, sum], &earlier) in sums.iter_mut().zip(&*latest) {
                *pairs += 1.0;
                *sum += f64::from(residual) * f64::from(earlier);
            }
            latest.truncate(LAGS);
        }
    }

    pub fn findings(&self, model: &Model) -> Vec<String> {
        let finding = |(sums, channel): (&Sums, &crate::model::Channel)| {
            let notable = correlations(sums).filter(|[_, size, error]| size.abs() > NOTABLE[0].max(NOTABLE[1] * error));
            let [lag, size, _] = notable.max_by(|a, b| a[1].abs().total_cmp(&b[1].abs()))?;
            Some(format!(
                "The residuals of `{}` have a correlation of {size:.2} at lag {lag}, so the model leaves a pattern in \
                 them. It may lack a trend, a cycle or some `noise`.",
                channel.name
            ))
        };
        self.sums.iter().zip(&of_one(model).channels).filter_map(finding).collect()
    }

    fn calibration(&self) -> Option<Figure> {
        let total = self.quantiles.iter().sum::<u64>();
        let share = |n: usize| n as f64 / BINS as f64;
        let below = (0..=BINS).map(|n| [share(n), self.quantiles[..n].iter().sum::<u64>() as f64 / total as f64]);
        let chance = |n: usize| {
            let reach = 2.0 * (share(n) * (1.0 - share(n)) / total as f64).sqrt();
            [share(n), (share(n) - reach).max(0.0), (share(n) + reach).min(1.0)]
        };
        let detail = format!("share of {} readings under each quantile", count(total));
        (total > 0).then(|| {
            Chart::new("Calibration", &detail, Scale::Linear, Scale::Linear)
                .band(Ink::Prior, &(0..=BINS).map(chance).collect::<Vec<_>>())
                .mark(Ink::Guide, Shape::Line, "", [[0.0; 2], [1.0; 2]])
                .mark(Ink::Estimate, Shape::Line, "", below)
                .figure()
        })
    }

    pub fn figures<'a>(&'a self, model: &'a Model) -> impl Iterator<Item = Figure> + 'a {
        let autocorrelation = |(sums, channel): (&Sums, &crate::model::Channel)| {
            let chance: Vec<_> = correlations(sums).map(|[lag, _, error]| [lag, -2.0 * error, 2.0 * error]).collect();
            (!chance.is_empty()).then(|| {
                Chart::new(
                    "Autocorrelation",
                    &format!("of the residuals of {}, by lag", channel.name),
                    Scale::Linear,
                    Scale::Linear,
                )
                .band(Ink::Prior, &chance)
                .horizontal(Ink::Guide, 0.0)
                .mark(Ink::Estimate, Shape::Dots, "", correlations(sums).map(|[lag, size, _]| [lag, size]))
                .figure()
            })
        };
        self.calibration().into_iter().chain(self.sums.iter().zip(&of_one(model).channels).filter_map(autocorrelation))
    }
}
