//! The likelihood of the parameters, reduced to a few numbers. Those of many cycles add up to one
//! of the same size, so no reading is ever forgotten.
//!
//! Under one replica, −2 ln L = Σ ln sᵢ² + Σ (νᵢ − dᵢ·η)² / sᵢ², for innovations ν with predicted
//! sds s and slopes d. The second sum is e + |z − R·η|². Between replicas, quadratics are taken
//! through z and R, which keeps the information RᵀR positive; through the geometric mean ρ of the
//! sᵢ²; and through ρ·e. Those two are near to quadratic in an sd or a gain over its whole range,
//! as ln L is not. The scalars' modes have a ρ of their own, since they are few beside the readings.

use faer::Scale;

use super::probes::Probes;
use super::replicas::Weights;
use crate::error::Result;
use crate::filter::archive::Archive;
use crate::filter::united::gaussian::{Matrix, from_rows, map_rows, to_rows};

/// An interpolated ρ is at least this share of the least at a replica.
const LEAST_VARIANCE: f64 = 0.05;
/// The share of the prior's information that R holds too, so that z is smooth where the readings say nothing.
const PADDING: f64 = 0.1;
/// A pivot under this share of its diagonal element is f32's rounding.
const LEAST_PIVOT: f64 = 1e-7;
/// κ in [`Likelihood::power`]. It is fitted on the plume, whose parameters have 0.25, 0.55 and 0.65.
const BIAS: f64 = 0.7;

#[derive(Clone)]
pub struct Likelihood {
    pub probes: Probes,
    pub readings: f64,
    /// The scalars that have noise, counted once for each cycle.
    pub scalars: f64,
    /// The sum over the readings of [`SamplingError::share`](super::misfit::SamplingError), if there are replicas.
    pub sampling_error: f64,
    /// One for each replica.
    pub terms: Vec<Terms>,
}

#[derive(Clone)]
pub struct Terms {
    /// Σ ln s², and the density's constants.
    pub log_variance: f64,
    /// Σ r·rᵀ, where r = (ν, d) / s. A spreading parameter's d is 0: the replicas stand for it.
    pub gram: Matrix,
    /// The part of both that is the modes'.
    pub modes: Sums,
}

/// Σ ln s², and a misfit that goes as 1/s².
#[derive(Clone, Copy, Default)]
pub struct Sums {
    pub log_variance: f64,
    pub misfit: f64,
}

impl Sums {
    /// Between the replicas' sums of `n` terms, at `count` points with a row of `weights` for each replica.
    fn interpolate(replicas: &[Self], n: f64, weights: &[f64], count: usize) -> Vec<Self> {
        let first = replicas[0];
        let n = n.max(1.0);
        let rhos: Vec<f64> = replicas.iter().map(|sums| ((sums.log_variance - first.log_variance) / n).exp()).collect();
        let floor = LEAST_VARIANCE * rhos.iter().copied().fold(f64::INFINITY, f64::min);
        let at = |k: usize| {
            let shares = || rhos.iter().zip(weights[k..].iter().step_by(count)).map(|(rho, weight)| rho * weight);
            let rho = shares().sum::<f64>().max(floor);
            let change: f64 = shares().zip(replicas).map(|(share, sums)| share * (sums.misfit - first.misfit)).sum();
            Self { log_variance: first.log_variance + n * rho.ln(), misfit: first.misfit + change / rho }
        };
        (0..count).map(at).collect()
    }
}

impl Terms {
    /// Σ (ν − d·η)² / s² at `count` points.
    fn misfits(&self, points: &[f64], count: usize) -> Vec<f64> {
        let mut misfits = vec![self.gram[(0, 0)]; count];
        let mut factors = vec![0.0; count];
        for (i, own) in (1..).zip(points.chunks(count)).filter(|&(i, _)| self.gram[(i, i)] != 0.0) {
            // The matrix is symmetric, so its lower half serves.
            let square = self.gram[(i, i)];
            let pull = 2.0 * self.gram[(i, 0)];
            factors.iter_mut().zip(own).for_each(|(factor, eta)| *factor = square * eta - pull);
            for (j, other) in (1..i).zip(points.chunks(count)) {
                let product = 2.0 * self.gram[(i, j)];
                factors.iter_mut().zip(other).for_each(|(factor, eta)| *factor += product * eta);
            }
            misfits.iter_mut().zip(own.iter().zip(&factors)).for_each(|(sum, (eta, factor))| *sum += eta * factor);
        }
        misfits
    }
}

/// Each replica's terms as e and (z, R), where R holds `padding` beside the readings' information.
struct Factored {
    padding: Vec<f64>,
    least_misfits: Vec<f64>,
    roots: Vec<Matrix>,
}

