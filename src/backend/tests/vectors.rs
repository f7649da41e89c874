//! The kernels that take vectors alone: `map`, `download` and `linearise`.

use super::*;
use crate::backend::formula::{Formula, Map, Operand, Outputs as Terms};
use crate::backend::kernels::{Linearise, Observed};

on_every_target!(with teams: maps, linearises);

fn maps(target: Target) {
    let formula = Formula::new(|[each, by_block, by_segment, same]| {
        let a = (each - by_block).choose((each.abs() + 1.0).sqrt(), by_segment / same);
        let b = each.min(by_block).max(-0.5) * a;
        Terms { stored: vec![a, b], summed: vec![a, b * b] }
    });
    let plane = stations::shared(&[(37, "zero"), (203, "periodic")]);
    let solid = stations::shared(&[(17, "zero"), (9, "zero"), (25, "zero")]);
    for model in [models::scalars(), models::mixed(21), models::mixed(MANY), plane, solid, stations::two_scales(67, 20)]
    {
        let segments = &model.variables.iter().map(|v| v.size).collect::<Vec<_>>();
        let length = model.rows();
        let blocks = model.blocks().count();
        target.agrees(&model, 1e-5, |b| {
            let each = &normals(1, length, 0.0, 1.0).into();
            let by_block = &normals(2, blocks, 0.0, 1.0).into();
            let by_segment = &normals(3, segments.len(), 3.0, 0.5);
            let mut operands =
                [Operand::Each(each), Operand::ByBlock(by_block), Operand::BySegment(by_segment), Operand::Same(4.0)];
            let first = b.map(&Map { formula: &formula, segments, operands: &operands })?;
            operands[0] = Operand::Each(&first.vectors[0]);
            operands[1] = Operand::Same(0.25);
            let second = b.map(&Map { formula: &formula, segments, operands: &operands })?;
            let picks = b.download(&first.vectors[1], Some(&[length - 1, 0, length / 2]))?;
            Ok(vec![
                ("first", b.fetch(&first.vectors[1])?),
                ("second", b.fetch(&second.vectors[0])?),
                ("sums", [b.wait_for_sums(first.sums)?, b.wait_for_sums(second.sums)?].concat()),
                ("picks", b.wait(picks)?),
            ])
        });
    }
}

fn linearises(target: Target) {
    let lines = [models::ring(5), models::ring(MANY), models::mixed(257), models::two_fields(600)];
    let grids = [stations::shared(&[(4, "periodic"), (3, "reflect"), (7, "zero")]), stations::two_scales(7, 3)];
    for model in lines.into_iter().chain(grids) {
        let mut readings = match model.axes.len() {
            1 => readings(&model, 0.9, 0.5, |channel, site| (site + channel) % 3 != 0).to_vec(),
            _ => between_cells(&model, &sparse_readings(&model, 2)).to_vec(),
        };
        readings[1].value = 40.0;
        readings[3].value = -60.0;
        let readings = &readings.into();
        target.agrees(&model, 1e-4, |b| {
            let linearised = b.linearise(&Linearise {
                observed: Observed { readings, time: 1.0, inputs: &[] },
                mean: &normals(1, model.rows(), 1.2, 0.1).into(),
                variance: &normals(2, model.rows(), 0.3, 0.02).into(),
                parameters: &vec![0.75; model.parameters.len()],
            })?;
            let mut outputs = totals(b.wait(linearised.totals)?);
            outputs.push(("sharpness", b.fetch(&linearised.sharpness)?));
            Ok(outputs)
        });
    }
}
