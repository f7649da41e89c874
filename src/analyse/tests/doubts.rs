//! Files and readings that could mislead: each gives the right value, or a message that names the cause.

use super::three::*;
use super::*;

fn on_plane(values: &[f64], attributes: &str, rows: &str) -> Found {
    let table = format!("variable,lat,lon,value,sd\n{rows}");
    analysed(&[("lat", 2), ("lon", 3)], &PLANE, &[("t", &["lat", "lon"], values, attributes)], &table, UNTAPERED)
        .unwrap()
}

#[test]
fn missing_codes_are_left_out_even_if_they_are_most_of_the_readings() {
    let rows = "t,0,0,52,1\nt,0,1,-9999,1\nt,0,2,-9999,1\nt,1,0,999.9,1\nt,1,1,9.96921e36,1\n";
    let found = on_plane(&[50.0; 6], "", rows);
    assert_near(found.means[0][0], 51.0);
    assert!(found.summary.left_out["missing_code"] == 4 && found.warns("codes for a missing value"));
    // Any other value that far off is in other units, however many readings have it.
    let rows = "t,0,0,282,1\nt,0,1,7,1\nt,0,2,8,1\nt,1,0,6,1\nt,1,1,0,1\nt,1,2,-888888,1\n";
    let found = on_plane(&[280.0; 6], "", rows);
    assert_near(found.means[0][0], 281.0);
    assert_eq!([found.summary.left_out["gross_error"], found.summary.left_out["missing_code"]], [4, 1]);
    // A pressure may be 999.
    assert_near(on_plane(&[1001.0; 6], "", "t,0,0,999,1\n").means[0][0], 1000.0);
}

#[test]
fn angles_and_unmarked_land_are_told_of() {
    let plain = on_plane(&[50.0; 6], "units=K", "t,0,0,52,1\nt,0,0,51,1\nt,0,1,52,1\n");
    assert_eq!(plain.summary.warnings, [""; 0]);
    assert!(on_plane(&[50.0; 6], "units=degree", "t,0,0,52,1\n").warns("is an angle"));
    let coast = [50.0, 50.0, 0.0, 50.0, 50.0, 0.0];
    assert!(on_plane(&coast, "", "t,0,1.1,50,1\n").warns("2 cells of `t` are 0"));
    let marked = on_plane(&coast, "missing_value=-1,0", "t,0,1.1,50,1\n");
    assert!(marked.summary.warnings.is_empty() && (marked.means[0][0] - 50.0).abs() < 1e-6);
    assert!(!on_plane(&coast.map(|rain| rain / 25.0), "", "t,0,1.1,2,1\n").warns("are 0"));
}

#[test]
fn a_globe_without_units_is_told_of() {
    let bare = PLANE.map(|(name, along, values, _)| (name, along, values, ""));
    let table = "variable,lat,lon,value,sd\nt,0,0,6,1\n";
    let found = analysed(&[("lat", 2), ("lon", 3)], &bare, &[("t", &["lat", "lon"], &[5.0; 6], "")], table, "");
    assert!(found.unwrap().warns("taken as flat"));
}

#[test]
fn a_reading_at_the_surface_is_in_the_top_layer() {
    let moved = |levels: &[f64], attributes: &str, at: f64| {
        let table = format!("variable,z,value,sd\nt,{at},12,1\n");
        let found = analysed(
            &[("z", 2)],
            &[("z", &["z"], levels, attributes)],
            &[("t", &["z"], &[10.0, 8.0], "")],
            &table,
            UNTAPERED,
        );
        (found.unwrap().means[0][0] - 10.0).round()
    };
    assert_eq!(moved(&[2.0, 7.0], "positive=down", 0.0), 1.0);
    assert_eq!(moved(&[-0.7, -0.2], "positive=up", -0.1), 2.0);
    assert_eq!(moved(&[2.0, 7.0], "positive=down", -1.0), 0.0);
    assert_eq!(moved(&[20.0, 25.0], "positive=down", 0.0), 0.0);
    assert_eq!(moved(&[10.0, 50.0], "positive=down units=hPa", 2.0), 0.0);
}

#[test]
fn two_sets_of_levels_under_a_vertical_taper_are_told_of() {
    let warns = |settings: &str| {
        let fields: [Coordinate; 2] =
            [("t", &["z", "lat", "lon"], &[5.0; 30], ""), ("s", &["soil", "lat", "lon"], &[5.0; 12], "")];
        let sizes = [("z", 5), ("soil", 2), ("lat", 2), ("lon", 3)];
        analysed(&sizes, &PLANE, &fields, "variable,z,lat,lon,value,sd\nt,1,0,0,6,1\n", settings)
            .unwrap()
            .warns("sets of levels")
    };
    assert!(warns("filter.vertical_localization=1") && !warns("filter.vertical_localization=none"));
}

