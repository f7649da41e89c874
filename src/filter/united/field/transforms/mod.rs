//! Dense readings on a plane or in a volume go to [`crate::analysis`], the analysis that `analyse` has too.
//!
//! A sweep regresses on one reading at a time, so its chance errors add up with the readings under a taper. The
//! ensemble transform takes them together, and fits its half-width and its spread to the error on a member that is
//! left out. It gives no reading's innovation given the earlier ones, so a sweep under that half-width still runs, for
//! the evidence.

mod members;
mod readings;

use std::sync::Arc;

use members::Fetched;
use rayon::ThreadPool;

use crate::analysis::learned::Learned;
use crate::analysis::members::Variable;
use crate::analysis::widths::correlations::CHAOTIC_VOLUME;
use crate::analysis::{Analysis, Settings};
use crate::backend::blocks::Kernels;
use crate::backend::evidence::Sums;
use crate::backend::kernels::Observed;
use crate::backend::{BackendKind, Buffer};
use crate::error::{Error, Result};
use crate::filter::archive::{Archive, misfit};
use crate::filter::engine::Engine;
use crate::filter::{Problem, Sizes};
use crate::geometry::grid::{Axis, Grid, Role};
use crate::geometry::place::Place;
use crate::geometry::regular::half_widths::HalfWidths;
use crate::model::{self, AXES, Model};
use crate::progress::Progress;

/// Beyond this [overconfidence](Load::overconfidence), a sweep's error is a fifth to a half more than its sd.
const MOST_OVERCONFIDENCE: f64 = 0.8;
/// The most values of the members. Every rank holds them all on its host, twice and in f64.
const MOST_VALUES: usize = 1 << 24;
/// The most members, since a transform costs their cube.
const MOST_MEMBERS: usize = 128;

/// What a cycle's readings ask of a sweep under the correlations' taper.
#[derive(Clone, Copy)]
pub struct Load {
    /// The readings under a taper, for each member.
    density: f64,
    /// The logarithm of the state's squared error over the members' variance, as far as the sweep causes it.
    overconfidence: f64,
}

impl Load {
    /// `volume` is the sum of the taper's weights. A reading with the gain g takes the share g/(J − 1) of the
    /// variance from each other cell under its taper by chance, and adds as much to the error.
    pub fn new(model: &Model, members: usize, may_be_chaotic: bool, volume: f64, sums: &Sums) -> Self {
        let gains_nearby = (volume - 1.0) * sums.gain / model.sites as f64;
        let for_chaos = if may_be_chaotic { CHAOTIC_VOLUME } else { 1.0 };
        Self {
            density: volume * sums.count / (model.sites * members) as f64,
            overconfidence: 2.0 * gains_nearby / (for_chaos * (members - 1) as f64),
        }
    }

    pub fn is_overconfident(self) -> bool {
        self.overconfidence > MOST_OVERCONFIDENCE
    }

    /// With fewer readings under a taper than members, a sweep's mean is the better one, even if it is too sure.
    pub fn calls_for_transforms(self) -> bool {
        self.is_overconfident() && self.density > 1.0
    }

    /// Half of that will do to go on with them, so that a run does not keep changing between the two.
    pub fn keeps_transforms(self) -> bool {
        Self { density: 2.0 * self.density, overconfidence: 2.0 * self.overconfidence }.calls_for_transforms()
    }
}

/// Whether a problem may take them. A half-width or an inflation that is set asks for the sweep.
pub fn suit(problem: &Problem, sizes: &Sizes) -> bool {
    let Problem { model, settings, .. } = problem;
    model.axes.iter().filter(|axis| axis.size > 1).count() > 1
        && model.variables.iter().all(|v| v.axes() == model.common_axes())
        && model.channels.iter().all(|channel| readings::can_take(model, channel))
        && (settings.localization, settings.inflation) == (None, None)
        && problem.parameters.is_empty()
        && sizes.members <= MOST_MEMBERS
        && sizes.members * model.rows() <= MOST_VALUES
}

/// What the host needs for them.
pub fn host_bytes(sizes: &Sizes) -> u64 {
    /// For each value of a member: the prior, the posterior, and a reading's prediction.
    const BYTES: u64 = 32;
    BYTES * (sizes.members * sizes.rows) as u64
}

#[derive(Default)]
pub struct Transforms {
    /// Whether the next cycle takes them.
    pub are_on: bool,
    pub learned: Learned,
    /// Opened when they are first needed.
    workers: Option<(Kernels, ThreadPool)>,
}

/// What an analysis found.
pub struct Transformed {
    /// The median half-width, or the correlations' own where that is narrower.
    pub half_widths: HalfWidths,
    /// The factor on each variable's anomalies before the readings.
    pub inflation: Vec<f64>,
    pub learned: Learned,
    /// The [`Frame`]'s.
    pub shape: HalfWidths,
}

