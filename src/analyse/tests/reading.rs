//! Tables as people write them, and files whose attributes say how their numbers are meant.

use std::io::Write;

use netcdf_reader::{NcAttrValue, NcAttribute, NcDimension, NcGroup, NcType};

use super::*;
use crate::netcdf::NetCdf;
use crate::netcdf::classic::{Header, variable};

#[test]
fn units_totals_and_angles_change_nothing_and_are_told_of() {
    let analysed = |table: &str| {
        let mut u = normals(8 * 6, 1);
        let warnings = in_memory(&mut u, &[("lat", 2), ("lon", 3)], table, &options("")).unwrap().summary.warnings;
        (u, warnings.join("\n"))
    };
    let clean = analysed("variable,lat,lon,value,sd\nu,1,0.5,2,1\nu,0,2,1,1\n");
    let (u, warnings) = analysed(
        "latitude,longitude,variable,value (K),sd\ndeg,deg,-,K,K\n1°N,0°30′E,u,2,1\n#1,1,u,9,1\n0N,2E,u,1,1\n\
         1,1,u,ND,1\nTotal,,,3,\n,,Mean,1.5,1\n",
    );
    assert_eq!(u, clean.0);
    for words in [
        "line 2 (and 2 more) was skipped",
        "line 4 was skipped as a comment",
        "line 6 has `ND`",
        "no unit is converted",
    ] {
        assert!(warnings.contains(words) && !clean.1.contains("line"), "{words}: {warnings}");
    }
    let misspelt = "variable,lat,lon,value,sd,kind\nu,0,0,1,1,mean\ntotal rain,0,0,1,1,mean\n";
    assert!(in_memory(&mut normals(8 * 6, 1), &[("lat", 2), ("lon", 3)], misspelt, &options("")).is_err());
}

/// Analyses four members of `u` and `w`, whose shorts rise and fall from 0 to 30, by a reading of `u` at 135.
fn analysed_shorts(attributes: &[(&str, NcAttrValue)]) -> [(Vec<f64>, Option<Vec<f64>>); 2] {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name);
    let dimensions = vec![NcDimension { name: "member".into(), size: 4, is_unlimited: false }];
    let attribute = |(name, value): &(&str, NcAttrValue)| NcAttribute { name: (*name).into(), value: value.clone() };
    let attributes: Vec<NcAttribute> = attributes.iter().map(attribute).collect();
    let variables = ["w", "u"].map(|name| variable(name, NcType::Short, dimensions.clone(), attributes.clone())).into();
    let mut group = NcGroup { name: "/".into(), dimensions, variables, attributes: vec![], groups: vec![] };
    let mut file = std::fs::File::create(path("e.nc")).unwrap();
    file.write_all(&Header::new(&mut group).bytes).unwrap();
    file.write_all([30_i16, 20, 10, 0, 0, 10, 20, 30].map(i16::to_be_bytes).as_flattened()).unwrap();
    std::fs::write(path("t.csv"), "variable,value,sd\nu,135,0.01\n").unwrap();
    analyse(&[path("e.nc")], &path("t.csv"), &path("out"), &options("filter.inflation=1")).unwrap();
    let file = NetCdf::at(&path("out/e.nc")).unwrap();
    ["u", "w"].map(|name| {
        let variable = file.root.variable(name).unwrap();
        let array = file.read(variable).unwrap();
        let range = variable.attribute("actual_range").and_then(|range| range.value.as_f64_vec());
        ((0..4).map(|n| array.get(n).unwrap()).collect(), range)
    })
}

#[test]
fn packed_integers_keep_their_bounds_and_get_their_new_ranges() {
    let offset = ("add_offset", NcAttrValue::Floats(vec![100.0]));
    let actual = ("actual_range", NcAttrValue::Floats(vec![100.0, 130.0]));
    let [u, w] = analysed_shorts(&[offset.clone(), actual]);
    assert_eq!([u, w], [135.0, 95.0].map(|x| (vec![x; 4], Some(vec![x; 2]))));
    let valid = |low, high| ("valid_range", NcAttrValue::Floats(vec![low, high]));
    let [u, w] = analysed_shorts(&[offset.clone(), valid(97.5, 132.5)]);
    assert_eq!([u.0, w.0], [[132.0; 4], [98.0; 4]]);
    // In the packed units, it is not taken for a bound on the values.
    assert_eq!(analysed_shorts(&[offset, valid(-50.0, 50.0)])[0].0, [135.0; 4]);
}

#[test]
fn a_long_table_is_read_as_if_in_order_by_any_number_of_threads() {
    let rows = |cell: &dyn Fn(usize) -> String| {
        let row = |n: usize| format!("u,{},{},{},30\n", n % 5, n % 7, cell(n));
        "variable,y,x,value,sd\n".to_owned() + &(0..7000).map(row).collect::<String>()
    };
    let analysed = |table: &str, threads: usize| {
        let mut u = normals(8 * 35, 1);
        let options = AnalyseOptions { threads, ..options("") };
        in_memory(&mut u, &[("y", 5), ("x", 7)], table, &options).map(|own| (u, own.readings_csv(), own.summary))
    };
    // The rows from 6,300 on repeat the first ones.
    let table = rows(&|n| if [3000, 5000].contains(&n) { "ND".into() } else { format!("0.{:05}", n % 6300) });
    let [(u, csv, summary), (by_three, csv_by_three, _)] = [1, 3].map(|threads| analysed(&table, threads).unwrap());
    assert!(u == by_three && csv == csv_by_three);
    assert_eq!(csv.lines().position(|row| row.ends_with("duplicate")), Some(1 + 6300));
    assert_eq!((summary.used, summary.left_out["duplicate"]), (6298, 700));
    assert!(summary.warnings.iter().any(|own| own.contains("line 3002 (and 1 more) has `ND`")));
    let faulty = rows(&|n| if n > 2040 { "high".into() } else { "1".into() });
    assert!(analysed(&faulty, 3).is_err_and(|error| error.to_string().contains("line 2043,")));
}
