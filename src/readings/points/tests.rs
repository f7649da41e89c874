//! Files of each format, against the readings that they hold.

use super::*;
use crate::error::Error;
use crate::files::npy;

/// 2020-01-01T00:00:00Z, from which the tests' times are shown.
const NEW_YEAR: f64 = 1_577_836_800.0;
const NAN: f64 = f64::NAN;

/// A sounding with its type's own lines, a float that DART rejected, and a level whose value is missing.
const SEQUENCE: &str = " obs_sequence
obs_type_definitions
  3
  5 RADIOSONDE_TEMPERATURE
 16 FLOAT_SALINITY
  7 UNUSED
  num_copies: 5  num_qc: 2
  num_obs: 3  max_num_obs: 9
truth
observations
prior ensemble member      2
posterior ensemble member      1
prior ensemble member      1
Data QC
DART quality control
  first: 2  last: 3
 OBS 1
 99.0
 2.805D+02
 282.0
 0.0
 281.0
 4.0
 2.0
 2 3 -1
obdef
loc3d
 3.141592653589793 -0.5235987755982988 85000.0 2
kind
 5
gpsroref 1
 12 34
 5.0
 3600 153036
 0.225E+001
 OBS 2
 99.0
 35.0
 2*0.1-100
 34.0
 0.0
 7.0
 -1 1 -1
obdef
loc3d
 0.0, 0.0, -20.0
 3
kind
 16
 0 153036
 0.25
 OBS 3
 99.0
 -888888.0
 -888888.0
 -888888.0
 -888888.0
 0.0
 0.0
 1 -1 -1
obdef
loc3d
 0.0 0.0 4.0 1
kind
 5
 0 153037
 4.0
";

/// Two readings on a ring, of which the second has another program's predictions.
const RING: &str = "obs_sequence\nobs_kind_definitions\n1\n1 RAW\nnum_copies: 1 num_qc: 1\nnum_obs: 2 max_num_obs: 2
observation\nQC\nfirst: 1 last: 2\nOBS 1\n1.5\n4\n-1 2 -1\nobdef\nloc1d\n0.25\nkind\n-3\n0 153036\n1
OBS 2\n2.5\n3\n1 -1 -1\nobdef\nloc1d\n0.5\nkind\n1\nexternal_FO       310000000\n1.0 2.0\n3.0\n0 153036\n1\n";

fn fixture(name: &str) -> Vec<u8> {
    std::fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/points").join(name)).unwrap()
}

fn attempt(contents: impl AsRef<[u8]>) -> Result<Option<Points>> {
    read_points(Path::new("data"), Some(contents.as_ref().into()))
}

/// Each reading as `name=value±sd`, `!` if it is flagged, the coordinates that it has, and its predictions.
fn shown(points: &Points) -> Vec<String> {
    let count = points.value.len();
    assert_eq!([points.name.len(), points.sd.len(), points.flagged.len()], [count; 3]);
    assert!(points.coordinates.iter().all(|own| own.1.len() == count));
    assert!(points.predicted.iter().all(|own| own.values.len() == count * own.members));
    let round = |x: f64| (x * 1e3).round() / 1e3;
    let show = |n: usize| {
        let flag = if points.flagged[n] { "!" } else { "" };
        let mut text = format!("{}={}±{}{flag}", points.names[points.name[n]], points.value[n], points.sd[n]);
        let mut places: Vec<_> = points.coordinates.iter().filter(|own| !own.1[n].is_nan()).collect();
        places.sort_by_key(|own| own.0);
        for (name, values) in places {
            text += &format!(" {name:.3}={}", round(values[n] - if *name == "time" { NEW_YEAR } else { 0.0 }));
        }
        if let Some(Predicted { members, values }) = &points.predicted {
            text += &format!(" {:?}", &values[n * members..][..*members]);
        }
        text
    };
    (0..count).map(show).collect()
}

#[track_caller]
fn holds(contents: impl AsRef<[u8]>, format: &str, readings: &[&str], notices: &[&str]) {
    let points = attempt(contents).unwrap().unwrap();
    assert_eq!(points.format, format);
    assert_eq!(shown(&points), readings);
    assert_eq!(points.notices.len(), notices.len(), "{:?}", points.notices);
    assert!(points.notices.iter().zip(notices).all(|(own, words)| own.contains(words)), "{:?}", points.notices);
}

#[track_caller]
fn refused<T: std::fmt::Debug>(result: Result<T>, words: &str) {
    assert!(matches!(&result, Err(Error::Input(why)) if why.contains("data") && why.contains(words)), "{result:?}");
}

