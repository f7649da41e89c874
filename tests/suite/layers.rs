//! The top-level modules form layers: each imports only those before it.

use std::fs;
use std::path::{Path, PathBuf};

const LAYERS: &[&str] = &[
    "error",
    "progress",
    "names",
    "ranks",
    "linear",
    "files",
    "netcdf",
    "geometry",
    "model",
    "readings",
    "share",
    "backend",
    "analysis",
    "filter",
    "experiment",
    "output",
    "run",
    "analyse",
    "compare",
    "bench",
    "cli",
];

/// The source files under `path`, without the unit tests, which may build their cases in any layer.
fn sources(path: &Path) -> Vec<PathBuf> {
    if path.file_stem().is_some_and(|stem| stem == "tests") {
        return Vec::new();
    }
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => path.extension().is_some_and(|end| end == "rs").then(|| path.to_owned()).into_iter().collect(),
    }
}

#[test]
fn no_module_imports_a_later_layer() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    for file in sources(&root) {
        let top = file.strip_prefix(&root).unwrap().iter().next().unwrap();
        let module = Path::new(top).file_stem().unwrap().to_str().unwrap();
        if ["lib", "main"].contains(&module) {
            continue;
        }
        let layer = LAYERS.iter().position(|&name| name == module).expect("every module has a layer");
        let text = fs::read_to_string(&file).unwrap();
        let product = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
        for line in product.lines().filter(|line| !line.trim_start().starts_with("//")) {
            for later in &LAYERS[layer + 1..] {
                assert!(!line.contains(&format!("crate::{later}::")), "{} imports `{later}`: {line}", file.display());
            }
        }
    }
}
