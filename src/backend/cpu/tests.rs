//! What only this backend has to show. `backend::tests` compares each kernel with the reference.

use fearless_simd::Level;

use super::normals::{Cells, normals};
use super::tape::{Expr, Frame, Graph, Pass, Scalars, Slot};
use super::*;
use crate::backend::kernels::{PseudoStep, Scheme};
use crate::backend::random::{Key, Purpose};
use crate::model::program::{Binary, Unary};
use crate::model::{Reading, Steps};

/// Every instruction set that this machine can run, the best first.
pub fn levels() -> Vec<Level> {
    let mut levels = vec![Level::new()];
    #[cfg(target_arch = "x86_64")]
    levels.extend([levels[0].as_avx2().map(Level::Avx2), levels[0].as_sse2().map(Level::Sse2)].into_iter().flatten());
    levels.dedup_by_key(|level| simd::name(*level));
    levels
}

/// Both signs of sizes from 1e-37 to 1e37, a fine grid round 0, and the special values.
fn arguments() -> Vec<f32> {
    let sizes = (-3700..3700).map(|n| 10_f32.powf(n as f32 / 100.0)).chain((0..9000).map(|n| n as f32 / 100.0));
    sizes.chain([f32::INFINITY, f32::NAN]).flat_map(|x| [x, -x]).collect()
}

fn evaluate(level: Level, pairs: &[(f32, f32)], formula: impl for<'g> Fn(Expr<'g>, Expr<'g>) -> Expr<'g>) -> Vec<f32> {
    let graph = Graph::new(level);
    let [a, b, result] = [0, 1, 2].map(Slot::Array);
    let tape = graph.compile(&[(result, formula(graph.slot(a), graph.slot(b)))]);
    assert_eq!(tape.is_native(), simd::name(level).starts_with("AVX"), "{level:?}");
    let mut frame = Frame::new(level, &tape, pairs.len(), Scalars::default());
    for (n, pair) in pairs.iter().enumerate() {
        (frame.array(a)[n], frame.array(b)[n]) = *pair;
    }
    frame.run(pairs.len(), 0);
    frame.result(result)[..pairs.len()].to_vec()
}

fn is_near(got: f32, expected: f64, tolerance: f64) -> bool {
    let error = (f64::from(got) - expected).abs();
    got == expected as f32 || (got.is_nan() && expected.is_nan()) || error < tolerance * expected.abs() + 1e-37
}

#[test]
fn functions_are_good_to_a_few_last_places() {
    use Unary::*;
    let pairs: Vec<_> = arguments().into_iter().map(|x| (x, 0.0)).collect();
    for (level, op) in levels()
        .into_iter()
        .flat_map(|l| [Neg, Sqrt, Exp, Log, Sin, Cos, Tan, Atan, Tanh, Abs, Step, Sign, Floor].map(|op| (l, op)))
    {
        for (got, &(x, _)) in evaluate(level, &pairs, |x, _| x.unary(op)).into_iter().zip(&pairs) {
            let expected = op.apply(x.into());
            assert!(is_near(got, expected, 5e-7), "{level:?}: {op:?}({x:e}) is {got:e}, not {expected:e}");
        }
    }
}

#[test]
fn operators_keep_their_special_cases() {
    let values = [0.0, 1.0, -1.0, 2.0, -2.0, 3.0, -3.0, 0.5, -0.37, 6.0, 1e-20, 1e20, f32::INFINITY, f32::NAN];
    let pairs: Vec<_> = values.iter().flat_map(|&a| values.map(|b| (a, b))).collect();
    for (level, op) in
        levels().into_iter().flat_map(|l| [Binary::Div, Binary::Pow, Binary::Min, Binary::Max].map(|op| (l, op)))
    {
        for (got, &(a, b)) in evaluate(level, &pairs, |a, b| a.binary(op, b)).into_iter().zip(&pairs) {
            let expected = op.apply(a.into(), b.into());
            // The error of a power grows with its logarithm.
            let tolerance = if op == Binary::Pow { 3e-7 * (1.0 + expected.abs().ln().abs().min(90.0)) } else { 7e-8 };
            assert!(is_near(got, expected, tolerance), "{level:?}: {op:?}({a:e}, {b:e}) is {got:e}, not {expected:e}");
        }
    }
}

