use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::experiment::for_test;
use crate::model::program::{Binary, Leaf, Node, Program};
use crate::model::{AXES, Anchor, Axis, Boundary, Model, NOWHERE, Shape, Variable};

const LINE: [bool; AXES] = [true, false, false];

/// A periodic field `u` of 100 cells, a scalar `x`, a parameter `beta` and a constant `K` = 2.
fn scope() -> Scope {
    let axes = [Axis::index(100, Boundary::Periodic)];
    let variable = |boundary| Variable::new("", Shape::of(&axes), [boundary, None, None], 0);
    let mut scope = Scope::new(&axes, &[variable(Some(Boundary::Periodic)), variable(None)], Some(0.5));
    let names = [("u", Meaning::Field(0)), ("x", Meaning::Scalar(1))];
    for (name, meaning) in names.into_iter().chain([("beta", Meaning::Parameter(0)), ("K", Meaning::Constant(2.0))]) {
        scope.declare(name, meaning).unwrap();
    }
    scope
}

fn operator(scope: &mut Scope, text: &str) -> Parsed<Operator> {
    let of = scope.part(text, None)?;
    scope.operator(&of, &[])
}

fn outputs(program: &Program, leaf: impl Fn(Leaf) -> f64) -> Vec<f64> {
    program.evaluate(&mut Vec::new(), leaf).collect()
}

/// Every variable's output at every site, in the order of the rows.
fn rates(model: &Model, state: &[f64], parameters: &[f64]) -> Vec<f64> {
    let at = |site: usize| {
        outputs(&model.dynamics, |leaf| match leaf {
            Leaf::State(tap) => model.row(tap, site).map_or(0.0, |row| state[row]),
            Leaf::Parameter(n) => parameters[n as usize],
            Leaf::Site(_) => site as f64,
            other => panic!("{other:?}"),
        })
    };
    model.variables.iter().enumerate().flat_map(|(n, v)| (0..v.size).map(move |site| at(site)[n])).collect()
}

#[track_caller]
fn assert_close(found: &[f64], expected: &[f64]) {
    assert_eq!(found.len(), expected.len());
    assert!(
        found.iter().zip(expected).all(|(a, b)| (a - b).abs() <= 1e-12 * (1.0 + b.abs())),
        "{found:?} {expected:?}"
    );
}

#[test]
fn expressions_have_their_usual_values() {
    let t = 3.0_f64;
    for (text, expected) in [
        ("1 + 2 * t - 8 / 4 / 2", 6.0),
        ("10 - t - 2", 5.0),
        ("-t^2", -9.0),
        ("2^t^2", 512.0),
        ("t^-2 * 2^-1", 1.0 / 18.0),
        ("(-t)^5 + t^0 + t^17 + t^0.5", -242.0 + t.powi(17) + t.sqrt()),
        ("t * -K - -1", -5.0),
        (".5 + 2. + 1e-1 + 1.5E+2", 152.6),
        ("min(t, 5, 2) + max(t,4) + abs(1 - t)", 8.0),
        ("sqrt(t) + exp(t) + log(t) + tanh(t)", t.sqrt() + t.exp() + t.ln() + t.tanh()),
        ("sin(t) + 2 * cos(t) + 3 * tan(t) + 4 * atan(t)", t.sin() + 2.0 * t.cos() + 3.0 * t.tan() + 4.0 * t.atan()),
        ("cos(pi) + cos(π) + dt # a comment", -1.5),
        ("2 × t − 1e−1 – 6 ÷ t · 2", 1.9),
        ("t**2 + t² + t⁻¹\u{a0}+ pow(t, 2)", 27.0 + 1.0 / 3.0),
        ("ln(t) - arctan(t)", t.ln() - t.atan()),
        ("(t < 3) + 2 * (t <= 3) + 4 * (t > 2) + 8 * (t ≥ 4) + 16 * (t == 3) + 32 * (t != 3)", 22.0),
        ("1 < t < 2 or t + 1 > 3 and\n 2 < t <= 3", 1.0),
        ("(t > 5 && t > 1) + 2 * (t > 5 || t > 1) + 4 * (5 > t > 2)", 6.0),
        ("if(t > 4, log(-t), 7) + ifelse(K == 2, t, 0)", 10.0),
        ("floor(t / 2) + round(t / 2) + mod(t + 8, 7) + mod(-t, 7)", 11.0),
        ("t +\n 1\n - (2\n * t\n)", -2.0),
    ] {
        assert_close(&outputs(&scope().known(text, NOWHERE).unwrap(), |_| t), &[expected]);
    }
}