#[test]
fn an_obs_seq_gives_its_observations_and_prior_members() {
    let readings = [
        "RADIOSONDE_TEMPERATURE=280.5±1.5 lat=-30 lon=180 pre=850 tim=3600 [281.0, 282.0]",
        "FLOAT_SALINITY=35±0.5! dep=20 lat=0 lon=0 tim=0 [34.0, 1e-101]",
        "RADIOSONDE_TEMPERATURE=NaN±2 lat=0 lev=3 lon=0 tim=86400 [NaN, NaN]",
    ];
    holds(SEQUENCE, "obs_seq", &readings, &[]);
    holds(format!("\u{feff}{}\n", SEQUENCE.replace('\n', "\r\n")), "obs_seq", &readings, &[]);
    let ring = ["IDENTITY=1.5±1! tim=0 x=0.25 [NaN, NaN, NaN]", "RAW=2.5±1 tim=0 x=0.5 [1.0, 2.0, 3.0]"];
    holds(RING, "obs_seq", &ring, &["state vector"]);
}

#[test]
fn a_reading_that_the_linked_list_leaves_out_is_flagged() {
    let read = |text: String| attempt(text).unwrap().unwrap();
    assert_eq!(read(SEQUENCE.replace(" -1 1 -1", " -1 3 -1")).flagged, [true, true, false]);
    let circular = read(SEQUENCE.replace(" 2 3 -1", " 2 2 -1"));
    assert!(circular.flagged == [false, true, false] && circular.notices[0].contains("broken"));
}

#[test]
fn a_faulty_obs_seq_is_refused_at_its_line() {
    for (from, to, words) in [
        ("observations", "other", "no copy is named `observation` (it has `truth`"),
        ("2.805D+02", "*****", "line 19: `*****` stands where a copy"),
        (" 16\n", " 17\n", "line 49: the type 17"),
        ("-0.5235987755982988", "45.0", "radians"),
        (" 0.25\n", " -0.25\n", "line 51: the variance"),
        (" 0 153037\n", "", "must end with its seconds and days"),
        (" OBS 2\n", "", "no line `OBS`"),
        ("num_obs: 3 ", "num_obs: 4 ", "cut short"),
        ("num_obs: 3 ", "num_obs: 2 ", "more follow"),
        ("num_obs: 3 ", "num_obs: 999999999999 ", "limit"),
        ("member      2", "member      3", "member 2` is lacking"),
        ("loc3d", "loc3Dxyz", "line 27: the kind of place"),
    ] {
        refused(attempt(SEQUENCE.replacen(from, to, 1)), words);
    }
    refused(attempt(b"\x0c\0\0\0obs_sequence\x0c\0\0\0"), "obs_sequence_tool");
}

#[test]
fn a_table_is_left_to_its_own_reader() {
    for text in ["variable,value,sd\nT,1,2\n", "", "obs_sequence,value\n"] {
        assert!(attempt(text).unwrap().is_none());
    }
}

#[test]
fn ioda_gives_each_channel_of_each_quantity() {
    let readings = [
        "airTemperature=280±1.5 lat=10 lon=30 pre=850 tim=0 [NaN, NaN]",
        "airTemperature=NaN±2! lat=-20 lon=350 tim=60 [NaN, NaN]",
        "brightnessTemperature_7=200±1 lat=10 lon=30 pre=850 tim=0 [10.0, 20.0]",
        "brightnessTemperature_9=201±2 lat=10 lon=30 pre=850 tim=0 [11.0, 21.0]",
        "brightnessTemperature_7=202±3! lat=-20 lon=350 tim=60 [12.0, 22.0]",
        "brightnessTemperature_9=203±4 lat=-20 lon=350 tim=60 [13.0, 23.0]",
    ];
    holds(fixture("ioda.nc"), "IODA", &readings, &["`PreQC/airTemperature` above 3"]);
    let old = [
        "sea_water_salinity=35±0.5 dep=5 lat=1 lon=3 tim=0 [1.0, 3.0]",
        "sea_water_salinity=36±0.25! dep=6 lat=2 lon=4 tim=3600 [2.0, 4.0]",
    ];
    holds(fixture("ioda-old.nc"), "IODA", &old, &["above 0"]);
}

