//! Feeds a filter one batch of readings at a time, as they might come from a sensor, and then forecasts.
//!
//! Run it with `cargo run --release --example stream`.

use unifilter::{Experiment, Filter, Options};

/// A cup of tea cools towards the room's temperature at an unknown rate.
const EXPERIMENT: &str = r#"
[model]
equations = "dtea/dt = -cooling * (tea - 20)"
dt = 0.5

[state]
tea = { mean = 85, sd = 10, noise = 0.05 }

[parameters]
cooling = { mean = 0.1, sd = 0.1, min = 0 }

[observations.channels]
thermometer = { of = "tea", sd = 0.5 }
"#;

/// Minutes and degrees, made up around a rate of 0.05. NaN is a missing reading.
const READINGS: [(f64, f64); 6] = [(0.0, 90.2), (2.0, 83.1), (4.0, f64::NAN), (7.0, 69.6), (10.0, 62.1), (15.0, 53.3)];

fn main() -> anyhow::Result<()> {
    let mut filter = Filter::new(&Experiment::from_toml(EXPERIMENT)?, &Options::default())?;
    for (minute, degrees) in READINGS {
        let batch = filter.batch(minute).scalar("thermometer", degrees).build()?;
        let estimate = filter.assimilate(&batch)?;
        let tea = estimate.mean[0];
        let cooling = &estimate.parameters[0];
        println!(
            "minute {minute:2}: tea {tea:.1} ± {:.1}, cooling {:.4} ± {:.4}",
            estimate.sd[0], cooling.mean, cooling.sd
        );
    }
    filter.forecast(&[20.0, 30.0], |forecast| {
        println!("minute {:2}: tea from {:.1} to {:.1}, at 90%", forecast.time, forecast.q05[0], forecast.q95[0]);
        Ok(())
    })?;
    Ok(())
}
