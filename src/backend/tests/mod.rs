//! Every kernel of every tuned backend against the reference.
//!
//! A case is a function of a [`Target`]. It runs the same calls on the target and on the reference.

/// Makes a test of each case for each target. `with teams` is for kernels whose workgroups have
/// another shape on a hardware GPU than on a software adapter.
macro_rules! on_every_target {
    (with teams: $($case:ident),* $(,)?) => {
        on_every_target!($($case),*);
        #[cfg(feature = "gpu")]
        on_every_target!(@ gpu_hardware_shapes, Target::Gpu(Setup::Hardware), $($case),*);
    };
    ($($case:ident),* $(,)?) => {
        on_every_target!(@ cpu, Target::Cpu, $($case),*);
        on_every_target!(@ cpu_second_best, Target::Older(1), $($case),*);
        on_every_target!(@ cpu_third_best, Target::Older(2), $($case),*);
        #[cfg(feature = "gpu")]
        on_every_target!(@ gpu, Target::Gpu(Setup::Usual), $($case),*);
        #[cfg(feature = "gpu")]
        on_every_target!(@ gpu_sharded, Target::Gpu(Setup::Sharded), $($case),*);
    };
    (@ $module:ident, $target:expr, $($case:ident),*) => {
        mod $module {
            use crate::backend::tests::*;
            $(#[test]
            fn $case() {
                super::$case($target);
            })*
        }
    };
}

mod blocks;
mod dense;
#[cfg(feature = "gpu")]
mod device;
mod diffusion;
mod draws;
mod grids;
pub mod models;
mod propagate;
mod random;
mod replay;
mod rows;
mod stations;
mod storage;
mod sweep;
mod vectors;

use std::sync::Arc;

use super::cpu::Cpu;
use super::cpu::tests::levels;
use super::evidence::Totals;
#[cfg(feature = "gpu")]
use super::gpu::tests::Setup;
use super::random::{Key, Purpose};
use super::{Backend, BackendKind, Buffer, Precision, ReadingSet, Request, Vector};
use crate::error::Result;
use crate::model::{Anchor, Model, Reading};
use stations::{between_cells, sparse_readings};

/// More than the 65,535 iterations after which Mesa's software driver silently ends a shader's loops.
const MANY: usize = 70_001;

/// A backend under test.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Target {
    Cpu,
    /// The CPU with an instruction set so many places below its best: AVX2 and SSE2 under AVX-512.
    Older(usize),
    #[cfg(feature = "gpu")]
    Gpu(Setup),
}

