//! Short runs on a device beside the CPU. Between them they call the kernels as each filter does.

use crate::backend::BackendKind;
use crate::error::{Error, Result};
use crate::experiment::Draft;
use crate::filter::{Filter, Options};
use crate::run::rms;

/// Too few for chaos to magnify the rounding much.
const CYCLES: usize = 2;

/// Rounding can change which particle is resampled, and then two runs differ by their Monte Carlo error, of about
/// 1/√particles. A faulty kernel moves the mean by an sd or more.
const TOLERANCE: f64 = 0.1;

pub struct Run {
    pub name: &'static str,
    example: &'static str,
    keys: &'static [(&'static str, &'static str)],
}

pub const RUNS: &[Run] = &[
    Run { name: "a ring, with parameters", example: "paper-lorenz96", keys: &[("filter.members", "20")] },
    Run { name: "curved readings", example: "lorenz96-arctan", keys: &[("state.x.size", "300")] },
    Run { name: "half precision", example: "lorenz96-sakov", keys: &[("filter.precision", "f16")] },
    Run {
        name: "a plane, with correlated noise",
        example: "plume",
        keys: &[("filter.members", "10"), ("filter.particles", "200")],
    },
    Run { name: "the paired score", example: "lorenz96-sakov", keys: &[("filter.method", "ensf")] },
    Run { name: "the paper's method", example: "paper-sir", keys: &[("filter.method", "united-paper")] },
];

impl Run {
    /// How far the device's mean is from the CPU's, in the CPU's sds. An error if that is too far.
    pub fn difference(&self, threads: usize) -> Result<f64> {
        let keys: Vec<_> = self.keys.iter().map(|&(key, value)| (key.to_owned(), value.to_owned())).collect();
        let experiment = Draft::load_with(self.example, &keys, None)?.check()?;
        let last = |backend: BackendKind| {
            let options = Options { backend, threads, ..Options::default() };
            // Both read the twin that the CPU makes.
            let (problem, mut source) = experiment.open(&Options { backend: BackendKind::Cpu, ..options })?;
            let mut filter = Filter::start(problem, &options)?;
            let mut last = None;
            for _ in 0..CYCLES {
                last = source.next()?.map(|arrival| filter.assimilate(&arrival.batch)).transpose()?;
            }
            last.ok_or_else(|| Error::Input("the twin ran out of cycles".into()))
        };
        let [found, expected] = [last(BackendKind::Gpu)?, last(BackendKind::Cpu)?];
        let misses = found.mean.iter().zip(&expected.mean).map(|(a, b)| a - b);
        let difference = rms(misses) / rms(expected.sd.iter().copied());
        if difference <= TOLERANCE {
            return Ok(difference);
        }
        Err(Error::Device(format!("its mean is {difference:.2} sds from the CPU's")))
    }
}
