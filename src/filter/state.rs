//! The state's mean and sd after a cycle: checked where they are, and fetched only when wanted.

use std::sync::LazyLock;

use super::engine::{Analysis, Engine};
use crate::backend::evidence::Misses;
use crate::backend::formula::{Formula, Operand, Outputs};
use crate::backend::kernels::Moments;
use crate::backend::{Backend, Pending, Vector};
use crate::error::Result;
use crate::ranks::ExactSum;

/// A spread under this share of its mean is at most some 30 steps of an f32.
const FINEST_SPREAD: f64 = 2e-6;

/// Which of this process's rows of the state's mean and sd come to the host.
#[derive(Clone, Copy)]
pub enum Wanted<'a> {
    All,
    Rows(&'a [usize]),
}

impl<'a> Wanted<'a> {
    fn picks(self) -> Option<&'a [usize]> {
        if let Self::Rows(rows) = self { Some(rows) } else { None }
    }
}

/// An analysis that a method has left on the backend.
pub struct Resident {
    pub moments: Moments,
    pub misses: Misses,
    /// Parts that add up to `Health::inflation`, if the method inflates.
    pub inflation: Option<Pending<Vec<ExactSum>>>,
}

/// The mean and the sd of every row.
#[derive(Clone)]
pub enum State {
    Host([Vec<f64>; 2]),
    Backend([Vector; 2]),
}

impl State {
    /// The wanted rows' means and sds. Every pending result comes in with them.
    pub fn fetch(&self, backend: &mut dyn Backend, wanted: Wanted) -> Result<[Vec<f64>; 2]> {
        let picks = wanted.picks();
        match (self, picks) {
            (_, Some([])) => Ok(Default::default()),
            (Self::Host(all), None) => Ok(all.clone()),
            (Self::Host(all), Some(rows)) => Ok(all.each_ref().map(|all| rows.iter().map(|&row| all[row]).collect())),
            (Self::Backend([mean, sd]), _) => {
                let mean = backend.download(mean, picks)?;
                let sd = backend.download(sd, picks)?;
                Ok([backend.wait(mean)?, backend.wait(sd)?])
            }
        }
    }
}

/// What the host learns of a cycle's analysis.
pub struct Survey {
    /// `None` for a population, whose subjects are described when they are wanted.
    pub state: Option<State>,
    /// The mean and sd of the wanted rows.
    pub wanted: [Vec<f64>; 2],
    /// On several axes, their mean before the readings.
    pub forecast: Vec<f64>,
    /// The root mean square of the sds; not finite if any mean or sd is not.
    pub spread: f64,
    /// A variable that should have spread and has less than f32 can show, with its level there.
    pub coarse: Option<(usize, f64)>,
    pub misses: Misses,
}

impl Survey {
    pub fn of_subjects(wanted: [Vec<f64>; 2], spread: f64, analysis: &Analysis) -> Self {
        Self {
            state: None,
            wanted,
            forecast: Vec::new(),
            spread,
            coarse: None,
            misses: Misses::of(&analysis.innovations),
        }
    }
}

static SURVEY: LazyLock<Formula> = LazyLock::new(|| {
    Formula::new(|[mean, variance, explained, prior_sd, noise, share]| {
        let variance = variance + explained;
        let sd = variance.sqrt();
        let source = prior_sd.max(noise);
        let too_fine = (FINEST_SPREAD * mean.abs() - sd.max(source)).choose(1.0, 0.0);
        let coarse = source.choose(too_fine, 0.0);
        Outputs { stored: vec![sd], summed: vec![share * variance, coarse, coarse * mean] }
    })
});

/// Takes the state out of an analysis that came `span` after the last, and completes its health.
/// It blocks once.
pub fn survey(engine: &mut Engine, analysis: &mut Analysis, span: f64, wanted: Wanted) -> Result<Survey> {
    let on_host = analysis.resident.is_none();
    let Resident { moments, misses, inflation } = analysis.resident.take().unwrap_or_else(|| {
        // The host works in f64, and may hold more than a device's f32 can add up. As in an ensemble's moments, a mean
        // that is not finite shows in its variance.
        let variance = |(mean, sd): (&f64, &f64)| if mean.is_finite() { (sd * sd).clamp(0.0, 1e36) } else { f64::NAN };
        let variance = analysis.mean.iter().zip(&analysis.sd).map(variance).collect::<Vec<_>>().into();
        let moments = Moments { mean: analysis.mean.clone().into(), variance, explained: None };
        Resident { moments, misses: Misses::of(&analysis.innovations), inflation: None }
    });
    let prior_sd = &engine.prior_sd();
    let model = &engine.problem.model;
    let noise = |v: usize| model.noise.constant(v).unwrap_or(0.0).abs() * span.sqrt();
    let noises: Vec<f64> = (0..model.variables.len()).map(noise).collect();
    let mut shares = vec![1.0 / model.declared_rows() as f64; model.declared().len()];
    shares.resize(model.variables.len(), 0.0);
    let operands = [
        Operand::Each(&moments.mean),
        Operand::Each(&moments.variance),
        moments.explained.as_ref().map_or(Operand::Same(0.0), Operand::Each),
        Operand::Each(prior_sd),
        Operand::BySegment(&noises),
        Operand::BySegment(&shares),
    ];
    let ([sd], sums) = engine.map_rows(&SURVEY, &operands)?;
    let state = if on_host {
        State::Host([std::mem::take(&mut analysis.mean), std::mem::take(&mut analysis.sd)])
    } else {
        State::Backend([moments.mean, sd])
    };

    let is_mapped = engine.problem.model.axes.len() > 1 && wanted.picks() != Some(&[]);
    let forecast = analysis.forecast.take().filter(|_| is_mapped);
    let forecast = forecast.map(|mean| engine.backend.download(&mean, wanted.picks())).transpose()?;
    let wanted = state.fetch(engine.backend.as_mut(), wanted)?;
    let forecast = forecast.map_or(Ok(Vec::new()), |mean| engine.backend.wait(mean))?;
    if let Some(parts) = inflation {
        analysis.health.inflation = Some(engine.backend.wait_for_sums(parts)?.iter().sum());
    }
    let mut mean_variance = 0.0;
    let mut coarse = None;
    for (v, &[variance, count, level]) in engine.backend.wait_for_sums(sums)?.as_chunks().0.iter().enumerate() {
        mean_variance += variance;
        coarse = coarse.or((count > 0.0).then(|| (v, level / count)));
    }
    Ok(Survey { state: Some(state), wanted, forecast, spread: mean_variance.sqrt(), coarse, misses })
}
