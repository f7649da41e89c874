//! What a filter reports.

/// The belief about one parameter.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct ParameterEstimate {
    /// Its name in the experiment.
    pub name: String,
    /// The posterior mean.
    pub mean: f64,
    /// The posterior standard deviation.
    pub sd: f64,
    /// The lower end of the central 90% interval.
    pub q05: f64,
    /// Its upper end.
    pub q95: f64,
}

/// Signs of whether a cycle went well.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Health {
    /// The root mean square of the readings' quantile residuals, which under a normal forecast are
    /// their misses over their predicted sds: near 1 when the uncertainty is honest. `None` without readings.
    pub innovation: Option<f64>,
    /// The particles' effective sample size as a share of their number, if there are any.
    pub effective_share: Option<f64>,
    /// The mean factor by which the spread was inflated, if the method inflates.
    pub inflation: Option<f64>,
    /// The taper's half-width in the axes' units, if the method localises. Where it differs from axis
    /// to axis, this is the geometric mean.
    pub localization: Option<f64>,
    /// How many members of a field overflowed in the forecast, and were replaced by copies of others.
    pub replaced: usize,
    /// The squared error that the cycle's sampling noise adds to the parameters' means, in posterior
    /// variances, if the method knows it.
    pub(crate) sampling_error: Option<f64>,
}

/// The analysis after one batch of readings. Every number in it is finite, but see [`Derived`](super::Derived).
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Estimate {
    /// The cycles done so far, this one included.
    pub cycle: u64,
    /// The batch's time.
    pub time: f64,
    /// The state's mean: the variables as declared, a field's cells in order. It and `sd` are empty
    /// after [`Filter::step`](super::Filter::step).
    pub mean: Vec<f64>,
    /// Its standard deviation, with what the parameters' uncertainty adds.
    pub sd: Vec<f64>,
    /// The root mean square of the state's standard deviations.
    pub spread: f64,
    /// The unknown parameters, as declared.
    pub parameters: Vec<ParameterEstimate>,
    /// The quantities of `[derived]`.
    pub derived: super::Derived,
    /// How many readings were used.
    pub readings: usize,
    /// Their log density given all earlier readings.
    pub log_likelihood: f64,
    /// Signs of whether the cycle went well.
    pub health: Health,
    /// What the user should know about this cycle. A kind of trouble is reported a few times at most.
    pub warnings: Vec<String>,
    /// Each reading's quantile residual, unless they are many and stay on the backend.
    pub(crate) residuals: Vec<f32>,
    pub(crate) residual_channels: Vec<u32>,
    /// On several axes, for the report's maps: the rows of `mean` before the readings.
    pub(crate) forecast: Vec<f64>,
}

impl Estimate {
    /// Leaves the first so many rows in `mean` and `sd`.
    pub(crate) fn keep_rows(&mut self, count: usize) {
        self.mean.truncate(count);
        self.sd.truncate(count);
    }
}

/// The state and the readings at a time after the last reading.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Forecast {
    /// The time.
    pub time: f64,
    /// The state's mean, ordered as in [`Estimate::mean`].
    pub mean: Vec<f64>,
    /// Its standard deviation.
    pub sd: Vec<f64>,
    /// The lower ends of the central 90% intervals.
    pub q05: Vec<f64>,
    /// Their upper ends.
    pub q95: Vec<f64>,
    /// The quantities of `[derived]` that read the state, an input or the time.
    pub derived: Vec<ParameterEstimate>,
    /// The channels, as declared, but for those that have no `sd` of their own or over 100,000 cells.
    pub readings: Vec<ChannelForecast>,
}

/// What one channel will read, noise included, in the units of its table.
///
/// Each array has one number, or one for every cell. It is NaN where no member has a reading.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct ChannelForecast {
    /// Its name in the experiment.
    pub name: String,
    /// Its position in `Model::channels`.
    pub(crate) position: usize,
    /// Whether its readings have an index.
    pub is_field: bool,
    /// The readings' mean.
    pub mean: Vec<f64>,
    /// Their standard deviation.
    pub sd: Vec<f64>,
    /// The lower ends of the central 90% intervals.
    pub q05: Vec<f64>,
    /// Their upper ends.
    pub q95: Vec<f64>,
}

/// The mean, the sd and the central 90% interval of some draws, which it sorts; NaN if there are none.
pub fn describe(values: &mut [f64]) -> [f64; 4] {
    if values.is_empty() {
        return [f64::NAN; 4];
    }
    values.sort_unstable_by(f64::total_cmp);
    let n = values.len() as f64;
    let mean = values.iter().sum::<f64>() / n;
    let sd = (values.iter().map(|x| (x - mean).powi(2)).sum::<f64>() / (n - 1.0).max(1.0)).sqrt();
    // The k-th of n sorted members has k / (n + 1) of the distribution below it, on average.
    let quantile = |share: f64| {
        let rank = (share * (n + 1.0) - 1.0).clamp(0.0, n - 1.0);
        let low = values[rank as usize];
        let high = values[rank.ceil() as usize];
        low + rank.fract() * (high - low)
    };
    [mean, sd, quantile(0.05), quantile(0.95)]
}