/// Named results of some kernels.
type Outputs = Vec<(&'static str, Vec<f64>)>;

fn open(kind: BackendKind, model: &Arc<Model>) -> Result<Box<dyn Backend>> {
    super::open(&Request::new(kind, model.clone()))
}

/// `None`, and a message, if this machine has no such device. In CI that is a failure.
#[cfg(feature = "gpu")]
pub fn unless_missing<T>(opened: Result<T>) -> Option<T> {
    let report = |error: &crate::Error| {
        assert!(error.to_string().contains("no GPU adapter"), "{error}");
        assert!(std::env::var("CI").as_deref() != Ok("true"), "CI needs an adapter: {error}");
        // Straight to standard error, past the harness, which hides what a passing test prints.
        let test = std::thread::current().name().unwrap_or_default().to_owned();
        std::io::Write::write_all(&mut std::io::stderr(), format!("SKIPPED {test}: {error}\n").as_bytes()).unwrap();
    };
    opened.inspect_err(report).ok()
}

impl Target {
    fn open(self, model: &Arc<Model>) -> Option<Box<dyn Backend>> {
        match self {
            Self::Cpu => Some(open(BackendKind::Cpu, model).unwrap()),
            Self::Older(n) => Some(Box::new(Cpu::with_level(model.clone(), 0, *levels().get(n)?).unwrap())),
            #[cfg(feature = "gpu")]
            Self::Gpu(setup) => Some(Box::new(unless_missing(setup.open(model))?)),
        }
    }

    /// Asserts that `run` gives the reference's outputs, within `tolerance` times the largest of each.
    #[track_caller]
    fn agrees(self, model: &Arc<Model>, tolerance: f64, run: impl Fn(&mut dyn Backend) -> Result<Outputs>) {
        let Some(mut backend) = self.open(model) else { return };
        let expected = run(&mut *open(BackendKind::Reference, model).unwrap()).unwrap();
        for (n, ((name, got), (_, expected))) in run(&mut *backend).unwrap().iter().zip(&expected).enumerate() {
            let what = format!("{self:?}, {} rows, output {n} ({name})", model.rows());
            assert_close(&what, got, expected, tolerance);
        }
    }
}

/// What is not finite on one side must not be finite on the other.
#[track_caller]
fn assert_close(what: &str, got: &[f64], expected: &[f64], tolerance: f64) {
    assert_eq!(got.len(), expected.len(), "{what}: lengths");
    let largest = expected.iter().filter(|x| x.is_finite()).fold(0.0, |top, x| x.abs().max(top));
    for (n, (a, b)) in got.iter().zip(expected).enumerate() {
        let close = if b.is_finite() { (a - b).abs() <= tolerance * largest } else { !a.is_finite() };
        assert!(close, "{what}: number {n} of {} is {a}, not {b}; the largest is {largest}", got.len());
    }
}

fn key(n: u64) -> Key {
    Key::new(7, Purpose::Analysis, n)
}

/// Normal draws that f32 holds exactly, so that every backend starts from the same numbers.
fn normals(seed: u64, count: usize, mean: f64, sd: f64) -> Vec<f64> {
    let key = key(1000 + seed);
    (0..count).map(|n| f64::from((mean + sd * key.normal(n, 0, 0)) as f32)).collect()
}

fn vector(values: &[f64]) -> Vector {
    values.to_vec().into()
}

/// A buffer that holds `values`.
fn filled(backend: &mut dyn Backend, columns: usize, precision: Precision, values: &[f64]) -> Result<Buffer> {
    let x = backend.allocate(values.len() / columns, columns, precision)?;
    backend.write(x, 0, values)?;
    Ok(x)
}

/// An f32 buffer of normal draws.
fn ensemble(backend: &mut dyn Backend, rows: usize, columns: usize, mean: f64, sd: f64) -> Result<Buffer> {
    filled(backend, columns, Precision::F32, &normals(columns as u64, rows * columns, mean, sd))
}

fn contents(backend: &mut dyn Backend, x: Buffer) -> Result<(&'static str, Vec<f64>)> {
    Ok(("the buffer", backend.read(x, 0..x.rows)?))
}

/// The sums are of one size, that of the count, and so are compared as one output.
fn totals(Totals { sums, log_scales, misses, innovations }: Totals) -> Outputs {
    let sums = [sums.count, sums.excess, sums.whole_excess, sums.gain, sums.score, sums.information];
    let (position, size) = misses.farthest.unwrap_or_default();
    vec![
        ("innovations", innovations.into_iter().map(f64::from).collect()),
        ("totals", [&sums[..], &[log_scales, misses.sum, misses.squares]].concat()),
        ("outliers", vec![misses.count as f64, misses.outliers as f64, position as f64]),
        ("the farthest", vec![size.into()]),
    ]
}

/// One reading of each channel without an index, and those of the others for which
/// `taken(channel, site)` holds. They come in the kernels' order, with values near `mean`.
fn readings(model: &Model, mean: f64, sd: f64, taken: impl Fn(usize, usize) -> bool) -> ReadingSet {
    let mut readings = Vec::new();
    for (number, channel) in model.channels.iter().enumerate() {
        let sites: Vec<usize> = match channel.anchor {
            Anchor::Nowhere => vec![0],
            Anchor::Fixed(site) => vec![site as usize],
            Anchor::Indexed => (0..model.sites).filter(|&site| taken(number, site)).collect(),
        };
        let values = normals(number as u64, sites.len(), mean, 0.1);
        let reading = |(&site, value)| Reading::new(number as u32, site as u32, value, sd);
        readings.extend(sites.iter().zip(values).map(reading));
    }
    readings.sort_by_key(|r| (model.channels[r.channel as usize].anchor != Anchor::Nowhere, r.site, r.channel));
    readings.into()
}
