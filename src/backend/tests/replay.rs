//! The replay kernel: its functions, its order of calls, and its particle filters.

use rand::RngExt;

use super::{Outputs, Target, key, models, normals};
use crate::backend::Backend;
use crate::backend::replay::{Call, Lanes, Replay, Routine};
use crate::error::Result;
use crate::model::algebra::Algebra;
use crate::model::language::Graph;
use crate::model::program::{Binary, Leaf, NodeId, Tap, Ternary, Unary};

on_every_target!(
    every_function_holds_twelve_digits,
    calls_run_in_order,
    particle_filters_resample_each_part,
    machine_code_changes_no_bit,
    a_shared_shape_gives_the_same_gammas,
    long_spans_of_calls_keep_their_order,
    normals_are_right_in_their_tails,
    ranked_members_cross_their_bridges
);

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
    let replay = Replay {
        routines: &routines,
        calls: &[once(0)],
        inputs: &[],
        parameters,
        parts: &[],
        key: key(0),
        ranked_by: None,
    };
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
        backend.replay(
            &mut lanes,
            &Replay { routines: &routines, calls, inputs, parameters, parts: &[], key: key(0), ranked_by: None },
        )?;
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
    backend.replay(
        &mut lanes,
        &Replay { routines: &routines, calls, inputs: &[], parameters, parts, key: key(1), ranked_by: None },
    )?;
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

/// A program of `length` operations, each on earlier ones, that sets all of its 6 slots. Two of them trade places.
fn random_routine(seed: u64, length: usize, draws: bool) -> Routine {
    use {Binary::*, Unary::*};
    let rng = &mut key(seed).rng();
    let mut graph = Graph::default();
    let mut nodes: Vec<NodeId> = (0..6).map(|n| slot(&mut graph, n)).collect();
    nodes.extend(
        [Leaf::Parameter(0), Leaf::Time, if draws { Leaf::Draw(1) } else { Call::DT }].map(|leaf| graph.leaf(leaf)),
    );
    nodes.extend([0.0, -1.5].map(|value| graph.constant(value)));
    for _ in 0..length {
        // A choice or a limit stops what is not a number from spreading to all.
        let [a, b, c] = [(); 3].map(|()| nodes[rng.random_range(0..nodes.len())]);
        nodes.push(match rng.random_range(0..20) {
            n @ 0..8 => graph.unary([Neg, Abs, Floor, Sqrt, Step, Sign, Tanh, Exp][n], a),
            n @ 8..18 => graph.binary([Add, Add, Sub, Sub, Mul, Mul, Mul, Div, Min, Max][n - 8], a, b),
            _ => graph.ternary(Ternary::If, a, b, c),
        });
    }
    let mut sums = [nodes[0]; 4];
    for (n, &node) in nodes.iter().enumerate() {
        let raised = graph.with(Max, node, -9.0);
        let limited = graph.with(Min, raised, 9.0);
        sums[n % 4] = graph.binary(Add, sums[n % 4], limited);
    }
    Routine::new(graph.program(&[&sums[..], &[nodes[5], nodes[4]]].concat()), (0..6).collect())
}

/// A routine becomes machine code once it has run often, which a resumed run does at another time.
fn machine_code_changes_no_bit(target: Target) {
    let Some(mut backend) = target.open(&models::scalars()) else { return };
    for (seed, length) in (0..).zip([3, 8, 20, 20, 50, 50, 150, 600]) {
        for (filters, width) in [(70, 1), (2, 128)] {
            let routines = &[random_routine(seed, length, width > 1)];
            let parameters = &normals(seed, filters, 0.0, 2.0);
            let mut start = Lanes::zeros(filters, width, 6);
            let values = start.blocks.as_flattened_mut();
            values.copy_from_slice(&normals(seed + 100, values.len(), 0.0, 2.0));
            values[..4].copy_from_slice(&[f64::NAN, f64::INFINITY, 0.0, -0.0]);
            let mut after = |count| {
                let mut lanes = start.clone();
                let calls = &[Call { count, time: 0.3, dt: 0.5, ..once(0) }];
                let replay =
                    Replay { routines, calls, inputs: &[], parameters, parts: &[], key: key(2), ranked_by: None };
                backend.replay(&mut lanes, &replay).unwrap();
                (0..6).flat_map(|slot| lanes.row(slot)).map(|x| (!x.is_nan()).then(|| x.to_bits())).collect::<Vec<_>>()
            };
            let [interpreted, _, compiled] = [2, 1000, 2].map(&mut after);
            assert!(interpreted == compiled, "{target:?}: program {seed} in {width} lanes");
        }
    }
}

