//! Experiments on grids: what their equations mean, and what is refused.

use super::tests::edited;
use super::*;
use crate::backend::leaves;

const PLANE: &str = r#"
    model = { equations = "du[i, j]/dt = u[i, j]; dv[i]/dt = 0", dt = 0.1 }
    grid.x = { size = 3, boundary = "periodic", start = 10, spacing = 2 }
    grid.y = { size = 4, boundary = "zero" }
    state.u = { dims = ["x", "y"], mean = "10 * i + j", sd = 1 }
    state.v = { dims = ["y"], mean = "100 * (i + 1)", sd = 1 }
"#;

/// Each row's rate at the prior's mean.
fn rates(problem: &Problem) -> Vec<f64> {
    let model = &problem.model;
    model.at_rows(&model.dynamics, |site| leaves(model, (site, 0.0), &[], |row| problem.mean[row], |_| 0.0))
}

#[test]
fn expressions_on_a_plane_have_their_meaning() {
    let u = |i: f64, j: f64| if (0.0..4.0).contains(&j) { 10.0 * i.rem_euclid(3.0) + j } else { 0.0 };
    let constants = "model.constants = { a = [[1, 2, 3, 4], [5, 6, 7, 8], [9, 10, 11, 12]], k = 2, \
                     b = { dims = ['y'], values = [1, 0, 0, 2] } }";
    type AtCell<'a> = &'a dyn Fn(f64, f64) -> f64;
    let cases: [(&str, AtCell); 14] = [
        ("u[i-1, j+k]", &|i, j| u(i - 1.0, j + 2.0)),
        ("x + 100 * y", &|i, j| 10.0 + 2.0 * i + 100.0 * j),
        ("v[j]", &|_, j| 100.0 * (j + 1.0)),
        ("f[j+1]\nf[i] = y^2", &|_, j| (j + 1.0).powi(2)),
        ("g[i+1, j]\ng = x * u[i, j]", &|i, j| (10.0 + 2.0 * ((i + 1.0) % 3.0)) * u(i + 1.0, j)),
        ("a[i+1, j-1]", &|i, j| if j == 0.0 { 0.0 } else { 4.0 * ((i + 1.0) % 3.0) + j }),
        ("a[2, 1] + sum(a[i, j] * b[j], j)", &|i, _| 10.0 + 12.0 * i + 9.0),
        ("sum(u) + mean(v[i])", &|_, _| 138.0 + 250.0),
        ("mean(u[i, j], i)", &|_, j| 10.0 + j),
        ("s[i-1]\ns[i] = sum(u[i, j], j)", &|i, _| 4.0 * u(i - 1.0, 0.0) + 6.0),
        ("sum(u[i, j] - mean(u[i, j], j), i)", &|_, j| 3.0 * (j - 1.5)),
        ("u[i+1, 3] - u[2, j] + u[1, 1]", &|i, j| u(i + 1.0, 3.0) - u(2.0, j) + 11.0),
        ("h[i, 2]\nh[i, j] = j * u[i, j+1]", &|i, _| 2.0 * u(i, 3.0)),
        ("w[j]\nw[i] = v[i] + sum((i - j) * v[j], j)", &|_, j| 1100.0 * j - 1900.0),
    ];
    for (text, expected) in cases {
        let settings = format!("{constants}; model.equations = '''dv[i]/dt = 0\ndu[i, j]/dt = {text}'''");
        let found = rates(edited(PLANE, &settings).unwrap_or_else(|error| panic!("{error}")).problem());
        for (n, found) in (0..12).zip(found) {
            assert!((found - expected(f64::from(n / 4), f64::from(n % 4))).abs() < 1e-9, "{text}: {found} at {n}");
        }
    }
}

/// The manual's experiment with this text in it.
fn from_the_manual(text: &str) -> &'static str {
    let blocks = include_str!("../../docs/language.md").split("```toml\n").filter_map(|rest| rest.split("```").next());
    blocks.skip(1).find(|block| block.contains(text)).unwrap()
}

#[test]
fn two_scale_lorenz96_is_lorenzs_own() {
    let settings = "twin.guess={}; state.X.mean=sin(i); state.Y.mean=cos(7 * i + j^2)";
    let experiment = edited(from_the_manual("eddy"), settings).unwrap();
    let (slow, fast) = experiment.problem().mean.split_at(36);
    let x = |k: usize| slow[k % 36];
    // The fast variables are one ring.
    let y = |n: usize| fast[n % 360];
    let dx = (36..72).map(|k| (x(k + 1) - x(k - 2)) * x(k - 1) - x(k) - (0..10).map(|j| y(10 * k + j)).sum::<f64>());
    let dy = (360..720).map(|n| 100.0 * y(n + 1) * (y(n - 1) - y(n + 2)) - 10.0 * y(n) + x(n / 10));
    assert!(rates(experiment.problem()).iter().zip(dx.chain(dy)).all(|(found, own)| (found - own).abs() < 1e-10));
}

