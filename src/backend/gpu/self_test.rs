//! A short test of a device's arithmetic, run when it opens.

use super::queue::{Queue, Slot, floats, widen};
use super::shader::{args, shader};
use super::tuning::LARGEST_GROUP;
use crate::backend::random::{Key, Purpose};
use crate::error::Result;

const TEAM: usize = 4;

/// The error allowed, beside 1 or the right value's size.
const TOLERANCE: f64 = 1e-4;

args!(SelfTestArgs { key: [u32; 2], inputs: u32, largest: f32 });

/// Fails the device unless its results are right.
pub fn run(q: &mut Queue) -> Result<()> {
    // The narrowest workgroup that uses teams, and the widest.
    for threads in [q.tuning.lanes, LARGEST_GROUP] {
        check(q, threads)?;
    }
    Ok(())
}

fn check(q: &mut Queue, threads: usize) -> Result<()> {
    let key = Key::new(1, Purpose::Prior, 0);
    let inputs: Vec<f64> = (0..threads).map(|thread| (thread * 37 % 256) as f64 / 32.0 - 4.0).collect();
    let expected: Vec<_> = (0..threads).flat_map(|thread| right_results(&inputs, thread, key)).collect();

    let shader = shader!("shared/math", "shared/random", "self_test").group(threads).team(TEAM.min(threads));
    let shader = shader.count("RESULTS", expected.len() / threads);
    let [inputs] = q.stage([&floats(&inputs)])?;
    q.reserve(Slot::Work, expected.len())?;
    q.dispatch(&shader, &SelfTestArgs { key: key.0, inputs, largest: f32::MAX }, &[], shader.jobs_per_group())?;
    let results: Vec<f64> = q.results(0..expected.len(), |words| widen(words).collect())?;

    for (got, (what, right)) in results.into_iter().zip(expected) {
        let is_close = (got - right).abs() <= TOLERANCE * right.abs().max(1.0);
        if !is_close {
            return Err(q.device.fail(format!("in its self-test, {what} gave {got} in place of {right}")));
        }
    }
    Ok(())
}

/// What one thread of `shaders/self_test.wgsl` should find.
fn right_results(inputs: &[f64], thread: usize, key: Key) -> [(&'static str, f64); 9] {
    let x = inputs[thread];
    [
        ("a sum across lanes", inputs.iter().skip(thread / TEAM * TEAM).take(TEAM).sum()),
        ("a sum across a workgroup", inputs.iter().sum()),
        ("the test for numbers that are not finite", 1.0),
        ("a bound on an overflow", 0.0),
        ("a sine", (64.0 * x).sin()),
        ("an exponential", x.exp()),
        ("a logarithm", (x * x).ln_1p()),
        ("an arctangent", x.atan()),
        ("a normal draw", key.normal(thread, 0, 0)),
    ]
}
