//! NetCDF-4 comes back as it came. The reader that checks it has none of the writer's code, and tests every checksum.

use std::fs;

use tempfile::TempDir;

use super::*;
use crate::netcdf::NetCdf;
use crate::ranks::tests::on_ranks;

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/layouts").join(name)
}

/// A folder with a table of one reading.
fn folder(value: f64) -> TempDir {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("table.csv"), format!("variable,y,x,value,sd\nplain,1,2,{value},0.5\n")).unwrap();
    folder
}

const SETTINGS: &str = "filter.localization=none filter.inflation=1";

/// Returns the new file, and the warnings.
fn updated(input: &Path, folder: &TempDir, out: &str) -> (PathBuf, Vec<String>) {
    let out = folder.path().join(out);
    let summary = analyse(&[input.into()], &folder.path().join("table.csv"), &out, &options(SETTINGS)).unwrap();
    (out.join(input.file_name().unwrap()), summary.warnings)
}

fn values(file: &NetCdf, name: &str) -> Vec<f64> {
    let array = file.read(file.root.variable(name).unwrap()).unwrap();
    (0..array.count()).map(|n| array.get(n).unwrap()).collect()
}

/// What the analysis in memory makes of the members that every fixture has.
fn expected() -> Vec<f64> {
    let mut u = values(&NetCdf::at(&fixture("oldest.nc")).unwrap(), "plain");
    in_memory(&mut u, &[("y", 6), ("x", 10)], "variable,y,x,value,sd\nu,1,2,6,0.5\n", &options(SETTINGS)).unwrap();
    u
}

#[test]
fn every_layout_gets_the_same_values_and_keeps_all_else() {
    let (folder, expected) = (folder(6.0), expected());
    let range = expected.iter().fold([f64::MAX, f64::MIN], |[least, most], &x| [least.min(x), most.max(x)]);
    for (name, count, warns) in [("restart.nc", 7, None), ("indexes.nc", 10, Some("szip")), ("oldest.nc", 2, None)] {
        let (output, warnings) = updated(&fixture(name), &folder, "out");
        assert!(warnings.len() == warns.iter().len() && warns.is_none_or(|word| warnings[0].contains(word)));
        let [before, after] = [fixture(name), output].map(|path| NetCdf::at(&path).unwrap());
        let analysed = after.root.variables.iter().filter(|variable| variable.ndim() >= 3);
        assert_eq!(analysed.clone().count(), count);
        for variable in analysed {
            let limit = if variable.name == "packed" { 6e-4 } else { 1e-6 };
            let cells = values(&before, &variable.name).into_iter().zip(values(&after, &variable.name));
            for ((old, new), expected) in cells.zip(&expected) {
                assert!(if old.is_nan() { new.is_nan() } else { (new - expected).abs() < limit }, "{}", variable.name);
            }
            if let Some(ends) = variable.attribute("actual_range") {
                let ends = ends.value.as_f64_vec().unwrap();
                assert!((0..2).all(|n| (ends[n] - range[n]).abs() < 1e-6), "{}", variable.name);
            }
        }
        let [before, after] = [before, after].map(|mut file| {
            file.root.variables.iter_mut().for_each(|own| own.attributes.retain(|own| own.name != "actual_range"));
            format!("{:?}", file.root)
        });
        assert_eq!(before, after);
    }
}

#[test]
fn groups_and_types_of_a_file_s_own_are_carried() {
    let folder = folder(6.0);
    let output = updated(&fixture("restart.nc"), &folder, "out").0;
    for path in ["history/plain", "solver", "names"] {
        let read = |file: &Path| hdf5_reader::Hdf5File::open(file).unwrap().dataset(path).unwrap().read_raw_bytes();
        assert_eq!(read(&output).unwrap(), read(&fixture("restart.nc")).unwrap());
    }
}

