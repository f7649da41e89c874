//! Files laid out as known models write them, and meshes. Each field is linear in its true place.

use super::three::*;
use crate::netcdf::classic::tests::{Doubles, write_doubles};

/// A function of the indices, over a shape.
fn filled<const N: usize>(shape: [usize; N], of: impl Fn([f64; N]) -> f64) -> Vec<f64> {
    let index =
        |cell: usize| std::array::from_fn(|n| (cell / shape[n + 1..].iter().product::<usize>() % shape[n]) as f64);
    (0..shape.iter().product()).map(|cell| of(index(cell))).collect()
}

#[track_caller]
fn assert_priors(found: &Found, expected: &[f64]) {
    let is_near = |(found, expected): (&[f64; 2], &f64)| {
        (found[0] - expected).abs() < 0.02 || (found[0].is_nan() && expected.is_nan())
    };
    assert!(found.priors.iter().zip(expected).all(is_near), "{:?} {:?}", found.priors, found.summary.warnings);
}

#[test]
fn wrf_is_staggered_in_three_directions_and_keeps_its_diagnostics() {
    let sizes = [
        ("Time", 1),
        ("bottom_top", 3),
        ("bottom_top_stag", 4),
        ("south_north", 3),
        ("west_east", 4),
        ("west_east_stag", 5),
    ];
    let map: &[&str] = &["Time", "south_north", "west_east"];
    let [mass, faces, lids]: [&[&str]; 3] = [
        &["bottom_top", "south_north", "west_east"],
        &["bottom_top", "south_north", "west_east_stag"],
        &["bottom_top_stag", "south_north", "west_east"],
    ];
    let [north, east] = [filled([3, 4], |[y, _]| y), filled([3, 4], |[_, x]| x)];
    let geopotential = filled([4, 3, 4], |[k, _, x]| 9.81 * (1000.0 * k * k + 100.0 * x));
    let pressure = filled([3, 3, 4], |[k, ..]| 1e5 / 2_f64.powf(k));
    let coordinates: [Coordinate; 6] = [
        ("XLAT", map, &north, "units=degree_north"),
        ("XLONG", map, &east, "units=degree_east"),
        ("PH", lids, &[0.0; 48], ""),
        ("PHB", lids, &geopotential, ""),
        ("PB", mass, &pressure, ""),
        ("P", mass, &[0.0; 36], ""),
    ];
    let t = filled([3, 3, 4], |[k, ..]| 10.0 + k);
    // Its longitude, and its height in hm.
    let u = filled([3, 3, 5], |[k, _, x]| (x - 0.5) + 5.0 * (k * k + (k + 1.0).powi(2)) + (x - 0.5));
    let fields: [Coordinate; 4] =
        [("T", mass, &t, ""), ("U", faces, &u, ""), ("QRAIN", mass, &[1.5; 36], ""), ("RAINNC", map, &[5.0; 12], "")];
    let table = "variable,latitude,longitude,height,pressure,value,sd\nT,1,1,,707.107,5,0.1\nU,0.5,3.2,2000,,0,1e6\n";
    let found =
        analysed(&sizes, &coordinates, &fields, table, "filter.localization=none filter.gross_error=none").unwrap();
    assert_priors(&found, &[10.5, 23.2]);
    assert_eq!(found.summary.layout, Some("WRF"));
    assert!(found.means[2] == [0.0; 36] && found.means[3] == [5.0; 12] && found.means[0][0] < 5.0);
}

#[test]
fn a_nest_is_read_where_it_is_at_each_time() {
    let along: &[&str] = &["Time", "south_north", "west_east"];
    let [north, east] = [filled([2, 3, 3], |[_, y, _]| y), filled([2, 3, 3], |[time, _, x]| x + time)];
    let t = filled([2, 3, 3], |[time, _, x]| 10.0 + x + time);
    let coordinates: [Coordinate; 2] = [("XLAT", along, &north, ""), ("XLONG", along, &east, "")];
    let table = "variable,latitude,longitude,time,value,sd\nT,1,1,0.5,13,1\nT,1,2.5,1,0,1e6\nT,1,2.5,0,0,1e6\n";
    let sizes = [("Time", 2), ("south_north", 3), ("west_east", 3)];
    let found = analysed(&sizes, &coordinates, &[("T", along, &t, "")], table, "filter.localization=20").unwrap();
    assert_priors(&found, &[11.0, 12.5, f64::NAN]);
    let moved: Vec<usize> = (0..18).filter(|&n| (found.means[0][n] - t[n]).abs() > 0.1).collect();
    assert_eq!(moved, [4, 12]);
}

