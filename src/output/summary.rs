//! `summary.json`: what a run found, in a screenful.

use serde::{Deserialize, Serialize, Serializer};

/// What a run found. Serialised, it is `summary.json`.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Summary {
    /// The version of this layout: 1.
    pub format: u32,
    /// The experiment's title.
    pub title: String,
    /// How the run ended.
    pub status: Status,
    /// Why it ended early, if it did.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// False if the run failed or was left in the middle of a cycle, or if there are [`doubts`](Self::doubts).
    pub trusted: bool,
    /// Each reason not to trust the results, with what to try.
    pub doubts: Vec<String>,
    /// The method's name.
    pub method: String,
    /// `gpu`, `cpu` or `reference`.
    pub backend: String,
    /// What the backend ran on.
    pub device: String,
    /// Whether the shaders ran on a software adapter instead of a GPU.
    pub software_adapter: bool,
    /// The processes among which the grid was split, in the last piece of the run.
    pub ranks: usize,
    /// The seed.
    pub seed: u64,
    /// The members of the ensemble.
    pub members: usize,
    /// The parameter particles; 0 when every parameter is known.
    pub particles: usize,
    /// The cycles done.
    pub cycles: u64,
    /// The readings used.
    pub observations: u64,
    /// The last cycle's time, as the tables print it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub time: Option<String>,
    /// The unknown parameters at the last cycle.
    #[serde(serialize_with = "by_name")]
    pub parameters: Vec<(String, ParameterSummary)>,
    /// The quantities of `[derived]` that the parameters decide. The others are in [`state`](Self::state).
    #[serde(serialize_with = "by_name", skip_serializing_if = "Vec::is_empty")]
    pub derived: Vec<(String, ParameterSummary)>,
    /// Those parameters whose posterior is still their prior.
    pub unmoved: Vec<String>,
    /// The pairs of them of which the readings fix only a combination.
    pub confounded: Vec<[String; 2]>,
    /// The state's variables at the last cycle.
    #[serde(serialize_with = "by_name")]
    pub state: Vec<(String, VariableSummary)>,
    /// For a twin: the mean of each cycle's root mean square error, over the second half of the cycles.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub state_rmse: Option<f64>,
    /// The same mean of each cycle's root mean square sd.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub state_spread: Option<f64>,
    /// With smoothing: [`state_rmse`](Self::state_rmse) of the smoothed states.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub smoothed_rmse: Option<f64>,
    /// Their [`state_spread`](Self::state_spread).
    #[serde(skip_serializing_if = "Option::is_none")]
    pub smoothed_spread: Option<f64>,
    /// The sum of the one-step predictive log densities.
    pub log_likelihood: f64,
    /// Its Monte Carlo error: its estimated sd over the filter's seeds. Only the nested form knows it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub log_likelihood_error: Option<f64>,
    /// The end of the forecast, if one was made.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub forecast: Option<ForecastSummary>,
    /// The time taken.
    pub seconds: Seconds,
    /// Every byte copied from the device, for checkpoints and forecasts too.
    pub bytes_read_back: u64,
    /// What the user should know, the doubts included.
    pub warnings: Vec<String>,
}

/// How a run ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Status {
    /// Every reading was taken in.
    Complete,
    /// It was asked to stop, and can be resumed.
    Stopped,
    /// It ended in an error.
    Failed,
}

/// One parameter at the end of a run.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ParameterSummary {
    /// The posterior mean.
    pub mean: f64,
    /// The posterior standard deviation.
    pub sd: f64,
    /// The lower end of the central 90% interval.
    pub q05: f64,
    /// Its upper end.
    pub q95: f64,
    /// The Monte Carlo error of the mean: its estimated sd over the filter's seeds. A failed run has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mc_error: Option<f64>,
    /// For a twin: the root mean square of the mean's error, over the second half of the cycles.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rmse: Option<f64>,
}

/// One variable at one time.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct VariableSummary {
    /// 1 for a scalar, and the number of cells for a field.
    pub size: usize,
    /// Its mean; for a field, averaged over the cells.
    pub mean: f64,
    /// Its standard deviation; for a field, the root mean square over the cells.
    pub sd: f64,
}

/// The state at the end of a forecast.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ForecastSummary {
    /// The time, as the tables print it.
    pub time: String,
    /// The state's variables.
    #[serde(serialize_with = "by_name")]
    pub state: Vec<(String, VariableSummary)>,
}

/// Wall-clock time, summed over the pieces of a resumed run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Seconds {
    /// Reading the table, opening the backend and drawing the prior.
    pub setup: f64,
    /// The cycles alone, without a twin's simulation and without writing.
    pub filter: f64,
}

fn by_name<S: Serializer>(entries: &[(String, impl Serialize)], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(entries.iter().map(|(name, entry)| (name, entry)))
}

impl Summary {
    /// The summary as `summary.json` has it.
    pub fn to_json(&self) -> serde_json::Value {
        serde_json::to_value(self).expect("a summary's keys are all text")
    }

    pub(crate) fn to_text(&self) -> String {
        format!("{:#}\n", self.to_json())
    }
}
