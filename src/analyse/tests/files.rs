//! Analyses of small files.

use tempfile::TempDir;

use super::*;
use crate::geometry::place::{Point, RADIUS, on_sphere, squared_distance};
use crate::netcdf::NetCdf;
use crate::netcdf::classic::tests::{Doubles, write_doubles};
use crate::output::folder::READINGS;
use crate::ranks::tests::on_ranks;

const EXACT: &str = "filter.localization=none filter.inflation=1";

struct Case(TempDir);

impl Case {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, sizes: &[(&str, usize)], variables: &[Doubles]) {
        write_doubles(&self.path(name), sizes, variables);
    }

    fn read(&self, name: &str, variable: &str) -> Vec<f64> {
        let file = NetCdf::at(&self.path(name)).unwrap();
        let array = file.read(file.root.variable(variable).unwrap()).unwrap();
        (0..array.count()).map(|n| array.get(n).unwrap()).collect()
    }

    fn analyse(&self, files: &str, table: &str, settings: &str) -> Result<AnalysisSummary> {
        std::fs::write(self.path("table.csv"), table).unwrap();
        let files: Vec<PathBuf> = files.split_whitespace().map(|name| self.path(name)).collect();
        analyse(&files, &self.path("table.csv"), &self.path("out"), &options(settings))
    }

    /// A column of `readings.csv`.
    fn column(&self, name: &str) -> Vec<String> {
        let mut table = csv::Reader::from_path(self.path("out/readings.csv")).unwrap();
        let at = table.headers().unwrap().iter().position(|head| head == name).unwrap();
        table.records().map(|row| row.unwrap()[at].to_owned()).collect()
    }
}

fn steps(first: f64, step: f64, count: usize) -> Vec<f64> {
    (0..count).map(|n| first + step * n as f64).collect()
}

fn covariance(a: &[f64], b: &[f64]) -> f64 {
    let [mean_a, mean_b] = [a, b].map(|values| of_members(values)[0]);
    a.iter().zip(b).map(|(a, b)| (a - mean_a) * (b - mean_b)).sum::<f64>() / (a.len() - 1) as f64
}

#[test]
fn without_a_taper_it_is_the_kalman_filter() {
    let case = Case::new();
    let u = normals(12 * 6, 1);
    let rate = normals(12, 2);
    let variables: [Doubles; 4] = [
        ("x", &["x"], "m", steps(10.0, 5.0, 3)),
        ("y", &["y"], "m", vec![1.0, 0.0]),
        ("u", &["member", "y", "x"], "", u.clone()),
        ("rate", &["member"], "", rate.clone()),
    ];
    case.write("e.nc", &[("member", 12), ("y", 2), ("x", 3)], &variables);
    let summary = case.analyse("e.nc", "variable,x,y,value,sd\nu,16,0,0.7,0.5\nrate,,,-0.4,2\n", EXACT).unwrap();
    assert!(summary.warnings.is_empty() && summary.used == 2, "{summary:?}");

    let first: Vec<f64> = cell(&u, 6, 4).iter().zip(cell(&u, 6, 5)).map(|(a, b)| 0.8 * a + 0.2 * b).collect();
    let misses = [0.7 - of_members(&first)[0], -0.4 - of_members(&rate)[0]];
    let [a, b, d] = [covariance(&first, &first) + 0.25, covariance(&first, &rate), covariance(&rate, &rate) + 4.0];
    let solved =
        |c: [f64; 2], e: [f64; 2]| (c[0] * (d * e[0] - b * e[1]) + c[1] * (a * e[1] - b * e[0])) / (a * d - b * b);
    let after = case.read("out/e.nc", "u");
    let pairs = (0..6).map(|n| (cell(&u, 6, n), cell(&after, 6, n)));
    for (before, after) in pairs.chain([(rate.clone(), case.read("out/e.nc", "rate"))]) {
        let c = [covariance(&before, &first), covariance(&before, &rate)];
        assert!((of_members(&after)[0] - of_members(&before)[0] - solved(c, misses)).abs() < 1e-12);
        assert!((covariance(&after, &after) - covariance(&before, &before) + solved(c, c)).abs() < 1e-12);
    }
    assert_eq!(case.read("e.nc", "u"), u);
}

