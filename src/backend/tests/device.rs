//! What the GPU backend promises beyond right answers.

use std::collections::BTreeMap;
use std::path::Path;

use naga::back::{hlsl, msl, spv};

use super::*;
use crate::backend::formula::{Formula, Map, Operand, Outputs as Terms};
use crate::backend::gpu::Gpu;
use crate::backend::gpu::tests::Fault;
use crate::backend::kernels::{
    Affine, Diffusion, Draw, Linearise, Mix, Observed, Propagate, PseudoStep, Scheme, Weigh,
};
use crate::backend::sweep::{Lags, Sweep};
use crate::error::Error;
use crate::model::Steps;

const MEMBERS: usize = 20;
const COLUMNS: usize = MEMBERS + 2;

fn gpu(setup: Setup, model: &Arc<Model>) -> Option<Gpu> {
    unless_missing(setup.open(model))
}

fn buffers(b: &mut dyn Backend, model: &Model, precision: Precision) -> Result<[Buffer; 3]> {
    let mut one = || b.allocate(model.rows(), COLUMNS, precision);
    Ok([one()?, one()?, one()?])
}

/// Every kernel that a model with fields has a use for. The ensemble ends in the first buffer.
/// The outputs are sums over the state.
fn cycle(b: &mut dyn Backend, model: &Model, [x, z, denoised]: [Buffer; 3], n: u64) -> Result<Outputs> {
    let mean = normals(1, model.rows(), 1.0, 0.1);
    let sd = vec![0.1; model.rows()];
    let key = key(n);
    let sds = &vector(&sd);
    let prior = Draw { first_row: 0, scale: 0.0, shift: &vector(&mean), sd: Some(sds), noisy_columns: COLUMNS, key };
    b.draw(x, &prior)?;
    b.draw(z, &Draw { key: key.child(1), ..prior })?;
    let parameters = vec![1.0; model.parameters.len() * COLUMNS];
    let steps = Steps { start: 0.0, dt: 0.01, count: 5 };
    let run = Propagate { steps, first_step: 0, parameters: &parameters, inputs: &[], noisy_columns: MEMBERS, key };
    b.propagate(x, &run)?;
    let precision = vec![1.0; model.variables.len()];
    let misfits = b.weigh(&Weigh {
        start: &vector(&mean),
        target: &vector(&mean),
        precision: &precision,
        particles: COLUMNS,
        run,
    })?;
    let mirrors = vec![(MEMBERS as f64).sqrt().recip(); MEMBERS];
    b.mix(
        x,
        x,
        &Mix {
            members: MEMBERS,
            inflation: Some(&vector(&mean)),
            mirrors: &mirrors,
            blend: &[0.5; COLUMNS],
            clamp: true,
        },
    )?;
    let lags = b.lags(x, &Lags { members: MEMBERS, axis: 0, count: 9, stride: 2 })?;

    let readings = readings(model, 0.9, 0.5, |channel, site| (site + channel) % 4 == 0);
    let observed = Observed { readings: &readings, time: 0.05, inputs: &[] };
    let swept = b.sweep(
        x,
        &Sweep {
            observed,
            members: MEMBERS,
            parameters: &parameters,
            taper: &vec![1.0, 0.7, 0.3].into(),
            moves_scalars: true,
        },
    )?;
    let moments = b.moments(x, MEMBERS, &[])?;
    let variance = moments.variance;
    let linearised =
        b.linearise(&Linearise { observed, mean: &moments.mean, variance: &variance, parameters: &parameters })?;
    let formula = &Formula::new(|[variance]| Terms { stored: vec![variance.sqrt()], summed: vec![variance] });
    let mapped = b.map(&Map { formula, segments: &[model.rows()], operands: &[Operand::Each(&variance)] })?;
    let picked = b.download(&mapped.vectors[0], Some(&[2, 0]))?;

    let steps = [PseudoStep { alpha: 0.5, beta2: 0.5, keep: 0.8, pull: 0.1, noise: 0.1, likelihood: 0.1 }; 5];
    let diffusion = Diffusion {
        scheme: Scheme::Exact,
        steps: &steps,
        centre: &vector(&sd),
        observed,
        parameters: &parameters,
        key,
    };
    b.combine(denoised, &[(0.25, x), (0.75, z)])?;
    b.score(x, z, denoised, 7, 0.9, 1.0)?;
    b.reverse_step(z, denoised, &diffusion, 2)?;
    b.paired(
        x,
        z,
        &Diffusion { observed: Observed { readings: &readings[..1].to_vec().into(), ..observed }, ..diffusion },
    )?;
    Ok(vec![
        ("misfits", misfits),
        ("lags", b.wait(lags)?),
        ("gram", b.wait(swept.gram)?),
        ("the sum of the variances", b.wait_for_sums(mapped.sums)?),
        ("two sds", b.wait(picked)?),
        ("log densities", vec![b.wait(swept.evidence.totals)?.log_density(), b.wait(linearised.totals)?.log_density()]),
    ])
}

