//! Between cycles, the probes hold the state's derivatives: by each parameter's η, and then by each
//! of the scalars' modes, each as a pair of columns at ± a step from the members' mean. A column for
//! any other parameters starts from those.

use rand::Rng;

use super::direct::standard_rows;
use super::probes::{self, Change, Probes};
use crate::filter::Particles;
use crate::filter::united::gaussian::{Gaussian, Matrix, Root, from_rows, map_rows, to_rows};

/// A point for each column of a buffer: `centre` for the members and the first probe, and then for
/// each of `nodes` two points along its column of `axes`, or at the centre past the last column.
pub fn star(members: usize, centre: &[f64], axes: &Matrix, nodes: &[[f64; 2]]) -> Matrix {
    Matrix::from_fn(centre.len(), members + probes::count(nodes.len()), |r, c| match c.checked_sub(members + 1) {
        Some(q) if q / 2 < axes.ncols() => centre[r] + axes[(r, q / 2)] * nodes[q / 2][q % 2],
        _ => centre[r],
    })
}

/// The weights of the stored probes' differences that move the state to each of some points, which
/// have a row for each direction. The parameters' probes stand at ± `steps`, and the modes' at ± 1.
pub fn weights(steps: &[f64], points: &Matrix) -> Matrix {
    Matrix::from_fn(2 * points.nrows(), points.ncols(), |q, c| {
        let step = steps.get(q / 2).copied().unwrap_or(1.0);
        if step == 0.0 { 0.0 } else { [0.5, -0.5][q % 2] * points[(q / 2, c)] / step }
    })
}

/// One matrix after the other down the diagonal, the second being the identity.
pub fn with_modes(parameters: &Matrix, modes: usize) -> Matrix {
    let p = parameters.nrows();
    Matrix::from_fn(p + modes, p + modes, |r, c| if r.max(c) < p { parameters[(r, c)] } else { f64::from(r == c) })
}

/// After a random walk, the parameters say less about the state, which followed their old values.
/// With old covariance C and the walk's W, those have mean C(C + W)⁻¹·(new − mean) given the new.
pub struct Drift {
    pub walk: Matrix,
    regression: Matrix,
    /// The new particles' mean, as η of the stored probes.
    mean: Vec<f64>,
    /// A root of the old values' covariance given the new, and a draw from it for each member.
    remainder: Matrix,
    draws: Matrix,
}

impl Drift {
    /// Lets the particles walk for `span` of time. `None` if no parameter does.
    pub fn take(
        stored: &Probes,
        particles: &mut Particles,
        span: f64,
        members: usize,
        rng: &mut impl Rng,
    ) -> Option<Self> {
        let space = &stored.space;
        if space.priors.iter().all(|prior| prior.drift * span == 0.0) {
            return None;
        }
        let p = space.priors.len();
        let Gaussian { covariance: old, .. } = space.summarise(particles);
        let walk = Matrix::from_fn(p, p, |r, c| if r == c { space.priors[r].drift.powi(2) * span } else { 0.0 });
        let whiten = Root::of(&(&old + &walk)).inverse;
        let regression = &old * whiten.transpose() * &whiten;
        let remainder = Root::of(&(&old - &regression * &old)).forward;
        let draws = &remainder * from_rows(&standard_rows(p, members, rng), p, members);
        particles.drift(&space.priors, span, rng);
        let mean = stored.locate(&space.centre(particles), 1);
        Some(Self { walk, regression, mean, remainder, draws })
    }
}

/// Where the columns of a forecast start.
pub struct Start<'a> {
    pub members: usize,
    /// The stored probes, and their steps in the stored ensemble.
    pub stored: &'a Probes,
    pub steps: &'a [f64],
    pub drift: Option<&'a Drift>,
    /// The position of the first mode that stands for a drift's remainder, if there are modes.
    pub drift_modes: Option<usize>,
}

impl Start<'_> {
    /// The `Mix::blend` for the columns of these probes, whose `modes` have a row for each.
    pub fn blend(&self, probes: &Probes, modes: &Matrix) -> Vec<f64> {
        let p = self.steps.len();
        let Change { mut matrix, mut shift } = self.stored.change_from(probes);
        if let Some(Drift { regression, mean, .. }) = self.drift {
            matrix = regression * matrix;
            shift = map_rows(regression, &shift, 1, mean, &[]);
        }
        // The replicas themselves are interpolated along these.
        probes.space.spreading.iter().for_each(|&i| shift[i] = 0.0);
        let nodes = [&probes.nodes[..], &vec![[0.0; 2]; modes.nrows()]].concat();
        let mut old = star(self.members, &shift, &matrix, &nodes);
        match (self.drift, self.drift_modes) {
            (Some(drift), Some(first)) => old += &drift.remainder * modes.subrows(first, p),
            (Some(drift), None) => add_to_members(&mut old, &drift.draws),
            (None, _) => {}
        }
        let points =
            Matrix::from_fn(p + modes.nrows(), old.ncols(), |r, c| if r < p { old[(r, c)] } else { modes[(r - p, c)] });
        to_rows(&weights(self.steps, &points))
    }
}

/// Adds to the first columns.
pub fn add_to_members(points: &mut Matrix, draws: &Matrix) {
    let mut members = points.subcols_mut(0, draws.ncols());
    members += draws;
}
