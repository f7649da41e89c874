//! The replay kernel: its functions, its order of calls, and its particle filters.

use super::{Outputs, Target, key, models, normals};
use crate::backend::Backend;
use crate::backend::replay::{Call, Lanes, Replay, Routine};
use crate::error::Result;
use crate::model::language::Graph;
use crate::model::program::{Binary, Leaf, NodeId, Tap, Ternary, Unary};

on_every_target!(every_function_holds_twelve_digits, calls_run_in_order, particle_filters_resample_each_part);

fn slot(graph: &mut Graph, n: u32) -> NodeId {
    graph.leaf(Leaf::State(Tap::here(n)))
}

fn once(routine: u32) -> Call {
    Call { routine, count: 1, ..Call::default() }
}

fn rows(lanes: &Lanes) -> Outputs {
    let row = |slot| ("a slot", (0..lanes.filters * lanes.width).map(|lane| lanes.at(lane, slot)).collect());
    (0..lanes.slots).map(row).collect()
}

fn every_function_holds_twelve_digits(target: Target) {
    use Unary::{Abs, Atan, Cos, Exp, Floor, Log, Neg, Sign, Sin, Sqrt, Step, Tan, Tanh};
    let mut graph = Graph::default();
    let x = graph.leaf(Leaf::Parameter(0));
    let y = graph.leaf(Leaf::Parameter(1));
    let unary = [Neg, Sqrt, Exp, Log, Sin, Cos, Tan, Atan, Tanh, Abs, Step, Sign, Floor];
    let mut outputs = unary.map(|op| graph.unary(op, x)).to_vec();
    outputs.extend([Binary::Div, Binary::Pow, Binary::Min, Binary::Max].map(|op| graph.binary(op, x, y)));
    outputs.push(graph.binary(Binary::Sub, x, x));
    outputs.push(graph.ternary(Ternary::If, x, y, x));
    let routines = [Routine::new(graph.program(&outputs), (0..outputs.len() as u32).collect())];

    let special = [0.0, -1.0, 1e-5, 700.0, -700.0, 1e-200, 12_345.678, f64::INFINITY, f64::NAN];
    let xs = [&normals(1, 64, 3.0, 1.0)[..], &normals(2, 70, 0.0, 4.0), &special].concat();
    let ys: Vec<f64> = (0..xs.len()).map(|n| [2.0, -3.0, 0.7][n % 3]).collect();
    let Some(mut backend) = target.open(&models::scalars()) else { return };
    let mut lanes = Lanes::zeros(xs.len(), 1, outputs.len());
    let parameters = &[&xs[..], &ys].concat();
    let replay = Replay { routines: &routines, calls: &[once(0)], inputs: &[], parameters, parts: &[], key: key(0) };
    backend.replay(&mut lanes, &replay).unwrap();
    for (lane, (x, y)) in xs.iter().zip(&ys).enumerate() {
        let leaf = |leaf| if leaf == Leaf::Parameter(0) { *x } else { *y };
        for (n, exact) in routines[0].program.evaluate(&mut Vec::new(), leaf).enumerate() {
            let found = lanes.at(lane, n);
            // An angle is known to a part in 10¹⁶ of itself, and no better.
            let slack =
                1e-12 * exact.abs() + if matches!(unary.get(n), Some(Sin | Cos | Tan)) { 1e-14 * x.abs() } else { 0.0 };
            let close = if exact.is_finite() { (found - exact).abs() <= slack } else { !found.is_finite() };
            assert!(close, "{target:?}: function {n} of {x} and {y} is {found}, not {exact}");
        }
    }
}

