//! Checks a kernel against the reference, and then times it.

use super::case::{Case, STEPS};
use super::device::{Device, Timing};
use super::{Figures, Settings, Size, Work};
use crate::backend::{self, Backend, BackendKind, Buffer, Precision, Request};
use crate::error::{Error, Result};

/// The reference is slow, so the check has at most this many rows and members.
const CHECKED: Size = Size { d: 600, members: 100 };

pub fn measure(work: Work, size: Size, kind: BackendKind, settings: &Settings) -> Result<Figures> {
    let error =
        check(work, Size { d: size.d.min(CHECKED.d), members: size.members.min(CHECKED.members) }, kind, settings)?;
    let case = Case::new(work, size)?;
    let mut device = Device::open(kind, &case.model, settings.threads)?;
    let buffers = case.allocate(device.backend(), settings.precision)?;
    // The first run also compiles shaders and touches the memory.
    run(&case, work, &mut device, &buffers)?;
    if let Some(&x) = buffers.last() {
        let moments = device.backend().moments(x, size.members, &[])?;
        if !device.backend().fetch(&moments.variance)?.iter().all(|x| x.is_finite()) {
            return Err(Error::Device("its result is not finite".into()));
        }
    }
    let timings = settings.repeat(|| Ok(run(&case, work, &mut device, &buffers)?.0))?;
    Ok(Figures { timing: timings[0], nominal: Some(case.nominal()), traffic: None, stages: Vec::new(), error })
}

fn run(case: &Case, work: Work, device: &mut Device, buffers: &[Buffer]) -> Result<(Timing, Vec<f64>)> {
    case.fill(device.backend(), buffers)?;
    let mut numbers = Vec::new();
    let timing = match device {
        Device::Cpu(cpu) if work == Work::ByHand => Timing::of(|| {
            cpu.lorenz96_by_hand(buffers[0], STEPS);
            Ok(())
        })?,
        _ => device.timed(|backend| case.run(backend, buffers).map(|result| numbers = result))?,
    };
    Ok((timing, numbers))
}

/// The root mean square difference from the reference, over that of the reference's result.
fn check(work: Work, size: Size, kind: BackendKind, settings: &Settings) -> Result<f64> {
    let case = Case::new(work, size)?;
    let result = |backend: &mut dyn Backend, buffers: &[Buffer], numbers: Vec<f64>| match buffers.last() {
        Some(&x) if numbers.is_empty() => backend.read(x, 0..x.rows),
        _ => Ok(numbers),
    };
    let mut reference = backend::open(&Request::new(BackendKind::Reference, case.model.clone()))?;
    let buffers = case.allocate(&mut *reference, settings.precision)?;
    case.fill(&mut *reference, &buffers)?;
    let numbers = case.run(&mut *reference, &buffers)?;
    let expected = result(&mut *reference, &buffers, numbers)?;

    let mut device = Device::open(kind, &case.model, settings.threads)?;
    let buffers = case.allocate(device.backend(), settings.precision)?;
    let numbers = run(&case, work, &mut device, &buffers)?.1;
    let got = result(device.backend(), &buffers, numbers)?;
    compare(&got, &expected, if settings.precision == Precision::F16 { 5e-3 } else { 2e-4 })
}

pub fn compare(got: &[f64], expected: &[f64], tolerance: f64) -> Result<f64> {
    let misses: f64 = got.iter().zip(expected).map(|(a, b)| (a - b).powi(2)).sum();
    let error = (misses / expected.iter().map(|x| x * x).sum::<f64>()).sqrt();
    if got.len() == expected.len() && error <= tolerance {
        return Ok(error);
    }
    Err(Error::Device(format!("its result differs from the reference's by {error:.1e} of its size")))
}

#[test]
fn a_wrong_result_is_not_timed() {
    assert!(compare(&[1.0, 2.0001], &[1.0, 2.0], 2e-4).is_ok());
    for wrong in [&[1.0, 2.01][..], &[1.0, f64::NAN], &[1.0]] {
        assert!(compare(wrong, &[1.0, 2.0], 2e-4).is_err(), "{wrong:?}");
    }
}
