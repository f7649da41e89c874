//! Whether a filter's results can be trusted, and what they leave open.

mod delays;
mod fit;
mod identification;
mod monte_carlo;

use serde::{Deserialize, Serialize};

use super::Filter;
use super::problem::MethodKind;
use crate::backend::random::Purpose;

/// A Monte Carlo error of this many posterior sds leaves a 90% interval holding 86% of the time.
const MOST_OF_PARTICLES: f64 = 0.5;

/// With the members' part it may be larger, since their inflation widens the posterior too.
const MOST_IN_ALL: f64 = 0.75;

/// The most names in one sentence.
const NAMED: usize = 8;

/// What a filter can tell of its own results so far.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Diagnosis {
    /// Each reason not to trust the results, with what to try. A healthy filter has none.
    pub doubts: Vec<String>,
    /// For each parameter, by how much its mean would vary with the filter's seed, in posterior sds.
    pub monte_carlo_error: Vec<f64>,
    /// The same for the sum of the cycles' log-likelihoods. Only the nested form knows it.
    pub log_likelihood_error: Option<f64>,
    /// The parameters whose posterior is still their prior.
    pub unmoved: Vec<String>,
    /// The pairs of parameters of which the readings fix only a combination.
    pub confounded: Vec<[String; 2]>,
}

impl Diagnosis {
    /// The doubts, and a sentence for each of the other findings.
    pub fn warnings(&self) -> Vec<String> {
        let unmoved = (!self.unmoved.is_empty()).then(|| {
            format!(
                "The readings say little about {}: what is reported is the prior. Make such a parameter a constant, \
                 or add readings that depend on it.",
                listed(&self.unmoved)
            )
        });
        let confounded = self.confounded.iter().take(NAMED).map(|[a, b]| {
            format!(
                "The readings cannot tell `{a}` and `{b}` apart: they fix a combination of the two, and the priors \
                 decide the rest. Make one a constant, or add readings that part them."
            )
        });
        self.doubts.iter().cloned().chain(unmoved).chain(confounded).collect()
    }
}

/// The reasons that a method found not to trust its results: the first of each kind.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Doubts(Vec<(String, String)>);

impl Doubts {
    pub fn raise(&mut self, kind: &str, reason: impl FnOnce() -> String) {
        if !self.has(kind) {
            self.0.push((kind.into(), doubt(&reason())));
        }
    }

    pub fn has(&self, kind: &str) -> bool {
        self.0.iter().any(|(known, _)| known == kind)
    }

    /// In the order that they were raised.
    pub fn sentences(&self) -> impl ExactSizeIterator<Item = String> {
        self.0.iter().map(|(_, sentence)| sentence.clone())
    }
}

fn doubt(reason: &str) -> String {
    format!("This run cannot be trusted. {reason}")
}

/// What the diagnosis needs of the cycles so far. A checkpoint stores it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Watch {
    pub(super) delays: delays::Delays,
    pub(super) stride: super::stiffness::Stride,
    pub(super) fit: fit::Fit,
    pub(super) monte_carlo: monte_carlo::Errors,
}

impl Filter {
    /// Whether the results so far can be trusted, how exact the parameters' means are, and which
    /// parameters the readings leave open.
    pub fn diagnose(&self) -> Diagnosis {
        let problem = self.problem();
        let names = &problem.model.parameters;
        let particles = &self.belief.particles;
        let mut rng = self.engine.key(Purpose::Diagnosis, self.cycle).rng();
        let elapsed = self.time - problem.axis.origin();
        let found = identification::Comparison::new(&problem.parameters, &problem.joint, elapsed, particles, &mut rng);

        let closed = self.closed.as_ref();
        let own = closed.map(|closed| closed.errors.clone()).or_else(|| self.method.monte_carlo_error(&self.belief));
        let mut errors = own.unwrap_or_else(|| self.watch.monte_carlo.of_particles(names.len(), &particles.weights));
        let of_members = self.watch.monte_carlo.of_members(problem);
        let mut noisy = Vec::new();
        for (n, (error, prior)) in errors.iter_mut().zip(&problem.parameters).enumerate() {
            let held_still = problem.settings.method == MethodKind::Ensf || prior.sd + prior.drift == 0.0;
            let of_particles = if held_still { 0.0 } else { *error };
            let learned = if prior.drift > 0.0 { 0.0 } else { found.learned(n) };
            // No estimate of the error means anything beyond the posterior's own width.
            *error = (of_particles.powi(2) + learned * of_members).sqrt().min(1.0);
            if of_particles > MOST_OF_PARTICLES || *error > MOST_IN_ALL {
                noisy.push(names[n].clone());
            }
        }
        let reasons = [
            self.leaning(),
            self.method.doubt(),
            self.watch.fit.misfit(problem),
            self.watch.fit.habit_of_losses(),
            noisy_means(&noisy),
            self.watch.delays.unresolved(&problem.model, self.cycle),
        ];
        let found_now = problem.doubts.iter().chain(reasons.iter().flatten()).map(|reason| doubt(reason));
        Diagnosis {
            doubts: self.engine.doubts.sentences().chain(found_now).collect(),
            unmoved: found.unmoved().map(|n| names[n].clone()).collect(),
            confounded: found.confounded().iter().map(|pair| pair.map(|n| names[n].clone())).collect(),
            monte_carlo_error: errors,
            log_likelihood_error: closed.map(|closed| closed.evidence_error).or_else(|| self.method.evidence_error()),
        }
    }
}

fn noisy_means(noisy: &[String]) -> Option<String> {
    (!noisy.is_empty()).then(|| {
        format!(
            "Another seed would move the mean of {} by over half of the stated sd. Raise `filter.particles` and \
             `filter.members`, and compare a few seeds.",
            listed(noisy)
        )
    })
}

/// "`a`, `b` and `c`".
fn listed(names: &[String]) -> String {
    let mut items: Vec<String> = names.iter().take(NAMED).map(|name| format!("`{name}`")).collect();
    items.extend((names.len() > NAMED).then(|| format!("{} more", names.len() - NAMED)));
    let last = items.pop().unwrap_or_default();
    if items.is_empty() { last } else { format!("{} and {last}", items.join(", ")) }
}
