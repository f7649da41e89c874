//! Runs the binary in a folder of its own, and reads what it wrote.

use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;
use unifilter::{BackendKind, Experiment, Filter, Options};

/// A small twin with one scalar and one unknown parameter.
pub const DECAY: &str = r#"
[model]
equations = "dx/dt = -rate * x"
dt = 0.5
[state]
x = { mean = 1, sd = 0.2, noise = 0.01 }
[parameters]
rate = { mean = 0.2, sd = 0.1 }
[observations.channels]
y = { of = "x", sd = 0.05 }
[filter]
members = 400
[twin]
cycles = 20
interval = 1
parameters = { rate = 0.1 }
"#;

/// A small twin with a field, read at every other site, and one unknown parameter.
pub const RING: &str = r#"
[model]
equations = "dx[i]/dt = (x[i-1] + x[i+1]) / 2 - 1.5 * x[i] + F"
dt = 0.25
[state]
x = { size = 16, boundary = "periodic", mean = 3, sd = 1, noise = 0.5 }
[parameters]
F = { mean = 1, sd = 1 }
[observations.channels]
y = { of = "x[i]", sd = 0.3 }
[filter]
members = 20
particles = 50
[twin]
cycles = 20
interval = 0.25
parameters = { F = 2 }
sites.y = { stride = 2 }
"#;

pub fn number(cell: &str) -> f64 {
    cell.parse().unwrap()
}

/// A temporary folder to run commands in.
pub struct Sandbox(TempDir);

/// How a command ended.
#[derive(Debug)]
pub struct Outcome {
    /// `None` after a signal.
    pub status: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Sandbox {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), contents).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap_or_else(|error| panic!("{name}: {error}"))
    }

    /// What a folder holds, in order.
    pub fn names(&self, folder: &str) -> Vec<String> {
        let entries = std::fs::read_dir(self.path(folder)).unwrap();
        let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    /// Adds what `analyse` needs: `gauges.csv`, and so many files of members, from `1.nc` on.
    pub fn with_members(&self, files: usize) {
        let fixture =
            |name: &str| std::fs::read(format!("{}/tests/fixtures/analyses/{name}", env!("CARGO_MANIFEST_DIR")));
        self.write("gauges.csv", fixture("readings.csv").unwrap());
        (1..=files).for_each(|n| self.write(&format!("{n}.nc"), fixture("ensemble.nc").unwrap()));
    }

    /// The cells of a CSV file, without its header.
    pub fn rows(&self, name: &str) -> Vec<Vec<String>> {
        let records = csv::Reader::from_path(self.path(name)).unwrap().into_records();
        records.map(|record| record.unwrap().iter().map(String::from).collect()).collect()
    }

    /// Checks that two folders have the same bytes in each of these files.
    #[track_caller]
    pub fn assert_same(&self, a: &str, b: &str, names: &[&str]) {
        for name in names {
            let [first, second] = [a, b].map(|folder| std::fs::read(self.path(folder).join(name)).unwrap());
            assert!(first == second, "{a}/{name} and {b}/{name} differ");
        }
    }

    /// Checks that two runs wrote the same results, but for what they cost.
    #[track_caller]
    pub fn assert_same_results(&self, a: &str, b: &str) {
        let optional =
            ["state.nc", "forecast.csv", "forecast-readings.csv", "smoothed.csv", "posterior.csv"].into_iter();
        let written = optional.filter(|name| [a, b].iter().any(|folder| self.path(folder).join(name).exists()));
        self.assert_same(a, b, &written.chain(["state.csv", "parameters.csv", "experiment.toml"]).collect::<Vec<_>>());
        let [first, second] = [a, b].map(|folder| {
            let mut summary: serde_json::Value = self.read(&format!("{folder}/summary.json")).parse().unwrap();
            summary["seconds"].take();
            summary["bytes_read_back"].take();
            summary
        });
        assert_eq!(first, second);
        self.assert_same(a, b, &["report.html"]);
    }

    /// `unifilter` with the words of `line`, not yet started.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_unifilter"));
        command.args(line.split_whitespace()).current_dir(self.0.path());
        // Without it, Mesa prints an error of its own when Vulkan starts.
        command.env("XDG_RUNTIME_DIR", self.0.path());
        command
    }

    pub fn run(&self, line: &str) -> Outcome {
        Outcome::of(&mut self.command(line))
    }

    /// Under a `limit`, as `ulimit` takes it.
    #[cfg(unix)]
    pub fn run_under(&self, limit: &str, line: &str) -> Outcome {
        let mut shell = Command::new("sh");
        shell.args(["-c", &format!("ulimit {limit} && exec \"$0\" \"$@\""), env!("CARGO_BIN_EXE_unifilter")]);
        Outcome::of(shell.args(line.split_whitespace()).current_dir(self.0.path()))
    }
}

impl Outcome {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self { status: output.status.code(), stdout: text(output.stdout), stderr: text(output.stderr) }
    }

    #[track_caller]
    pub fn succeeds(self) -> Self {
        assert_eq!(self.status, Some(0), "{}", self.stderr);
        self
    }

    /// The JSON that a successful command printed.
    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.succeeds().stdout).unwrap()
    }

    /// Checks the exit status, and that there is one error, which has each of `words`.
    #[track_caller]
    pub fn fails(self, status: i32, words: &[&str]) -> Self {
        assert_eq!(self.status, Some(status), "{}", self.stderr);
        assert_eq!(self.stderr.lines().filter(|line| line.starts_with("error: ")).count(), 1, "{}", self.stderr);
        let message = &self.stderr[self.stderr.find("error: ").unwrap()..];
        for word in words {
            assert!(message.contains(word), "no `{word}` in: {message}");
        }
        self
    }
}

/// Each method's part of a comparison.
pub fn compare(sandbox: &Sandbox, line: &str) -> Vec<Value> {
    sandbox.run(&format!("compare {line} --json")).json()["methods"].as_array().unwrap().clone()
}

#[track_caller]
pub fn assert_within(method: &Value, figure: &str, low: f64, high: f64) {
    let value = method.pointer(figure).and_then(Value::as_f64);
    assert!(value.is_some_and(|value| (low..=high).contains(&value)), "{} {figure}: {value:?}", method["label"]);
}

fn options(backend: BackendKind) -> Options {
    let mut options = Options::default();
    options.backend = backend;
    options
}

/// A filter for an experiment's text.
pub fn filter(text: &str, backend: BackendKind) -> Filter {
    Filter::new(&Experiment::from_toml(text).unwrap(), &options(backend)).unwrap()
}

/// Whether the shaders can run here. If not, that fails a test in CI, and elsewhere shows as a skip.
pub fn has_adapter() -> bool {
    let Err(error) = Filter::new(&Experiment::load("lorenz63").unwrap(), &options(BackendKind::Gpu)) else {
        return true;
    };
    let is_missing = ["no GPU adapter", "no `gpu` feature"].iter().any(|words| error.to_string().contains(words));
    assert!(is_missing && std::env::var_os("CI").is_none(), "{error}");
    // Straight to standard error, past the harness, which hides what a passing test prints.
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    std::io::Write::write_all(&mut std::io::stderr(), format!("SKIPPED on the GPU, {test}: {error}\n").as_bytes())
        .unwrap();
    false
}

/// The backends to test on.
pub fn backends() -> Vec<BackendKind> {
    [BackendKind::Reference, BackendKind::Cpu].into_iter().chain(has_adapter().then_some(BackendKind::Gpu)).collect()
}