#[test]
fn roms_follows_its_transform_and_its_mask_on_the_faces_too() {
    let sizes = [("s_rho", 3), ("eta_rho", 3), ("xi_rho", 4), ("xi_u", 3)];
    let map: &[&str] = &["eta_rho", "xi_rho"];
    let [north, east] = [filled([3, 4], |[y, _]| y), filled([3, 4], |[_, x]| x)];
    let [floor, sea] = [filled([3, 4], |[_, x]| 100.0 + 20.0 * x), filled([3, 4], |[_, x]| f64::from(x < 3.0))];
    let [s, stretched] = [[-0.8, -0.5, -0.2], [-0.7, -0.3, -0.1]];
    let coordinates: [Coordinate; 9] = [
        ("lat_rho", map, &north, ""),
        ("lon_rho", map, &east, ""),
        ("h", map, &floor, ""),
        ("mask_rho", map, &sea, ""),
        ("zeta", map, &[0.0; 12], ""),
        ("s_rho", &["s_rho"], &s, ""),
        ("Cs_r", &["s_rho"], &stretched, ""),
        ("hc", &[], &[10.0], ""),
        ("Vtransform", &[], &[1.0], ""),
    ];
    let depth = |k: f64, x: f64| -10.0 * s[k as usize] - (90.0 + 20.0 * x) * stretched[k as usize];
    let temp = filled([3, 3, 4], |[k, _, x]| if x < 3.0 { depth(k, x) } else { 0.0 });
    let u = filled([3, 3, 3], |[k, _, x]| if x < 2.0 { depth(k, x + 0.5) + x + 0.5 } else { 999.0 });
    let fields: [Coordinate; 2] =
        [("temp", &["s_rho", "eta_rho", "xi_rho"], &temp, ""), ("u", &["s_rho", "eta_rho", "xi_u"], &u, "")];
    let table = "variable,lat,lon,depth,value,sd\ntemp,1,2.2,50,52,1\nu,1,0.8,30,0,1e6\nu,1,2.4,30,0,1e6\n";
    let found = analysed(&sizes, &coordinates, &fields, table, UNTAPERED).unwrap();
    assert_priors(&found, &[50.0, 30.8, f64::NAN]);
    assert!((found.means[1][0] - u[0] - 1.0).abs() < 0.02 && found.means[1][2] == 999.0);
}

#[test]
fn nemo_and_mom6_take_their_masks_from_a_file_with_other_names() {
    let folder = tempfile::tempdir().unwrap();
    let of = |sizes: &[(&str, usize)], own: &[Coordinate], fields: &[Coordinate], grid: &[Doubles], table: &str| {
        let path = folder.path().join("grid.nc");
        write_doubles(&path, &[("z", 2), ("y", 3), ("x", 4), ("yh", 3), ("xh", 4), ("xq", 5)], grid);
        let table = format!("variable,latitude,longitude,depth,value,sd\n{table}");
        analysed(sizes, own, fields, &table, &format!("grid.file={}", path.display())).unwrap()
    };
    let [north, east] = [filled([3, 4], |[y, _]| y), filled([3, 4], |[_, x]| x)];
    let wet = filled([2, 3, 4], |[k, _, x]| f64::from(x + k < 3.0));
    let t = filled([2, 3, 4], |[k, _, x]| if x + k < 3.0 { 20.0 - 10.0 * k + x } else { 0.0 });
    let cube: &[&str] = &["nav_lev", "y", "x"];
    let nemo = of(
        &[("nav_lev", 2), ("y", 3), ("x", 4)],
        &[("nav_lat", &cube[1..], &north, ""), ("nav_lon", &cube[1..], &east, "")],
        &[("tn", cube, &t, ""), ("un", cube, &t, ""), ("sshn", &cube[1..], &t[..12], "")],
        &[("tmask", &["z", "y", "x"], "", wet.clone()), ("gdept_1d", &["z"], "", vec![5.0, 15.0])],
        "tn,1,1.2,15,0,1e6\nun,1,1,10,0,1e6\nsshn,1,2.3,,0,1e6\ntn,1,2,15,0,1e6\n",
    );
    assert_priors(&nemo, &[11.0, 15.5, 22.0, f64::NAN]);

    let cube: &[&str] = &["Layer", "lath", "lonh"];
    let u = filled([2, 3, 5], |[k, _, x]| 10.0 * k + x + 9.5);
    let mom6 = of(
        &[("Layer", 2), ("lath", 3), ("lonh", 4), ("lonq", 5)],
        &[("h", cube, &[10.0; 24], "")],
        &[("Temp", cube, &t, ""), ("u", &["Layer", "lath", "lonq"], &u, "")],
        &[
            ("geolat", &["yh", "xh"], "", north),
            ("geolon", &["yh", "xh"], "", east),
            ("wet", &["yh", "xh"], "", wet[..12].into()),
        ],
        "Temp,1,2.2,5,0,1e6\nu,1,0.25,7,0,1e6\n",
    );
    assert_priors(&mom6, &[22.0, 12.25]);
    let keys = format!("grid.file={}", folder.path().join("grid.nc").display());
    let other = analysed(&[("x", 5)], &[], &[("t", &["x"], &[2.0; 5], "")], "variable,x,value,sd\nt,0,2,1\n", &keys);
    assert!(other.unwrap().warns("its `x` has 4 cells, and the members' has 5"));
}