#[test]
fn ranks_write_the_files_of_one_process() {
    let case = Case::new();
    let files: Vec<PathBuf> = (0..4).map(|n| case.path(&format!("{n}.nc"))).collect();
    for (seed, file) in (0..).zip(&files) {
        let mut u = normals(3 * 7 * 31, seed);
        u[40] = f64::NAN;
        let variables = [("u", &["y", "member", "x"][..], "", u), ("rate", &["member"], "", normals(3, 9 + seed))];
        write_doubles(file, &[("member", 3), ("y", 7), ("x", 31)], &variables);
    }
    // There are several groups of readings, and one for the sweep.
    let row = |n: i32| format!("u,{},{},0.5,9\n", f64::from(n % 100) * 0.3, f64::from(n / 100) / 4.0);
    let table = (0..2500).map(row).collect::<String>() + "atan(u),3,3,0.5,1\n";
    let alone = case.analyse("0.nc 1.nc 2.nc 3.nc", &format!("variable,x,y,value,sd\n{table}"), "").unwrap();
    for count in [2, 3, 5] {
        let out = format!("out-{count}");
        let options = AnalyseOptions::default();
        let work = |ranks: &Ranks| analyse_on(ranks, &files, &case.path("table.csv"), None, &case.path(&out), &options);
        let summary = on_ranks(count, work).remove(0).unwrap();
        assert_eq!((summary.ranks, &summary.warnings), (count, &alone.warnings));
        let same = AnalysisSummary { ranks: 1, seconds: alone.seconds, ..summary };
        assert_eq!(same.to_json(), alone.to_json());
        for name in ["0.nc", "1.nc", "2.nc", "3.nc", READINGS] {
            let [one, several] = ["out", &out].map(|out| std::fs::read(case.path(out).join(name)).unwrap());
            assert!(one == several, "{name} on {count} ranks");
        }
    }
}

/// The field is larger than a piece.
#[test]
fn every_layout_of_the_members_gives_one_result() {
    const MEMBERS: usize = 5;
    const SIZES: [(&str, usize); 2] = [("y", 3), ("x", 80_000)];
    const CELLS: usize = 240_000;
    let case = Case::new();
    let u = normals(MEMBERS * CELLS, 3);
    let table = "variable,x,y,value,sd\nu,3.5,0,1,1\nu,49714.5,2,0,1\nu,79999,1.5,1,1\nu,69904,1,0,1";
    let settings = "filter.localization=3";
    for (n, member) in u.chunks(CELLS).enumerate() {
        case.write(&format!("{n}/e.nc"), &SIZES, &[("u", &["y", "x"], "", member.to_vec())]);
    }
    case.analyse("0/e.nc 1/e.nc 2/e.nc 3/e.nc 4/e.nc", table, settings).unwrap();
    let expected: Vec<f64> = (0..MEMBERS).flat_map(|n| case.read(&format!("out/{n}/e.nc"), "u")).collect();
    assert!((500..700).contains(&expected.iter().zip(&u).filter(|(a, b)| a != b).count()));
    for (dimensions, run) in [(["number", "y", "x"], CELLS), (["y", "member", "x"], 80_000), (["y", "x", "member"], 1)]
    {
        let source = |n: usize| n / run % MEMBERS * CELLS + n / (run * MEMBERS) * run + n % run;
        let arranged = |values: &[f64]| (0..values.len()).map(|n| values[source(n)]).collect::<Vec<_>>();
        let member = if run == CELLS { "number" } else { "member" };
        let variables: [Doubles; 2] =
            [("u", &dimensions, "", arranged(&u)), ("rate", &[member], "", vec![1.0; MEMBERS])];
        case.write("e.nc", &[(member, MEMBERS), SIZES[0], SIZES[1]], &variables);
        case.analyse("e.nc", table, settings).unwrap();
        assert!(case.read("out/e.nc", "u") == arranged(&expected), "{dimensions:?}");
    }
}

/// A smooth field on the sphere.
fn tilt(point: &Point) -> f64 {
    (point[0] + 2.0 * point[1] + 3.0 * point[2]) / RADIUS
}

