//! What one sweep says of the parameters and the scalars' modes, and how the state responds to them.
//!
//! Given the parameters, the modes have a normal prior and readings that are linear in them, so a
//! small Kalman update on the sweep's Gram matrix takes them out of the likelihood. A mode's two
//! probes give its slope, and its curvature as a second mode (Nørgaard, Poulsen and Ravn 2000).
//!
//! A change of the state is a column of weights, one for each probe's difference from the first.

use faer::MatRef;

use super::likelihood::{Sums, Terms};
use super::misfit::Misfit;
use super::probes::Probes;
use super::tangents::star;
use crate::filter::united::gaussian::{Matrix, eigen, orthonormalise, times};
use crate::linear::dot;

/// A mode's probes stand this many sds out, where they give a normal's fourth moment.
const SPAN: f64 = 1.732_050_807_568_877_2;
/// The least sd that they assume, so that f32 still resolves them.
const LEAST_SD: f64 = 0.05;
/// The misfit along an axis with less gain than this counts as the readings' own.
const FAINT: f64 = 0.02;

/// Where the modes are probed: about the prior at first, and then about the last pass's posterior.
#[derive(Clone)]
pub struct Stencil {
    centre: Vec<f64>,
    sds: Vec<f64>,
}

impl Stencil {
    pub fn prior(modes: usize) -> Self {
        Self { centre: vec![0.0; modes], sds: vec![1.0; modes] }
    }

    fn nodes(&self) -> impl Iterator<Item = [f64; 2]> {
        self.sds.iter().map(|sd| [SPAN * sd, -SPAN * sd])
    }

    /// Each column's modes, a row for each, where the probes of `p` parameters come first.
    pub fn points(&self, members: usize, p: usize) -> Matrix {
        let modes = self.sds.len();
        let nodes: Vec<[f64; 2]> = std::iter::repeat_n([0.0; 2], p).chain(self.nodes()).collect();
        star(members, &self.centre, &Matrix::from_fn(modes, p + modes, |k, c| f64::from(c == p + k)), &nodes)
    }
}

pub struct Response {
    pub terms: Terms,
    /// The state's change at η = 0, and then its derivative by each η, with the modes at their posterior mean.
    changes: Matrix,
    /// The change that each mode makes, the slopes first and then the curvatures.
    effects: Matrix,
    /// The modes' posterior mean is this times (1, −η).
    regression: Matrix,
    /// The readings' information on the modes, and the symmetric root of their posterior covariance.
    information: Matrix,
    root: Matrix,
}

/// What a pass found of the modes.
pub struct Modes {
    pub posterior: Stencil,
    /// What the members' Σ z² would lose if they ran there.
    pub misfit: f64,
    /// The square of its distance from the prior's mean, in sds.
    pub surprise: f64,
}

/// The modes' posterior, in parts that are independent.
pub struct Split {
    /// The changes that the modes of the next cycle make.
    pub kept: Matrix,
    /// A root of the covariance of the rest, which leaves the scalars alone.
    pub rest: Matrix,
}

impl Response {
    /// Each parameter's slope is multiplied by its `trust`.
    pub fn new(misfit: &Misfit, probes: &Probes, trust: &[f64], stencil: &Stencil) -> Self {
        let known = 1 + trust.len();
        let modes = 2 * stencil.sds.len();
        if known + modes == 1 {
            return Self::without_probes(misfit);
        }
        let basis = basis(probes, trust, stencil);
        let joint = basis.transpose() * &misfit.gram * &basis;
        let information = joint.submatrix(known, known, modes, modes).to_owned();
        let (gains, axes) = eigen(&information);
        let root = Matrix::from_fn(modes, modes, |r, c| axes[(r, c)] / (1.0 + gains[c]).sqrt()) * axes.transpose();
        let whitened = &root * joint.submatrix(known, 0, modes, known);
        let regression = &root * &whitened;

        let mut gram = joint.submatrix(0, 0, known, known) - whitened.transpose() * &whitened;
        for &i in &probes.space.spreading {
            gram.row_mut(1 + i).fill(0.0);
            gram.col_mut(1 + i).fill(0.0);
        }
        let log_determinant = gains.iter().map(|gain| gain.ln_1p()).sum();
        // Along an axis of gain g and pull h, the misfit is h²/g over 1 + g, as a variance would have it.
        let pulls = axes.transpose() * joint.submatrix(known, 0, modes, 1);
        let misfits = gains.iter().zip(pulls.col_as_slice(0)).map(|(g, h)| h * h / ((g + FAINT) * (1.0 + g)));
        let own = Sums { log_variance: log_determinant, misfit: misfits.sum() };
        let terms = Terms { log_variance: misfit.log_variance + log_determinant, gram, modes: own };

        let weights = basis.subrows(1, basis.nrows() - 1);
        let effects = weights.subcols(known, modes).to_owned();
        let mut changes = weights.subcols(0, known) - &effects * &regression;
        changes.col_as_slice_mut(0).iter_mut().for_each(|weight| *weight = -*weight);
        Self { terms, changes, effects, regression, information, root }
    }