fn dense_kernels(b: &mut dyn Backend, model: &Model) -> Result<Outputs> {
    let x = ensemble(b, 8, 100, 2.0, 0.2)?;
    let y = b.allocate(8, 100, Precision::F32)?;
    b.observe(x, &Observed { readings: &readings(model, 1.0, 1.0, |_, _| true), time: 0.0, inputs: &[] }, 5)?;
    let map = Affine { origin: &[2.0; 8], matrix: &normals(1, 64, 0.0, 1.0), shift: &[0.5; 8] };
    b.affine(x, y, &(0..100).rev().collect::<Vec<_>>(), &map)?;
    Ok(vec![("covariance", b.covariance(y, 8, &[0.01; 100])?.matrix), ("distances", b.distances(x, &map)?)])
}

fn whole_cycle(b: &mut dyn Backend, model: &Model, precision: Precision) -> Result<Outputs> {
    let buffers = buffers(b, model, precision)?;
    let mut outputs = cycle(b, model, buffers, 1)?;
    outputs.extend([contents(b, buffers[1])?, contents(b, buffers[0])?]);
    Ok(outputs)
}

fn every_kernel_agrees(setup: Setup) {
    let target = Target::Gpu(setup);
    let ring = models::ring(600);
    let scalars = models::scalars();
    target.agrees(&ring, 1e-4, |b| whole_cycle(b, &ring, Precision::F32));
    target.agrees(&ring, 5e-3, |b| whole_cycle(b, &ring, Precision::F16));
    target.agrees(&scalars, 1e-4, |b| dense_kernels(b, &scalars));
}

#[test]
fn without_subgroups_within_default_limits() {
    every_kernel_agrees(Setup::Plain);
    let target = Target::Gpu(Setup::Plain);
    let axes = [(5, "reflect"), (9, "periodic")];
    let plane = stations::shared(&axes);
    target.agrees(&plane, 3e-4, |b| super::sweep::sweep_at_stations(b, &plane, 70));
    super::propagate::check(target, &super::grids::near_plane(axes), &[(3, 2)]);
}

#[test]
#[cfg(target_os = "linux")]
fn through_opengl() {
    every_kernel_agrees(Setup::Gl);
}

/// The windows of `Setup::Sharded` are smaller too, which changes the order of sums over the state.
#[test]
fn shards_change_no_bit_of_the_ensemble() {
    for model in [models::ring(1500), models::two_fields(700), models::mixed(300)] {
        let run = |setup| gpu(setup, &model).map(|mut b| whole_cycle(&mut b, &model, Precision::F32).unwrap());
        let (Some(whole), Some(sharded)) = (run(Setup::Usual), run(Setup::Sharded)) else { return };
        assert!(whole.last() == sharded.last(), "{} rows", model.rows());
        whole.iter().zip(&sharded).for_each(|((name, a), (_, b))| assert_close(name, a, b, 1e-5));
    }
}

#[test]
fn steady_cycles_allocate_nothing_and_read_back_only_sums() {
    let model = models::ring(10_000);
    let Some(mut b) = gpu(Setup::Usual, &model) else { return };
    let buffers = buffers(&mut b, &model, Precision::F32).unwrap();
    (1..=2).for_each(|n| drop(cycle(&mut b, &model, buffers, n).unwrap()));
    let before = b.log();
    let start = b.traffic();
    cycle(&mut b, &model, buffers, 3).unwrap();
    let after = b.log();
    let traffic = b.traffic() - start;
    assert_eq!((after.allocations, after.shaders.len()), (before.allocations, before.shaders.len()));
    // One for the misfits, and one for all the rest.
    assert_eq!(traffic.waits, 2);
    assert!(traffic.bytes_read_back < 400, "{traffic:?}");

    let start = b.traffic();
    b.read(buffers[0], 3..10).unwrap();
    let tally = 4;
    assert_eq!((b.traffic() - start).bytes_read_back, 4 * 7 * COLUMNS as u64 + tally);
}

#[test]
fn long_work_is_cut_into_submissions_without_a_wait() {
    let model = models::counter(None);
    let Some(mut b) = gpu(Setup::Usual, &model) else { return };
    let x = b.allocate(1, 1, Precision::F32).unwrap();
    let steps = Steps { start: 0.0, dt: 0.01, count: 1_000_000 };
    b.propagate(x, &Propagate { steps, first_step: 0, parameters: &[], inputs: &[], noisy_columns: 0, key: key(1) })
        .unwrap();
    let traffic = b.traffic();
    assert!(traffic.submissions >= 3 && traffic.waits == 0, "{traffic:?}");
    assert_eq!(b.read(x, 0..1).unwrap(), [1e6]);
}