#[test]
fn a_file_that_learns_nothing_is_the_same_to_the_byte() {
    // The first analysis makes the ranges true.
    let first = folder(6.0);
    let folder = folder(-999.0);
    for name in ["restart.nc", "indexes.nc"] {
        let input = updated(&fixture(name), &first, "out").0;
        assert!(fs::read(updated(&input, &folder, "out").0).unwrap() == fs::read(input).unwrap());
    }
}

#[test]
fn a_file_stops_growing() {
    let folder = folder(6.0);
    let mut path = fixture("oldest.nc");
    let mut sizes = vec![fs::metadata(&path).unwrap().len()];
    for cycle in 0..8 {
        path = updated(&path, &folder, &cycle.to_string()).0;
        sizes.push(fs::metadata(&path).unwrap().len());
    }
    // The compressed variable has 960 bytes of values, which no longer compress after the first analysis.
    assert!(sizes[1] > sizes[0] && sizes[1..].iter().all(|size| size.abs_diff(sizes[1]) < 200), "{sizes:?}");
}

#[test]
fn threads_and_ranks_change_no_byte() {
    let folder = folder(6.0);
    let inputs = ["a.nc", "b.nc", "c.nc"].map(|name| folder.path().join(name));
    for input in &inputs {
        fs::copy(fixture("restart.nc"), input).unwrap();
    }
    let written = [(1, 1), (1, 5), (2, 1), (4, 2)].map(|(ranks, threads)| {
        let (table, out) = (folder.path().join("table.csv"), folder.path().join("out"));
        let options = AnalyseOptions { threads, ..options("") };
        on_ranks(ranks, |ranks| analyse_on(ranks, &inputs, &table, None, &out, &options)).remove(0).unwrap();
        inputs.each_ref().map(|input| fs::read(out.join(input.file_name().unwrap())).unwrap())
    });
    assert!(written.iter().all(|files| *files == written[0]));
}

#[test]
fn a_file_that_cannot_be_patched_becomes_classic_and_says_why() {
    let folder = folder(6.0);
    let (output, warnings) = updated(&fixture("gaps.nc"), &folder, "out");
    assert!(warnings.iter().any(|text| text.contains("CDF-2") && text.contains("`gaps` cannot be patched")));
    let file = NetCdf::at(&output).unwrap();
    let gaps = values(&file, "gaps");
    assert!(file.is_classic() && (gaps[12] - expected()[12]).abs() < 1e-6 && gaps[59] == 2.0);
}

#[test]
fn chunks_that_the_reader_would_misplace_are_analysed_and_not_read() {
    let file = NetCdf::at(&fixture("roomy.nc")).unwrap();
    assert!(file.read(file.root.variable("roomy").unwrap()).err().unwrap().contains("room to grow"));
    let folder = folder(6.0);
    let file = NetCdf::at(&updated(&fixture("roomy.nc"), &folder, "out").0).unwrap();
    let range = |name| file.root.variable(name).unwrap().attribute("actual_range").unwrap().value.as_f64_vec();
    assert!(range("roomy") == range("plain") && range("plain") != Some(vec![0.0, 1.0]));
}

#[test]
fn a_damaged_file_gives_an_error_or_a_result_and_leaves_no_draft() {
    let (folder, whole) = (folder(6.0), fs::read(fixture("oldest.nc")).unwrap());
    let [input, table, out] = ["damaged.nc", "table.csv", "out"].map(|name| folder.path().join(name));
    // The oldest format has no checksums, so damage to the tree of chunks reaches the code that walks it.
    let tree = whole.windows(5).position(|bytes| bytes == b"TREE\x01").unwrap();
    let mut refused = 0;
    for at in (tree + 4..tree + 120).step_by(2) {
        let mut bytes = whole.clone();
        bytes[at] ^= 0x84;
        fs::write(&input, bytes).unwrap();
        refused += usize::from(analyse(std::slice::from_ref(&input), &table, &out, &options(SETTINGS)).is_err());
        let mut names = fs::read_dir(&out).unwrap().map(|entry| entry.unwrap().path());
        assert!(names.all(|name| name.extension().is_none_or(|end| end != "partial")));
    }
    assert!(refused > 0);
}
