//! The local score analysis, and the correlations that choose its taper.

use super::*;
use crate::backend::evidence::Sums;
use crate::backend::kernels::Observed;
use crate::backend::sweep::{Lags, Sweep};
use crate::geometry::regular::taper::Taper;
use crate::model::Censoring;

on_every_target!(
    with teams:
    sweeps_of_rings,
    sweeps_of_other_models,
    sweeps_of_many_tiles,
    sweeps_of_other_likelihoods,
    sweeps_of_stacked_states,
    sweeps_that_leave_the_scalars,
    long_sweeps,
    sweeps_without_spread_or_readings,
    sweep_in_half_precision,
    overflow_shows_in_a_sweep,
    lags,
    sweeps_of_planes,
    sweeps_of_boxes,
    sweeps_of_unlike_fields,
    sweeps_between_the_cells_of_a_line,
    lags_along_each_axis,
);

/// The shape of a sweep.
#[derive(Clone, Copy)]
struct Case {
    members: usize,
    probes: usize,
    reach: usize,
    precision: Precision,
    moves_scalars: bool,
}

fn case(members: usize, probes: usize, reach: usize) -> Case {
    Case { members, probes, reach, precision: Precision::F32, moves_scalars: true }
}

/// Rows near `mean` whose neighbours are correlated.
fn correlated(rows: usize, columns: usize, mean: f64, sd: f64) -> Vec<f64> {
    let white = normals(5, (rows + 2) * columns, 0.0, sd / 3f64.sqrt());
    let sum = |n: usize| mean + white[n] + white[n + columns] + white[n + 2 * columns];
    (0..rows * columns).map(|n| f64::from(sum(n) as f32)).collect()
}

fn sweep(b: &mut dyn Backend, model: &Model, case: Case, values: &[f64], readings: &ReadingSet) -> Result<Outputs> {
    let x = filled(b, case.members + case.probes, case.precision, values)?;
    let reach = std::array::from_fn(|a| if a < model.axes.len() { case.reach.saturating_sub(a) } else { 0 });
    let length = |cells: [usize; 3]| (cells.iter().map(|d| d * d).sum::<usize>() as f64).sqrt();
    let taper = Taper::new(reach, |cells| (1.0 - length(cells) / (case.reach + 1) as f64).max(0.0));
    let parameters = normals(6, model.parameters.len() * x.columns, 1.0, 0.05);
    let observed = Observed { readings, time: 1.0, inputs: &[] };
    let swept = b.sweep(
        x,
        &Sweep {
            observed,
            members: case.members,
            parameters: &parameters,
            taper: &taper,
            moves_scalars: case.moves_scalars,
        },
    )?;
    let mut outputs = totals(b.wait(swept.evidence.totals)?);
    let Sums { count, excess, whole_excess, gain, score, information } = swept.evidence.near;
    for sums in [count, excess, whole_excess, gain, score, information] {
        outputs.push(("sums near each block", b.fetch(&sums)?));
    }
    outputs.extend([("gram", b.wait(swept.gram)?), contents(b, x)?]);
    Ok(outputs)
}

#[track_caller]
fn check(target: Target, model: &Arc<Model>, tolerance: f64, cases: &[Case]) {
    let readings = readings(model, 0.9, 0.5, |channel, site| (site + channel) % 3 != 0 && site % 7 != 6);
    target.agrees(model, tolerance, |b| {
        let mut outputs = Vec::new();
        for &case in cases {
            let values = correlated(model.rows(), case.members + case.probes, 1.2, 0.2);
            outputs.extend(sweep(b, model, case, &values, &readings)?);
        }
        Ok(outputs)
    });
}

fn sweeps_of_rings(target: Target) {
    check(target, &models::ring(4), 2e-4, &[case(2, 0, 1), case(9, 0, 2), case(33, 3, 0)]);
    check(target, &models::ring(5), 2e-4, &[case(33, 0, 2), case(300, 2, 2), case(10_000, 3, 1)]);
    check(target, &models::ring(257), 2e-4, &[case(2, 2, 5), case(33, 4, 14), case(20, 1, 128)]);
    check(target, &models::ring(1000), 2e-4, &[case(20, 3, 40)]);
}

fn sweeps_of_other_models(target: Target) {
    check(target, &models::two_fields(5), 2e-4, &[case(33, 3, 4)]);
    check(target, &models::two_fields(600), 2e-4, &[case(20, 3, 6)]);
    check(target, &models::mixed(257), 2e-4, &[case(33, 2, 3)]);
    check(target, &models::scalars(), 2e-4, &[case(33, 3, 0), case(200, 0, 0)]);
}

/// Enough tiles for the CPU to take them abreast: of unlike lengths, with gaps, and with several
/// readings at a site.
fn sweeps_of_many_tiles(target: Target) {
    check(target, &models::ring(2500), 2e-4, &[case(2, 0, 0), case(21, 10, 3), case(61, 3, 9)]);
    check(target, &models::two_rings(1700), 2e-4, &[case(20, 0, 1), case(18, 5, 6)]);
    check(target, &models::two_fields(2600), 2e-4, &[case(19, 3, 5)]);
}

