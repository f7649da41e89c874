//! Readings by depth, height and pressure, against profiles that are worked out here.

use super::three::*;
use super::*;

const SIZES: [(&str, usize); 3] = [("k", 4), ("lat", 2), ("lon", 3)];
const CUBE: &[&str] = &["k", "lat", "lon"];
const MAP: &[&str] = &["lat", "lon"];

/// A function of the level and the column.
fn cube(of: impl Fn(usize, usize) -> f64) -> Vec<f64> {
    (0..24).map(|n| of(n / 6, n % 6)).collect()
}

fn read(coordinates: &[Coordinate], fields: &[Coordinate], column: &str, at: &[f64], settings: &str) -> Found {
    let rows: String = at.iter().map(|at| format!("t,0.25,1.5,{at},0,1e6\n")).collect();
    let table = format!("variable,latitude,longitude,{column},value,sd\n{rows}");
    analysed(&SIZES, &[&PLANE, coordinates].concat(), fields, &table, settings).unwrap()
}

#[test]
fn each_of_cf_s_formulas_gives_its_levels() {
    let s = [-0.9, -0.6, -0.3, -0.1];
    let stretched = s.map(|s: f64| -s * s);
    let floor = [90.0, 100.0, 110.0, 120.0, 130.0, 140.0];
    let song = |s: f64| {
        0.6 * (3.0 * s).sinh() / 3_f64.sinh() + 0.4 * ((3.0 * (s + 0.5)).tanh() / (2.0 * 1.5_f64.tanh()) - 0.5)
    };
    type Height<'a> = &'a dyn Fn(usize, f64) -> f64;
    let forms: [(&str, &str, Height); 6] = [
        ("ocean_sigma_coordinate", "sigma:~k~eta:~eta~depth:~h", &|k, h| 0.5 + s[k] * (h + 0.5)),
        ("ocean_sigma_coordinate", "sigma:~k~depth:~h", &|k, h| s[k] * h),
        ("ocean_s_coordinate_g1", "s:~k~C:~c~eta:~eta~depth:~h~depth_c:~hc", &|k, h| {
            let still = 20.0 * s[k] + (h - 20.0) * stretched[k];
            still + 0.5 * (1.0 + still / h)
        }),
        ("ocean_s_coordinate_g2", "s:~k~C:~c~eta:~eta~depth:~h~depth_c:~hc", &|k, h| {
            0.5 + (0.5 + h) * (20.0 * s[k] + h * stretched[k]) / (20.0 + h)
        }),
        ("ocean_s_coordinate", "s:~k~eta:~eta~depth:~h~depth_c:~hc~a:~a~b:~b", &|k, h| {
            0.5 * (1.0 + s[k]) + 20.0 * s[k] + (h - 20.0) * song(s[k])
        }),
        ("atmosphere_hybrid_height_coordinate", "a:~c~b:~k~orog:~h", &|k, h| stretched[k] + s[k] * h),
    ];
    for (name, terms, height) in forms {
        let attributes = format!("standard_name={name} formula_terms={terms}");
        let coordinates: [Coordinate; 7] = [
            ("k", &["k"], &s, &attributes),
            ("c", &["k"], &stretched, ""),
            ("h", MAP, &floor, "units=m"),
            ("eta", MAP, &[0.5; 6], ""),
            ("hc", &[], &[20.0], ""),
            ("a", &[], &[3.0], ""),
            ("b", &[], &[0.4], ""),
        ];
        let t = cube(|k, n| 200.0 + height(k, floor[n]));
        let found = read(&coordinates, &[("t", CUBE, &t, "")], "depth", &[25.0, 200.0], "");
        // The second transform is not linear in the floor's depth, which is interpolated first.
        assert!((found.priors[0][0] - 175.0).abs() < 0.01, "{name}: {:?}", found.priors);
        assert_eq!(found.summary.left_out["outside"], 1);
    }
}

#[test]
fn each_member_has_its_own_pressures() {
    let b = [0.2, 0.5, 0.8, 1.0];
    let attributes = "standard_name=atmosphere_hybrid_sigma_pressure_coordinate formula_terms=ap:~ap~b:~k~ps:~ps";
    let coordinates: [Coordinate; 2] = [("k", &["k"], &b, attributes), ("ap", &["k"], &[2000.0; 4], "units=Pa")];
    let t = cube(|k, _| 100.0 * (k + 1) as f64);
    let fields: [Coordinate; 2] = [("t", CUBE, &t, ""), ("ps", MAP, &[600.0; 6], "units=hPa")];
    // The reading is at the third level of the middle member, so the others are on either side of that.
    let member = |by: f64| {
        let p = b.map(|b| 20.0 + b * (600.0 + by));
        let k = if p[2] < 500.0 { 2 } else { 1 };
        by + 100.0 * ((k + 1) as f64 + (500.0 / p[k]).ln() / (p[k + 1] / p[k]).ln())
    };
    let expected = of_members(&[-1.0, 0.0, 1.0].map(member));
    for (column, at) in [("pressure", 500.0), ("Pressure (Pa)", 50_000.0)] {
        let found = read(&coordinates, &fields, column, &[at], "");
        assert!((0..2).all(|n| (found.priors[0][n] - expected[n]).abs() < 1e-4), "{:?} {expected:?}", found.priors);
    }
    assert!(expected[1] < 0.7);
}

