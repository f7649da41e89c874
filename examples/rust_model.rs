//! Estimates gravity from a pendulum whose model is written in Rust, in a twin experiment.
//!
//! Run it with `cargo run --release --example rust_model`.

use std::error::Error;
use std::ops::ControlFlow;
use std::sync::Arc;

use unifilter::{Dynamics, Event, Experiment, RunOptions, Step};

/// With a model given as code, `[model]` has no equations.
const EXPERIMENT: &str = r#"
[model]
dt = 0.02

[state]
angle = { mean = 1, sd = 0.2 }
speed = { mean = 0, sd = 0.2, noise = 0.02 }

[parameters]
gravity = { mean = 8, sd = 2, min = 0 }

[observations.channels]
sideways = { of = "sin(angle)", sd = 0.02 }

[twin]
cycles = 50
interval = 0.1
parameters = { gravity = 9.81 }
"#;

struct Pendulum {
    length: f64,
}

impl Dynamics for Pendulum {
    /// One leapfrog step for each member.
    fn advance(&self, step: Step<'_>) -> Result<(), Box<dyn Error + Send + Sync>> {
        let (members, _) = step.states.as_chunks_mut();
        for ([angle, speed], gravity) in members.iter_mut().zip(step.parameters) {
            *angle += *speed * step.dt / 2.0;
            *speed -= gravity / self.length * angle.sin() * step.dt;
            *angle += *speed * step.dt / 2.0;
        }
        Ok(())
    }
}

fn main() -> anyhow::Result<()> {
    let experiment = Experiment::with_dynamics(EXPERIMENT, Arc::new(Pendulum { length: 1.0 }))?;
    let summary = unifilter::run(&experiment, &RunOptions::default(), |event| {
        if let Event::Warning(text) = event {
            eprintln!("warning: {text}");
        }
        ControlFlow::Continue(())
    })?;
    for (name, estimate) in &summary.parameters {
        println!("{name} is {:.3} ± {:.3}; the truth is 9.81", estimate.mean, estimate.sd);
    }
    Ok(())
}
