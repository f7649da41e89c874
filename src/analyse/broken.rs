//! Finds a member that cannot belong with the others, in a sample of one variable's cells.
//!
//! The shares and counts here are choices. They are tried on normal, log-normal and clipped ensembles of 3 to 20.

use std::fmt::{self, Display};

/// A member is named once it has a fault in this share of the cells in which the members differ.
const SHARE: f64 = 0.1;
/// It is refused only on the evidence of so many cells. One cell may be a parameter with a long tail.
pub const FEWEST_CELLS: usize = 4;
/// Members lie close together if their middle is so many times their range from 0.
const CLOSE: f64 = 5.0;
/// The odds against a sound member's being refused, and its being warned of, for lying apart.
const ODDS: [f64; 2] = [1e6, 1e3];

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    /// Far from the others, but there may be a sound reason.
    Outlying,
    /// Far from members that lie close together, as in other units.
    Apart,
    Zero,
    Missing,
}

pub struct Finding {
    pub member: usize,
    fault: Fault,
    cells: usize,
    /// In one of them: its value, and the usual one.
    values: [f64; 2],
}

/// A cell's members in order: the ends, the middle, and the ends once a tenth is left out at each.
#[derive(Clone, Copy)]
struct Order {
    ends: [f64; 2],
    middle: f64,
    inner: [f64; 2],
}

impl Order {
    fn of(cell: &[f64], trimmed: usize) -> Option<Self> {
        let mut own: Vec<f64> = cell.iter().copied().filter(|x| !x.is_nan()).collect();
        own.sort_unstable_by(f64::total_cmp);
        let last = own.len().checked_sub(1).filter(|_| 2 * own.len() >= cell.len())?;
        let trimmed = trimmed.min(last / 2);
        Some(Self { ends: [own[0], own[last]], middle: own[own.len() / 2], inner: [own[trimmed], own[last - trimmed]] })
    }

    /// The range of the members, without those on a value's own side.
    fn range_beside(self, x: f64) -> f64 {
        if x < self.middle { self.ends[1] - self.inner[0] } else { self.inner[1] - self.ends[0] }
    }
}

impl Finding {
    /// The member with faults in the most cells, if they are many. The sample runs cell by cell.
    pub fn of(sample: &[f64], members: usize) -> Option<Self> {
        let trimmed = (members / 10).max(1);
        let cells: Vec<(&[f64], Order)> =
            sample.chunks(members).filter_map(|cell| Some((cell, Order::of(cell, trimmed)?))).collect();
        let least = cells.iter().map(|cell| cell.1.inner[0]).fold(f64::INFINITY, f64::min);
        let greatest = cells.iter().map(|cell| cell.1.inner[1]).fold(f64::NEG_INFINITY, f64::max);
        let is_signed = least < 0.0 && greatest > 0.0;
        let varying =
            || cells.iter().filter(|(cell, order)| order.ends[0] < order.ends[1] || cell.iter().any(|x| x.is_nan()));
        // Where more members than these come to 0, it is a bound, as for rain or ice.
        let is_zero_rare = (0..members).filter(|&j| varying().any(|cell| cell.0[j] == 0.0)).count() <= trimmed;
        // By chance, k normal values lie within 1/L of their sd of each other about once in L^(k − 1).
        let [sure, likely] = ODDS.map(|odds| odds.powf(1.0 / members.saturating_sub(trimmed + 1) as f64).max(10.0));
        let fault = |x: f64, order: Order| {
            let (range, distance) = (order.range_beside(x), (x - order.middle).abs());
            let is_close = range > 0.0 && order.middle.abs() > CLOSE * range;
            let is_beyond = |limit: f64| {
                range > 0.0 && distance > (limit * range).max(greatest - least).max(order.middle.abs() / 2.0)
            };
            match x {
                _ if x.is_nan() => Some(Fault::Missing),
                0.0 if is_zero_rare && members > 3 && (is_close || (is_signed && range > 0.0)) => Some(Fault::Zero),
                0.0 => None,
                _ if is_close && is_beyond(sure) => Some(Fault::Apart),
                _ => ((is_close || is_signed) && is_beyond(likely)).then_some(Fault::Outlying),
            }
        };
        let faults = |member: usize| {
            varying()
                .filter_map(move |&(cell, order)| Some((fault(cell[member], order)?, [cell[member], order.middle])))
        };
        let member = (0..members).max_by_key(|&member| faults(member).count())?;
        let count = |fault: Fault| faults(member).filter(|own| own.0 == fault).count();
        let fault = [Fault::Outlying, Fault::Apart, Fault::Zero, Fault::Missing]
            .into_iter()
            .max_by_key(|&fault| count(fault))?;
        let values = faults(member).find(|own| own.0 == fault)?.1;
        // Among perturbations of either sign, a control run is 0 all over.
        let is_control = is_signed && varying().all(|cell| cell.0[member] == 0.0);
        let is_much = faults(member).count() as f64 >= SHARE * varying().count() as f64;
        (is_much && !is_control).then(|| Self { member, fault, cells: count(fault), values })
    }

    pub fn is_of_gaps(&self) -> bool {
        self.fault == Fault::Missing
    }

    pub fn is_sure(&self) -> bool {
        self.fault != Fault::Outlying && self.cells >= FEWEST_CELLS
    }
}

/// What follows the variable's name.
impl Display for Finding {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let short = |x: f64| {
            if (1e-3..1e6).contains(&x.abs()) {
                format!("{x:.3e}").parse().unwrap_or(x).to_string()
            } else {
                format!("{x:.2e}")
            }
        };
        let [own, usual] = self.values.map(short);
        match self.fault {
            Fault::Missing => write!(out, "is missing in much of the grid where the other members have values"),
            Fault::Zero => {
                write!(out, "is 0 in much of the grid where no other member is, as if it were not written to the end")
            }
            Fault::Apart | Fault::Outlying => {
                write!(out, "is about {own} where the other members have {usual}, as if in other units")
            }
        }
    }
}