/// Checks that each place is read as [`tilt`] has it, and that the last one is outside the grid.
#[track_caller]
fn check_places(case: &Case, places: &[[f64; 2]], tolerance: f64) {
    let rows = places.iter().map(|[lat, lon]| format!("u,{lat},{lon},0,100\n"));
    case.analyse("e.nc", &format!("variable,lat,lon,value,sd\n{}", rows.collect::<String>()), "").unwrap();
    let priors = case.column("prior");
    for (place, prior) in places.iter().zip(&priors).take(places.len() - 1) {
        let error = prior.parse::<f64>().map(|prior| prior - tilt(&on_sphere(place[0], place[1])));
        assert!(error.as_ref().is_ok_and(|error| error.abs() < tolerance), "{place:?}: {error:?}");
    }
    assert_eq!(case.column("reason").last().unwrap(), "outside");
}

fn two_members(points: impl Iterator<Item = Point> + Clone) -> Vec<f64> {
    [1.0, -1.0].into_iter().flat_map(|shift| points.clone().map(move |point| tilt(&point) + shift)).collect()
}

#[test]
fn a_regular_grid_is_read_across_the_date_line_and_the_poles() {
    let pacific = [steps(170.0, 2.0, 6), steps(-178.0, 2.0, 6)].concat();
    let global = [[0.3, -0.7], [41.0, 359.5], [-12.0, 179.5], [-12.0, -180.0], [90.0, 0.0], [-89.6, 77.0], [91.0, 0.0]];
    let regional = [[0.3, 181.0], [3.0, -175.5], [-9.0, 169.999], [0.0, 0.0]];
    for (lon, places) in [(steps(0.0, 2.0, 180), &global[..]), (steps(-179.0, 2.0, 180), &global), (pacific, &regional)]
    {
        let case = Case::new();
        let lat = steps(89.0, -2.0, 90);
        let u = two_members(lat.iter().flat_map(|&north| lon.iter().map(move |&east| on_sphere(north, east))));
        let sizes = [("member", 2), ("lat", 90), ("lon", lon.len())];
        let variables: [Doubles; 3] = [
            ("lat", &["lat"], "degrees_north", lat),
            ("lon", &["lon"], "degree_E", lon),
            ("u", &["member", "lat", "lon"], "", u),
        ];
        case.write("e.nc", &sizes, &variables);
        check_places(&case, places, 2e-3);
    }
}

#[test]
fn a_mesh_is_read_between_its_nodes() {
    // A sheared plane over the pole, and a band that closes round the globe.
    let polar = |row: f64, column: f64| {
        let [x, y] = [row + 0.6 * column - 23.5, column - 14.5];
        [90.0 - x.hypot(y), y.atan2(x).to_degrees()]
    };
    let band = |row: f64, column: f64| [row + 3.0 * (column / 30.0 * std::f64::consts::TAU).sin(), 12.0 * column];
    let over_pole = [[90.0, 0.0], [85.0, 179.9], [83.3, -60.0], polar(0.0, 7.0), [50.0, 0.0]];
    let check = |node: &dyn Fn(f64, f64) -> [f64; 2], places: &[[f64; 2]], tolerance, flat: bool| {
        let case = Case::new();
        let nodes: Vec<[f64; 2]> = (0..900).map(|n| node(f64::from(n / 30), f64::from(n % 30))).collect();
        let own: &[&str] = if flat { &["member", "node"] } else { &["member", "j", "i"] };
        let variables: [Doubles; 3] = [
            ("lat", &own[1..], "degrees_north", nodes.iter().map(|node| node[0]).collect()),
            ("lon", &own[1..], "degrees_east", nodes.iter().map(|node| node[1]).collect()),
            ("u", own, "", two_members(nodes.iter().map(|node| on_sphere(node[0], node[1])))),
        ];
        case.write("e.nc", &[("member", 2), ("j", 30), ("i", 30), ("node", 900)], &variables);
        check_places(&case, places, tolerance);
    };
    // Its last row goes out and comes back, half a cell to either side of the equator.
    let folded = |row: f64, column: f64| [(29.5 - row).copysign(column - 14.5), 14.5 - (column - 14.5).abs()];
    check(&folded, &[[0.1, 3.0], [-0.3, 7.2], [0.0, -9.0]], 0.01, false);
    check(&polar, &over_pole, 1e-3, false);
    check(&polar, &over_pole, 0.03, true);
    check(&band, &[[10.0, -5.0], [12.5, 185.0], [60.0, 0.0]], 0.015, false);
}

