//! `unifilter bench`: the speed of each kernel and of whole cycles on this machine.

use anyhow::bail;
use clap::ValueEnum;

use super::terminal::{note, number, print, progress, table, warn};
use crate::backend::{BackendKind, Precision};
use crate::bench::{Description, Entrant, Measurement, Settings, Size, Work};

#[derive(clap::Args)]
pub struct Arguments {
    /// What to time [default: every kernel, and cycle]
    #[arg(long, value_enum, value_delimiter = ',', value_name = "NAME")]
    kernels: Vec<Work>,
    /// Variables by members [default: 10000x20,500x200, and 1000000x20 with a hardware GPU]
    #[arg(long, value_delimiter = ',', value_name = "DxJ", value_parser = size)]
    sizes: Vec<Size>,
    /// Time one backend alone [default: both]
    #[arg(long, value_parser = ["cpu", "gpu"])]
    backend: Option<String>,
    /// How members are stored
    #[arg(long, value_parser = ["f32", "f16"], default_value = "f32")]
    precision: String,
    /// CPU threads [default: every core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(0..=4096))]
    threads: Option<u16>,
    /// How long to repeat each measurement for
    #[arg(long, default_value_t = 0.1, value_parser = seconds)]
    seconds: f64,
    /// How often to repeat it at least; with --seconds 0, every backend is timed on the same cycles
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..=Settings::MOST_REPEATS as i64))]
    repeats: u16,
    /// Print the figures as JSON
    #[arg(long)]
    json: bool,
}

fn size(text: &str) -> Result<Size, &'static str> {
    // As floats, so that 1e6 is a count too.
    let count = |text: &str, least: f64, most: f64| {
        text.trim().parse().ok().filter(|n: &f64| (least..=most).contains(n) && n.fract() == 0.0).map(|n| n as usize)
    };
    let parts = text.split_once(['x', 'X', '×']);
    let size = parts.and_then(|(d, members)| Some(Size { d: count(d, 4.0, 1e8)?, members: count(members, 2.0, 1e6)? }));
    size.ok_or("write 4 to 1e8 variables, `x`, and 2 to 1e6 members, as in `10000x20`")
}

fn seconds(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|s: &f64| s.is_finite() && *s >= 0.0).ok_or("write a number of seconds, 0 or more")
}

pub fn execute(arguments: &Arguments) -> anyhow::Result<()> {
    let precision = if arguments.precision == "f16" { Precision::F16 } else { Precision::F32 };
    let threads = arguments.threads.map_or(0, usize::from);
    let settings = Settings { threads, precision, seconds: arguments.seconds, repeats: arguments.repeats.into() };
    let entrants = entrants(arguments.backend.as_deref(), &settings)?;
    let devices: Vec<&Description> = entrants.iter().map(|entrant| &entrant.description).collect();
    let kernels = if arguments.kernels.is_empty() { Work::usual() } else { arguments.kernels.clone() };
    let mut sizes = arguments.sizes.clone();
    if sizes.is_empty() {
        sizes = vec![Size { d: 10_000, members: 20 }, Size { d: 500, members: 200 }];
        sizes.extend(has_hardware(&entrants).then_some(Size { d: 1_000_000, members: 20 }));
    }

    let (results, failures) = measure(&entrants, &kernels, &sizes, &settings);

    if arguments.json {
        let json = serde_json::json!({
            "format": 1,
            "version": env!("CARGO_PKG_VERSION"),
            "system": format!("{} {}", std::env::consts::OS, std::env::consts::ARCH),
            "precision": arguments.precision,
            "devices": devices,
            "results": results,
            "failures": failures,
        });
        print(format_args!("{json:#}"))?;
    } else {
        print(tables(&entrants, &results))?;
    }
    if !failures.is_empty() {
        bail!("some cases were not timed:\n  {}", failures.join("\n  "));
    }
    Ok(())
}

/// Each case's figures, or why it has none.
pub fn measure(
    entrants: &[Entrant],
    kernels: &[Work],
    sizes: &[Size],
    settings: &Settings,
) -> (Vec<Measurement>, Vec<String>) {
    let mut results = Vec::new();
    let mut failures = Vec::new();
    let bar = progress((kernels.len() * sizes.len()) as u64, "cases");
    for (work, size) in kernels.iter().flat_map(|&work| sizes.iter().map(move |&size| (work, size))) {
        for entrant in entrants.iter().filter(|entrant| entrant.runs(work)) {
            match entrant.measure(work, size, settings) {
                Ok(measurement) => results.push(measurement),
                Err(error) => failures.push(format!(
                    "`{}` on {} at {}x{}: {error}",
                    name(work),
                    entrant.description.backend,
                    size.d,
                    size.members
                )),
            }
        }
        bar.inc(1);
    }
    bar.finish_and_clear();
    (results, failures)
}

pub fn tables(entrants: &[Entrant], results: &[Measurement]) -> String {
    let devices: Vec<&Description> = entrants.iter().map(|entrant| &entrant.description).collect();
    let mut tables = vec![device_table(&devices), result_table(results)];
    tables.extend(results.iter().any(|measurement| !measurement.stages.is_empty()).then(|| stage_table(results)));
    tables.extend(results.iter().any(|measurement| measurement.traffic.is_some()).then(|| traffic_table(results)));
    tables.join("\n\n")
}