impl Factored {
    /// By Cholesky's method, with the innovations last.
    fn new(Likelihood { probes, terms, .. }: &Likelihood) -> Self {
        let p = probes.centre.len();
        let pad = |spread: f64| if spread > 0.0 { PADDING / (spread * spread) } else { 0.0 };
        let padding: Vec<f64> = probes.space.priors.iter().map(|prior| pad(prior.spread())).collect();
        let factor = |Terms { gram, .. }: &Terms| {
            let mut rest = gram.clone();
            let mut root = Matrix::zeros(p, 1 + p);
            for i in 0..p {
                rest[(1 + i, 1 + i)] += padding[i];
                let pivot = rest[(1 + i, 1 + i)];
                if pivot > LEAST_PIVOT * gram[(1 + i, 1 + i)].abs() {
                    let row = rest.subrows(1 + i, 1) * Scale(1.0 / pivot.sqrt());
                    rest -= row.transpose() * &row;
                    root.subrows_mut(i, 1).copy_from(row);
                }
            }
            (rest[(0, 0)], root)
        };
        let (least_misfits, roots) = terms.iter().map(factor).unzip();
        Self { padding, least_misfits, roots }
    }
}

/// At some points: the replicas' weights, a row for each; Σ ln s² with e; and the modes' part of those.
struct Interpolated {
    weights: Vec<f64>,
    whole: Vec<Sums>,
    modes: Vec<Sums>,
}

impl Likelihood {
    /// That of no readings.
    pub fn flat(probes: Probes) -> Self {
        let size = 1 + probes.centre.len();
        let terms = Terms { log_variance: 0.0, gram: Matrix::zeros(size, size), modes: Sums::default() };
        Self {
            terms: vec![terms; probes.replicas.nodes.len()],
            probes,
            readings: 0.0,
            scalars: 0.0,
            sampling_error: 0.0,
        }
    }

    /// The power of it that is believed, once the `later` readings are in too.
    ///
    /// The gains of a finite ensemble are not the best, mostly since its taper cuts the increments short, and wrong
    /// parameters can make up for some of that, as more diffusion does by spreading them. With the share ε of sampling error in each of N readings, this moves the likelihood's
    /// peak by about b = κ·ε·√N sds. The power 1 / (1 + b²) adds b² to its variance.
    pub fn power(&self, later: Option<&Self>) -> f64 {
        let sum = |part: fn(&Self) -> f64| part(self) + later.map_or(0.0, part);
        let bias = BIAS * sum(|own| own.sampling_error);
        1.0 / (1.0 + bias * bias / sum(|own| own.readings).max(1.0))
    }

    /// Its logarithm at `count` points, given as a row for each parameter.
    pub fn at(&self, points: &[f64], count: usize) -> Vec<f64> {
        let points = self.probes.locate(points, count);
        if let [only] = &self.terms[..] {
            return only.misfits(&points, count).iter().map(|misfit| -(only.log_variance + misfit) / 2.0).collect();
        }
        let factored = Factored::new(self);
        let Interpolated { weights, whole, .. } = self.interpolate(&factored, &points, count);
        let mut totals: Vec<f64> = whole.iter().map(|sums| sums.log_variance + sums.misfit).collect();
        let mut residuals = vec![0.0; points.len()];
        for (root, weights) in factored.roots.iter().zip(weights.chunks(count)) {
            let slopes = -root.subcols(1, root.nrows());
            let own = map_rows(&slopes, &points, count, &[], root.col_as_slice(0));
            residuals.iter_mut().zip(own.iter().zip(weights.iter().cycle())).for_each(|(sum, (x, w))| *sum += w * x);
        }
        for ((residuals, etas), padding) in residuals.chunks(count).zip(points.chunks(count)).zip(&factored.padding) {
            let squares = residuals.iter().zip(etas).map(|(residual, eta)| residual * residual - padding * eta * eta);
            totals.iter_mut().zip(squares).for_each(|(sum, square)| *sum += square);
        }
        // The misfit is a sum of squares. Far out, an interpolated R can fall short of the padding, and the likelihood
        // would then outgrow a log-normal prior.
        let floored = |(&total, sums): (&f64, &Sums)| if total < sums.log_variance { sums.log_variance } else { total };
        totals.iter().zip(&whole).map(|pair| -floored(pair) / 2.0).collect()
    }