#[test]
fn cf_arrays_are_placed_through_their_dimensions() {
    let orthogonal = [
        "barometer=1000±NaN lat=1 lon=3",
        "barometer=990±NaN lat=2 lon=4",
        "t=5±0.5 lat=1 lon=3 tim=0",
        "t=6±1.5 lat=2 lon=4 tim=0",
        "t=NaN±0.5 lat=1 lon=3 tim=3600",
        "t=8±1.5! lat=2 lon=4 tim=3600",
    ];
    holds(fixture("orthogonal.nc"), "CF points", &orthogonal, &["passed over: `spectrum`"]);
    let ragged = [
        "sea_water_temperature=5±NaN dep=1000 lat=2 lon=4 tim=0",
        "sea_water_temperature=6±NaN dep=2000 lat=1 lon=3 tim=3600",
        "sea_water_temperature=7±NaN dep=3000 lat=1 lon=3 tim=3600",
        "sea_water_temperature=8±NaN dep=4000 lat=2 lon=4 tim=7200",
    ];
    holds(fixture("ragged.nc"), "CF points", &ragged, &[]);
    let table = ["P + PB=1±0.5 lat=1 pre=500", "sst=2±0.5 dep=0 lat=2", "P + PB=NaN±0.5 lat=3 pre=700"];
    holds(fixture("table.nc"), "CF points", &table, &["`y` are not read"]);
    refused(attempt(fixture("turned.nc")), "no readings");
}

/// 9712.653 m is the published check value for 10,000 dbar at 30°.
#[test]
fn argo_gives_its_adjusted_values_at_depths() {
    let readings = [
        "PSAL=35±0.5 dep=0 lat=30 lon=3",
        "PSAL=36±0.25 dep=9712.653 lat=30 lon=3",
        "PSAL=NaN±NaN! dep=0 lat=30 lon=3",
        "PSAL=33±NaN! dep=0 lat=30 lon=4",
    ];
    holds(fixture("argo.nc"), "CF points", &readings, &["instruments' errors"]);
}

#[test]
fn a_place_may_be_in_radians_with_a_direction() {
    use netcdf_reader::{NcAttrValue, NcAttribute, NcType};
    for units in ["rad", "Radians", "radians_north"] {
        let attribute = NcAttribute { name: "units".into(), value: NcAttrValue::Chars(units.into()) };
        let variable = crate::netcdf::classic::variable("lat", NcType::Double, Vec::new(), vec![attribute]);
        let mut values = [std::f64::consts::FRAC_PI_4];
        places::Role::Latitude.convert(&variable, &mut values, "hpa").unwrap();
        assert!((values[0] - 45.0).abs() < 1e-12, "{units}");
    }
}

#[test]
fn names_stand_for_standard_names() {
    for (names, standard) in [
        ("RADIOSONDE_TEMPERATURE airTemperature air_temperature", "air_temperature"),
        ("FLOAT_SALINITY salinity PSAL sea_water_salinity", "sea_water_salinity sea_water_practical_salinity"),
        ("XBT_TEMPERATURE waterTemperature", "sea_water_temperature sea_water_potential_temperature"),
        ("TEMP", "air_temperature sea_water_temperature sea_water_potential_temperature"),
        ("waterPotentialTemperature", "sea_water_potential_temperature"),
        ("SAT_U_WIND_COMPONENT windEastward eastward_wind", "eastward_wind"),
        ("ADCP_V_CURRENT_COMPONENT northward_sea_water_velocity", "northward_sea_water_velocity"),
        ("LAND_SFC_PRESSURE stationPressure RADIOSONDE_SURFACE_PRESSURE surface_air_pressure", "surface_air_pressure"),
        ("SATELLITE_SSH SEA_SURFACE_HEIGHT", "sea_surface_height_above_geoid"),
        ("seaIceFraction sea_ice_area_fraction", "sea_ice_area_fraction"),
        ("brightnessTemperature_7 soilTemperature LAND_SFC_TEMPERATURE airTemperatureAt2M SAT_TEMPERATURE_ION", ""),
        ("J1_SEA_SURFACE_ANOMALY LAND_SFC_ALTIMETER MOORING_PRESSURE surface_temperature", ""),
    ] {
        names.split(' ').for_each(|name| assert_eq!(standard_names(name).join(" "), standard, "{name}"));
    }
}

fn predicted(contents: impl AsRef<[u8]>, readings: usize, members: usize) -> Result<String> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("data");
    std::fs::write(&path, contents).unwrap();
    read_predicted(&path, readings, &(0..members).map(|n| format!("run/f{n}.nc")).collect::<Vec<_>>())
        .map(|own| format!("{:?}", own.values))
}