#[test]
fn masks_bounds_and_gross_errors_are_heeded_within_the_taper() {
    let case = Case::new();
    let [lat, lon] = [steps(50.0, 2.0, 10), steps(-20.0, 2.0, 20)];
    let mut u: Vec<f64> = normals(20, 4).into_iter().flat_map(|level| [3.0 + level / 2.0; 3 * 200]).collect();
    (0..20).for_each(|member| u[member * 600 + 42] = f64::NAN);
    let variables: [Doubles; 4] = [
        ("lat", &["lat"], "degrees_north", lat.clone()),
        ("lon", &["lon"], "degrees_east", lon.clone()),
        ("depth", &["depth"], "m", vec![0.0, 10.0, 100.0]),
        ("u", &["member", "depth", "lat", "lon"], "", u.clone()),
    ];
    case.write("e.nc", &[("member", 20), ("depth", 3), ("lat", 10), ("lon", 20)], &variables);
    let table = "variable,depth,lat,lon,value,sd\nu,0,56,346,1.5,0.1\nu,0,54,-16,3,1\nu,5,60,10,99,1\nu,0,60,0,,\n";
    let settings = "filter.localization=300 filter.vertical_localization=0.9 state.u.min=1.6";
    let summary = case.analyse("e.nc", table, settings).unwrap();
    assert_eq!(case.column("reason"), ["", "masked", "gross error", "missing"]);
    assert!(summary.warnings[1].contains("`u` = 99"), "{:?}", summary.warnings);
    let after = case.read("out/e.nc", "u");
    for n in 0..600 {
        let chord = squared_distance(&on_sphere(lat[n % 200 / 20], lon[n % 20]), &on_sphere(56.0, -14.0)).sqrt();
        match n {
            42 => assert!(after[n].is_nan()),
            _ => assert_eq!(after[n] != u[n], chord < 600.0 && n < 400, "cell {n}"),
        }
    }
    assert_eq!(cell(&after, 600, 63).into_iter().reduce(f64::min), Some(1.6));
}

/// Draws of a line whose cells are averages of `length` normals, plus a parameter that shifts them all.
fn line(draws: usize, cells: usize, length: usize, shift: f64, seed: u64) -> (Vec<f64>, Vec<f64>) {
    let parameter = normals(draws, 1000 + seed);
    let noise = normals(draws * (cells + length - 1), seed);
    let rows = noise.chunks(cells + length - 1).zip(&parameter);
    let field = rows.flat_map(|(row, p)| {
        row.windows(length).map(move |w| w.iter().sum::<f64>() / (length as f64).sqrt() + shift * p)
    });
    (field.collect(), parameter)
}

/// Analyses 24 draws by readings of one more, and returns the field's error, its spread, and the parameter's miss in sds.
fn twin(case: &Case, length: usize, shift: f64, seed: u64, settings: &str) -> [f64; 3] {
    let (u, p) = line(25, 1500, length, shift, seed);
    let (truth, members) = u.split_at(1500);
    let variables: [Doubles; 2] =
        [("u", &["member", "x"], "", members.to_vec()), ("p", &["member"], "", p[1..].to_vec())];
    case.write("e.nc", &[("member", 24), ("x", 1500)], &variables);
    let rows =
        (0..1500).step_by(3).zip(normals(500, 99 + seed)).map(|(x, z)| format!("u,{x},{},0.5\n", truth[x] + z / 2.0));
    let summary =
        case.analyse("e.nc", &format!("variable,x,value,sd\n{}", rows.collect::<String>()), settings).unwrap();
    let after = case.read("out/e.nc", "u");
    let squares: f64 = (0..1500).map(|n| (of_members(&cell(&after, 1500, n))[0] - truth[n]).powi(2)).sum();
    let found = summary.parameters["p"];
    [(squares / 1500.0).sqrt(), summary.variables["u"].sd, (found.mean - p[0]) / found.sd]
}

