//! Reads `model.integrator`, and chooses one if none is named.

use super::fault::Checked;
use super::section::{Section, Takes};
use crate::model::program::{Leaf, Node, Program, Ternary, Unary};
use crate::model::{Integrator, MOST_SOLVED, Model, Scheme, Solver};

/// Far under the noise of most readings, and some 30 steps for each oscillation.
const TOLERANCE: f64 = 1e-6;
/// Below the first, rounding is all that an error estimate would see.
const TOLERANCES: std::ops::RangeInclusive<f64> = 1e-11..=1e-2;

#[derive(Clone, Copy)]
enum Named {
    Fixed(Integrator),
    Controlled(Scheme),
}

const NAMES: [(&str, Named); 4] = [
    ("rk4", Named::Fixed(Integrator::Rk4)),
    ("euler", Named::Fixed(Integrator::Euler)),
    ("adaptive", Named::Controlled(Scheme::Explicit)),
    ("stiff", Named::Controlled(Scheme::Implicit)),
];

/// Sets the model's `integrator` and `solver`. A model that is `built_in` comes with a `dt`.
pub fn read(
    section: &Section,
    model: &mut Model,
    built_in: bool,
    coded: bool,
    notices: &mut Vec<String>,
) -> Checked<()> {
    let tolerance = section.number("tolerance", Takes::Positive)?.unwrap_or(TOLERANCE);
    if !TOLERANCES.contains(&tolerance) {
        return Err(section.must_be("tolerance", &format!("from {:e} to {:e}", TOLERANCES.start(), TOLERANCES.end())));
    }
    // A long step could pass over a pulse without seeing it.
    let is_capped = section.has("dt") || built_in || switches(&model.dynamics, |leaf| leaf == Leaf::Time);
    let obstacle = if coded { Some("is given as code") } else { model.obstacle_to_solver() };
    match (section.choice("integrator", &NAMES)?, obstacle) {
        (Some(Named::Fixed(integrator)), _) => model.integrator = integrator,
        (Some(Named::Controlled(_)), Some(why)) => {
            let limit = format!("up to {MOST_SOLVED} rates with no field, noise or map");
            return section
                .refuse("integrator", format!("error control takes {limit}, and this model {why}; use `rk4`"));
        }
        (Some(Named::Controlled(first)), None) => {
            model.solver = Some(Solver { first, is_named: true, tolerance, is_capped })
        }
        // Rates that switch with the state may slide along the switch, where no step is short enough.
        (None, None) if !switches(&model.dynamics, |leaf| matches!(leaf, Leaf::State(_))) => {
            let first = if is_capped && !section.has("tolerance") { Scheme::Fixed } else { Scheme::Explicit };
            model.solver = Some(Solver { first, is_named: false, tolerance, is_capped });
        }
        (None, _) => {}
    }
    if section.has("tolerance") && model.solver.is_none() {
        notices.push("`model.tolerance` does nothing here: the steps are fixed".into());
    }
    Ok(())
}

/// Whether a program jumps as a leaf of some kind changes.
fn switches(program: &Program, kind: impl Fn(Leaf) -> bool) -> bool {
    let reads = program.reading(kind);
    program.nodes.iter().any(|node| match *node {
        Node::Unary(Unary::Step | Unary::Floor, test) | Node::Ternary(Ternary::If, test, ..) => reads[test as usize],
        _ => false,
    })
}
