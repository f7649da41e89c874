//! Workbooks, NetCDF and .npy, as openpyxl, xarray, netCDF4 and numpy write them.

use std::path::{Path, PathBuf};

use super::super::CellArray;
use super::*;
use crate::files::coding::{stored_as, text};
use crate::netcdf::NetCdf;

fn path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/tables").join(name)
}

pub fn fixture(name: &str) -> Vec<u8> {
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
    for name in ["scalars.nc", "records.nc", "default4.nc", "deflated4.nc"] {
        assert_eq!(batches(&dated(), "", fixture(name)), CLEAN);
        assert_eq!(attempt(&dated(), "", fixture(name)).unwrap().notices(), ["data: ignored the variable `wind`"]);
    }
    assert_eq!(batches(FIELD, "", fixture("field.nc")), CELLS);
    assert_eq!(batches(FIELD, "", fixture("stations.nc")), "1: 0[0]=1 0[3]=4 | 2: 0[0]=5");
    refused(SCALARS, "", fixture("scalars.nc"), &["dates", "start = \"2024-03-02\""]);
    refused(&dated(), "", fixture("noleap.nc"), &["calendar `noleap`"]);
    refused(&FIELD.replace("size = 4", "size = 5"), "", fixture("field.nc"), &["4 cells", "u_index"]);
    refused(SCALARS, "", fixture("field.nc"), &["no variable `a`"]);
    refused(SCALARS, "", b"\x89HDF\r\n\x1a\n", &["damaged"]);
}

#[test]
fn netcdf_is_decoded_as_netcdf4_and_xarray_do() {
    let hours = format!("{SCALARS}time = {{ start = '2024-01-02', unit = 'hour' }}");
    // Times in f32, a packed variable with a range in floats, and unsigned shorts with a fill.
    assert_eq!(batches(&hours, "", fixture("quirks.nc")), "0.25: 0[0]=200 1[0]=40000 | 0.75: 0[0]=300.5");
}

#[test]
fn unsigned_numbers_and_loosely_spelled_units() {
    let values = |first, second| format!("{first}: 0[0]=5 1[0]=1 | {second}: 0[0]=200 1[0]=32769");
    assert_eq!(batches(&dated(), "", fixture("bytes.nc")), values(1.0, 1.5));
    assert_eq!(batches(&format!("{SCALARS}time.unit = 'day'"), "", fixture("bytes.nc")), values(1.0, 1.5));
    assert_eq!(batches(&format!("{SCALARS}time.unit = 's'"), "time = 'ticks'", fixture("bytes.nc")), values(1.0, 3.0));
    let table = attempt(SCALARS, "", fixture("bytes.nc")).unwrap();
    assert!(table.time(0) == 24.0 && table.notices()[0].contains("taken as model time"));
}

#[test]
fn netcdf4_is_read_as_the_c_library_shows_it() {
    let expected = "1: 0[0]=4 1[0]=6 | 2: 0[0]=5 1[0]=7 | 3: 1[0]=8";
    assert_eq!(batches(SCALARS, "", fixture("quirks4.nc")), expected);
    assert_eq!(batches(SCALARS, "", [vec![b'#'; 1024], fixture("quirks4.nc")].concat()), expected);
    let file = NetCdf::at(&path("quirks4.nc")).unwrap();
    let a = file.root.variable("a").unwrap();
    assert_eq!(text(a, "units").unwrap(), "°C");
    let stored = stored_as(a).unwrap();
    assert_eq!(file.part(a, stored, 1..3).unwrap(), file.bytes(a, stored).unwrap()[4..]);
    assert_eq!(batches(SCALARS, "", fixture("groups4.nc")), "1: 0[0]=2 1[0]=3");
    refused(SCALARS, "", fixture("clash4.nc"), &["groups `north`, `south`", "`a`"]);
}

#[test]
fn a_name_ends_at_its_first_zero() {
    let mut bytes = fixture("field.nc");
    let at = bytes.windows(5).position(|bytes| bytes == b"\0\0\0\x01u").unwrap();
    bytes[at + 3] = 3;
    assert_eq!(batches(FIELD, "", bytes), CELLS);
}

#[test]
fn a_streamed_file_has_as_many_records_as_it_holds() {
    let mut bytes = fixture("records.nc");
    bytes[4..8].fill(0xff);
    assert_eq!(batches(&dated(), "", bytes), CLEAN);
}

#[test]
fn a_variable_that_inflates_past_the_limit_is_refused() {
    refused(FIELD, "", fixture("hollow4.nc"), &["`u`", "limit of 2048 MiB"]);
}

#[test]
fn damaged_netcdf_is_read_or_refused_by_name() {
    for name in ["records.nc", "deflated4.nc"] {
        let bytes = fixture(name);
        let damage = |at: usize| {
            let mut bytes = bytes.clone();
            bytes[at] ^= 0x7f;
            attempt(&dated(), "", bytes).err()
        };
        let refusals: Vec<_> = (0..bytes.len()).step_by(1 + bytes.len() / 300).filter_map(damage).collect();
        assert!(refusals.len() > 20, "{name}");
        assert!(refusals.iter().all(|why| why.to_string().starts_with("data")), "{name}");
    }
}

#[test]
fn npy_readings() {
    assert_eq!(batches(FIELD, "", fixture("field.npy")), CELLS);
    assert_eq!(batches(FIELD, "", fixture("fortran.npy")), CELLS);
    refused(SCALARS, "", fixture("field.npy"), &["2 by 5", "3 columns: 0 the time, 1 `a`, 2 `b`"]);
}

#[test]
fn initial_states() {
    let read_array = |path: &std::path::Path, name, dims| {
        CellArray::open(path, name, dims, &Default::default()).and_then(|array| array.read(0..array.count()))
    };
    assert_eq!(read_array(&path("state.npy"), "x", &[]).unwrap(), [1.0, -2.0, 3.0, 4.0]);
    assert_eq!(read_array(&path("state.nc"), "u", &[]).unwrap(), [1.0, 2.0, 3.0, 4.0]);
    assert!(read_array(&path("field.nc"), "u", &[]).unwrap_err().to_string().contains("4 by 2"));
    assert!(read_array(&path("scalars.nc"), "a", &[]).unwrap_err().to_string().contains("index 1 is missing"));
}

#[test]
fn a_file_that_was_cut_short_is_refused() {
    for (experiment, name) in [
        (FIELD, "field.nc"),
        (FIELD, "stations.nc"),
        (FIELD, "field.npy"),
        (&dated(), "two-sheets.xlsx"),
        (&dated(), "deflated4.nc"),
    ] {
        let bytes = fixture(name);
        for length in (0..bytes.len()).step_by(1 + bytes.len() / 100) {
            refused(experiment, "sheet = 'South'", &bytes[..length], &[]);
        }
    }
}
