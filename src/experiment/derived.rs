//! Reads `[derived]`.

use super::fault::Checked;
use super::model::limit_names;
use super::section::Section;
use crate::model::language::Scope;
use crate::model::program::NodeId;
use crate::model::{Quantities, Reported};

/// With each quantity's node.
pub fn read(root: &Section, scope: &mut Scope) -> Checked<(Reported, Vec<NodeId>)> {
    let section = root.section("derived")?;
    limit_names(&section)?;
    let mut all = Vec::new();
    for name in section.keys() {
        all.extend(
            section.compile(name, |text| scope.quantity(name, text))?.map(|(node, varies)| (name, node, varies)),
        );
    }
    let [of_parameters, of_state] = [false, true].map(|varies| {
        let own = || all.iter().filter(|quantity| quantity.2 == varies);
        let program = scope.program(own().map(|quantity| Some(quantity.1)));
        Quantities { names: own().map(|quantity| quantity.0.into()).collect(), program }
    });
    Ok((Reported { of_parameters, of_state }, all.iter().map(|quantity| quantity.1).collect()))
}
