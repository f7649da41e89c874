//! How many ensembles the local form runs, and what their columns are.

use super::parameters::{probes, replicas, roles};
use super::scalars::Scalars;
use super::transforms;
use crate::filter::{Problem, Sizes};

/// State values times members, up to which replicas get more members than usual.
const REPLICA_VALUES: usize = 1 << 23;

#[derive(Default)]
pub struct Layout {
    /// The parameters that have replicas.
    pub spreading: Vec<usize>,
    pub scalars: Scalars,
}

impl Layout {
    /// A run that began in format 1 had neither replicas nor modes, and goes on without.
    pub fn of(problem: &Problem) -> Self {
        if problem.settings.began_in_format_1 {
            return Self::default();
        }
        Self { spreading: roles::spreading(problem), scalars: Scalars::of(problem) }
    }

    pub fn sizes(&self, problem: &Problem) -> Sizes {
        let model = &problem.model;
        let settings = &problem.settings;
        let rows = model.rows();
        let p = problem.parameters.len();
        let usual = match rows {
            _ if self.scalars.is_empty() && model.variables.iter().any(|v| !v.is_field()) => 200,
            ..=10_000 => 64,
            _ => 32,
        };
        // The members' spread errs by a share of order 1/J, and the readings of d values measure it to 1/√d.
        let for_spread = (16 * rows.isqrt()).clamp(256, 1024).min(REPLICA_VALUES / rows.max(1)).next_multiple_of(16);
        let members = settings.members.unwrap_or(if self.spreading.is_empty() { usual } else { usual.max(for_spread) });
        let particles = if p == 0 { 0 } else { settings.particles.unwrap_or(1000) };
        let replicas = replicas::count(self.spreading.len());
        let mut sizes = Sizes {
            members,
            particles,
            rows,
            columns: members + probes::count(p + self.scalars.modes()),
            buffers: 2 * replicas,
            host_bytes: 8 * (particles * (8 * p + 2 * replicas + 16)) as u64,
        };
        if transforms::suit(problem, &sizes) {
            sizes.host_bytes += transforms::host_bytes(&sizes);
        }
        sizes
    }
}
