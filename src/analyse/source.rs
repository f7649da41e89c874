//! Variables as NetCDF describes them, in a file or in memory, read whole for one member at a time.

use std::ops::Range;

use netcdf_reader::{NcGroup, NcVariable};

use super::codec::Codec;
use crate::files::coding::stored_as;
use crate::names::quoted;
use crate::netcdf::NetCdf;

/// A name and a length.
pub type Dimension = (String, usize);

pub trait Source: Sync {
    fn root(&self) -> &NcGroup;

    /// Of a variable of numbers, in this machine's order: at some positions, or at all.
    fn numbers(&self, variable: &NcVariable, positions: Option<Range<usize>>) -> Result<Vec<u8>, String>;

    /// Of a variable of characters.
    fn letters(&self, _: &NcVariable) -> Option<Vec<u8>> {
        None
    }
}

impl Source for NetCdf {
    fn root(&self) -> &NcGroup {
        &self.root
    }

    fn numbers(&self, variable: &NcVariable, positions: Option<Range<usize>>) -> Result<Vec<u8>, String> {
        let stored = stored_as(variable).ok_or_else(|| holds_no_numbers(variable))?;
        positions.map_or_else(|| self.bytes(variable, stored), |positions| self.part(variable, stored, positions))
    }

    fn letters(&self, variable: &NcVariable) -> Option<Vec<u8>> {
        Some(self.characters(variable).ok()?.0)
    }
}

fn holds_no_numbers(variable: &NcVariable) -> String {
    format!("the variable {} does not hold numbers", quoted(&variable.name))
}

/// A variable's, without the members' own and those of one cell.
pub fn dimensions(variable: &NcVariable, member: Option<&str>) -> Vec<Dimension> {
    let own = variable.dimensions.iter().filter(|d| d.size != 1 && Some(d.name.as_str()) != member);
    own.map(|d| (d.name.clone(), d.size as usize)).collect()
}

/// The position of the members' dimension among a variable's, if it has that.
pub fn member_axis(variable: &NcVariable, member: Option<&str>) -> Option<usize> {
    variable.dimensions.iter().position(|d| Some(d.name.as_str()) == member)
}

/// One of the members that a source holds along the `dimension`, or the only one.
#[derive(Clone, Copy)]
pub struct Member<'a> {
    pub source: &'a dyn Source,
    pub dimension: Option<&'a str>,
    pub index: usize,
}

impl Member<'_> {
    /// Its values of a variable, along that one's [`dimensions`]. A missing one is NaN.
    pub fn values(&self, variable: &NcVariable) -> Result<Vec<f64>, String> {
        let codec = Codec::of(variable, cfg!(target_endian = "big")).ok_or_else(|| holds_no_numbers(variable))?;
        let shape = variable.shape();
        let bytes = match member_axis(variable, self.dimension).filter(|&at| shape[at] > 1) {
            None => self.source.numbers(variable, None)?,
            Some(at) => {
                let run = shape[at + 1..].iter().product::<u64>() as usize;
                if shape[..at].iter().all(|&length| length == 1) {
                    self.source.numbers(variable, Some(self.index * run..(self.index + 1) * run))?
                } else {
                    let all = self.source.numbers(variable, None)?;
                    let runs = all.chunks((run * codec.scalar.bytes).max(1));
                    runs.skip(self.index).step_by(shape[at] as usize).flatten().copied().collect()
                }
            }
        };
        let mut values = vec![0.0; bytes.len() / codec.scalar.bytes];
        codec.decode(&bytes, &mut values);
        Ok(values)
    }
}

/// Gives each member of an ensemble in turn, wherever it is held.
pub trait Shelf: Sync {
    fn count(&self) -> usize;

    /// As a message names it.
    fn name(&self, member: usize) -> String;

    /// A refusal by `work` comes back with the member's file before it.
    fn open(&self, member: usize, work: &mut dyn FnMut(Member) -> Result<(), String>) -> crate::error::Result<()>;
}
