//! Joint draws, the readings' densities, the stated Monte Carlo errors and the report's checks.

use netcdf_reader::NcFile;
use unifilter::{Experiment, Filter, Options};

use crate::common::{RING, Sandbox};
use crate::exact::{Autoregression, Posterior, assert_moments, cells, ln_normal};

const LEVEL: Autoregression = Autoregression { memory: 0.7, drive: 0.3, noise: 0.5, error: 0.4 };

fn experiment(step: &str, noise: f64, more: &str) -> String {
    format!(
        "model.equations = 'next x = 0.7 * x + 0.3{step}'\nstate.x = {{ mean = 0, sd = 1, noise = {noise} }}\n\
         derived.twice = '2 * x'\nobservations = {{ file = 'y.csv', {more} channels.y = {{ of = 'x', sd = 0.4 }} }}"
    )
}

fn moments(values: impl Iterator<Item = f64> + Clone) -> [f64; 2] {
    let count = values.clone().count() as f64;
    let mean = values.clone().sum::<f64>() / count;
    [mean, (values.map(|x| (x - mean).powi(2)).sum::<f64>() / count).sqrt()]
}

/// By Kalman's filter, by particle filters, which a draw of no size calls for, and as the first of 17 subjects.
#[test]
fn draws_are_joint_paths_that_run_on_into_the_forecast() {
    let readings = LEVEL.simulate(6, 5);
    let smoothed = LEVEL.smooth(&readings);
    let (log_likelihood, filtered) = LEVEL.filter(&readings);
    for (step, subjects) in [("", 1), (" + poisson(1e-9 * x^2)", 1), ("", 17)] {
        let sandbox = Sandbox::new();
        let rows = (0..subjects).flat_map(|id| (1..).zip(&readings).map(move |(time, y)| format!("{id},{time},{y}\n")));
        sandbox.write("y.csv", "who,time,y\n".to_owned() + &rows.collect::<String>());
        sandbox.write("e.toml", experiment(step, 0.5, if subjects > 1 { "subject = 'who'," } else { "" }));
        sandbox.run("run e.toml --backend cpu --out out --draws 600 --forecast 2").succeeds();
        let file = NcFile::open(sandbox.path("out/paths.nc")).unwrap();
        let read = |name: &str| file.read_variable_as_f64(name).unwrap().into_iter().collect::<Vec<f64>>();
        let [x, twice, ahead, densities] = ["x", "twice", "y_reading", "log_density"].map(read);
        assert_eq!(read("time"), [1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0]);
        assert!(x.iter().zip(&twice).all(|(x, twice)| (2.0 * x - twice).abs() < 1e-6));
        let paths = x.chunks(8 * subjects).map(|path| std::array::from_fn::<f64, 8, _>(|time| path[time * subjects]));
        for (time, &[mean, variance]) in smoothed.iter().enumerate() {
            assert_moments("x", moments(paths.clone().map(|path| path[time])), [mean, variance.sqrt()]);
        }
        // x₂ less the smoother's gain times x₃ keeps only the variance that x₃ cannot explain.
        let gain = 0.7 * filtered[1][1] / (0.49 * filtered[1][1] + 0.25);
        let [_, unexplained] = moments(paths.clone().map(|path| path[1] - gain * path[2]));
        assert!((unexplained / (filtered[1][1] * (1.0 - 0.7 * gain)).sqrt() - 1.0).abs() < 0.1, "{unexplained}");
        assert_moments("the forecast's step", moments(paths.clone().map(|path| path[6] - 0.7 * path[5])), [0.3, 0.5]);
        let errors = ahead.chunks(2 * subjects).zip(paths).map(|(y, path)| y[subjects] - path[7]);
        assert_moments("the reading's error", moments(errors), [0.0, 0.4]);
        let [total, _] = moments(densities.chunks(6 * subjects).map(|own| own[..6].iter().sum()));
        assert!((total - log_likelihood).abs() < if step.is_empty() { 1e-9 } else { 0.02 }, "{total}");
    }
}

#[test]
fn each_draw_has_the_path_and_the_densities_of_its_own_parameters() {
    let sandbox = Sandbox::new();
    sandbox.write("y.csv", "time,y\n1,0.6\n3,0.2\n");
    sandbox.write(
        "e.toml",
        "model.equations = 'dx/dt = -rate * x'\nstate.x = { mean = 1, sd = 0 }\n\
         parameters.rate = { distribution = 'log-normal', median = 0.5, log_sd = 1 }\n\
         observations = { file = 'y.csv', channels.y = { of = 'log(x)', sd = 0.3, transform = 'log' } }",
    );
    sandbox.run("run e.toml --backend cpu --out out --draws 70").succeeds();
    let file = NcFile::open(sandbox.path("out/paths.nc")).unwrap();
    let read = |name: &str| file.read_variable_as_f64(name).unwrap().into_iter().collect::<Vec<f64>>();
    let [rates, x, densities] = ["rate", "x", "log_density"].map(read);
    assert_eq!(rates.len(), 70);
    for (n, rate) in rates.into_iter().enumerate() {
        let density = ln_normal(0.2_f64.ln(), -3.0 * rate, 0.3) - 0.2_f64.ln();
        assert!((x[2 * n] - (-rate).exp()).abs() < 1e-7 && (densities[2 * n + 1] - density).abs() < 1e-5);
    }
    sandbox.run("run e.toml --draws 5").fails(2, &["--out"]);
    sandbox.run("run e.toml --draws 0 --out none").fails(2, &["from 1 to"]);
    sandbox.write("ring.toml", RING);
    sandbox.run("run ring.toml --draws 5 --out ring").fails(2, &["--smooth all"]);
}

