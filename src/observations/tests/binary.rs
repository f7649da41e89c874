//! Workbooks, NetCDF and .npy, as openpyxl, xarray, netCDF4 and numpy write them.

use std::path::{Path, PathBuf};

use super::super::read_array;
use super::*;

fn path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/tables").join(name)
}

fn fixture(name: &str) -> Vec<u8> {
    std::fs::read(path(name)).unwrap()
}

const CELLS: &str = "0.1: 0[0]=1 0[1]=2 0[2]=3 0[3]=4 | 0.2: 0[0]=5 0[2]=7 0[3]=8";

#[test]
fn workbooks() {
    assert_eq!(batches(&dated(), "", fixture("notes-first.xlsx")), CLEAN);
    assert_eq!(batches(&dated(), "sheet = 'south'", fixture("two-sheets.xlsx")), CLEAN);
    assert_eq!(batches(&format!("{SCALARS}time.unit = 'day'"), "", fixture("stopwatch.xlsx")), "1.5: 0[0]=1 1[0]=2");
    refused(&dated(), "", fixture("two-sheets.xlsx"), &["`North` and `South`", "observations.sheet"]);
    refused(&dated(), "sheet = 'Suoth'", fixture("two-sheets.xlsx"), &["Did you mean `South`"]);
    refused(&dated(), "", fixture("formula.xlsx"), &["sheet `Counts`, row 3, column `A`", "`=B2*2`"]);
}

#[test]
fn netcdf_readings() {
    for name in ["scalars.nc", "records.nc"] {
        assert_eq!(batches(&dated(), "", fixture(name)), CLEAN);
        assert_eq!(attempt(&dated(), "", fixture(name)).unwrap().notices(), ["data: ignored the variable `wind`"]);
    }
    assert_eq!(batches(FIELD, "", fixture("field.nc")), CELLS);
    assert_eq!(batches(FIELD, "", fixture("stations.nc")), "1: 0[0]=1 0[3]=4 | 2: 0[0]=5");
    refused(SCALARS, "", fixture("scalars.nc"), &["dates", "start = \"2024-03-02\""]);
    refused(&dated(), "", fixture("noleap.nc"), &["calendar `noleap`"]);
    refused(&FIELD.replace("size = 4", "size = 5"), "", fixture("field.nc"), &["4 cells", "u_index"]);
    refused(SCALARS, "", fixture("field.nc"), &["no variable `a`"]);
    refused(SCALARS, "", b"\x89HDF\r\n\x1a\n", &["NetCDF-4", "nccopy"]);
}

#[test]
fn npy_readings() {
    assert_eq!(batches(FIELD, "", fixture("field.npy")), CELLS);
    assert_eq!(batches(FIELD, "", fixture("fortran.npy")), CELLS);
    refused(SCALARS, "", fixture("field.npy"), &["2 by 5", "3 columns: 0 the time, 1 `a`, 2 `b`"]);
}

#[test]
fn initial_states() {
    assert_eq!(read_array(&path("state.npy"), "x").unwrap(), [1.0, -2.0, 3.0, 4.0]);
    assert_eq!(read_array(&path("state.nc"), "u").unwrap(), [1.0, 2.0, 3.0, 4.0]);
    assert!(read_array(&path("field.nc"), "u").unwrap_err().to_string().contains("4 by 2"));
    assert!(read_array(&path("scalars.nc"), "a").unwrap_err().to_string().contains("index 1 is missing"));
}

#[test]
fn a_file_that_was_cut_short_is_refused() {
    for (experiment, name) in
        [(FIELD, "field.nc"), (FIELD, "stations.nc"), (FIELD, "field.npy"), (&dated(), "two-sheets.xlsx")]
    {
        let bytes = fixture(name);
        for length in (0..bytes.len()).step_by(1 + bytes.len() / 100) {
            refused(experiment, "sheet = 'South'", &bytes[..length], &[]);
        }
    }
}
