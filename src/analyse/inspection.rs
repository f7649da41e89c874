//! A look at a sample of each variable's cells, before anything is updated: for a member that is broken, for amounts
//! that are never negative, and for the range of an angle.

use rayon::prelude::*;

use super::adapted::Adapted;
use super::layout::Layout;
use crate::analysis::members::{Members, Stage, gather};
use crate::error::{Error, Result};
use crate::observations::names::quoted;

/// The sample is so many evenly spaced runs of so many cells.
const RUNS: [usize; 2] = [24, 48];
/// A member is named once it has a fault in this share of the cells in which the members differ.
const SHARE: f64 = 0.1;
/// It is refused only on the evidence of so many cells. One cell may be a parameter with a long tail.
const FEWEST_CELLS: usize = 4;

#[derive(Default)]
pub struct Inspection {
    pub warnings: Vec<String>,
    /// For each variable that is an angle, the least value of its range.
    pub branches: Vec<Option<f64>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    Missing,
    Zero,
    /// Far from members that lie close together beside their size, as in other units.
    Apart,
    /// As far, but from members whose distribution may have a long tail.
    Outlying,
}

/// Looks at the variables that are updated or `read`. Gives a floor of 0 to those that rest on it. `names` are the
/// members'.
pub fn inspect(
    stored: &dyn Members,
    layout: &mut Layout,
    read: &[usize],
    names: &[String],
    is_trusted: bool,
) -> Result<Inspection> {
    let members = stored.count();
    let masked = Adapted { stored, layout, branches: &[] };
    let look = |n: usize| {
        let variable = &layout.variables[n];
        let cells = if variable.update || read.contains(&n) { variable.grid.cells() } else { 0 };
        let run = |k: usize| (k * cells / RUNS[0]..(k + 1) * cells / RUNS[0]).take(RUNS[1]);
        let sample = gather(&masked, Stage::Prior, n, &(0..RUNS[0]).flat_map(run).collect::<Vec<_>>())?;
        let has_negative = sample.iter().any(|&x| x < 0.0);
        // Only a bound makes several members exactly 0 where others are not.
        let rests = |cell: &[f64]| cell.iter().filter(|&&x| x == 0.0).count() >= 2 && cell.iter().any(|&x| x > 0.0);
        let is_amount = !has_negative && sample.chunks(members).filter(|cell| rests(cell)).count() >= 2;
        let branch = variable.period.map(|period| if has_negative { -period / 2.0 } else { 0.0 });
        Ok((is_amount, branch, broken(&sample, members).filter(|found| branch.is_none() || found.1 == Fault::Missing)))
    };
    let found: Vec<_> = (0..layout.variables.len()).into_par_iter().map(look).collect::<Result<_>>()?;
    let mut inspection = Inspection::default();
    for ((variable, details), (is_amount, branch, broken)) in
        layout.variables.iter_mut().zip(&layout.details).zip(found)
    {
        if is_amount && !details.has_set_floor && branch.is_none() && variable.bounds[1] >= 0.0 {
            variable.bounds[0] = 0.0;
        }
        inspection.branches.push(branch);
        let Some((member, fault, cells, [own, usual])) = broken.filter(|_| !is_trusted) else { continue };
        let what = match fault {
            Fault::Missing => "is missing in much of the grid where the other members have values".into(),
            Fault::Zero => {
                "is 0 in much of the grid where no other member is, as if it were not written to the end".into()
            }
            _ => format!("is about {} where the other members have {}, as if in other units", own as f32, usual as f32),
        };
        let finding = format!("{}: {} {what}", names[member], quoted(&variable.name));
        if fault != Fault::Outlying && cells >= FEWEST_CELLS {
            return Err(Error::Input(format!(
                "{finding}; run that member again, or leave it out. If it is sound, set `filter.check_members=false`"
            )));
        }
        inspection.warnings.push(format!("Check {finding}."));
    }
    Ok(inspection)
}

/// The member with a fault in the most cells, if they are many: that fault, their count, and its value and the usual one
/// in one of them.
fn broken(sample: &[f64], members: usize) -> Option<(usize, Fault, usize, [f64; 2])> {
    // The core of a cell's members leaves out a tenth at each end.
    let trimmed = (members / 10).max(1);
    let core = |cell: &[f64]| {
        let mut own: Vec<f64> = cell.iter().copied().filter(|x| !x.is_nan()).collect();
        own.sort_unstable_by(f64::total_cmp);
        (2 * own.len() >= members && own.len() > 2 * trimmed)
            .then(|| [own[trimmed], own[own.len() / 2], own[own.len() - 1 - trimmed]])
    };
    let cores: Vec<Option<[f64; 3]>> = sample.chunks(members).map(core).collect();
    let [least, greatest] = [(0, f64::min as fn(_, _) -> _), (2, f64::max)]
        .map(|(n, end)| cores.iter().flatten().map(|core| core[n]).fold(f64::NAN, end));
    // By chance, k normal values lie within 1/L of their sd of each other about once in L^(k − 1).
    let limit = 1e6_f64.powf(1.0 / members.saturating_sub(2 * trimmed + 1) as f64).max(10.0);
    let mut faults: Vec<Vec<(Fault, [f64; 2])>> = vec![Vec::new(); members];
    let mut varying = 0;
    for (cell, &[low, middle, high]) in
        sample.chunks(members).zip(&cores).filter_map(|(cell, core)| Some((cell, core.as_ref()?)))
    {
        varying += usize::from(low < high || cell.iter().any(|x| x.is_nan()));
        let is_tight = middle.abs() > 5.0 * (high - low);
        let is_lone_zero = cell.iter().filter(|&&x| x == 0.0).count() <= trimmed && low < high && members > 3;
        for (&x, faults) in cell.iter().zip(&mut faults) {
            let is_far = low < high && (x - middle).abs() > (limit * (high - low)).max(greatest - least);
            let fault = match x {
                _ if x.is_nan() => Fault::Missing,
                0.0 if is_lone_zero && (is_tight || least < 0.0) => Fault::Zero,
                _ if is_far && is_tight && (x - middle).abs() > middle.abs() / 2.0 => Fault::Apart,
                _ if is_far => Fault::Outlying,
                _ => continue,
            };
            faults.push((fault, [x, middle]));
        }
    }
    let (member, own) = faults.iter().enumerate().max_by_key(|own| own.1.len())?;
    let count = |fault: Fault| own.iter().filter(|own| own.0 == fault).count();
    let fault =
        [Fault::Outlying, Fault::Apart, Fault::Zero, Fault::Missing].into_iter().max_by_key(|&fault| count(fault))?;
    let values = own.iter().find(|own| own.0 == fault)?.1;
    // Among perturbations of either sign, a control run is 0 all over.
    let is_control = fault == Fault::Zero
        && least < 0.0
        && greatest > 0.0
        && sample.iter().skip(member).step_by(members).all(|&x| x == 0.0 || x.is_nan());
    (!is_control && own.len() as f64 >= SHARE * varying as f64).then_some((member, fault, count(fault), values))
}