const UNKNOWN_LEVEL: &str = "model.equations = 'next x = memory * x + drive'\nfilter.particles = 256\n\
    state.x = { mean = 0, sd = 1, noise = 0.5 }\nobservations.channels.y = { of = 'x', sd = 0.4 }\n\
    parameters = { memory = { mean = 0, sd = 0.5 }, drive = { mean = 0, sd = 2 } }";

/// Some readings of that model, and the exact posterior of its memory.
fn unknown_level() -> (Vec<f64>, Posterior) {
    let readings = LEVEL.simulate(40, 9);
    let grid = cells(-0.5, 1.4, 95).flat_map(|memory| cells(-1.0, 2.0, 100).map(move |drive| (memory, drive)));
    let exact = Posterior::of(grid.map(|((memory, a), (drive, b))| {
        let prior = ln_normal(memory, 0.0, 0.5) + ln_normal(drive, 0.0, 2.0);
        (vec![memory], a + b + prior + Autoregression { memory, drive, ..LEVEL }.filter(&readings).0)
    }));
    (readings, exact)
}

#[test]
fn a_run_of_few_particles_closes_with_smaller_errors_that_cover_the_real_ones() {
    let (readings, exact) = unknown_level();
    let sandbox = Sandbox::new();
    let rows = (1..).zip(&readings).map(|(time, y)| format!("{time},{y}\n"));
    sandbox.write("y.csv", "time,y\n".to_owned() + &rows.collect::<String>());
    sandbox.write("e.toml", format!("{UNKNOWN_LEVEL}\nobservations.file = 'y.csv'\nderived.twice = '2 * memory'"));
    let mut squares = [0.0; 2];
    for seed in 0..24 {
        sandbox.run(&format!("run e.toml --backend cpu --out out --overwrite --seed {seed}")).succeeds();
        let summary: serde_json::Value = serde_json::from_str(&sandbox.read("out/summary.json")).unwrap();
        let number = |path: &str| summary.pointer(path).unwrap().as_f64().unwrap();
        let [mean, sd, error] = ["mean", "sd", "mc_error"].map(|key| number(&format!("/parameters/memory/{key}")));
        // The particles alone have at least 1 / √256.
        assert!(error < 0.05 * sd && (number("/derived/twice/mean") - 2.0 * mean).abs() < 1e-12, "{summary}");
        assert_eq!(sandbox.read("out/posterior.csv").lines().count(), 1 + 256);
        squares[0] += ((mean - exact.expected(|values| values[0])) / error).powi(2);
        squares[1] += ((number("/log_likelihood") - exact.log_evidence) / number("/log_likelihood_error")).powi(2);
    }
    let ratios = squares.map(|sum| (sum / 24.0).sqrt());
    assert!(ratios.iter().all(|ratio| (0.4..1.45).contains(ratio)), "{ratios:?}");
}

/// Over 24 seeds, the root mean square of honest errors over their stated sizes is under 1.45 but for one time in 1,000.
#[test]
fn the_stated_errors_cover_the_real_ones() {
    let (readings, exact) = unknown_level();
    let mut squares = [0.0; 2];
    for seed in 0..24 {
        let mut options = Options::default();
        options.seed = seed;
        let mut filter = Filter::new(&Experiment::from_toml(UNKNOWN_LEVEL).unwrap(), &options).unwrap();
        let take = |(time, &y): (i32, _)| {
            filter.assimilate(&filter.batch(time.into()).scalar("y", y).build().unwrap()).unwrap()
        };
        let estimates: Vec<_> = (1..).zip(&readings).map(take).collect();
        let (found, diagnosis) = (&estimates[39].parameters[0], filter.diagnose());
        let evidence: f64 = estimates.iter().map(|estimate| estimate.log_likelihood).sum();
        squares[0] +=
            ((found.mean - exact.expected(|values| values[0])) / found.sd / diagnosis.monte_carlo_error[0]).powi(2);
        squares[1] += ((evidence - exact.log_evidence) / diagnosis.log_likelihood_error.unwrap()).powi(2);
    }
    let ratios = squares.map(|sum| (sum / 24.0).sqrt());
    assert!(ratios.iter().all(|ratio| (0.4..1.45).contains(ratio)), "{ratios:?}");
}

#[test]
fn the_report_finds_a_pattern_that_the_model_leaves_in_the_residuals() {
    let sandbox = Sandbox::new();
    let rows = (1..).zip(LEVEL.simulate(400, 4)).map(|(time, y)| format!("{time},{y}\n"));
    sandbox.write("y.csv", "time,y\n".to_owned() + &rows.collect::<String>());
    // Without noise the state settles at 1, and the residuals keep the readings' own correlation: 0.7 × 0.49 / 0.65.
    for (noise, is_wrong) in [(0.5, false), (0.0, true)] {
        sandbox.write("e.toml", experiment("", noise, ""));
        sandbox.run("run e.toml --backend cpu --out out --overwrite").succeeds();
        let page = sandbox.read("out/report.html");
        assert!(page.contains("Calibration") && page.contains("Autocorrelation"));
        let found = page.split_once("have a correlation of ").map(|(_, rest)| rest[..4].parse::<f64>().unwrap());
        assert!(found.map_or(!is_wrong, |found| is_wrong && (found - 0.53).abs() < 0.12), "{found:?}");
    }
}