#[test]
fn predictions_are_read_with_or_without_their_labels() {
    let values = [1.5, 2.0, NAN, NAN, 5.0, 6.25];
    let expected = format!("{values:?}");
    for text in [
        "1.5,2\n,\n5,6.25\n",
        "1.5 2\nnan nan\n5 6.25e0\n",
        "# made today\n1,5;2\nNA;NA\n5;6,25\n;\n",
        "m1,m2\n1.5,2\n,\n5,6.25\n",
        "f1.nc,f0\n2,1.5\n,\n6.25,5\n",
        "0,1\n1.5,2\n,\n5,6.25\n",
        ",0,1\n0,1.5,2\n1,,\n2,5,6.25\n",
        ",0,1\n4,1.5,2\n9,,\n7,5,6.25\n",
        "id,a1,a2\n101,1.5,2\n205,,\n300,5,6.25\n",
        "\"V1\" \"V2\"\n\"1\" 1.5 2\n\"2\" NA NA\n\"3\" 5 6.25\n",
        "buoy,1.5,2,\nship,,,\nfloat,5,6.25,\n",
        "1.5,,5\n2,,6.25\n",
    ] {
        assert_eq!(predicted(text, 3, 2).unwrap(), expected, "{text}");
    }
    assert_eq!(predicted(npy::write(&[3, 2], &values), 3, 2).unwrap(), expected);
    assert_eq!(predicted(npy::write(&[2, 3], &[1.5, NAN, 5.0, 2.0, NAN, 6.25]), 3, 2).unwrap(), expected);
    assert_eq!(predicted(npy::write(&[1, 2], &[1.0, 2.0]), 1, 2).unwrap(), "[1.0, 2.0]");
    assert_eq!(predicted(fixture("ioda-old.nc"), 2, 2).unwrap(), "[1.0, 3.0, 2.0, 4.0]");
}

#[test]
fn a_square_of_predictions_is_turned_only_by_its_names() {
    let expected = "[1.0, 2.0, 3.0, NaN]";
    let mut by_columns = npy::write(&[2, 2], &[1.0, 3.0, 2.0, NAN]);
    let order = by_columns.windows(5).position(|word| word == b"False").unwrap();
    by_columns[order..order + 5].copy_from_slice(b"True ");
    let turned = b"member,a,b\n1,1,3\n2,2,\n".to_vec();
    for contents in [npy::write(&[2, 2], &[1.0, 2.0, 3.0, NAN]), by_columns, fixture("turned.nc"), turned] {
        assert_eq!(predicted(contents, 2, 2).unwrap(), expected);
    }
}

#[test]
fn predictions_of_another_shape_are_refused() {
    for (text, words) in [
        ("1.5,2,3\n4,5,6\n", "2 rows and 3 columns"),
        ("0,1,2\n1.5,2,3\n4,5,6\n", "2 rows and 3 columns of numbers, below a header"),
        ("0,1.5,2\n1,3,4\n2,5,6\n", "beside an index"),
        ("7.5,1,2,3\n7,4,5,6\n7,7,8,9\n", "3 rows and 4 columns"),
        ("1.5,2,3\n4,5\n7,8,9\n", "line 2: the row has 2 cells"),
        ("1.5,2,3\n4,x,6\n7,8,9\n", "line 2, column 2: `x` is not a number"),
        ("1.5,2,3\ninf,5,6\n7,8,9\n", "line 2, column 1: `inf` is not a number"),
        ("m1,m10,m2\n1.5,2,3\n4,5,6\n7,8,9\n", "`m10` comes before `m2`"),
        ("", "0 rows"),
    ] {
        refused(predicted(text, 3, 3), words);
    }
    refused(predicted(npy::write(&[6], &[0.0; 6]), 3, 2), "has 6 values");
    refused(predicted(npy::write(&[4, 2], &[0.0; 8]), 3, 2), "is 4 by 2; give a row for each of the 3 readings");
    refused(predicted(npy::write(&[1, 2], &[0.0, f64::INFINITY]), 1, 2), "member 2's prediction of reading 1");
    refused(predicted(fixture("turned.nc"), 3, 2), "`hx` is 2 by 2");
    refused(predicted(SEQUENCE, 3, 5), "3 readings by 2 members");
}

#[test]
fn a_damaged_file_is_refused_or_read_whole() {
    let mut files = ["ioda-old.nc", "orthogonal.nc", "ragged.nc", "argo.nc"].map(fixture).to_vec();
    files.extend([SEQUENCE, RING].map(Vec::from));
    let mut refusals = 0;
    for file in &files {
        for n in 0..file.len() {
            let mut changed = file.clone();
            changed[n] = [0, 1, b'9', b'-', b'\n', 0xff, 3][n % 7];
            for contents in [&changed[..], &file[..n]] {
                match attempt(contents) {
                    Ok(points) => drop(points.as_ref().map(shown)),
                    Err(_) => refusals += 1,
                }
            }
        }
    }
    assert!(refusals > 5000, "{refusals}");
}