fn a_shared_shape_gives_the_same_gammas(target: Target) {
    let mut graph = Graph::default();
    let [shape, z] = [Leaf::Parameter(0), Leaf::State(Tap::here(0))].map(|leaf| graph.leaf(leaf));
    let drawn = graph.binary(Binary::Gamma, shape, z);
    let routines = &[Routine::new(graph.program(&[drawn]), vec![0])];
    let parameters = &[0.003, 0.011, 0.05, 0.3, 1.0, 3.7, 9.99, 40.0];
    let Some(mut backend) = target.open(&models::scalars()) else { return };
    let mut lanes = Lanes::zeros(parameters.len(), 640, 1);
    // The last block reaches beyond any table.
    let z = |lane: usize| -5.78 + (lane % 640) as f64 * 0.02;
    (0..lanes.filters * 640).for_each(|lane| lanes.set(lane, 0, z(lane)));
    let replay =
        Replay { routines, calls: &[once(0)], inputs: &[], parameters, parts: &[], key: key(0), ranked_by: None };
    backend.replay(&mut lanes, &replay).unwrap();
    for (lane, found) in lanes.row(0).into_iter().enumerate() {
        // Each is the exact quantile of a z that is within 0.0002 of its own.
        let shape = parameters[lane / 640];
        let [low, high] = [-2e-4, 2e-4].map(|by| Binary::Gamma.apply(shape, z(lane) + by));
        assert!(low - 1e-300 <= found && found <= high, "{target:?}: shape {shape} at {}: {found}", z(lane));
    }
}

/// More runs than a block has lanes, and more blocks than go through them together, with a resampling between.
fn long_spans_of_calls_keep_their_order(target: Target) {
    let algebra = Algebra::default();
    let [time, input, z] = [Leaf::Time, Leaf::Input(Call::FIRST_INPUT), Leaf::Draw(0)].map(|leaf| algebra.leaf(leaf));
    let [weight, x, y] = [0, 1, 2].map(|slot| algebra.state(slot));
    let step = [(1, 0.99 * x + (-time).exp() * input + 0.1 * z), (2, x)];
    let read = [(0, weight + (y - x).choose(algebra.number(f64::NAN), algebra.number(0.0)))];
    let routines = &[Routine::storing(&algebra, &step), Routine::storing(&algebra, &read)];
    let steps = |count, inputs| Call { count, dt: 0.01, inputs, ..once(0) };
    let calls = &[steps(3, 0), steps(0, 0), steps(150, 1), once(1), Call { resample: true, ..steps(2, 0) }];
    target.agrees(&models::scalars(), 1e-5, |backend| {
        let mut lanes = Lanes::zeros(2, 11 * 64, 3);
        let parts = std::slice::from_ref(&(0..3));
        let replay =
            Replay { routines, calls, inputs: &[1.0, 0.3], parameters: &[], parts, key: key(3), ranked_by: None };
        backend.replay(&mut lanes, &replay)?;
        assert!(lanes.row(0).iter().all(|weight| (-3.0..-0.7).contains(weight)), "it was not resampled");
        Ok(rows(&lanes))
    });
}

fn normals_are_right_in_their_tails(target: Target) {
    let algebra = Algebra::default();
    let routines = &[Routine::storing(&algebra, &[(0, algebra.leaf(Leaf::Draw(6)))])];
    target.agrees(&models::scalars(), 5e-7, |backend| {
        let mut lanes = Lanes::zeros(1, 1 << 16, 1);
        let replay = Replay {
            routines,
            calls: &[once(0)],
            inputs: &[],
            parameters: &[],
            parts: &[],
            key: key(4),
            ranked_by: None,
        };
        backend.replay(&mut lanes, &replay)?;
        assert!(lanes.row(0).iter().any(|z| z.abs() > 4.01));
        Ok(rows(&lanes))
    });
}

/// Slot 0 never changes, so that both backends find the same ranks. Draw 2 has a bridge only in a single run.
fn ranked_members_cross_their_bridges(target: Target) {
    let algebra = Algebra::default();
    let step = [1, 2, 3].map(|slot| (slot, 0.7 * algebra.state(slot) + algebra.leaf(Leaf::Draw(slot as u32 - 1))));
    let routines = &[Routine::storing(&algebra, &step)];
    for count in [1, 2, 20, 70] {
        target.agrees(&models::scalars(), 2e-4, |backend| {
            let mut lanes = Lanes::zeros(2, 9 * 64, 4);
            normals(5, 2 * 9 * 64, 0.0, 1.0).iter().enumerate().for_each(|(lane, &x)| lanes.set(lane, 0, x));
            let calls = &[Call { count, ..once(0) }];
            let replay =
                Replay { routines, calls, inputs: &[], parameters: &[], parts: &[], key: key(5), ranked_by: Some(0) };
            backend.replay(&mut lanes, &replay)?;
            Ok(rows(&lanes))
        });
    }
}