#[test]
fn depths_may_be_a_field_or_sums_of_thicknesses() {
    let thickness = cube(|k, n| 10.0 * (k + 1) as f64 + n as f64);
    let depth = cube(|k, n| (0..=k).map(|above| thickness[6 * above + n]).sum::<f64>() - thickness[6 * k + n] / 2.0);
    let t: Vec<f64> = depth.iter().map(|depth| 100.0 - depth).collect();
    let centimetres: Vec<f64> = depth.iter().map(|depth| 100.0 * depth).collect();
    let cases: [(Coordinate, &str, &str, f64); 4] = [
        (("z", CUBE, &depth, "standard_name=depth units=m"), "", "height", -30.0),
        (
            ("depth", CUBE, &centimetres, "positive=down units=cm coordinates=depth"),
            "state.t.depth=depth",
            "depth",
            3000.0,
        ),
        (("dz", CUBE, &thickness, ""), "state.t.thickness=dz", "depth (km)", 0.03),
        // By the UNESCO formula at the equator.
        (("dz", CUBE, &thickness, ""), "state.*.thickness=dz", "pressure (dbar)", 30.1679),
    ];
    for (coordinate, keys, column, at) in cases {
        let found = read(&[coordinate], &[("t", CUBE, &t, "")], column, &[at, 0.0], keys);
        assert!((found.priors[0][0] - 70.0).abs() < 1e-3, "{keys}: {:?}", found.priors);
        // At the surface it is the top layer, whose thickness is 12.25 there.
        assert_near(found.priors[1][0], 100.0 - 6.125);
    }
}

#[test]
fn the_vertical_taper_compares_all_levels_in_metres() {
    let fine: Vec<f64> = (0..10).map(|k| f64::from(5 + 10 * k)).collect();
    let down = "positive=down units=m";
    let levels: [Coordinate; 2] = [("z", &["z"], &fine, down), ("coarse", &["coarse"], &[5.0, 55.0, 95.0], down)];
    let fields: [Coordinate; 3] = [
        ("t", &["z", "lat", "lon"], &[10.0; 60], ""),
        ("nitrate", &["coarse", "lat", "lon"], &[5.0; 18], ""),
        ("height", MAP, &[7.0; 6], ""),
    ];
    let moved = |row: &str| {
        let table = format!("variable,depth,lat,lon,value,sd\n{row},0,0,12,1\n");
        let settings = "filter.localization=none filter.vertical_localization=1.5 filter.gross_error=none";
        let found = analysed(
            &[("z", 10), ("coarse", 3), SIZES[1], SIZES[2]],
            &[PLANE, levels].concat(),
            &fields,
            &table,
            settings,
        )
        .unwrap();
        assert!(!found.warns("sets of levels"));
        [
            found.means[0][30] - 10.0,
            found.means[1][0] - 5.0,
            found.means[1][6] - 5.0,
            found.means[1][12] - 5.0,
            found.means[2][0] - 7.0,
        ]
    };
    for (row, expected) in [
        ("t,55", [1.0, 0.0, 1.0, 0.0, 0.0]),
        ("2 * nitrate - height + 7,55", [1.0, 0.0, 1.0, 0.0, 0.0]),
        ("t,5", [0.0, 1.0, 0.0, 0.0, 1.0]),
        ("nitrate,55", [3.5, 0.0, 3.5, 0.0, 0.0]),
    ] {
        moved(row).into_iter().zip(expected).for_each(|(found, expected)| assert_near(found, expected));
    }
}

#[test]
fn a_date_falls_between_the_members_times_or_outside_a_window() {
    let times: [Coordinate; 1] = [("step", &["step"], &[58.0, 60.0], "units=days~since~2000-01-01 calendar=noleap")];
    let fields: [Coordinate; 1] = [("t", &["step", "x"], &[10.0, 10.0, 30.0, 30.0], "")];
    let table = "variable,x,time,value,sd\nt,0,2000-03-01T12:00,0,1e6\nt,0,58.5,0,1e6\nt,0,2000-03-02T05:00,0,1e6\n";
    let of = |settings| analysed(&[("step", 2), ("x", 2)], &times, &fields, table, settings).unwrap();
    let found = of("");
    assert_eq!([found.priors[0][0], found.priors[1][0]], [25.0, 15.0]);
    assert_eq!(found.summary.left_out["outside"], 1);
    assert_eq!(of("observations.window=6h").priors[2][0], 30.0);
    assert_eq!(of("observations.window=4h").summary.left_out["out_of_window"], 1);
}