/// The length of a cell along each axis, in units in which the correlations reach equally far along all.
struct Frame([f64; AXES]);

impl Frame {
    fn new(model: &Model, shape: HalfWidths) -> Self {
        let logs: Vec<f64> = Self::axes(model).map(|a| shape.0[a].ln()).collect();
        let mean = (logs.iter().sum::<f64>() / logs.len() as f64).exp();
        Self(shape.0.map(|width| mean / width))
    }

    /// Those with several cells.
    fn axes(model: &Model) -> impl Iterator<Item = usize> {
        (0..model.axes.len()).filter(|&a| model.axes[a].size > 1)
    }

    fn grid(&self, model: &Model) -> Grid {
        let axis = |a: usize| {
            let model::Axis { name, size, .. } = &model.axes[a];
            Axis {
                dimension: name.clone(),
                name: name.clone(),
                values: (0..*size).map(|cell| cell as f64 * self.0[a]).collect(),
                stride: model.shape().strides()[a],
                role: Role::Space(a),
                has_layers: false,
            }
        };
        Grid { axes: Self::axes(model).map(axis).collect(), ..Grid::default() }
    }

    fn periods(&self, model: &Model) -> [Option<f64>; 3] {
        let sizes = model.shape().0;
        std::array::from_fn(|a| (sizes[a] > 1 && model.wraps(a)).then(|| sizes[a] as f64 * self.0[a]))
    }

    fn place(&self, model: &Model, place: model::Place) -> Place {
        let indices = model.indices(place);
        let mut place = Place::EVERYWHERE;
        Self::axes(model).for_each(|a| place.point[a] = indices[a] * self.0[a]);
        place
    }
}

impl Transforms {
    /// Whether they can take this cycle's readings.
    pub fn can_take(observed: &Observed) -> bool {
        observed.readings.count() > 0 && observed.readings.censored_channels().is_empty()
    }

    /// Analyses the members in `x`, which is left as it is until they are stored. `shape` has the correlations'
    /// half-widths. Any further states in the buffer take the first one's transforms.
    pub fn analyse(
        &mut self,
        engine: &mut Engine,
        observed: &Observed,
        x: Buffer,
        shape: HalfWidths,
    ) -> Result<(Fetched, Transformed)> {
        let fetched = Fetched::new(engine, x)?;
        let Problem { model, share, .. } = &engine.problem;
        let frame = Frame::new(model, shape);
        let grid = Arc::new(frame.grid(model));
        // The filter has its own way with bounds, and a state that only rides along has no inflation.
        let variable =
            |n: usize| Variable::new(model.variables.get(n).map_or_else(String::new, |v| v.name.clone()), grid.clone());
        let variables: Vec<Variable> = (0..x.rows / engine.own.sites).map(variable).collect();
        let mut readings = readings::gather(engine, observed, &frame)?;
        let (kernels, threads) = match &mut self.workers {
            Some(workers) => workers,
            none => none.insert(workers(engine)?),
        };
        let analysis = Analysis {
            variables: &variables,
            passengers: variables.len() - model.variables.len(),
            members: &fetched,
            settings: Settings { gross_error: f64::INFINITY, predicts_again: false, ..Settings::default() },
            kernels,
            ranks: &share.ranks,
            progress: &Progress::default(),
        };
        let watch = |_: &_| vec![Vec::new(); variables.len()];
        let outcome = threads.install(|| analysis.run(&mut readings, &self.learned, watch));
        // To the caller, an error of input would mean that the filter is as it was.
        let outcome =
            outcome.map_err(|error| if let Error::Input(why) = error { Error::Device(why) } else { error })?;
        let half_widths = HalfWidths(std::array::from_fn(|a| shape.0[a].min(outcome.half_widths[1] / frame.0[a])));
        Ok((fetched, Transformed { half_widths, inflation: outcome.inflation, learned: outcome.learned, shape }))
    }

    /// What is learned has a stored format of its own, whose bytes are kept as numbers.
    pub fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        let mut are_on = f64::from(self.are_on);
        archive.number("transforms", &mut are_on)?;
        self.are_on = are_on > 0.0;
        let text = serde_json::to_vec(&self.learned).map_err(|_| misfit())?;
        let mut numbers = text.into_iter().map(f64::from).collect();
        archive.growing("transforms_learned", &mut numbers)?;
        let text: Vec<u8> = numbers.into_iter().map(|byte| byte as u8).collect();
        self.learned = serde_json::from_slice(&text).map_err(|_| misfit())?;
        Ok(())
    }
}

fn workers(engine: &Engine) -> Result<(Kernels, ThreadPool)> {
    // The members are on the host by now, and are analysed faster there than a device could send them back.
    let kind =
        if engine.backend.info().kind == BackendKind::Reference { BackendKind::Reference } else { BackendKind::Cpu };
    Ok((Kernels::open(kind, 0, 0)?, engine.problem.share.ranks.pool(engine.threads)?))
}