#[test]
fn the_chosen_half_width_is_as_good_as_a_tuned_one() {
    let case = Case::new();
    for length in [4, 40] {
        let error = |width| twin(&case, length, 0.0, 1, &format!("filter.localization={width}"))[0];
        let tuned = [2, 4, 8, 16, 32, 64].map(error).into_iter().fold(f64::INFINITY, f64::min);
        let [error, spread, _] = twin(&case, length, 0.0, 1, "");
        assert!(error < 1.03 * tuned && (0.8..1.2).contains(&(spread / error)), "{length}: {error} {spread} {tuned}");
    }
}

#[test]
fn a_parameter_keeps_an_honest_spread_under_many_readings() {
    let case = Case::new();
    for shift in [0.0, 0.3, 3.0] {
        let squares: f64 = (0..20).map(|seed| twin(&case, 4, shift, seed, "filter.localization=4")[2].powi(2)).sum();
        assert!((0.4..2.2).contains(&(squares / 20.0)), "{shift}: {}", squares / 20.0);
    }
}

#[test]
fn bad_input_is_refused_by_name_and_nothing_is_written() {
    let case = Case::new();
    let member = |name: &str, x: Vec<f64>, variable: &str| {
        let u = normals(x.len(), name.len() as u64);
        case.write(name, &[("x", x.len())], &[("x", &["x"], "", x), (variable, &["x"], "", u)]);
    };
    ["a.nc", "bb.nc", "short.nc"].iter().for_each(|name| member(name, steps(0.0, 1.0, 4), "u"));
    member("longer.nc", steps(0.0, 1.0, 5), "u");
    member("shifted.nc", steps(0.5, 1.0, 4), "u");
    member("other.nc", steps(0.0, 1.0, 4), "v");
    member("unsorted.nc", vec![0.0, 2.0, 1.0, 3.0], "u");
    let bytes = std::fs::read(case.path("short.nc")).unwrap();
    std::fs::write(case.path("short.nc"), &bytes[..bytes.len() - 1]).unwrap();
    let good = "variable,x,value,sd\nu,1,0,1";
    for (files, table, settings, words) in [
        ("a.nc short.nc", good, "", "short.nc: the NetCDF file was cut short"),
        ("a.nc longer.nc", good, "", "longer.nc: `u` has the dimensions (`x` of 5)"),
        ("a.nc shifted.nc", good, "", "shifted.nc: `x` is 0.5 at position 0"),
        ("a.nc other.nc", good, "", "other.nc: there is no variable `u`"),
        ("unsorted.nc a.nc", good, "", "unsorted.nc: the coordinate `x`"),
        ("a.nc table.csv", good, "", "table.csv: this is not a NetCDF file"),
        ("a.nc a.nc", good, "", "given twice"),
        ("a.nc", good, "", "--member-dim"),
        ("a.nc bb.nc", "variable,x,value\nu,1,0", "", "needs the columns"),
        ("a.nc bb.nc", "variable,value,sd\nu,0,1", "", "needs its `x`"),
        ("a.nc bb.nc", "variable,x,value,sd\nu,1,0,0", "", "table.csv, line 2, column `sd`"),
        ("a.nc bb.nc", "variable;x;value;sd\nu;1;1,234;1", "", "could be a fraction or thousands"),
        ("a.nc bb.nc", good, "filter.localisation=2", "Did you mean `filter.localization`"),
        ("a.nc bb.nc", good, "state.w.min=0", "no variable `w`"),
    ] {
        let message = case.analyse(files, table, settings).unwrap_err().to_string();
        assert!(message.contains(words), "{files}: {message}");
        assert!(!case.path("out").exists());
    }
    case.analyse("a.nc bb.nc", "Buoys\nVariable;X (m);Value;SD\r\nu;1,5;0,25;1\r\n", "").unwrap();
    assert_eq!([case.column("x"), case.column("value")], [["1.5"], ["0.25"]]);
    assert!(case.analyse("out/a.nc out/bb.nc", good, "").unwrap_err().to_string().contains("would replace"));
}