#[test]
fn graphs_are_shared_folded_and_pruned() {
    let nodes = |text| operator(&mut scope(), text).unwrap().value.nodes;
    assert_eq!(nodes("x * (K - 1) + 0 * u[3] + sin(0)").len(), 1);
    assert_eq!(nodes("sin(x * beta) + sin(beta * x)").len(), 5);
    let power = nodes("x^8");
    assert_eq!(power.len(), 4);
    assert!(power[1..].iter().all(|node| matches!(node, Node::Binary(Binary::Mul, a, b) if a == b)));
}

#[test]
fn mistakes_are_pointed_at_and_explained() {
    for (text, at, advice) in [
        ("dx/dt = bta * x", "bta", "Did you mean `beta`?"),
        ("dx/dt = X", "X", "Did you mean `x`?"),
        ("dx/dt = sqr(x)", "sqr", "Did you mean `sqrt`?"),
        ("dx/dt = 2x", "x", "`2 * x`"),
        ("dx/dt = beta(1 - x)", "beta", "`beta * (…)`"),
        ("dx/dt = 0,5 * x", ",", "decimal point"),
        ("dx/dt = max(x, 0,5)", ",", "decimal point"),
        ("dx/dt = 1.2.3", "1.2.3", "not a number"),
        ("dx/dt = 1e999", "1e999", "too large"),
        ("dx/dt = e^x", "e", "exp("),
        ("dx/dt = np.exp(x)", ".", "exp(x)"),
        ("dx/dt = (x + 1\ndu[i]/dt = 0", "(", "never closed"),
        ("dx/dt = x + 1)", ")", "no bracket"),
        ("dx/dt = x * / 2", "/", "missing before"),
        ("dx/dt = x +", "", "ends too soon"),
        ("dx/dt = x > 1 ? 2 : 3", "?", "`if("),
        ("dx/dt = if(x = 1, 2, 3)", "(", "`==`"),
        ("dx/dt = if(x > 1, 2)", "if(x > 1, 2)", "three arguments"),
        ("dx/dt = x * <= 2", "<=", "before `<=`"),
        ("dx/dt = poisson(x)", "poisson(x)", "only a map"),
        ("z = normal()\ndx/dt = 1 + z", "z", "only a map"),
        ("next x = poisson(-K)", "poisson(-K)", "negative"),
        ("next x = binomial(0.5, 10)", "binomial(0.5, 10)", "trials come first"),
        ("z[i] = normal()\nnext x = z", "z", "a scalar's"),
        ("dx/dt = min(x)", "min(x)", "two arguments"),
        ("dx/dt = x / (K - 2)", "x / (K - 2)", "divides by 0"),
        ("dx/dt = x * log(-K)", "log(-K)", "not a finite"),
        ("dx/dt = value", "value", "channel's `sd`"),
        ("x' = 1", "'", "dx/dt"),
        ("x = 1", "x", "`next x = …`"),
        ("x(t+1) = 1", "x(t+1)", "an equation starts"),
        ("dx/dt", "dx/dt", "no `=`"),
        ("dy/dt = 1", "dy/dt", "not in `[state]`"),
        ("dbeta/dt = 1", "dbeta/dt", "a parameter"),
        ("dx/dt = 1; next x = 2", "next x", "already has"),
        ("beta = 1", "beta", "already a parameter"),
        ("t = 1", "t", "is the time"),
        ("a = b + 1\nb = c\nc = 2 * a", "a", "a → b → c → a"),
        ("du/dt = 1", "du/dt", "`du[i]/dt`"),
        ("du[0]/dt = 1", "du[0]/dt", "`boundary`"),
        ("dx[i]/dt = 1", "dx[i]/dt", "`size`"),
        ("du[i]/dt = u", "u", "`u[i]`"),
        ("du[i]/dt = u(i)", "u", "square brackets"),
        ("du[i]/dt = x[i]", "x[i]", "no index"),
        ("du[i]/dt = u[2 * i]", "2 * i", "an index is"),
        ("du[i]/dt = u[i + 0.5]", "i + 0.5", "an index is"),
        ("du[i]/dt = u[i + 33]", "i + 33", "32 sites"),
        ("f[i] = u[i + 30]\ndu[i]/dt = f[i + 3]", "f[i + 3]", "33 sites"),
        ("du[i]/dt = u[i, j]", "u[i, j]", "as in `u[i]`"),
        ("du[i]/dt = u[i] * u[j]", "u[j]", "`sum(…, j)`"),
        ("du[i]/dt = j", "j", "no index here"),
        ("f[i, j] = 1", "f[i, j]", "more indices"),
        ("f[i, i] = 1", "f[i, i]", "the indices on the left"),
        ("dx/dt = sum(x)", "sum(x)", "takes a field"),
        ("dx/dt = mean(x, 2)", "2", "a field's cells"),
        ("dx/dt = sum(u[i], j)", "sum(u[i], j)", "index of no field"),
        ("h = i + 1\ndu[i]/dt = u[h]", "h", "an index is"),
        ("g = u[100]", "100", "0 to 99"),
        ("dx/dt = 1 + u[i]", "u[i]", "a scalar's"),
        ("f = u[i]\ndx/dt = 1 + f", "f", "a scalar's"),
    ] {
        let Mistake { span, message } = scope().equations(text).expect_err(text);
        assert_eq!(&text[span], at, "{text}: {message}");
        assert!(message.contains(advice), "{text}: {message}");
    }
}