/// Whether a hardware GPU is among them.
pub fn has_hardware(entrants: &[Entrant]) -> bool {
    entrants.iter().any(|entrant| entrant.description.backend == "gpu" && !entrant.description.software)
}

/// A missing GPU is an error only if it was asked for by name.
pub fn entrants(asked: Option<&str>, settings: &Settings) -> anyhow::Result<Vec<Entrant>> {
    let mut entrants = Vec::new();
    if asked != Some("gpu") {
        entrants.push(Entrant::new(BackendKind::Cpu, settings)?);
    }
    if asked != Some("cpu") {
        match Entrant::new(BackendKind::Gpu, settings) {
            Ok(gpu) => entrants.push(gpu),
            Err(error) if asked.is_none() => note(format_args!("Only the CPU is measured: {error}")),
            Err(error) => return Err(error.into()),
        }
    }
    if entrants.iter().any(|entrant| entrant.description.software) {
        warn("the adapter is a software one: its shaders run on the CPU, and their speed is not a GPU's");
    }
    if cfg!(debug_assertions) {
        warn("this is a debug build, and slower than one made with `--release`");
    }
    Ok(entrants)
}

fn name(work: Work) -> String {
    work.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

fn device_table(devices: &[&Description]) -> String {
    let row = |d: &&Description| {
        let device = format!("{}{}", d.device, if d.software { " (software)" } else { "" });
        vec![d.backend.into(), device, number(d.peak_gflops), number(d.peak_gbytes_per_second)]
    };
    let header = ["backend", "device", "peak GFLOP/s", "peak GB/s"].map(String::from).to_vec();
    table(&[vec![header], devices.iter().map(row).collect()].concat(), 2)
}

fn share(x: Option<f64>) -> String {
    x.map(|x| format!("{:.0}%", 100.0 * x)).unwrap_or_default()
}

fn result_table(results: &[Measurement]) -> String {
    let blank_or = |x: Option<f64>| x.map(number).unwrap_or_default();
    let row = |m: &Measurement| {
        vec![
            name(m.kernel),
            m.backend.into(),
            m.size.d.to_string(),
            m.size.members.to_string(),
            number(1e3 * m.seconds),
            blank_or(m.device_seconds.map(|seconds| 1e3 * seconds)),
            number(m.element_steps_per_second / 1e6),
            blank_or(m.gflops),
            share(m.share_of_peak_flops),
            blank_or(m.gbytes_per_second),
            share(m.share_of_peak_bandwidth),
            format!("{:.0e}", m.error),
        ]
    };
    let header = [
        "kernel",
        "backend",
        "d",
        "J",
        "ms",
        "device ms",
        "M el-steps/s",
        "GFLOP/s",
        "of peak",
        "GB/s",
        "of peak",
        "error",
    ];
    table(&[vec![header.map(String::from).to_vec()], results.iter().map(row).collect()].concat(), 2)
}

/// A row for each kernel of each whole cycle.
fn stage_table(results: &[Measurement]) -> String {
    let stages = results.iter().flat_map(|m| m.stages.iter().map(move |stage| (m, stage)));
    let rows = stages.map(|(m, stage)| {
        let shares = [Some(stage.share_of_cycle), stage.share_of_peak_flops, stage.share_of_peak_bandwidth];
        let figures = [m.size.d.to_string(), m.size.members.to_string(), number(1e3 * stage.seconds)];
        [[name(m.kernel), m.backend.into(), stage.name.into()], figures, shares.map(share)].concat()
    });
    let header = ["profile", "backend", "stage", "d", "J", "ms", "of cycle", "of peak GFLOP/s", "of peak GB/s"];
    table(&[vec![header.map(String::from).to_vec()], rows.collect()].concat(), 3)
}

/// A row for each whole cycle on a device.
fn traffic_table(results: &[Measurement]) -> String {
    let row = |m: &Measurement| {
        let traffic = m.traffic?;
        Some(vec![
            name(m.kernel),
            m.backend.into(),
            m.size.d.to_string(),
            m.size.members.to_string(),
            format!("{:.1}", traffic.submissions),
            format!("{:.0}", traffic.dispatches),
            format!("{:.0}", traffic.workgroups),
            format!("{:.1}", traffic.waits),
            format!("{:.0}", traffic.bytes_sent),
            format!("{:.0}", traffic.bytes_read_back),
            format!("{:.0}%", 100.0 * traffic.host_share),
            number(1e3 * traffic.host_seconds),
        ])
    };
    let header = [
        "each cycle",
        "backend",
        "d",
        "J",
        "submissions",
        "dispatches",
        "workgroups",
        "waits",
        "bytes sent",
        "bytes read back",
        "host works",
        "host ms",
    ];
    table(&[vec![header.map(String::from).to_vec()], results.iter().filter_map(row).collect()].concat(), 2)
}