/// Forty values and their tests are needed at once, which is more than any processor has registers.
#[test]
fn machine_code_spills_and_repeats_parameters() {
    const TERMS: usize = 40;
    let room = 1024;
    let [x, parameter, result] = [Slot::Array(0), Slot::Parameter(0), Slot::Array(1)];
    for level in levels() {
        let graph = Graph::new(level);
        let terms: Vec<Expr> = (0..TERMS).map(|n| graph.slot(x) * (1.0 + n as f64) - graph.slot(parameter)).collect();
        let sum = terms.iter().fold(graph.constant(0.0), |sum, &term| sum + term.choose(term, graph.constant(0.5)));
        let tape = graph.compile(&[(result, terms.iter().fold(sum, |y, &term| term.choose(y, term) * 0.5 + sum))]);
        assert_eq!(tape.is_native(), simd::name(level).starts_with("AVX"), "{level:?}");

        let place = |slot| room * [x, parameter, result].iter().position(|&other| other == slot).unwrap();
        for (period, range) in [(1, 0..1), (7, 64..241), (20, 0..700), (200, 128..560)] {
            let mut arena = simd::Aligned::new(3 * room + tape.scratch());
            for n in 0..room {
                (arena[n], arena[room + n]) = ((n % 37) as f32 / 32.0, (n % period) as f32 / 8.0);
            }
            let bind = || tape.bind(3 * room, |slot| place(slot) as isize);
            let [arena, with_addresses] = [bind(), bind().for_long_runs()].map(|mut bound| {
                let mut arena = arena.clone();
                bound.set(level, &mut arena, Scalars::default());
                bound.run(level, &mut arena, Pass { range: range.clone(), period, shift: 0 });
                arena
            });
            assert_eq!(arena[2 * room..][range.clone()], with_addresses[2 * room..][range.clone()]);
            for n in range {
                let terms = (0..TERMS).map(|k| f64::from(arena[n]) * (1.0 + k as f64) - f64::from(arena[room + n]));
                let sum: f64 = terms.clone().map(|term| if term > 0.0 { term } else { 0.5 }).sum();
                let expected = terms.fold(sum, |y, term| if term > 0.0 { y } else { term } * 0.5 + sum);
                let got = arena[2 * room + n];
                assert!(is_near(got, expected, 1e-5), "{level:?}: {got}, not {expected}, at {n} of period {period}");
            }
        }
    }
}

#[test]
fn draws_are_those_of_the_key() {
    const COUNT: usize = 4096;
    let (rows, columns): (Vec<u32>, Vec<u32>) = (0..COUNT as u32).map(|n| (n / 20, n % 20)).unzip();
    let key = Key::new(3, Purpose::Analysis, 5);
    let mut draws = vec![0.0; 4 * COUNT];
    for level in levels() {
        normals(
            level,
            key,
            Cells { first_row: 7, rows: &rows, columns: &columns, noisy_columns: 19 },
            (2, 4),
            &mut draws,
            COUNT,
        );
        for (n, &got) in draws.iter().enumerate() {
            let row = 7 + n % COUNT / 20;
            let column = n % COUNT % 20;
            let expected = if column < 19 { key.normal(row, column, 8 + (n / COUNT) as u32) } else { 0.0 };
            assert!((f64::from(got) - expected).abs() < 1e-5, "{level:?}: draw {n} is {got}, not {expected}");
        }
    }
}

