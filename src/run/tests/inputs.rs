//! Each rank reads its share of the priors, the constants and the readings.

use super::Case;
use crate::netcdf::classic::tests::write_doubles;

/// More cells than a page of a file has.
const X: usize = 263;
const Y: usize = 37;
const TIMES: [f64; 2] = [0.5, 1.0];

const FROM_FILES: &str = r#"
    [model]
    equations = "du[i, j]/dt = rate * (u[i+1, j] - u[i, j]) - drag[i-1, j] * u[i, j] + push"
    constants.drag = { file = "fields.nc" }
    inputs = ["push"]
    dt = 0.25
    [grid]
    x = { size = 263, boundary = "reflect", spacing = 2 }
    y = { size = 37, boundary = "periodic" }
    [state]
    u = { dims = ["x", "y"], mean = { file = "fields.nc" }, sd = { file = "sd.npy" }, noise = 0.1, max = 1.99999 }
    [parameters]
    rate = { mean = 0.5, sd = 0.2 }
    [observations.channels]
    v = { of = "u[i, j]", sd = 0.5 }
    [filter]
    members = 6
    localization = 3
"#;

fn wave(count: usize, rate: f64) -> Vec<f64> {
    (0..count).map(|n| 1.0 + (rate * n as f64).sin()).collect()
}

/// Missing in most cells.
fn images() -> Vec<f64> {
    wave(2 * X * Y, 0.3).into_iter().enumerate().map(|(n, x)| if n % 31 == 0 { x } else { f64::NAN }).collect()
}

fn write_npy(case: &Case, name: &str, shape: &[usize], values: Vec<f64>) {
    std::fs::write(case.path(name), crate::files::npy::write(shape, &values)).unwrap();
}

fn case(readings: &str) -> Case {
    let case = Case::of_text(FROM_FILES, "output.state=last");
    let text = format!("{FROM_FILES}\n[observations]\nfile = '{readings}'");
    std::fs::write(case.path("case.toml"), text).unwrap();
    let fields = [("u", &["y", "x"][..], "", wave(X * Y, 0.01)), ("drag", &["x", "y"], "", wave(X * Y, 0.02))];
    write_doubles(&case.path("fields.nc"), &[("x", X), ("y", Y)], &fields);
    write_npy(&case, "sd.npy", &[X, Y], wave(X * Y, 0.03));
    case
}

#[test]
fn a_long_table_and_its_notices() {
    let case = case("long.csv");
    let rows = |time: f64| (0..60).map(move |n| format!("{time},v,{},{},1.5\n", 8.9 * f64::from(n), n % 37));
    let table: String = TIMES.into_iter().flat_map(rows).collect();
    let odd = "0.5,push,,,0.1\n1,v,500,3,-999\n1,v,500,3,1\n";
    std::fs::write(case.path("long.csv"), format!("time,channel,x,y,value\n{table}{odd}")).unwrap();
    let warnings = case.assert_splits(&[3]).warnings.concat();
    for words in ["2 readings of `v` are outside", "more than once", "-999 is read", "goes beyond"] {
        assert!(warnings.contains(words), "{warnings}");
    }
}

#[test]
fn a_matrix() {
    let case = case("matrix.npy");
    let rows = TIMES
        .into_iter()
        .zip(images().chunks(X * Y))
        .flat_map(|(time, image)| [&[time], image, &[0.1]].concat())
        .collect();
    write_npy(&case, "matrix.npy", &[2, X * Y + 2], rows);
    assert_eq!(case.assert_splits(&[3]).observations, (2 * X * Y).div_ceil(31) as u64);
}

#[test]
fn images_by_index_and_by_coordinates() {
    for (dims, coordinates) in [(["time", "a", "b"], 0), (["time", "x", "y"], 0), (["time", "x", "y"], 1)] {
        let case = case("images.nc");
        let mut variables = vec![
            ("time", &dims[..1], "", TIMES.to_vec()),
            ("push", &dims[..1], "", vec![0.1, 0.2]),
            ("v", &dims[..], "", images()),
        ];
        // From beyond one end of the grid to its middle.
        let shifted = (0..X).map(|n| 1.1 * n as f64 - 20.0).collect();
        variables.extend([("x", &dims[1..2], "", shifted)].into_iter().take(coordinates));
        write_doubles(&case.path("images.nc"), &[("time", 2), (dims[1], X), (dims[2], Y)], &variables);
        case.assert_splits(&[3]);
    }
}

#[test]
fn a_fault_in_one_ranks_part_of_a_file_is_told_and_a_change_there_is_noticed() {
    let case = case("long.csv");
    std::fs::write(case.path("long.csv"), "time,channel,index,value\n1,push,,0\n1,v,9000,1\n2,v,5,1\n").unwrap();
    case.run_until(3, "out", 1).unwrap();
    let refusal = |last: f64| {
        write_npy(&case, "sd.npy", &[X * Y], [wave(X * Y - 1, 0.03), vec![last]].concat());
        case.run_until(2, "out", 2).unwrap_err().to_string()
    };
    assert!(refusal(-1.0).contains(&format!("`state.u.sd` is -1 at index {}", X * Y - 1)));
    assert!(refusal(7.0).contains("the experiment has changed: `state.u.sd`"));

    write_npy(&case, "sd.npy", &[X * Y], wave(X * Y, 0.03));
    std::fs::write(case.path("long.csv"), "time,channel,index,value\n1,push,,0\n1,v,9000,2\n2,v,5,1\n").unwrap();
    assert!(case.run(2, "out").warnings.concat().contains("were changed"));
}