#[test]
fn each_place_reads_only_what_it_may() {
    let message = |result: Parsed<()>| result.unwrap_err().message;
    assert!(message(scope().noise("u[i-1]", LINE).map(drop)).contains("own site"));
    assert!(message(scope().noise("u[i]", NOWHERE).map(drop)).contains("a scalar's"));
    assert!(message(scope().part("x + normal()", None).map(drop)).contains("only a map"));
    assert!(message(scope().noise("mean(u)", LINE).map(drop)).contains("only equations and channels"));
    assert!(message(scope().sd_part("beta * value", None).map(drop)).contains("in place of `value`"));
    let mut placing = scope();
    let sd = placing.sd_part("1 + i", None).unwrap();
    let of_scalar = operator(&mut placing, "x").unwrap();
    assert!(message(placing.placed(&sd, &of_scalar).map(drop)).contains("no `i`"));
    assert!(message(scope().start("2 * x", NOWHERE).map(drop)).contains("only constants, parameters"));
    assert!(message(scope().known("beta", LINE).map(drop)).contains("only constants"));
}

#[test]
fn operators_are_anchored_where_they_read() {
    let read = |text| {
        let mut scope = scope();
        scope.equations("slope[i] = (u[i+1] - u[i]) * i").unwrap();
        let operator = operator(&mut scope, text).unwrap();
        let taps: Vec<_> = operator.taps.iter().map(|tap| (tap.variable, tap.offset[0])).collect();
        (operator.anchor, taps, outputs(&operator.gradient, |_| 1.0)[1..].to_vec())
    };
    assert_eq!(read("3 * x"), (Anchor::Nowhere, vec![(1, 0)], vec![3.0]));
    assert_eq!(read("(u[i-1] + u[K + i]) / 2"), (Anchor::Indexed, vec![(0, -1), (0, 2)], vec![0.5, 0.5]));
    assert_eq!(read("u[90] - u[96] + x"), (Anchor::Fixed(93), vec![(0, -3), (0, 3), (1, 0)], vec![1.0, -1.0, 1.0]));
    assert_eq!(read("slope[50]"), (Anchor::Fixed(50), vec![(0, 0), (0, 1)], vec![-50.0, 50.0]));
}