    fn interpolate(&self, factored: &Factored, points: &[f64], count: usize) -> Interpolated {
        let Weights { rows: weights, beyond } = self.probes.replicas.weights(points, count);
        let of_readings = |(terms, least): (&Terms, &f64)| Sums {
            log_variance: terms.log_variance - terms.modes.log_variance,
            misfit: least - terms.modes.misfit,
        };
        let readings: Vec<Sums> = self.terms.iter().zip(&factored.least_misfits).map(of_readings).collect();
        let modes: Vec<Sums> = self.terms.iter().map(|terms| terms.modes).collect();
        let mut whole = Sums::interpolate(&readings, self.readings, &weights, count);
        let modes = Sums::interpolate(&modes, self.scalars, &weights, count);
        for ((whole, modes), beyond) in whole.iter_mut().zip(&modes).zip(beyond) {
            // Beyond its reach the likelihood falls away as a normal does, with an sd of one step.
            whole.log_variance += modes.log_variance + beyond;
            whole.misfit = (whole.misfit + modes.misfit.max(0.0)).max(0.0);
        }
        Interpolated { weights, whole, modes }
    }

    /// The terms of a replica at `eta`, in the present coordinates.
    fn replica_at(&self, eta: &[f64]) -> Terms {
        if let [only] = &self.terms[..] {
            return only.clone();
        }
        let factored = Factored::new(self);
        let Interpolated { weights, whole, modes } = self.interpolate(&factored, eta, 1);
        let mut root = Matrix::zeros(eta.len(), 1 + eta.len());
        factored.roots.iter().zip(weights).for_each(|(own, weight)| root += own * Scale(weight));
        let mut gram = root.transpose() * &root;
        gram[(0, 0)] += whole[0].misfit;
        (1..).zip(factored.padding).for_each(|(i, padding)| gram[(i, i)] -= padding);
        Terms { log_variance: whole[0].log_variance, gram, modes: modes[0] }
    }

    /// What a spreading parameter adds to Σ ln s² when it is `eta` from the centre.
    pub fn log_variance_change(&self, axis: usize, eta: f64) -> f64 {
        let mut point = vec![0.0; self.probes.centre.len()];
        point[axis] = eta;
        self.replica_at(&point).log_variance - self.terms[0].log_variance
    }

    /// The same function, in the terms of other probes.
    pub fn about(&self, probes: &Probes) -> Self {
        let change = self.probes.change_from(probes);
        let size = 1 + probes.centre.len();
        let at_replica = |node: &Vec<f64>| {
            let eta = change.apply(node);
            let terms = self.replica_at(&eta);
            // The new ν is ν − d·η, and the new d is d times the change's matrix.
            let recombine = Matrix::from_fn(size, size, |old, new| match (old, new) {
                (0, _) => f64::from(new == 0),
                (_, 0) => -eta[old - 1],
                _ if probes.space.spreading.contains(&(new - 1)) => 0.0,
                _ => change.matrix[(old - 1, new - 1)],
            });
            Terms { gram: recombine.transpose() * &terms.gram * &recombine, ..terms }
        };
        let terms = probes.replicas.nodes.iter().map(at_replica).collect();
        Self { probes: probes.clone(), terms, ..*self }
    }

    /// The likelihood of these readings and the `other`'s, in the terms of these probes.
    pub fn times(&self, other: &Self) -> Self {
        let mut product = other.about(&self.probes);
        product.readings += self.readings;
        product.scalars += self.scalars;
        product.sampling_error += self.sampling_error;
        for (sum, terms) in product.terms.iter_mut().zip(&self.terms) {
            sum.log_variance += terms.log_variance;
            sum.gram += &terms.gram;
            sum.modes.log_variance += terms.modes.log_variance;
            sum.modes.misfit += terms.modes.misfit;
        }
        product
    }

    pub fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        let Probes { space, mut centre, mut offsets, .. } = self.probes.clone();
        archive.fixed("probe_centre", &mut centre)?;
        archive.fixed("probe_offsets", offsets.as_flattened_mut())?;
        self.probes = Probes::new(&space, centre, offsets);
        archive.number("likelihood_readings", &mut self.readings)?;
        archive.number("likelihood_scalars", &mut self.scalars)?;
        archive.number("likelihood_sampling_error", &mut self.sampling_error)?;
        for (r, Terms { log_variance, gram, modes }) in self.terms.iter_mut().enumerate() {
            let mut values = to_rows(gram);
            archive.number(&format!("likelihood_log_variance_{r}"), log_variance)?;
            archive.number(&format!("likelihood_mode_log_variance_{r}"), &mut modes.log_variance)?;
            archive.number(&format!("likelihood_mode_misfit_{r}"), &mut modes.misfit)?;
            archive.fixed(&format!("likelihood_gram_{r}"), &mut values)?;
            *gram = from_rows(&values, gram.nrows(), gram.ncols());
        }
        Ok(())
    }
}