/// The latitudes and the longitudes of four rows of four nodes, every other one shifted.
fn nodes() -> [Vec<f64>; 2] {
    [filled([4, 4], |[y, _]| y), filled([4, 4], |[y, x]| x + y % 2.0 / 2.0)]
}

#[test]
fn mpas_and_icon_are_in_radians_with_levels_on_either_side() {
    let [north, east] = nodes();
    let [a, b] = [&north, &east].map(|angles| angles.iter().map(|angle| angle.to_radians()).collect::<Vec<_>>());
    let value = |n: f64, k: f64| 300.0 + north[n as usize] + 2.0 * east[n as usize] + 10.0 * (k + 0.5);
    let table = |name: &str| format!("variable,latitude,longitude,height,value,sd\n{name},1.3,1.6,1200,0,1e6\n");
    let [lids, theta] = [filled([16, 4], |[_, k]| 1000.0 * k), filled([16, 3], |[n, k]| value(n, k))];
    let mpas = analysed(
        &[("nCells", 16), ("nEdges", 40), ("nVertLevels", 3), ("nVertLevelsP1", 4)],
        &[
            ("latCell", &["nCells"], &a, ""),
            ("lonCell", &["nCells"], &b, ""),
            ("zgrid", &["nCells", "nVertLevelsP1"], &lids, ""),
        ],
        &[("theta", &["nCells", "nVertLevels"], &theta, ""), ("u", &["nEdges", "nVertLevels"], &[5.0; 120], "")],
        &table("theta"),
        "",
    )
    .unwrap();
    assert_priors(&mpas, &[316.5]);
    assert!(mpas.warns("of their own: `u`"));
    let [lids, theta] = [filled([4, 16], |[k, _]| 1000.0 * (3.0 - k)), filled([3, 16], |[k, n]| value(n, 2.0 - k))];
    let icon: [Coordinate; 4] = [
        ("clat", &["ncells"], &a, ""),
        ("clon", &["ncells"], &b, ""),
        ("height", &["height"], &[1.0, 2.0, 3.0], "axis=Z"),
        ("z_ifc", &["height_2", "ncells"], &lids, ""),
    ];
    let sizes = [("ncells", 16), ("height", 3), ("height_2", 4)];
    assert_priors(
        &analysed(&sizes, &icon, &[("theta_v", &["height", "ncells"], &theta, "")], &table("theta_v"), "").unwrap(),
        &[316.5],
    );
}

