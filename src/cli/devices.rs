//! `unifilter devices`: what the backends can run on, and whether the GPU computes rightly.

use anyhow::{Result, bail};

use super::{bench, terminal};
use crate::backend::{BackendKind, Precision};
use crate::bench::agreement::RUNS;
use crate::bench::{Entrant, Settings, Size, Work};

#[derive(clap::Args)]
pub struct Arguments {
    /// Hold the GPU's kernels against the reference, and time them beside the CPU's
    #[arg(long)]
    check: bool,
}

pub fn execute(arguments: &Arguments) -> Result<()> {
    list()?;
    if arguments.check { check() } else { Ok(()) }
}

/// All goes to standard output, so that one file holds it.
fn check() -> Result<()> {
    let [system, processor] = [std::env::consts::OS, std::env::consts::ARCH];
    terminal::print(format_args!("\nunifilter {} on {system} {processor}\n", env!("CARGO_PKG_VERSION")))?;
    let settings = Settings { threads: 0, precision: Precision::F32, seconds: 0.05, repeats: 3 };
    let mut entrants = match bench::entrants(Some("gpu"), &settings) {
        Ok(entrants) => entrants,
        Err(error) => {
            terminal::print(format_args!("FAILED: {error}"))?;
            return Err(error);
        }
    };
    entrants.push(Entrant::new(BackendKind::Cpu, &settings)?);
    let size = Size { d: if bench::has_hardware(&entrants) { 200_000 } else { 1000 }, members: 20 };
    let (results, mut failures) = bench::measure(&entrants, &Work::usual(), &[size], &settings);
    terminal::print(bench::tables(&entrants, &results))?;

    let mut rows = vec![vec!["run".to_owned(), "sds from the CPU's mean".to_owned()]];
    for run in RUNS {
        match run.difference(settings.threads) {
            Ok(difference) => rows.push(vec![run.name.into(), format!("{difference:.0e}")]),
            Err(error) => failures.push(format!("{}: {error}", run.name)),
        }
    }
    terminal::print(format_args!("\n{}\n", terminal::table(&rows, 1)))?;
    failures.iter().try_for_each(|failure| terminal::print(format_args!("FAILED: {failure}")))?;
    if !failures.is_empty() {
        bail!("{} of the checks failed; use `--backend cpu`, and please send in what was printed", failures.len());
    }
    Ok(terminal::print("Every check passed.")?)
}

fn list() -> Result<()> {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let cpu = ["cpu".into(), format!("{cores} threads, f32"), "processor".into()];
    let reference = ["reference", "one thread, f64", "processor"].map(String::from);
    let (adapters, advice) = adapters();
    let mut rows =
        vec![["backend", "device", "kind", "driver", "largest buffer", "features"].map(String::from).to_vec()];
    rows.extend(adapters.into_iter().chain([cpu.to_vec(), reference.to_vec()]));
    rows.iter_mut().for_each(|row| row.resize(6, String::new()));
    Ok(terminal::print(format_args!("{}\n\n{advice}", terminal::table(&rows, 6)))?)
}

/// A row for each adapter, and a sentence on how `--backend` chooses.
#[cfg(feature = "gpu")]
fn adapters() -> (Vec<Vec<String>>, String) {
    use crate::backend::{GPU_ELEMENTS, gpu};
    use wgpu::{DeviceType, Features};

    let adapters = gpu::adapters(gpu::drivers());
    let describe = |adapter: &wgpu::Adapter| {
        let info = adapter.get_info();
        let kind = match info.device_type {
            _ if gpu::is_software(&info) => "software",
            DeviceType::DiscreteGpu => "discrete GPU",
            DeviceType::IntegratedGpu => "integrated GPU",
            _ => "GPU",
        };
        let features = [(Features::SUBGROUP, "subgroups"), (Features::TIMESTAMP_QUERY, "timestamps")];
        let features: Vec<_> = features.iter().filter(|f| adapter.features().contains(f.0)).map(|f| f.1).collect();
        let driver = format!("{:?} {}", info.backend, info.driver_info);
        let largest = format!("{} MiB", adapter.limits().max_storage_buffer_binding_size >> 20);
        vec!["gpu".into(), info.name, kind.into(), driver.trim_end().into(), largest, features.join(", ")]
    };
    let advice = match gpu::choose(&adapters, 0).map(wgpu::Adapter::get_info) {
        Err(_) if adapters.is_empty() => "No GPU adapter was found, so `--backend auto` runs on the CPU.".into(),
        Err(error) => format!("`--backend auto` runs on the CPU: {error}."),
        Ok(info) if gpu::is_software(&info) => format!(
            "`--backend gpu` takes {}, a software adapter that is slower than `cpu`. `--backend auto` runs on the CPU.",
            info.name
        ),
        Ok(info) => format!(
            "`--backend gpu` takes {}. So does `--backend auto`, once the ensemble holds {GPU_ELEMENTS} values that can be worked on at once.",
            info.name
        ),
    };
    (adapters.iter().map(describe).collect(), advice)
}

#[cfg(not(feature = "gpu"))]
fn adapters() -> (Vec<Vec<String>>, String) {
    (Vec::new(), "This build has no `gpu` feature, so `--backend auto` runs on the CPU.".into())
}
