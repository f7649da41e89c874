//! Readings that are placed by their coordinates.

use super::binary::fixture;
use super::*;

/// Cells at x = 10, 12 and 14, and at y = 0 and 0.1, which wraps round at 0.2.
const PLANE: &str = r#"
model = { equations = "dv[i, j]/dt = -v[i, j]", dt = 0.1 }
grid.x = { size = 3, boundary = "reflect", start = 10, spacing = 2 }
grid.y = { size = 2, boundary = "periodic", spacing = 0.1 }
state.v = { dims = ["x", "y"], mean = 0, sd = 1 }
observations.channels.u = { of = "v[i, j]", sd = 1 }
"#;

#[test]
fn coordinates_and_indices_place_the_rows_of_a_long_table() {
    let table =
        "time,channel,Y,x,index,value\n1,u,0.1,14,,1\n1,u,,,2,2\n1,u,0.1,10,1,3\n2,u,0.15,10.5,,4\n3,u,-0.2,14.001,,5";
    let expected = "1: 0[1]=3 0[2]=2 0[5]=1 | 2: 0[1+[0.25, 0.5, 0.0]]=4 | 3: 0[4]=5";
    assert_eq!(batches(PLANE, "", table), expected);
    assert_eq!(batches(PLANE, "ignore = 'index'", "time,channel,x,y,index,value\n1,u,12,0,77,1"), "1: 0[2]=1");
}

#[test]
fn readings_outside_are_counted_and_those_in_one_cell_are_no_repeats() {
    let table = "time,channel,x,y,value\n1,u,9.9,0,1\n1,u,10.5,0,2\n1,u,11,0,3\n2,u,14.1,0,4\n2,u,99,0,";
    assert_eq!(batches(PLANE, "", table), "1: 0[0+[0.25, 0.0, 0.0]]=2 0[0+[0.5, 0.0, 0.0]]=3 | 2:");
    let notice = "data: 2 readings of `u` are outside the grid, which has `x` from 10 to 14, and are left out";
    assert_eq!(attempt(PLANE, "", table).unwrap().notices(), [notice]);
    let twice = attempt(PLANE, "", "time,channel,x,y,value\n1,u,11,0,1\n1,u,11,0,2").unwrap();
    assert!(twice.notices()[0].contains("more than once"));
}

#[test]
fn a_place_that_is_unclear_is_refused() {
    refused(PLANE, "", "time,channel,x,value\n1,u,11,1", &["line 2", "finite `y`"]);
    refused(PLANE, "missing = -999", "time,channel,x,y,value\n1,u,11,-999,1", &["line 2", "finite `y`"]);
    refused(PLANE, "", "time,channel,lon,lat,value\n1,u,11,0,1", &["needs an index", "`x`", "`y`"]);
    refused(PLANE, "", "time,channel,x,y,index,value\n1,u,12,0,3,1", &["different places", "observations.ignore"]);
    refused(PLANE, "", "time,channel,index,value\n1,u,6,1", &["from 0 to 5"]);
}

#[test]
fn netcdf_images_and_stations() {
    assert_eq!(batches(PLANE, "", fixture("image.nc")), "1: 0[0]=1 0[1]=4 0[2]=2 0[3]=5 0[5]=6");
    let offset = "1: 0[0+[0.0, 0.5, 0.0]]=4 0[1]=1 0[2+[0.5, 0.5, 0.0]]=5 0[3+[0.5, 0.0, 0.0]]=2";
    assert_eq!(batches(PLANE, "", fixture("offset.nc")), offset);
    assert_eq!(batches(PLANE, "", fixture("buoys.nc")), "1: 0[1+[0.5, 0.0, 0.0]]=1 0[4]=2 | 2: 0[3]=3");
    refused(PLANE, "", fixture("unnamed.nc"), &["2 by 3 cells", "3 by 2"]);
    let turned = PLANE.replace("size = 2", "size = 3").replacen("size = 3", "size = 2", 1);
    assert_eq!(batches(&turned, "", fixture("unnamed.nc")), "1: 0[0]=1 0[1]=2 0[3]=4 0[4]=5 0[5]=6");
    refused(&turned, "", fixture("image.nc"), &["`x`", "u_index"]);
}

/// The cells of [`PLANE`], on the globe.
fn region() -> String {
    PLANE.replace("grid.x", "grid.lon").replace("grid.y", "grid.lat").replace(r#"["x", "y"]"#, r#"["lon", "lat"]"#)
}

#[test]
fn angles_and_the_names_of_their_columns_are_read_as_charts_write_them() {
    let west = region().replace("start = 10", "start = -14");
    for place in ["-12,0.1", "12W,0.1N", "12.0°W,0.1° n", "W 12,N0°6′", "-12°,0°05'60\"N", "348E,0.1"] {
        let table = format!("time,channel,Longitude,latitude (deg),value\n1,u,{place},7");
        match place.contains("60") {
            true => refused(&west, "", table, &["line 2", "under 60"]),
            false => assert_eq!(batches(&west, "", table), "1: 0[3]=7"),
        }
    }
    assert_eq!(batches(&west, "", "time;channel;lon;lat;value\n1;u;12,000W;0,1N;7"), "1: 0[3]=7");
    refused(&west, "", "time,channel,lon,lat,value\n1,u,0.1N,12W,7", &["`0.1N`", "swapped"]);
    refused(&west, "", "time,channel,lon,lat,value\n1,u,-12W,0,7", &["both a sign"]);
}

#[test]
fn longitudes_are_turned_onto_a_regional_grid() {
    let table = "time,channel,lon,lat,value\n1,u,-348,0,7";
    for experiment in [region(), region().replace("reflect", "periodic").replace("size = 3", "size = 7")] {
        assert_eq!(batches(&experiment, "", table), "1: 0[2]=7");
        assert!(attempt(&experiment, "", table).unwrap().notices()[0].contains("grid.lon.longitude = false"));
    }
    let plain = region().replace("\"reflect\"", "\"periodic\", longitude = false").replace("size = 3", "size = 7");
    assert_eq!(batches(&plain, "", table), "1: 0[6]=7");
    assert!(attempt(&plain, "", table).unwrap().notices()[0].contains("`lon` = -348 lie off the grid"));
    let globe = region().replace("reflect", "periodic").replace("size = 3", "size = 180");
    assert_eq!(batches(&globe, "", table), "1: 0[2]=7");
    assert!(attempt(&globe, "", table).unwrap().notices().is_empty());
}

#[test]
fn netcdf_coordinates_win_over_row_numbers_and_order() {
    assert_eq!(batches(PLANE, "", fixture("rows.nc")), "1: 0[0]=2 0[5]=1");
    assert_eq!(batches(PLANE, "ignore = 'x'", fixture("rows.nc")), "1: 0[0]=1 0[1]=2");
    assert!(batches(&region(), "", fixture("globe.nc")).starts_with("1: 0[0]=5 0[1]=6 0[2]=3"));
    assert!(batches(&region(), "ignore = 'longitude'", fixture("globe.nc")).starts_with("1: 0[0]=1 0[1]=2"));
}