#[test]
fn limits_refuse_without_overflowing_the_stack() {
    let refusal = |text: String| scope().equations(&text).unwrap_err().message;
    for open in ["(", "-", "x^", "sin(", "u["] {
        assert!(refusal(format!("dx/dt = {}x", open.repeat(200_000))).contains("nested"), "{open}");
    }
    assert!(refusal(format!("dx/dt = x{}", "+x".repeat(MAX_NODES + 1))).contains("operations"));
    assert!(refusal(" ".repeat(MAX_TEXT + 1)).contains("bytes"));
    // Each helper doubles the last, through shifts that share nothing.
    let doubling = (1..200).map(|n| format!("h{n} = sin(h{0}[i+1]) + cos(h{0}[i-1])\n", n - 1));
    let chain: String = doubling.chain(["h0 = i".into()]).collect();
    assert!(refusal(chain).contains("operations"));
    // Within the limits: a long sum, and a long chain of helpers given in the worst order.
    let chain: String = (0..30_000).map(|n| format!("h{n} = h{} + 1\n", n + 1)).collect();
    let text = format!("dx/dt = h0{}\n{chain}h30000 = x", "+x".repeat(30_000));
    let mut scope = scope();
    let rate = scope.equations(&text).unwrap()[1].map(|equation| equation.1);
    assert_eq!(outputs(&scope.program([rate]), |_| 1.0), [60_001.0]);
}

/// What scrambled text is made of, between spaces.
const PIECES: &str = "dx/dt du[i]/dt next = = ( ) [ ] , + - * / ^ ² ⁻ x u i t K beta h 1 0 .5 e min sin if normal poisson < == and sum mean j \n ; # β −";

