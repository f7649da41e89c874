//! `unifilter bench`. Its figures are checked for sense, never for speed.

use crate::common::Sandbox;

#[test]
fn every_case_is_checked_and_timed() {
    let kernels = "propagate,weigh,score,reverse-step,paired,sweep,mix,moments,lags,draw,transform,\
        cycle,cycle-parameters,cycle-known,cycle-ring,typed,by-hand";
    let line = format!("bench --backend cpu --kernels {kernels} --sizes 1e2x20 --seconds 0 --json");
    let json = Sandbox::new().run(&line).json();
    let results = json["results"].as_array().unwrap();
    let names: Vec<&str> = results.iter().map(|result| result["kernel"].as_str().unwrap()).collect();
    assert_eq!(names.join(","), kernels);

    let figure = |key: &str| results[2][key].as_f64().unwrap();
    let gflops = 4.0 * 20.0 * 20.0 * 100.0 / figure("seconds") / 1e9;
    assert!((figure("gflops") / gflops - 1.0).abs() < 1e-9, "{}", results[2]);
    let peak = json["devices"][0]["peak_gflops"].as_f64().unwrap();
    assert!((figure("share_of_peak_flops") * peak / gflops - 1.0).abs() < 1e-9, "{}", results[2]);
}

#[test]
fn a_cycles_stages_add_up_and_a_plane_stays_on_the_device() {
    let json = Sandbox::new().run("bench --kernels cycle-plane --sizes 800x32 --seconds 0 --json").json();
    for result in json["results"].as_array().unwrap() {
        let stages = result["stages"].as_array().unwrap();
        let shares = stages.iter().map(|stage| stage["share_of_cycle"].as_f64().unwrap());
        assert!(shares.clone().all(|share| share > 0.0) && (shares.sum::<f64>() - 1.0).abs() < 1e-9, "{result}");
        for name in ["propagate", "sweep"] {
            assert!(stages.iter().any(|stage| stage["name"] == name && stage["share_of_peak_flops"].is_f64()));
        }
        if result["backend"] == "gpu" {
            let traffic = |key: &str| result["traffic"][key].as_f64().unwrap();
            assert!(traffic("waits") <= 2.0 && traffic("bytes_read_back") < 2000.0, "{result}");
            // Workgroups have other shapes on hardware.
            if json["devices"][1]["software"].as_bool().unwrap() {
                assert!((60.0..=75.0).contains(&traffic("dispatches")) && traffic("workgroups") >= 600.0, "{result}");
            }
        }
    }
}

#[test]
fn the_table_names_the_devices_and_flags_a_software_one() {
    let outcome = Sandbox::new().run("bench --kernels moments --sizes 50x5 --seconds 0").succeeds();
    assert!(outcome.stdout.contains("thread") && outcome.stdout.contains("moments  cpu"), "{}", outcome.stdout);
    assert_eq!(outcome.stdout.contains("moments  gpu"), !outcome.stderr.contains("Only the CPU"), "{outcome:?}");
    if outcome.stdout.contains("llvmpipe") {
        assert!(outcome.stdout.contains("(software)") && outcome.stderr.contains("not a GPU's"), "{outcome:?}");
    }
}

#[test]
fn bad_sizes_are_refused() {
    for size in ["3x20", "100x1", "100", "1.5x20", "1e12x20"] {
        Sandbox::new().run(&format!("bench --sizes {size}")).fails(2, &["10000x20"]);
    }
}

#[test]
fn repeats_say_which_cycles_are_timed() {
    let sent = |repeats: u32| {
        let line = format!("bench --kernels cycle-ring --sizes 300x10 --seconds 0 --repeats {repeats} --json");
        Sandbox::new().run(&line).json()["results"][1]["traffic"]["dispatches"].as_f64()
    };
    // Correlations are measured in some cycles only, so the mean count depends on how many are timed.
    assert!(sent(1).is_none_or(|once| Some(once) != sent(20)));
    Sandbox::new().run("bench --repeats 0").fails(2, &["--repeats"]);
}