#[test]
fn a_contact_matrix_multiplies_from_the_left() {
    let found = rates(
        edited(
            from_the_manual("contact"),
            "state.I.mean=[2, 12, 8]; parameters={}; twin.parameters={}; model.constants.beta=1",
        )
        .unwrap()
        .problem(),
    );
    let infected =
        [2000.0 * (0.009 + 0.008 + 0.004), 6000.0 * (0.0013 + 0.014 + 0.004), 2000.0 * (0.001 + 0.006 + 0.012)];
    assert!(found.iter().zip(infected).all(|(rate, infected)| (rate + infected).abs() < 1e-9), "{found:?}");
}

#[test]
fn new_names_stay_free_for_a_users_own_things() {
    let problem = for_test(
        r#"model.equations = "du[i]/dt = sum * u[i+k] + mean + j + index + sum(u)"
        model.constants = { sum = 2, k = 1, mean = 3, j = 4, index = 5 }
        state.u = { size = 2, mean = [10, 20], sd = 1 }"#,
    );
    assert_eq!(rates(&problem), [82.0, 62.0]);
    let problem = for_test(
        r#"model = { equations = "du[i, j]/dt = j * u[i, j+1]", constants.j = 3 }
        grid = { x.size = 1, y.size = 2 }
        state.u = { dims = ["x", "y"], mean = [[10, 20]], sd = 1 }"#,
    );
    assert_eq!(rates(&problem), [60.0, 30.0]);
}

#[test]
fn mistakes_on_grids_are_explained() {
    let rate = |text: &str| format!("model.equations='''dv[i]/dt = 0\ndu[i, j]/dt = {text}'''");
    for (settings, advice) in [
        (rate("u[i]"), "as in `u[i, j]`"),
        (rate("u[j, i]"), "`j` runs along `y` here, and this index of `u` along `x`; write `i`"),
        (rate("v[i]"), "write `j`"),
        (rate("u[i, 4]"), "from 0 to 3"),
        (rate("u[x, y]"), "an index is"),
        (rate("u[i + j, j]"), "an index is"),
        (rate("x[i]"), "takes no index"),
        (rate("f[i]\nf[i] = u[i, j]"), "varies along `y`"),
        (rate("0\nx = 1"), "already an axis"),
        ("model.equations='''dv[i]/dt = u[j, i]\ndu[i, j]/dt = 0'''".into(), "varies along `x`"),
        ("model.equations=du[i]/dt = 0".into(), "`du[i, j]/dt`"),
        ("state.v.mean=x".into(), "varies along `x`"),
        ("state.u.noise=mean(u)".into(), "only equations and channels"),
        ("state.u.dims=['x', 'yy']".into(), "not an axis in `[grid]`"),
        ("state.u.dims=['x', 'x']".into(), "one axis twice"),
        ("state.u.dims=[]".into(), "one to three axes"),
        ("state.v.dims=['y', 'x']".into(), "another order"),
        ("grid.a.size=2; grid.b.size=2; state.v.dims=['a', 'b']".into(), "4 axes in all"),
        ("state.u.size=12".into(), "`size` or `dims`, not both"),
        ("grid.x.size=1e5; grid.y.size=1e5".into(), "the limit is 100000000"),
        ("grid.x.spacing=0".into(), "above 0"),
        ("grid.x.start=1e300".into(), "distinct, finite coordinates"),
        ("grid.time.size=2".into(), "cannot be called `time`"),
        ("grid.z={}".into(), "`grid.z.size` is missing"),
        ("state.u.length=-1".into(), "0 or more"),
        ("state.u.length=[1]".into(), "one for each of the field's axes"),
        ("state.s={ mean = 0, sd = 1, length = 1 }".into(), "is a scalar"),
        ("state.u.mean=[[1, 2, 3], [4, 5, 6], [7, 8, 9], [1, 2, 3]]".into(), "3 by 4 numbers"),
        ("model.constants.a=[1, 2, 3]".into(), "has 3 values, and its axes are 3 by 4"),
        ("model.constants.a={ dims = ['x'], values = [1, nan, 3] }".into(), "must be finite"),
        ("model.constants.a={ dims = ['x'] }".into(), "or give a `file`"),
    ] {
        let message = edited(PLANE, &settings).expect_err(&settings).to_string();
        assert!(message.contains(advice), "{settings}: {message}");
    }
}