/// Slots 0 and 1 trade places, and slot 2 adds up what the calls give, at a time that an f32 cannot hold.
fn calls_run_in_order(target: Target) {
    let mut graph = Graph::default();
    let [first, second, sum] = [0, 1, 2].map(|n| slot(&mut graph, n));
    let [time, dt, value, sd, input, parameter] =
        [Leaf::Time, Call::DT, Call::VALUE, Call::SD, Leaf::Input(Call::FIRST_INPUT + 1), Leaf::Parameter(0)]
            .map(|l| graph.leaf(l));
    let since = graph.with(Binary::Sub, time, 1.7e9);
    let mut term = graph.binary(Binary::Mul, first, since);
    for given in [dt, input, sum] {
        term = graph.binary(Binary::Add, term, given);
    }
    let product = graph.binary(Binary::Mul, second, value);
    let miss = graph.binary(Binary::Sub, parameter, product);
    let read = graph.binary(Binary::Div, miss, sd);
    let routines = [
        Routine::new(graph.program(&[second, first, term]), vec![0, 1, 2]),
        Routine::new(graph.program(&[read]), vec![0]),
    ];
    let reading = Call { value: 0.5, sd: 2.0, ..once(1) };
    let steps = |count, inputs| Call { count, time: 1.7e9 + 1.0, dt: 0.25, inputs, ..once(0) };
    let calls = &[reading, steps(3, 2), reading, steps(super::MANY as u32, 4)];
    target.agrees(&models::scalars(), 1e-11, |backend| {
        let parameters = &normals(3, 67, 0.0, 1.0);
        let mut lanes = Lanes::zeros(67, 1, 3);
        let inputs = &[1.0, 2.0, 3.0, 4.0, 5.0, 6.0];
        backend
            .replay(&mut lanes, &Replay { routines: &routines, calls, inputs, parameters, parts: &[], key: key(0) })?;
        Ok(rows(&lanes))
    });
}

/// Two random walks, one of counts. A reading of each weighs its own part, and kills the lanes below 0.
fn particle_filters(backend: &mut dyn Backend) -> Result<Outputs> {
    let mut graph = Graph::default();
    let [x, count] = [1, 3].map(|n| slot(&mut graph, n));
    let [spread, first, second, third] =
        [Leaf::Parameter(0), Leaf::Draw(0), Leaf::Draw(1), Leaf::Draw(5)].map(|l| graph.leaf(l));
    let kick = graph.binary(Binary::Mul, spread, first);
    let walk = graph.binary(Binary::Add, x, kick);
    let share = graph.constant(0.6);
    let kept = graph.ternary(Ternary::Binomial, count, share, second);
    let born = graph.binary(Binary::Poisson, spread, third);
    let counted = graph.binary(Binary::Add, kept, born);
    let weights = [(0, x), (2, count)].map(|(weight, value)| {
        let weight = slot(&mut graph, weight);
        let gain = graph.unary(Unary::Log, value);
        graph.binary(Binary::Add, weight, gain)
    });
    let routines =
        [Routine::new(graph.program(&[walk, counted]), vec![1, 3]), Routine::new(graph.program(&weights), vec![0, 2])];
    let forecast = Call { count: 2, resample: true, ..once(0) };
    let calls = &[forecast, once(1), forecast, once(1)];
    let mut lanes = Lanes::zeros(3, 128, 4);
    let parameters = &[0.2, 3.0, 0.0];
    let parts = &[0..2, 2..4];
    backend.replay(&mut lanes, &Replay { routines: &routines, calls, inputs: &[], parameters, parts, key: key(1) })?;
    assert!(lanes.moments(0, 1)[0] > 0.1 && lanes.moments(2, 0)[0] == f64::NEG_INFINITY);
    let mut outputs = rows(&lanes);
    // A draw near 0 has few digits in f32, and so has its logarithm.
    outputs[0].1.iter_mut().for_each(|weight| *weight = weight.exp());
    outputs.push(("the moments", lanes.moments.as_flattened().to_vec()));
    Ok(outputs)
}

fn particle_filters_resample_each_part(target: Target) {
    target.agrees(&models::scalars(), 1e-4, particle_filters);
}