/// Whichever submission is dropped, with or without a read-back in it, no wrong result comes out.
#[test]
fn dropped_work_is_an_error() {
    let model = models::counter(None);
    let count = |fault| {
        let mut b = Gpu::alone(&model, fault)?;
        let x = filled(&mut b, 1, Precision::F32, &[5.0])?;
        let steps = Steps { start: 0.0, dt: 0.01, count: 400_000 };
        b.propagate(
            x,
            &Propagate { steps, first_step: 0, parameters: &[], inputs: &[], noisy_columns: 0, key: key(1) },
        )?;
        Ok((b.read(x, 0..1)?, b.traffic().submissions))
    };
    let Some((counted, submissions)) = unless_missing(count(None)) else { return };
    assert!(counted == [400_005.0] && submissions > 2, "{counted:?} in {submissions} submissions");
    // The self-test makes the first two.
    for submission in [1, 2, 3, 4, 2 + submissions] {
        let outcome = count(Some(Fault::Drop(submission)));
        assert!(matches!(&outcome, Err(Error::Device(text)) if text.contains("dropped")), "{submission}: {outcome:?}");
    }
}

#[test]
fn sines_are_right_far_from_0() {
    let model = models::model(
        "next s = sin(s)\nnext c = cos(c)\nnext u = tan(u)",
        "",
        &[("s", ""), ("c", ""), ("u", "")],
        &[],
        &["s"],
    );
    let angles: Vec<f64> = (-500..500).map(|n| f64::from(n as f32 * 17.31)).collect();
    let Some(mut b) = gpu(Setup::Usual, &model) else { return };
    let x = filled(&mut b, angles.len(), Precision::F32, &angles.repeat(3)).unwrap();
    let steps = Steps { start: 0.0, dt: 0.01, count: 1 };
    b.propagate(x, &Propagate { steps, first_step: 0, parameters: &[], inputs: &[], noisy_columns: 0, key: key(1) })
        .unwrap();
    let expected = [f64::sin, f64::cos, f64::tan].into_iter().flat_map(|f| angles.iter().map(move |&angle| f(angle)));
    for (got, expected) in b.read(x, 0..3).unwrap().into_iter().zip(expected) {
        assert!((got - expected).abs() < 3e-7 * (1.0 + expected * expected), "{got} is not {expected}");
    }
}

#[test]
fn half_precision_halves_the_memory() {
    let model = models::ring(200_000);
    let peak = |precision| {
        let mut b = gpu(Setup::Usual, &model)?;
        let x = b.allocate(model.rows(), 40, precision).unwrap();
        let steps = Steps { start: 0.0, dt: 0.01, count: 1 };
        b.propagate(
            x,
            &Propagate { steps, first_step: 0, parameters: &[8.0; 40], inputs: &[], noisy_columns: 0, key: key(1) },
        )
        .unwrap();
        Some(b.bytes_held() as f64)
    };
    let Some(bytes) = peak(Precision::F16) else { return };
    let single = (4 * 40 * model.rows()) as f64;
    assert!(bytes < 0.65 * single, "{bytes} bytes, scratch included, for an ensemble of {single} in f32");
}

#[test]
fn a_lost_device_is_an_error() {
    let model = models::ring(5);
    let Some(mut b) = unless_missing(Gpu::alone(&model, None)) else { return };
    let x = ensemble(&mut b, 5, 3, 0.0, 1.0).unwrap();
    b.read(x, 0..5).unwrap();
    b.lose_device();
    for error in
        [b.write(x, 0, &[0.0; 3]), b.read(x, 0..5).map(drop), b.finish(), b.allocate(5, 3, Precision::F32).map(drop)]
    {
        assert!(matches!(&error, Err(Error::Device(text)) if text.contains("--backend cpu")), "{error:?}");
    }
}

#[test]
fn what_cannot_fit_is_refused_with_its_size() {
    let Some(mut b) = gpu(Setup::Plain, &models::ring(5)) else { return };
    let error = b.allocate(5, 1 << 26, Precision::F32).unwrap_err();
    assert!(matches!(&error, Error::Device(text) if text.contains("256 MiB") && text.contains("128 MiB")), "{error}");
    ensemble(&mut b, 5, 3, 0.0, 1.0).expect("a refusal leaves the device usable");
}

