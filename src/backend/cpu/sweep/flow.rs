//! One variable's way to its posterior, given one reading of a curved function, as three tapes.
//!
//! Values of the variable are offsets from the prior's mean or the posterior's mode, so that a small
//! spread keeps its digits.

use std::f64::consts::FRAC_PI_2;

use fearless_simd::{Level, Simd};

use super::super::simd::V;
use super::super::tape::{Expr, Graph, Slot, Tape};
use crate::backend::sweep::{FLOW_STEPS, MODE_STEPS, MODE_STRIDE};
use crate::model::program::{Binary, Leaf, Unary};
use crate::model::{AXES, Channel};

/// A point, and the cost there.
pub const POINT: Slot = Slot::Array(0);
pub const COST: Slot = Slot::Array(1);
/// The fit at the mode.
pub const CENTRE: Slot = Slot::Array(2);
pub const SLOPE: Slot = Slot::Array(3);
pub const MISS: Slot = Slot::Array(4);

/// The numbers of a reading, which are its tapes' parameters.
pub struct Given<T> {
    pub value: T,
    /// Its index along each axis.
    pub site: [T; AXES],
    /// Where the points are counted from.
    pub origin: T,
    /// The prior's variance, the noise's, and the first over the second.
    pub variance: T,
    pub noise: T,
    pub ratio: T,
}

/// The numbers of its fit, which follow those.
#[derive(Clone, Copy)]
pub struct Fitted<T> {
    /// The share of the variance that the fit keeps, and its sd.
    pub kept: T,
    pub sd: T,
    /// In units of that sd: how hard the prior pulls at the mode.
    pub pull: T,
    /// The sd over the noise's variance.
    pub scale: T,
}

impl<S: Simd> Given<V<S>> {
    #[inline(always)]
    pub fn parameters(&self) -> [V<S>; 8] {
        let [i, j, k] = self.site;
        [self.value, i, j, k, self.origin, self.variance, self.noise, self.ratio]
    }

    #[inline(always)]
    pub fn parameters_with(&self, fit: &Fitted<V<S>>) -> [V<S>; 12] {
        let [a, b, c, d, e, f, g, h] = self.parameters();
        [a, b, c, d, e, f, g, h, fit.kept, fit.sd, fit.pull, fit.scale]
    }
}

/// The cost of a point outside the operator's domain.
const WORST: f64 = 1e37;

pub struct Flow {
    /// A lane for each member: from its anomaly as `POINT`, its `COST`.
    pub costs: Tape,
    /// A lane for each reading: from the likeliest member as `POINT`, the fit.
    pub mode: Tape,
    /// A lane for each member: `POINT` goes from the prior's standard score to the posterior's.
    /// Its origin is the mode, and that of the other two the prior's mean.
    pub flow: Tape,
}

impl Flow {
    pub fn new(level: Level, channel: &Channel) -> Self {
        let tape = |outputs: for<'g> fn(&Scalar<'g>) -> Vec<(Slot, Expr<'g>)>| {
            let graph = Graph::new(level);
            let [value, i, j, k, origin, variance, noise, ratio, kept, sd, pull, scale] =
                std::array::from_fn(|p| graph.slot(Slot::Parameter(p as u32)));
            let given = Given { value, site: [i, j, k], origin, variance, noise, ratio };
            let fitted = Fitted { kept, sd, pull, scale };
            graph.compile(&outputs(&Scalar { graph: &graph, channel, given, fitted }))
        };
        Self {
            costs: tape(|scalar| scalar.costs()),
            mode: tape(|scalar| scalar.mode()),
            flow: tape(|scalar| scalar.flow()),
        }
    }
}

struct Scalar<'g> {
    graph: &'g Graph,
    channel: &'g Channel,
    given: Given<Expr<'g>>,
    fitted: Fitted<Expr<'g>>,
}

impl<'g> Scalar<'g> {
    /// The reading's miss from g, and the slope of g.
    fn miss(&self, x: Expr<'g>) -> (Expr<'g>, Expr<'g>) {
        let g = self.graph.inline(&self.channel.gradient, |leaf| match leaf {
            Leaf::State(_) => Some(x + self.given.origin),
            Leaf::Site(axis) => Some(self.given.site[axis]),
            _ => None,
        });
        (self.given.value - g[0], g[1])
    }

    /// The negative log posterior, times 2v.
    fn cost(&self, x: Expr<'g>) -> Expr<'g> {
        let (miss, slope) = self.miss(x);
        // A slope that is not finite makes the sum NaN, which `min` drops.
        (miss * self.given.ratio * miss + x * x + slope * 0.0).binary(Binary::Min, self.graph.constant(WORST))
    }

    fn costs(&self) -> Vec<(Slot, Expr<'g>)> {
        vec![(COST, self.cost(self.graph.slot(POINT)))]
    }

    /// A Gauss-Newton step from x: the centre, the slope and the miss.
    fn newton(&self, x: Expr<'g>) -> [Expr<'g>; 3] {
        let (miss, slope) = self.miss(x);
        let v = self.given.variance;
        let r = self.given.noise;
        let miss = slope * x + miss;
        let slope = slope.if_finite(miss);
        let miss = miss.if_finite(miss);
        [v * slope / (v * slope * slope + r) * miss, slope, miss]
    }

    fn mode(&self) -> Vec<(Slot, Expr<'g>)> {
        let mut x = self.graph.slot(POINT);
        let mut cost = self.cost(x);
        let mut fit = self.newton(x);
        let mut stride = self.given.variance.sqrt() * MODE_STRIDE;
        for _ in 0..MODE_STEPS {
            let step = (fit[0] - x).clamp(0.0 - stride, stride);
            let tried_cost = self.cost(x + step);
            let tried = self.newton(x + step);
            let loss = tried_cost - cost * 1.0001;
            fit = [0, 1, 2].map(|n| loss.choose(fit[n], tried[n]));
            cost = loss.choose(cost, tried_cost);
            x = loss.choose(x, x + step);
            stride = loss.choose(step.unary(Unary::Abs) / 4.0, stride);
        }
        vec![(CENTRE, (fit[0] - x).clamp(0.0 - stride, stride) + x), (SLOPE, fit[1]), (MISS, fit[2])]
    }

    fn flow(&self) -> Vec<(Slot, Expr<'g>)> {
        let Fitted { kept, sd, pull, scale } = self.fitted;
        let mut z = self.graph.slot(POINT);
        let one = self.graph.constant(1.0);
        let velocity = |z: Expr<'g>, angle: f64| {
            let alpha = angle.cos();
            let beta = angle.sin();
            let z = z * alpha;
            let (miss, slope) = self.miss(z * sd);
            // The Gauss-Newton step as the gradient of the log posterior over its curvature, which
            // needs one division. The prior is narrowed by what the noisy z says.
            let gain = slope * scale;
            let push = gain * miss;
            let gradient = pull - push.if_finite(push) + z * (kept - 1.0);
            let curvature = (gain * slope * sd).if_finite(push) + kept + (alpha / beta).powi(2);
            (gradient / curvature / beta).limit(one)
        };
        let h = FRAC_PI_2 / FLOW_STEPS as f64;
        for step in 0..FLOW_STEPS {
            let angle = FRAC_PI_2 - step as f64 * h;
            let half = if step == 0 { z } else { z - velocity(z, angle) * (h / 2.0) };
            z = z - velocity(half, angle - h / 2.0) * h;
        }
        vec![(POINT, z)]
    }
}
