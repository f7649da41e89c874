//! The user's own members: as a filter's start, and handed back.

use super::archive::pieces;
use super::{Filter, Problem};
use crate::backend::random::Purpose;
use crate::error::{Error, Result};
use crate::model::Variable;
use crate::names::{listed, quoted};

/// Some variables by name, each with its values member by member.
pub type Named<'a> = [(&'a str, &'a [f64])];

/// A larger value cannot be held in f32.
const LARGEST: f64 = f32::MAX as f64;

fn refuse(why: String) -> Error {
    Error::Input(format!("cannot start from this ensemble: {why}"))
}

impl Problem {
    /// The variable of that name, and how many members these `values` are of it.
    fn given(&self, name: &str, values: &[f64]) -> Result<(&Variable, usize)> {
        let declared = self.model.declared();
        let Some(variable) = declared.iter().find(|v| v.name == name) else {
            let names: Vec<&str> = declared.iter().map(|v| &*v.name).collect();
            return Err(refuse(format!("{} is no variable of the state; give {}", quoted(name), listed(&names))));
        };
        let (name, size) = (quoted(name), variable.size);
        if !values.len().is_multiple_of(size) || values.len() < 2 * size {
            return Err(refuse(format!("{name} has {} values; give two or more members of {size} each", values.len())));
        }
        // A bound may have been rounded to f32 with the members.
        let [low, high] = [variable.min.max(-LARGEST), variable.max.min(LARGEST)].map(|bound| bound as f32);
        if let Some(n) = values.iter().position(|&x| !(low..=high).contains(&(x as f32))) {
            let (member, cell, value) = (n / size, n % size, values[n]);
            return Err(refuse(format!(
                "{name} is {value} in member {member}, at index {cell}; give finite values within its bounds"
            )));
        }
        Ok((variable, values.len() / size))
    }

    /// Makes the members' number the filter's, and their moments the prior's.
    pub(crate) fn adopt(&mut self, ensemble: &Named) -> Result<()> {
        if ensemble.is_empty() {
            return Err(refuse("it has no variable; give one, or no ensemble".into()));
        } else if self.model.timetable.start.is_some() {
            return Err(refuse("the state's prior depends on parameters or inputs; give it as numbers".into()));
        }
        let mut mean = self.mean.clone();
        let mut source = "`filter.members` is".to_owned();
        for (n, &(name, values)) in ensemble.iter().enumerate() {
            let (variable, members) = self.given(name, values)?;
            let rows = variable.rows();
            if ensemble[..n].iter().any(|earlier| earlier.0 == name) {
                return Err(refuse(format!("{} is given twice", quoted(name))));
            } else if let Some(other) = self.settings.members.replace(members).filter(|&other| other != members) {
                return Err(refuse(format!(
                    "{} has {members} members, and {source} {other}; make them agree",
                    quoted(name)
                )));
            }
            source = format!("{} has", quoted(name));
            for (cell, row) in rows.clone().enumerate() {
                let mut own: Vec<f64> = values[cell..].iter().step_by(rows.len()).copied().collect();
                let [centre, variance] = crate::analysis::members::centre(&mut own);
                (mean[row], self.sd[row]) = (centre, variance.sqrt());
            }
        }
        self.settings.has_own_members = true;
        self.set_mean(mean)
    }
}

impl Filter {
    /// Puts members that the problem has [adopted](Problem::adopt) in place of the prior's draws.
    pub(crate) fn start_from(&mut self, ensemble: &Named) -> Result<()> {
        let members = self.sizes()[0];
        for &(name, values) in ensemble {
            let (variable, given) = self.engine.problem.given(name, values)?;
            let rows = variable.rows();
            for x in self.method.holders(&self.belief, variable) {
                for piece in pieces(rows.clone(), x.columns) {
                    let mut held = self.engine.backend.read(x, piece.clone())?;
                    for (row, columns) in piece.clone().zip(held.chunks_mut(x.columns)) {
                        // A cloud that is larger than the ensemble has each member several times.
                        let own = values[row - rows.start..].iter().step_by(rows.len()).take(given).cycle();
                        columns[..members].iter_mut().zip(own).for_each(|(to, from)| *to = *from);
                        columns[members..].fill(self.engine.problem.mean[row]);
                    }
                    self.engine.backend.write(x, piece.start, &held)?;
                }
            }
        }
        Ok(())
    }

    /// Equally weighted members of the state now: each variable's name, and its values member by member. They carry
    /// the parameters' uncertainty, and no inflation for the next forecast. The filter stays as it is.
    pub fn ensemble(&mut self) -> Result<Vec<(String, Vec<f64>)>> {
        let key = self.engine.key(Purpose::Forecast, self.cycle);
        let x = self.method.members(&mut self.engine, &self.belief, key)?;
        let model = self.engine.problem.model.clone();
        let of = |variable: &Variable| {
            let mut values = vec![0.0; x.columns * variable.size];
            for rows in pieces(variable.rows(), x.columns) {
                for (row, columns) in rows.clone().zip(self.engine.backend.read(x, rows)?.chunks(x.columns)) {
                    let own = values[row - variable.first_row..].iter_mut().step_by(variable.size);
                    own.zip(columns).for_each(|(to, from)| *to = *from);
                }
            }
            Ok((variable.name.clone(), values))
        };
        model.declared().iter().map(of).collect()
    }
}