/// Checks the layout of `Args` against the host's, and translates the shader for each kind of driver.
fn translate(source: &str, host: &[(&str, usize)]) {
    let module = naga::front::wgsl::parse_str(source).unwrap();
    let (_, args) = module.types.iter().find(|(_, t)| t.name.as_deref() == Some("Args")).unwrap();
    let naga::TypeInner::Struct { members, .. } = &args.inner else { panic!("`Args` is not a struct") };
    let layout: Vec<_> = members.iter().map(|m| (m.name.as_deref().unwrap(), m.offset as usize)).collect();
    assert_eq!(layout, host);

    let mut validator =
        naga::valid::Validator::new(naga::valid::ValidationFlags::all(), naga::valid::Capabilities::all());
    let info = validator.validate(&module).unwrap();
    let spirv = spv::Options { lang_version: (1, 3), ..Default::default() };
    assert!(!spv::write_vec(&module, &info, &spirv, None).unwrap().is_empty());
    let metal = msl::Options { lang_version: (2, 1), ..Default::default() };
    let (_, translated) = msl::write_string(&module, &info, &metal, &Default::default()).unwrap();
    assert!(translated.entry_point_names[0].is_ok());
    // Without DXC, Direct3D has shader model 5.1, and no subgroups.
    let shader_model =
        if source.contains("subgroupShuffle") { hlsl::ShaderModel::V6_0 } else { hlsl::ShaderModel::V5_1 };
    let direct3d = hlsl::Options { shader_model, ..Default::default() };
    let reflected =
        hlsl::Writer::new(String::new(), &direct3d, &Default::default()).write(&module, &info, None).unwrap();
    assert!(reflected.entry_point_names[0].is_ok());
}

fn files(folder: &Path) -> Vec<std::path::PathBuf> {
    let entries = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

#[test]
fn every_shader_translates_to_spirv_msl_and_hlsl() {
    let mut shaders = BTreeMap::new();
    let cases =
        [(models::ring(40), Precision::F16), (models::wide(40), Precision::F32), (models::scalars(), Precision::F32)];
    for (model, precision) in cases {
        let Some(mut b) = gpu(Setup::Hardware, &model) else { return };
        whole_cycle(&mut b, &model, precision).unwrap();
        if !model.has_fields() {
            dense_kernels(&mut b, &model).unwrap();
        }
        shaders.extend(b.log().shaders);
    }
    let random = models::model("next n = poisson(n)", "", &[("n", "")], &[], &["n"]);
    let Some(mut b) = gpu(Setup::Usual, &random) else { return };
    let x = ensemble(&mut b, 1, 3, 5.0, 0.0).unwrap();
    let steps = Steps { start: 0.0, dt: 0.01, count: 1 };
    b.propagate(x, &Propagate { steps, first_step: 0, parameters: &[], inputs: &[], noisy_columns: 3, key: key(1) })
        .unwrap();
    let peak = b.peak().unwrap();
    assert!(peak.flops.is_normal() && peak.bytes.is_normal(), "{peak:?}");
    crate::backend::gpu::tests::self_test(&mut b).unwrap();
    shaders.extend(b.log().shaders);

    let plane = stations::shared(&[(5, "reflect"), (9, "periodic")]);
    let Some(mut b) = gpu(Setup::Hardware, &plane) else { return };
    for members in [MEMBERS, 2000] {
        super::sweep::sweep_at_stations(&mut b, &plane, members).unwrap();
    }
    shaders.extend(b.log().shaders);

    let near = super::grids::near_plane([(5, "reflect"), (9, "periodic")]);
    let Some(mut b) = gpu(Setup::Hardware, &near) else { return };
    let x = ensemble(&mut b, near.rows(), 4, 1.0, 0.1).unwrap();
    b.propagate(x, &super::propagate::run(&[1.0; 4], 1, 4)).unwrap();
    shaders.extend(b.log().shaders);

    let coupled = super::grids::coupled([(4, "periodic"), (7, "zero"), (3, "reflect")]);
    let Some(mut b) = gpu(Setup::Sharded, &coupled) else { return };
    let x = ensemble(&mut b, coupled.rows(), 20, 1.0, 0.1).unwrap();
    b.propagate(
        x,
        &Propagate { steps, first_step: 0, parameters: &[1.0; 20], inputs: &[], noisy_columns: 3, key: key(1) },
    )
    .unwrap();
    shaders.extend(b.log().shaders);

    let Some(kernels) = super::blocks::kernels(super::Target::Gpu(Setup::Usual)) else { return };
    super::blocks::every_kernel(&kernels, 5);
    let crate::backend::blocks::Kernels::Gpu(blocks) = kernels else { panic!() };
    shaders.extend(blocks.queue().log.shaders.clone());

    shaders.iter().for_each(|(source, host)| translate(source, host));
    for file in files(&Path::new(env!("CARGO_MANIFEST_DIR")).join("shaders")) {
        let text = std::fs::read_to_string(&file).unwrap();
        assert!(shaders.keys().any(|source| source.contains(&text)), "{} was not reached", file.display());
    }
}