/// Expressions of the names in [`scope`], and of a helper.
fn expressions() -> impl Strategy<Value = String> {
    let leaves = prop::sample::select(vec!["u[i]", "u[i-1]", "u[i+2]", "flux[i-1]", "x", "beta", "t", "0.37"]);
    leaves.prop_map(String::from).prop_recursive(4, 24, 2, |operand| {
        let fill = |(form, a, b): (&str, String, String)| form.replace('A', &a).replace('B', &b);
        (prop::sample::select(random::FORMS), operand.clone(), operand).prop_map(fill)
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 20_000, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn scrambled_text_never_panics(
        pieces in prop::collection::vec(prop::sample::select(PIECES.split(' ').collect::<Vec<_>>()), 0..9),
    ) {
        let text = pieces.concat();
        for mistake in [scope().equations(&text).err(), operator(&mut scope(), &text).err()].into_iter().flatten() {
            prop_assert!(text.get(mistake.span).is_some());
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1500, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn derivatives_match_finite_differences(text in expressions(), state in prop::array::uniform6(-1.5..1.5_f64)) {
        let mut scope = scope();
        scope.equations("flux[i] = x * u[i] * sin(u[i-1])").unwrap();
        // The first factor gives every case a slope to check.
        let Operator { taps, value, gradient, .. } = operator(&mut scope, &format!("u[i] * {text}")).unwrap();
        let leaves = |moved: usize, by: f64| {
            let taps = &taps;
            move |leaf| match leaf {
                Leaf::State(tap) => {
                    let n = taps.iter().position(|&other| other == tap).unwrap();
                    state[n] + if n == moved { by } else { 0.0 }
                }
                Leaf::Parameter(_) => 0.731,
                _ => 2.0,
            }
        };
        let exact = outputs(&gradient, leaves(0, 0.0));
        prop_assert_eq!(exact[0], outputs(&value, leaves(0, 0.0))[0]);
        for (n, slope) in exact[1..].iter().enumerate() {
            let [up, down] = [1e-6, -1e-6].map(|by| outputs(&value, leaves(n, by))[0]);
            let difference = (up - down) / 2e-6;
            prop_assert!((slope - difference).abs() < 1e-6 * (1.0 + slope.abs()), "{slope}, not {difference}");
        }
    }
}

#[test]
fn a_root_behind_a_floor_has_slope_zero() {
    for text in ["sqrt(max(x, 0))", "max(x, 0)^0.3", "max(x, 0)^beta"] {
        let leaf = |leaf| if leaf == Leaf::Parameter(0) { 0.5 } else { -1.0 };
        assert_eq!(outputs(&operator(&mut scope(), text).unwrap().gradient, leaf), [0.0, 0.0], "{text}");
    }
}

#[test]
fn any_name_will_do() {
    let model = for_test(
        r#"
        model.equations = """
        dloop/dt = β * i - e * f32
        di/dt = pi * gamma * I + exp * exp(0)
        d f32 / dt = next
        next = 7
        next I = value
        """
        model.constants = { e = 10, pi = 3, exp = 4, value = 5 }
        parameters = { "β" = { mean = 0, sd = 1 }, gamma = { mean = 0, sd = 1 } }
        [state]
        loop = { mean = 0, sd = 1 }
        i = { mean = 0, sd = 1 }
        f32 = { mean = 0, sd = 1 }
        I = { mean = 0, sd = 1 }"#,
    )
    .model;
    assert_eq!(rates(&model, &[1.0, 2.0, 3.0, 4.0], &[0.5, 2.0]), [-29.0, 28.0, 7.0, 5.0]);
}

#[test]
fn a_flux_round_a_ring_is_conserved() {
    let model = for_test(
        r#"model.equations = "du[i]/dt = flux[i-1] - flux[i+1]; flux[i] = speed * u[i]; speed = 1 + i"
        state.u = { size = 4, mean = 0, sd = 1 }"#,
    )
    .model;
    // The fluxes are 1, 20, 300 and 4000.
    assert_eq!(rates(&model, &[1.0, 10.0, 100.0, 1000.0], &[]), [3980.0, -299.0, -3980.0, 299.0]);
}

#[test]
fn built_in_models_match_their_formulas() {
    let model = |name: &str, states: &str, size: &str, parameters: &str, constants: &str| {
        let states = states.split(' ').map(|name| format!("state.{name} = {{ {size} mean = 0, sd = 1 }}\n"));
        let parameters = parameters.split(' ').map(|name| format!("parameters.{name} = {{ mean = 0, sd = 1 }}\n"));
        let declared: String = states.chain(parameters).collect();
        for_test(&format!("model = {{ builtin = '{name}', constants = {{ {constants} }} }}\n{declared}")).model
    };
    let x = [0.7, -1.3, 2.1, 0.4, 3.3];
    let p = [1.7, 0.6, 5.2];
    for (n, constants) in [(1.0, ""), (9.0, "N = 9")] {
        let infected = p[0] * x[0] * x[1] / n;
        let recovered = p[1] * x[1];
        let found = rates(&model("sir", "S I R", "", "beta gamma", constants), &x, &p);
        assert_close(&found, &[-infected, infected - recovered, recovered]);
    }
    let found = rates(&model("lorenz63", "x y z", "", "sigma rho beta", ""), &x, &p);
    assert_close(&found, &[p[0] * (x[1] - x[0]), x[0] * (p[1] - x[2]) - x[1], x[0] * x[1] - p[2] * x[2]]);

    let ring = |i: usize| p[0] * (x[(i + 1) % 5] - x[(i + 3) % 5]) * x[(i + 4) % 5] - p[1] * x[i] + p[2];
    let found = rates(&model("lorenz96", "x", "size = 5,", "lambda gamma F", ""), &x, &p);
    assert_close(&found, &[0, 1, 2, 3, 4].map(ring));

    let padded = [&[0.0], &x[..], &[0.0]].concat();
    let rate = |u: &[f64]| -p[0] * (u[2] - u[1]) / 0.3 + p[1] * p[1] / 2.0 * (u[2] - 2.0 * u[1] + u[0]) / 0.09;
    let found = rates(&model("fokker-planck", "u", "size = 5,", "b delta", "dx = 0.3"), &x, &p);
    assert_close(&found, &padded.windows(3).map(rate).collect::<Vec<_>>());
}