#[test]
fn a_mesh_may_be_in_radians_and_have_uneven_gaps() {
    let side = [0.0, 0.01, 0.04, 0.05];
    let [north, east] = [4, 1].map(|stride| (0..16).map(|n| side[n / stride % 4]).collect::<Vec<f64>>());
    let mesh: [Coordinate; 2] = [
        ("a", &["node"], &north, "units=radian standard_name=latitude"),
        ("b", &["node"], &east, "units=radian standard_name=longitude"),
    ];
    let values: Vec<f64> = (0..16).map(|n| f64::from(10 + n)).collect();
    // The first is in the wide gap, 7/15 of the way from node 5 to node 10, and the second as far outside.
    let table = "variable,a,b,value,sd\nt,0.024,0.024,17,1\nt,0.07,0.05,25,1\n";
    let found = analysed(&[("node", 16)], &mesh, &[("t", &["node"], &values, "")], table, UNTAPERED).unwrap();
    assert!((found.priors[0][0] - (15.0 + 5.0 * 7.0 / 15.0)).abs() < 0.01, "{:?}", found.priors);
    assert!(found.summary.sphere && found.summary.left_out["outside"] == 1);
}

/// Of 5 rows and 4 columns, a degree apart from 1.5°S 1.5°W.
fn curvilinear() -> [Vec<f64>; 2] {
    [(0..20).map(|n| f64::from(n / 4) - 1.5).collect(), (0..20).map(|n| f64::from(n % 4) - 1.5).collect()]
}

#[test]
fn land_without_coordinates_is_not_at_0_north_0_east() {
    let [mut north, mut east] = curvilinear();
    let mut values = [10.0; 20];
    for n in 14..20 {
        (north[n], east[n], values[n]) = (0.0, 0.0, f64::NAN);
    }
    let mesh: [Coordinate; 2] = [("lat", &["y", "x"], &north, NORTH), ("lon", &["y", "x"], &east, EAST)];
    let table = "variable,lat,lon,value,sd\nt,0.1,-0.1,12,1\n";
    let found = analysed(&[("y", 5), ("x", 4)], &mesh, &[("t", &["y", "x"], &values, "")], table, UNTAPERED);
    assert_near(found.unwrap().means[0][5], 11.0);
}

#[test]
fn a_staggered_field_without_coordinates_is_not_updated_by_a_guess() {
    let [north, east] = curvilinear();
    let mesh: [Coordinate; 2] = [("lat", &["y", "x"], &north, NORTH), ("lon", &["y", "x"], &east, EAST)];
    let fields: [Coordinate; 3] =
        [("t", &["y", "x"], &[10.0; 20], ""), ("u", &["y", "faces"], &[3.0; 25], ""), ("zonal", &["y"], &[3.0; 5], "")];
    let of = |name: &str| {
        let table = format!("variable,lat,lon,value,sd\n{name},0,0,12,1\n");
        analysed(&[("y", 5), ("x", 4), ("faces", 5)], &mesh, &fields, &table, UNTAPERED)
    };
    let found = of("t").unwrap();
    assert!(found.means[1] == [3.0; 25] && found.warns("of their own: `u`"));
    assert_near(found.means[2][0], 4.0);
    assert!(of("u").is_err_and(|error| error.to_string().contains("no latitude and longitude")));
}

#[test]
fn members_on_grids_of_their_own_are_refused() {
    let of = |east: &[f64]| {
        let mesh: [Coordinate; 2] =
            [("lat", &["member", "node"], &[7.0; 6], NORTH), ("lon", &["member", "node"], east, EAST)];
        let table = "variable,lat,lon,value,sd\nt,7,1,12,1\n";
        analysed(&[("node", 2)], &mesh, &[("t", &["node"], &[10.0; 2], "")], table, UNTAPERED)
    };
    assert_near(of(&[1.0, 2.0, 1.0, 2.0, 1.0, 2.0]).unwrap().means[0][0], 11.0);
    assert!(of(&[1.0, 2.0, 1.0, 2.0, 1.0, 2.5]).is_err_and(|error| error.to_string().contains("members 0 and 2")));
}

#[test]
fn a_member_of_another_time_is_named() {
    let warnings = |times: [f64; 3]| {
        let folder = tempfile::tempdir().unwrap();
        let path = |name: &str| folder.path().join(name);
        let members = ["a.nc", "b.nc", "c.nc"].map(path);
        for ((member, time), value) in members.iter().zip(times).zip([1.0, 2.0, 3.0]) {
            let variables = [("time", &["time"][..], "", vec![time]), ("t", &["time", "x"], "", vec![value; 2])];
            crate::netcdf::classic::tests::write_doubles(member, &[("time", 1), ("x", 2)], &variables);
        }
        std::fs::write(path("t.csv"), "variable,x,value,sd\nt,0,2,1\n").unwrap();
        analyse(&members, &path("t.csv"), &path("out"), &options("")).unwrap().warnings.join("\n")
    };
    assert_eq!(warnings([6.0; 3]), "");
    let stale = warnings([6.0, 0.0, 6.0]);
    assert!(stale.contains("not of one time") && stale.contains("b.nc, and 6 in 2 of the 3"), "{stale}");
}

#[test]
fn a_coordinate_that_a_variable_lacks_is_told_of() {
    let of = |row: &str| {
        let fields: [Coordinate; 2] = [("t", &["x"], &[5.0; 2], ""), ("rate", &[], &[1.5], "")];
        analysed(&[("x", 2)], &[], &fields, &format!("variable,x,value,sd\nt,1,5,1\n{row}\n"), UNTAPERED).unwrap()
    };
    assert!(of("rate,1,2,1").warns("no such coordinate (1 such") && of("rate,,2,1").summary.warnings.is_empty());
}