#[test]
fn a_mesh_s_own_faces_make_its_coast_and_place_their_values() {
    let [north, east] = nodes();
    // Two triangles for each quadrilateral but the middle one, counted from 1.
    let corners = (0..9).filter(|&n| n != 4).map(|n| f64::from(n / 3 * 4 + n % 3 + 1));
    let faces: Vec<f64> = corners.flat_map(|n| [n, n + 1.0, n + 5.0, n, n + 5.0, n + 4.0]).collect();
    let t: Vec<f64> = north.iter().zip(&east).map(|(y, x)| 10.0 + y + 2.0 * x).collect();
    let u: Vec<f64> = faces.chunks(3).map(|face| face.iter().map(|&n| t[n as usize - 1] / 3.0).sum()).collect();
    let fields: [Coordinate; 2] = [("temp", &["nod2"], &t, ""), ("u", &["elem"], &u, "")];
    let table = "variable,latitude,longitude,value,sd\ntemp,0.4,1.5,0,1e6\ntemp,1.5,1.75,0,1e6\nu,0.6,1.5,0,1e6\n";
    for (name, role, units, keys) in
        [("elements", "", ["", ""], ""), ("f", "cf_role=face_node_connectivity", [NORTH, EAST], "grid.layout=none")]
    {
        let mesh: [Coordinate; 3] = [
            ("lat", &["nod2"], &north, units[0]),
            ("lon", &["nod2"], &east, units[1]),
            (name, &["elem", "n3"], &faces, role),
        ];
        let found = analysed(&[("nod2", 16), ("elem", 16), ("n3", 3)], &mesh, &fields, table, keys).unwrap();
        assert_priors(&found, &[13.4, f64::NAN, 13.6]);
    }
    let refusal = analysed(&[("nod2", 16), ("elem", 16)], &[], &fields, table, "").err().unwrap().to_string();
    assert!(refusal.contains("FESOM") && refusal.contains("grid.file"), "{refusal}");
}

#[test]
fn sgrid_or_a_key_says_how_a_grid_is_staggered() {
    let [north, east] = [filled([3, 4], |[y, _]| y), filled([3, 4], |[_, x]| (179.0 + x + 180.0) % 360.0 - 180.0)];
    let u = filled([3, 4], |[_, x]| 10.0 + x);
    for (topology, keys, expected) in [
        ("cf_role=grid_topology face_dimensions=xf:~x~(padding:~low)", "", 11.75),
        ("cf_role=grid_topology face_dimensions=xf:x(padding:high)", "", 10.75),
        ("", "grid.dimensions.xf=x+0.5", 10.75),
    ] {
        let grid: [Coordinate; 3] =
            [("lat", &["y", "x"], &north, NORTH), ("lon", &["y", "x"], &east, EAST), ("grid", &[], &[0.0], topology)];
        let table = "variable,lat,lon,value,sd\nu,1,180.25,0,1e6\n";
        assert_priors(
            &analysed(&[("y", 3), ("x", 4), ("xf", 4)], &grid, &[("u", &["y", "xf"], &u, "")], table, keys).unwrap(),
            &[expected],
        );
    }
}

#[test]
fn keys_describe_any_other_layout_and_their_mistakes_are_named() {
    let [north, east] = nodes();
    let grid: [Coordinate; 3] =
        [("phi", &["n"], &north, ""), ("lambda", &["n"], &east, ""), ("other", &["m"], &[1.0, 2.0], "")];
    let t: Vec<f64> = east.iter().map(|x| 10.0 + x).collect();
    let of = |keys: &str| {
        let keys = format!("{UNTAPERED} state.*.latitude=phi state.*.longitude=lambda+20 {keys}");
        let table = "variable,latitude,longitude,value,sd\nt,1.5,21.5,13.5,1\n";
        analysed(&[("n", 16), ("m", 2)], &grid, &[("t", &["n"], &t, ""), ("s", &["n"], &t, "")], table, &keys)
    };
    let moved = |keys: &str| of(keys).unwrap().means.iter().map(|means| (means[0] - 10.0).round()).collect::<Vec<_>>();
    assert_eq!(
        [moved(""), moved("state.t.update=false"), moved("filter.update=[t]"), moved("state.s.mask=phi")],
        [[1.0, 1.0], [0.0, 1.0], [1.0, 0.0], [1.0, 0.0]]
    );
    for (keys, words) in [
        ("state.t.mask=wet", "`state.t.mask` is no expression"),
        ("state.t.mask=other", "does not lie along"),
        ("filter.update=t,q", "no variable `q`"),
        ("state.*.update=false", "no variable is to be updated"),
        ("state.t.dept=phi", "Did you mean `depth`"),
        ("grid.layout=wfr", "Did you mean `WRF`"),
    ] {
        let refusal = of(keys).err().unwrap().to_string();
        assert!(refusal.contains(words), "{refusal}");
    }
}