    /// Products of empty matrices would cost a small field a tenth of its cycle.
    fn without_probes(misfit: &Misfit) -> Self {
        let terms = Terms { log_variance: misfit.log_variance, gram: misfit.gram.clone(), modes: Sums::default() };
        let [changes, regression] = [(); 2].map(|()| Matrix::zeros(0, 1));
        Self { terms, changes, effects: Matrix::new(), regression, information: Matrix::new(), root: Matrix::new() }
    }

    /// The state's derivative by each η.
    pub fn tangents(&self) -> MatRef<'_, f64> {
        self.changes.subcols(1, self.changes.ncols() - 1)
    }

    pub fn change_at(&self, eta: &[f64]) -> Vec<f64> {
        times(&self.changes, &[&[1.0], eta].concat())
    }

    /// Their posterior at `eta`, for a pass that probed them at `stencil`.
    pub fn modes(&self, eta: &[f64], stencil: &Stencil) -> Modes {
        let count = stencil.sds.len();
        let signed: Vec<f64> = std::iter::once(1.0).chain(eta.iter().map(|x| -x)).collect();
        let mut centre = times(&self.regression, &signed);
        centre.truncate(count);
        let moved: Vec<f64> = centre.iter().zip(&stencil.centre).map(|(new, old)| new - old).collect();
        let sds = (0..count).map(|k| self.root.col(k).norm_l2().max(LEAST_SD)).collect();
        Modes {
            misfit: dot(&moved, &times(&self.information, &moved)[..count]),
            surprise: dot(&centre, &centre),
            posterior: Stencil { centre, sds },
        }
    }

    /// Directions, in the posterior's standard units, that span the scalars. `differences` has each
    /// scalar's own from the first probe.
    pub fn scalar_axes(&self, differences: &[Vec<f64>]) -> Vec<Vec<f64>> {
        let changes = (&self.effects * &self.root).transpose().to_owned();
        let mut axes: Vec<Vec<f64>> = differences.iter().map(|differences| times(&changes, differences)).collect();
        orthonormalise(&mut axes);
        axes
    }

    /// The share of a scalar's forecast variance that is the modes' curvature, from its `differences`.
    pub fn curvature_share(&self, differences: &[f64]) -> f64 {
        let changes = times(&self.effects.transpose().to_owned(), differences);
        let curvatures = &changes[changes.len() / 2..];
        dot(curvatures, curvatures) / dot(&changes, &changes).max(f64::MIN_POSITIVE)
    }

    /// As many further directions as there are `axes`: those that the readings felt most.
    pub fn lingering_axes(&self, axes: &[Vec<f64>]) -> Vec<Vec<f64>> {
        let across = self.across(axes);
        let (_, vectors) = eigen(&(&across * &self.root * &self.information * &self.root * &across));
        (0..vectors.ncols()).rev().take(axes.len()).map(|k| vectors.col_as_slice(k).to_vec()).collect()
    }

    /// Keeps the directions that `axes` span.
    pub fn split(&self, mut axes: Vec<Vec<f64>>) -> Split {
        orthonormalise(&mut axes);
        let changes = &self.effects * &self.root;
        let kept = &changes * Matrix::from_fn(self.root.nrows(), axes.len(), |r, c| axes[c][r]);
        Split { kept, rest: changes * self.across(&axes) }
    }

    /// The projection that removes some orthonormal directions.
    fn across(&self, axes: &[Vec<f64>]) -> Matrix {
        let size = self.root.nrows();
        Matrix::from_fn(size, size, |r, c| f64::from(r == c) - axes.iter().map(|axis| axis[r] * axis[c]).sum::<f64>())
    }
}

/// Takes a reading's innovation and shifts to: its innovation under the modes' prior mean, its slope
/// by each parameter, by each mode, and by each mode's square.
fn basis(probes: &Probes, trust: &[f64], stencil: &Stencil) -> Matrix {
    let p = trust.len();
    let modes = stencil.sds.len();
    let mut basis = Matrix::zeros(1 + 2 * (p + modes), 1 + p + 2 * modes);
    basis[(0, 0)] = 1.0;
    for (i, trust) in trust.iter().enumerate() {
        let [slope, _] = probes.parabola(i);
        (0..2).for_each(|side| basis[(1 + 2 * i + side, 1 + i)] = trust * slope[side]);
    }
    // The square of a standard normal has mean 1 and sd √2.
    let curvature = 1.0 / (2.0 * SPAN * SPAN);
    for (k, nodes) in stencil.nodes().enumerate() {
        for (row, node) in (1 + 2 * (p + k)..).zip(nodes) {
            let slope = 1.0 / (2.0 * node);
            basis[(row, 0)] = stencil.centre[k] * slope - curvature;
            basis[(row, 1 + p + k)] = slope;
            basis[(row, 1 + p + modes + k)] = std::f64::consts::SQRT_2 * curvature;
        }
    }
    basis
}