/// The bits that the threaded kernels give, at a size at which each of them does use threads.
fn everything(model: &Arc<Model>, columns: usize, precision: Precision, threads: usize) -> Result<Vec<u64>> {
    let mut cpu = Cpu::new(model.clone(), threads)?;
    let rows = model.rows();
    let key = Key::new(1, Purpose::Prior, 0);
    let [x, z, denoised] = [(); 3].map(|()| cpu.allocate(rows, columns, precision).unwrap());
    let ones = vec![1.0; rows];
    let parameters = vec![8.0; columns];
    let members = columns - 2;
    let reading = |site: usize| Reading::new(u32::from(site.is_multiple_of(3)), site as u32, 0.9, 0.5);
    let readings = (0..rows).filter(|site| site % 7 != 3).map(reading).collect::<Vec<_>>().into();
    let ones = ones.into();
    let observed = Observed { readings: &readings, time: 0.0, inputs: &[] };
    let steps = Steps { start: 0.0, dt: 0.01, count: 5 };
    let run = Propagate { steps, first_step: 0, parameters: &parameters, inputs: &[], noisy_columns: members, key };
    let steps = [PseudoStep { alpha: 0.5, beta2: 0.3, keep: 0.6, pull: 0.4, noise: 0.1, likelihood: 0.2 }; 5];

    for (buffer, n) in [(x, 0), (z, 1)] {
        cpu.draw(
            buffer,
            &Draw {
                first_row: 0,
                scale: 0.0,
                shift: &ones,
                sd: Some(&ones),
                noisy_columns: columns,
                key: key.child(n),
            },
        )?;
    }
    cpu.propagate(x, &run)?;
    let mut numbers = cpu.weigh(&Weigh { start: &ones, target: &ones, precision: &[1.0], particles: columns, run })?;
    numbers.extend(cpu.lags(x, &Lags { members, axis: 0, count: 9, stride: 1 })?.take().unwrap());
    numbers.extend(
        cpu.sweep(
            x,
            &Sweep {
                observed,
                members,
                parameters: &parameters,
                taper: &vec![1.0, 0.6, 0.2].into(),
                moves_scalars: true,
            },
        )?
        .gram
        .take()
        .unwrap(),
    );
    cpu.mix(x, x, &Mix { members, inflation: Some(&ones), mirrors: &[], blend: &parameters, clamp: true })?;
    numbers.extend(cpu.moments(x, members, &[0.5])?.explained.unwrap().host());
    numbers.extend(cpu.covariance(x, 60, &vec![1.0 / columns as f64; columns])?.matrix);
    cpu.score(x, z, denoised, columns.min(50), 0.5, rows as f64)?;
    cpu.paired(
        denoised,
        z,
        &Diffusion { scheme: Scheme::Exact, steps: &steps, centre: &ones, observed, parameters: &[8.0], key },
    )?;
    numbers.extend([cpu.read(x, 0..rows)?, cpu.read(z, 0..rows)?].concat());
    assert!(numbers.iter().all(|x| x.is_finite()));
    Ok(numbers.into_iter().map(f64::to_bits).collect())
}

#[test]
fn threads_change_no_bit() -> Result<()> {
    for (sites, columns, precision) in
        [(20_000, 22, Precision::F32), (9000, 33, Precision::F16), (300, 2100, Precision::F32)]
    {
        let model = crate::backend::tests::models::ring(sites);
        let alone = everything(&model, columns, precision, 1)?;
        for threads in [2, 5] {
            assert!(alone == everything(&model, columns, precision, threads)?, "{sites} by {columns} on {threads}");
        }
    }
    Ok(())
}

#[test]
fn a_buffer_that_cannot_fit_says_what_it_needs() {
    let mut cpu = Cpu::new(crate::backend::tests::models::ring(4), 1).unwrap();
    let error = cpu.allocate(1 << 30, 1 << 28, Precision::F32).unwrap_err();
    assert!(matches!(&error, Error::Device(text) if text.contains("1073741824.0 GiB")), "{error}");
}
