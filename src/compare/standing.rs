//! How one method did over all the seeds.

use serde::{Serialize, Serializer};

use super::statistics::{Range, mean, median};
use super::trial::{Curves, Figures, Trial};
use crate::filter::{Filter, Problem, sizes};

/// Values by name, in the order declared.
pub struct Named<T>(pub Vec<(String, T)>);

impl<T> Default for Named<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Serialize> Serialize for Named<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(name, value)| (name, value)))
    }
}

/// The figures are those of [`Figures`], over the runs.
#[derive(Default, Serialize)]
pub struct Standing {
    pub label: String,
    pub method: &'static str,
    pub members: usize,
    pub backend: String,
    pub device: String,
    /// The runs that diverged.
    pub failures: usize,
    pub notices: Vec<String>,
    pub state_rmse: Range,
    pub crps: Range,
    pub log_likelihood: Range,
    pub seconds: Range,
    /// The median of the runs' ratios.
    pub spread_over_error: Option<f64>,
    /// The mean.
    pub state_coverage: Option<f64>,
    /// The median.
    pub innovation: Option<f64>,
    pub parameters: Named<ParameterStanding>,
    /// The median at each time.
    pub curves: Option<Curves>,
    pub runs: Vec<Trial>,
}

#[derive(Default, Serialize)]
pub struct ParameterStanding {
    /// The medians of the last cycle's mean and sd.
    pub mean: Option<f64>,
    pub sd: Option<f64>,
    /// The sd of that mean from run to run. On real data it is the filter's own sampling error.
    pub scatter: Option<f64>,
    pub rmse: Range,
    /// The share of all runs, failed ones too, whose last 90% interval holds the truth.
    pub coverage: Option<f64>,
}

impl Standing {
    pub fn new(label: &str, problem: &Problem) -> Self {
        let parameters = problem.model.parameters.iter().map(|name| (name.clone(), ParameterStanding::default()));
        Self {
            label: label.into(),
            method: problem.settings.method.name(),
            members: sizes(problem).members,
            parameters: Named(parameters.collect()),
            ..Self::default()
        }
    }

    /// Notes where a filter runs, and what the user should know of it.
    pub fn describe<'a>(&mut self, filter: &'a Filter, notices: impl Iterator<Item = &'a String>) {
        let info = filter.backend();
        self.notices = notices.chain(filter.notices()).cloned().collect();
        if info.software {
            self.notices.push(format!("{} is a software adapter, so the times are not a GPU's.", info.device));
        }
        self.backend = format!("{:?}", info.kind).to_lowercase();
        self.device = info.device;
    }

    /// Works the figures out from the runs.
    pub fn sum_up(&mut self) {
        let finished: Vec<&Figures> = self.runs.iter().filter_map(|run| run.figures.as_ref()).collect();
        let runs = || finished.iter();
        let failures = self.runs.len() - finished.len();
        self.failures = failures;
        self.state_rmse = Range::of(runs().filter_map(|run| run.state_rmse), failures);
        self.crps = Range::of(runs().filter_map(|run| run.crps), failures);
        self.log_likelihood = Range::of_gain(runs().map(|run| run.log_likelihood), failures);
        self.seconds = Range::of(runs().map(|run| run.seconds), 0);
        let ratios = runs().filter_map(|run| Some(run.state_spread? / run.state_rmse?));
        self.spread_over_error = median(ratios.filter(|ratio| ratio.is_finite()));
        self.state_coverage = mean(runs().filter_map(|run| run.state_coverage));
        self.innovation = median(runs().filter_map(|run| run.innovation));
        for (n, (_, standing)) in self.parameters.0.iter_mut().enumerate() {
            let each = || runs().filter_map(|run| run.parameters.0.get(n)).map(|(_, parameter)| parameter);
            let held = each().filter_map(|p| Some(f64::from((p.q05..=p.q95).contains(&p.truth?))));
            let centre = mean(each().map(|p| p.mean)).unwrap_or(0.0);
            let count = finished.len() as f64;
            let squares: f64 = each().map(|p| (p.mean - centre).powi(2)).sum();
            *standing = ParameterStanding {
                mean: median(each().map(|p| p.mean)),
                sd: median(each().map(|p| p.sd)),
                scatter: (count > 1.0).then(|| (squares / (count - 1.0)).sqrt()),
                rmse: Range::of(each().filter_map(|p| p.rmse), failures),
                coverage: mean(held).map(|share| share * count / self.runs.len() as f64),
            };
        }
        self.curves = median_curves(&runs().filter_map(|run| run.curves.as_ref()).collect::<Vec<_>>());
    }
}

fn median_curves(all: &[&Curves]) -> Option<Curves> {
    let first = all.first()?;
    let curve = |pick: &dyn Fn(&Curves) -> &Vec<f64>| -> Vec<f64> {
        (0..first.time.len()).filter_map(|n| median(all.iter().map(|&curves| pick(curves)[n]))).collect()
    };
    let parameters = first.parameters.0.iter().enumerate();
    Some(Curves {
        time: first.time.clone(),
        state_rmse: curve(&|curves| &curves.state_rmse),
        state_spread: curve(&|curves| &curves.state_spread),
        parameters: Named(parameters.map(|(n, (name, _))| (name.clone(), curve(&|c| &c.parameters.0[n].1))).collect()),
    })
}