fn sweeps_of_other_likelihoods(target: Target) {
    for (sites, case) in [(7, case(33, 0, 2)), (900, case(18, 3, 2))] {
        let model = models::likelihoods(sites);
        let mut readings = readings(&model, 1.2, 0.5, |channel, site| (site + channel) % 4 == 0).to_vec();
        for reading in &mut readings {
            let channel = &model.channels[reading.channel as usize];
            if channel.likelihood.distribution.is_count() {
                reading.value = f64::from(reading.site % 5);
            }
            if ["limited", "poisson"].contains(&&channel.name[..]) && reading.value > 0.0 {
                reading.censoring = [Censoring::None, Censoring::Below, Censoring::Above][reading.site as usize % 3];
            }
        }
        let values = correlated(model.rows(), case.members + case.probes, 1.2, 0.2);
        let readings = readings.into();
        target.agrees(&model, 1e-3, |b| sweep(b, &model, case, &values, &readings));
    }
}

fn sweeps_of_stacked_states(target: Target) {
    for model in [models::ring(1000), models::mixed(20)] {
        let rows = model.rows();
        let readings = readings(&model, 0.9, 0.5, |channel, site| (site + channel) % 3 == 0);
        target.agrees(&model, 2e-4, |b| {
            let mut outputs = sweep(b, &model, case(20, 3, 3), &correlated(rows, 23, 1.2, 0.2), &readings)?;
            outputs.extend(sweep(b, &model, case(20, 3, 3), &correlated(3 * rows, 23, 1.2, 0.2), &readings)?);
            let stack = ensemble(b, 3 * rows, 23, 1.0, 0.1)?;
            let other = ensemble(b, rows + 1, 23, 2.0, 0.1)?;
            b.copy_rows(other, 1..rows + 1, stack, rows)?;
            let variance = b.moments(stack, 20, &[])?.variance;
            outputs.extend([contents(b, stack)?, ("variance", b.fetch(&variance)?)]);
            Ok(outputs)
        });
    }
}

/// In one tile, in a few, and in enough to be batched.
fn sweeps_that_leave_the_scalars(target: Target) {
    for sites in [20, 300, 2500] {
        check(target, &models::mixed(sites), 2e-4, &[Case { moves_scalars: false, ..case(20, 5, 3) }]);
    }
}

/// Many tiles, and then one tile with many readings.
fn long_sweeps(target: Target) {
    check(target, &models::ring(MANY), 5e-4, &[case(5, 2, 2)]);
    check(target, &models::mixed(10_000), 1e-3, &[case(8, 0, 2)]);
}

fn sweeps_without_spread_or_readings(target: Target) {
    for sites in [5, 1500] {
        let model = models::ring(sites);
        let all = readings(&model, 0.9, 0.5, |_, _| true);
        target.agrees(&model, 1e-5, |b| {
            let mut outputs = sweep(b, &model, case(33, 2, 2), &vec![f64::from(1.1f32); sites * 35], &all)?;
            outputs.extend(sweep(b, &model, case(33, 2, 2), &correlated(sites, 35, 1.0, 1.0), &ReadingSet::default())?);
            Ok(outputs)
        });
    }
}

fn sweep_in_half_precision(target: Target) {
    for model in [models::ring(1000), models::mixed(20)] {
        check(target, &model, 1e-2, &[Case { precision: Precision::F16, ..case(20, 3, 7) }]);
    }
}

fn overflow_shows_in_a_sweep(target: Target) {
    for sites in [257, 1500] {
        let model = models::ring(sites);
        let Some(mut b) = target.open(&model) else { return };
        let mut values = correlated(sites, 20, 1.0, 1.0);
        values[100 * 20 + 7] = f64::INFINITY;
        let readings = readings(&model, 0.9, 0.5, |channel, _| channel == 0);
        let outputs = sweep(&mut *b, &model, case(20, 0, 3), &values, &readings).unwrap();
        assert!(!outputs[0].1[100].is_finite(), "the innovation hides the overflow");
        assert!(outputs[outputs.len() - 1].1.iter().any(|x| !x.is_finite()), "the members hide the overflow");
    }
}

fn lags(target: Target) {
    let ring = models::ring;
    let two_fields = models::two_fields;
    let mixed = models::mixed;
    let cases = [
        (ring(5), Lags { members: 10_000, axis: 0, count: 2, stride: 1 }),
        (ring(257), Lags { members: 33, axis: 0, count: 128, stride: 3 }),
        (ring(MANY), Lags { members: 4, axis: 0, count: 3, stride: 1 }),
        (two_fields(4), Lags { members: 2, axis: 0, count: 5, stride: 1 }),
        (mixed(257), Lags { members: 20, axis: 0, count: 20, stride: 10 }),
    ];
    for (model, lags) in cases {
        let columns = lags.members + 2;
        let mut values = correlated(model.rows(), columns, 100.0, 1.0);
        values[columns..2 * columns].fill(f64::from(0.1f32));
        target.agrees(&model, 1e-4, |b| {
            let x = filled(b, columns, Precision::F32, &values)?;
            let lags = b.lags(x, &lags)?;
            Ok(vec![("lags", b.wait(lags)?)])
        });
    }
}

