//! Reads `[observations.channels]`.

use super::fault::Checked;
use super::model::limit_names;
use super::section::Section;
use crate::model::language::{Operator, Scope};
use crate::model::{Channel, Likelihood, Variable};

pub fn read(root: &Section, variables: &[Variable], inputs: &[String], scope: &mut Scope) -> Checked<Vec<Channel>> {
    let channels = root.section("observations")?.section("channels")?;
    limit_names(&channels)?;
    let channel = |name: &str| {
        if name.trim().is_empty() || inputs.iter().any(|input| input == name) {
            return channels.refuse(name, "a channel needs a name, and one that no input has");
        }
        let section = channels.section_of(name, &["of", "sd", "transform"])?;
        // A channel named after a variable reads that variable, unless it says otherwise.
        let itself = variables.iter().find(|v| v.name == name).map(|v| if v.is_field() { "[i]" } else { "" });
        let Operator { anchor, taps, value, gradient } = section
            .compile("of", |text| scope.operator(text))?
            .or_else(|| scope.operator(&format!("{name}{}", itself?)).ok())
            .ok_or_else(|| section.must_be("of", "what the channel measures, as an expression in quotes"))?;
        let sd = section.compile("sd", |text| scope.reading_sd(text, anchor))?;
        let log_transform = section.choice("transform", &[("log", true), ("none", false)])?.unwrap_or(false);
        Ok(Channel {
            name: name.into(),
            anchor,
            taps,
            operator: value,
            gradient,
            sd,
            likelihood: Likelihood::default(),
            log_transform,
        })
    };
    channels.keys().map(channel).collect()
}
