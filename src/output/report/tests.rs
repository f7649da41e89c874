use serde_json::json;

use super::gauge::Gauges;
use super::*;
use crate::experiment::for_test;
use crate::filter::{Health, ParameterEstimate};
use crate::model::Reading;

const DECAY: &str = r#"
    model = { equations = "dx/dt = -k * x", dt = 0.1 }
    state.x = { mean = 1, sd = 1 }
    parameters.k = { mean = 0, sd = 3 }
    observations.channels.y = { of = "x", sd = 1 }
"#;

/// A number from 0 to 1 with no pattern that would compress.
fn noise(a: usize, b: usize) -> f64 {
    let mixed = ((a as u64) << 32 | b as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    ((mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 11) as f64 / 2f64.powi(53)
}

/// Records made-up cycles of a healthy twin, each changed by `change`.
fn record(report: &mut Report, problem: &Problem, cycles: std::ops::Range<usize>, change: impl Fn(&mut Estimate)) {
    let model = &problem.model;
    let truth = (vec![0.5; model.rows()], vec![0.5; model.parameters.len()]);
    for n in cycles {
        let time = n as f64 + 1.0;
        let reading = |channel: usize| Reading::new(channel as u32, 0, noise(n, channel), 1.0);
        let batch = Batch { time, readings: (0..model.channels.len()).map(reading).collect(), inputs: Vec::new() };
        let parameter = |name: &String| ParameterEstimate {
            name: name.clone(),
            mean: 0.5,
            sd: 1.0 / time,
            q05: 0.5 - 1.6 / time,
            q95: 0.5 + 1.6 / time,
        };
        let mut estimate = Estimate {
            derived: Default::default(),
            spread: 1.0,
            cycle: n as u64 + 1,
            time,
            mean: (0..model.rows()).map(|row| noise(n, row)).collect(),
            sd: (0..model.rows()).map(|row| 0.2 + 0.2 * noise(row, n)).collect(),
            parameters: model.parameters.iter().map(parameter).collect(),
            readings: batch.readings.len(),
            log_likelihood: 0.0,
            health: Health { innovation: Some(1.0), effective_share: Some(0.7), ..Health::default() },
            warnings: Vec::new(),
            forecast: Vec::new(),
            residual_channels: Vec::new(),
            residuals: vec![0.3; batch.readings.len()],
        };
        change(&mut estimate);
        estimate.spread = crate::run::rms(estimate.sd.iter().copied());
        let error = crate::run::rms(estimate.mean.iter().map(|mean| mean - 0.5));
        let sample = report.sample(problem, &batch, false).unwrap();
        report
            .record(problem, &sample, &estimate, Some(Known { state: &truth.0, parameters: &truth.1, error }))
            .unwrap();
    }
}

fn render(report: &Report, problem: &Problem) -> String {
    let values = (0..1000 * problem.parameters.len()).map(|k| noise(0, k)).collect();
    report.render(problem, "A run", &json!({}), &Particles::even(values, 1000))
}

fn page(toml: &str, cycles: usize, change: impl Fn(&mut Estimate)) -> String {
    let problem = for_test(toml);
    let mut report = Report::new(&problem);
    record(&mut report, &problem, 0..cycles, change);
    render(&report, &problem)
}

/// Fields, scalars, parameters and indirect channels, `count` of each.
fn crowded(count: usize, size: usize) -> String {
    let each = |line: &str| (0..count).map(|n| line.replace('#', &n.to_string()) + "\n").collect::<String>();
    format!(
        "[model]\ndt = 1\nequations = '''\n{}'''\n[state]\n{}[parameters]\n{}[observations.channels]\n{}",
        each("du#[i]/dt = -u#[i]\ndx#/dt = -k# * x#"),
        each(&format!(
            "u# = {{ size = {size}, boundary = 'periodic', mean = 0, sd = 1 }}\nx# = {{ mean = 0, sd = 1 }}"
        )),
        each("k# = { mean = 0, sd = 3 }"),
        each("y# = { of = 'atan(x#)', sd = 1 }\nz# = { of = 'x#', sd = 1 }"),
    )
}

#[test]
fn the_largest_pages_stay_under_five_megabytes() {
    for (toml, cycles) in [(crowded(30, 200), 1024), (crowded(1, 1_000_000), 3)] {
        let html = page(&toml, cycles, |_| {});
        assert!(html.len() < 5_000_000, "{} bytes", html.len());
        assert!(html.contains("u0: mean less truth"));
    }
    let problem = for_test(&crowded(30, 200));
    let mut report = Report::new(&problem);
    record(&mut report, &problem, 0..1024, |_| {});
    for n in 0..1024 {
        let mean: Vec<f64> = (0..problem.model.rows()).map(|row| noise(row, n)).collect();
        report
            .record_smoothed(
                &problem,
                &Smoothed { derived: Vec::new(), cycle: n as u64 + 1, time: n as f64 + 1.0, sd: mean.clone(), mean },
            )
            .unwrap();
    }
    let html = render(&report, &problem);
    assert!(html.len() < 5_000_000 && html.contains("u0: smoothed mean"), "{} bytes", html.len());
}

#[test]
fn what_is_stored_does_not_grow_with_the_run() {
    let problem = for_test(DECAY);
    let mut report = Report::new(&problem);
    record(&mut report, &problem, 0..300_000, |_| {});
    assert!(serde_json::to_vec(&report).unwrap().len() < 250_000);
    assert!(render(&report, &problem).contains("one cycle in 1,024"));
}

#[test]
fn a_report_that_was_stored_goes_on_as_an_unbroken_one() {
    let problem = for_test(&crowded(1, 300));
    let mut whole = Report::new(&problem);
    let mut first = Report::new(&problem);
    record(&mut whole, &problem, 0..700, |_| {});
    record(&mut first, &problem, 0..333, |_| {});
    let ones = vec![1.0; problem.model.rows()];
    let forecast = Forecast {
        derived: Vec::new(),
        time: 400.0,
        mean: ones.clone(),
        sd: ones.clone(),
        q05: ones.clone(),
        q95: ones,
        readings: vec![],
    };
    first.record_forecast(&problem, &forecast).unwrap();
    assert!(render(&first, &problem).contains("line forecast"));
    let mut resumed: Report = serde_json::from_slice(&serde_json::to_vec(&first).unwrap()).unwrap();
    record(&mut resumed, &problem, 333..700, |_| {});
    assert!(render(&resumed, &problem) == render(&whole, &problem));
}

#[test]
fn extreme_and_constant_values_are_stored_and_drawn() {
    let problem = for_test(&crowded(1, 4));
    for (value, cycles) in [(0.0, 1), (0.0, 3), (1e-310, 3), (7.0, 2), (1e300, 3), (-f64::MAX, 3)] {
        let mut report = Report::new(&problem);
        record(&mut report, &problem, 0..cycles, |estimate| {
            estimate.mean.fill(value);
            estimate.sd.fill(value.abs());
        });
        assert_eq!(serde_json::from_slice::<Report>(&serde_json::to_vec(&report).unwrap()).unwrap(), report);
        let html = render(&report, &problem);
        let paths = html.split(" d=\"").skip(1).map(|rest| rest.split('"').next().unwrap());
        let numbers: Vec<f64> = paths.flat_map(|d| d.split(['M', 'h', ' '])).filter_map(|x| x.parse().ok()).collect();
        assert!(!numbers.is_empty() && numbers.iter().all(|x| (0.0..=540.0).contains(x)), "{value}");
    }
}

#[test]
fn readings_are_drawn_in_their_variables_units() {
    let drawn = |channel: &str, value: f64| {
        let model = for_test(&DECAY.replace("of = \"x\"", channel)).model;
        let gauges = Gauges::new(&model);
        let reading = Reading::new(0, 0, value, 1.0);
        let batch = Batch { readings: [reading].into_iter().collect(), ..Batch::default() };
        let height = gauges.rows(&model, &batch).next().map(|_| (gauges.value(&model, &reading) * 1e3).round() / 1e3);
        (height, gauges.is_direct(&model, 0))
    };
    assert_eq!(drawn("of = 'x'", 5.0), (Some(5.0), true));
    assert_eq!(drawn("of = 'log(x)', transform = 'log'", 5.0), (Some(5.0), true));
    assert_eq!(drawn("of = 'x', transform = 'log'", 5.0), (Some(1.609), false));
    assert_eq!(drawn("of = 'log(x)'", 2.0), (Some(7.389), false));
    assert_eq!(drawn("of = '1.8 * x + 32'", 212.0), (Some(100.0), false));
    for operator in ["atan(x)", "k * x", "max(x, 0.1)", "abs(x)", "x + t"] {
        assert_eq!(drawn(&format!("of = '{operator}'"), 1.0), (None, false), "{operator}");
    }
}

#[test]
fn each_kind_of_trouble_gets_its_sentence() {
    let healthy = page(DECAY, 200, |_| {});
    assert!(healthy.contains("look healthy") && !healthy.contains("notice warning"));
    let says = |sentence: &str, change: fn(&mut Estimate)| {
        let html = page(DECAY, 200, change);
        assert!(html.contains(sentence) && !html.contains("look healthy"), "{sentence}");
    };
    says("by only 0.200 of", |e| e.health.innovation = Some(0.2));
    says("overconfident", |e| e.sd[0] = 0.01);
    says("well below its spread", |e| e.sd[0] = 50.0);
    says("Only 2.00% of the parameter particles", |e| e.health.effective_share = Some(0.02));
    says("ends 100 sd from its true value", |e| e.parameters[0].mean = 1.0);
    says("ends 5 of its prior&#39;s sds", |e| (e.parameters[0].mean, e.parameters[0].sd) = (15.0, 4.0));
    // One small miss among three readings is chance.
    assert!(page(DECAY, 3, |e| e.health.innovation = Some(0.2)).contains("look healthy"));
}

#[test]
fn users_text_stays_text() {
    let text = "</title><script>alert(\"`&`\")</script>";
    let problem = for_test(&DECAY.replace("y = { of = \"x\"", &format!("'{text}' = {{ of = 'atan(x)'")));
    let mut report = Report::new(&problem);
    let summary = json!({ "error": text, "doubts": [text], "warnings": [text, format!("{text}.")], "method": text, "backend": text, "device": text });
    let before = report.render(&problem, text, &summary, &Particles::default());
    assert!(before.contains("No cycle was completed") && before.contains("The run did not finish"));
    record(&mut report, &problem, 0..3, |_| {});
    let after = report.render(&problem, text, &summary, &Particles::default());
    let run = json!({ "state_rmse": 1, "error": text, "parameters": { text: { "rmse": 1 } } });
    let curves = json!({ "time": [1, 2], "state_rmse": [1, 2] });
    let method =
        json!({ "label": text, "notices": [text], "parameters": { text: {} }, "curves": curves, "runs": [run] });
    for html in [before, after, comparison(&json!({ "title": text, "methods": [method] }))] {
        assert!(!html.contains("<script") && html.contains("&lt;script&gt;alert(&quot;`&amp;`&quot;)"));
    }
}

#[test]
fn a_comparison_leaves_out_what_no_method_has() {
    let run = json!({ "seed": 1, "log_likelihood": -3.5, "state_rmse": null });
    let html = comparison(&json!({ "methods": [
        { "label": "a", "log_likelihood": { "median": -3.5 }, "state_rmse": null, "runs": [run] },
        { "label": "b", "log_likelihood": null, "runs": [{ "seed": 1, "error": "it diverged" }] },
    ] }));
    assert!(html.contains("<td>a</td><td>-3.5</td></tr>") && html.contains("<td>b</td><td>–</td></tr>"));
    assert!(html.contains("<code>b</code> failed with seed 1: it diverged") && !html.contains("State error"));
}