/// With readings at cells, and then with most of them between.
#[track_caller]
fn check_on_grid(target: Target, model: &Arc<Model>, one_in: usize, case: Case) {
    let at_cells = sparse_readings(model, one_in);
    let values = correlated(model.rows(), case.members + case.probes, 1.2, 0.2);
    let sets = [&between_cells(model, &at_cells), &at_cells];
    target.agrees(model, if case.precision == Precision::F16 { 1e-2 } else { 3e-4 }, |b| {
        Ok([sweep(b, model, case, &values, sets[0])?, sweep(b, model, case, &values, sets[1])?].concat())
    });
}

pub(super) fn sweep_at_stations(b: &mut dyn Backend, model: &Model, members: usize) -> Result<Outputs> {
    let readings = between_cells(model, &sparse_readings(model, 11));
    sweep(b, model, case(members, 0, 2), &correlated(model.rows(), members, 1.2, 0.2), &readings)
}

/// In one tile with a taper wider than the grid, and in several along one axis or both.
fn sweeps_of_planes(target: Target) {
    check_on_grid(target, &stations::shared(&[(4, "periodic"), (7, "zero")]), 5, case(70, 2, 3));
    check_on_grid(target, &stations::shared(&[(5, "reflect"), (67, "periodic")]), 23, case(9, 0, 3));
    let tiled = stations::shared(&[(67, "periodic"), (71, "reflect")]);
    check_on_grid(target, &tiled, 211, case(7, 2, 4));
    // So many members that a device takes the readings singly.
    let small = stations::shared(&[(5, "reflect"), (9, "periodic")]);
    target.agrees(&small, 3e-4, |b| sweep_at_stations(b, &small, 2000));
    // So dense that many readings wait for each row.
    check_on_grid(target, &stations::shared(&[(13, "periodic"), (18, "periodic")]), 2, case(21, 2, 6));
    check_on_grid(target, &tiled, 499, Case { precision: Precision::F16, ..case(7, 2, 4) });
}

fn sweeps_of_boxes(target: Target) {
    check_on_grid(target, &stations::shared(&[(3, "zero"), (2, "periodic"), (5, "reflect")]), 7, case(18, 3, 2));
    check_on_grid(target, &stations::shared(&[(33, "reflect"), (3, "zero"), (37, "periodic")]), 199, case(5, 0, 3));
}

fn sweeps_of_unlike_fields(target: Target) {
    check_on_grid(target, &stations::two_scales(7, 3), 2, case(18, 3, 2));
    check_on_grid(target, &stations::two_scales(67, 5), 11, Case { moves_scalars: false, ..case(9, 2, 3) });
}

fn sweeps_between_the_cells_of_a_line(target: Target) {
    check_on_grid(target, &stations::shared(&[(5, "zero")]), 1, case(33, 2, 2));
    check_on_grid(target, &stations::shared(&[(601, "periodic")]), 7, case(20, 3, 5));
}

fn lags_along_each_axis(target: Target) {
    let plane = stations::shared(&[(67, "periodic"), (71, "reflect")]);
    let solid = stations::shared(&[(33, "zero"), (5, "periodic"), (11, "periodic")]);
    for model in [plane, solid, stations::two_scales(67, 5)] {
        let values = correlated(model.rows(), 12, 100.0, 1.0);
        target.agrees(&model, 1e-4, |b| {
            let x = filled(b, 12, Precision::F32, &values)?;
            let along = |(axis, own): (usize, &crate::model::Axis)| {
                let lags = b.lags(x, &Lags { members: 10, axis, count: ((own.size - 1) / 2).min(9), stride: 7 })?;
                Ok(("lags", b.wait(lags)?))
            };
            model.axes.iter().enumerate().map(along).collect()
        });
    }
}

#[test]
fn readings_on_a_plane_go_from_coarse_to_fine() {
    let model = stations::shared(&[(16, "zero"), (16, "zero")]);
    let all = (0..256).map(|site| Reading::new(0, site, 0.0, 1.0));
    let readings = &all.collect::<Vec<_>>().into();
    let observed = Observed { readings, time: 0.0, inputs: &[] };
    let sweep = Sweep { observed, members: 5, parameters: &[], taper: &vec![1.0].into(), moves_scalars: false };
    let rounds = sweep.rounds(&model, None).unwrap();
    let cells: Vec<_> = rounds.taken().map(|n| model.shape().cell(rounds.position(n))).collect();
    for (count, stride) in [(4, 8), (16, 4), (64, 2)] {
        assert!(cells[..count].iter().flatten().all(|index| index % stride == 0), "{:?}", &cells[..count]);
    }
}
