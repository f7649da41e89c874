//! A live filter as bytes. They are a stored format.
//!
//! They have eight magic bytes, the format as a little-endian u32, the [`Contents`] in postcard's encoding, and the
//! CRC-32 of all that.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::archive::{Kept, Saved, misfit};
use super::warnings::Counts;
use super::{Filter, Journal, Options, Particles, Problem, SavedEnsemble, Snapshot};
use crate::backend::{Buffer, Stored};
use crate::error::{Error, Result};
use crate::share::Layout;

const MAGIC: &[u8; 8] = b"UNIFLIVE";
const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Contents {
    /// An [`Outline`] as JSON, to which a later version can add.
    outline: String,
    inputs: Vec<f64>,
    ensemble: Stored,
    /// Their values and their weights.
    particles: [Vec<f64>; 2],
    /// The mean and the sd.
    state: [Vec<f64>; 2],
    /// The same of the user's first members, if it began with those.
    prior: Option<[Vec<f64>; 2]>,
    memory: BTreeMap<String, Vec<f64>>,
}

#[derive(Serialize, Deserialize)]
struct Outline {
    unknowns: Vec<String>,
    seed: u64,
    smooth: Option<String>,
    members: Option<usize>,
    cycle: u64,
    time: f64,
    warned: Counts,
    journal: Journal,
}

/// A filter's bytes, checked and decoded.
pub struct Loaded(Outline, Contents);

/// The method, the variables with their sizes, and the parameters.
fn unknowns(Problem { model, settings, .. }: &Problem) -> Vec<String> {
    let variables = model.declared().iter().map(|v| format!("{}[{}]", v.name, v.size));
    [settings.method.name().into()].into_iter().chain(variables).chain(model.parameters.iter().cloned()).collect()
}

fn refuse(why: &str) -> Error {
    Error::Input(format!("cannot load the filter: {why}"))
}

impl Filter {
    /// All that the filter has learned, for [`load`](Self::load) to go on from.
    pub fn save(&mut self) -> Result<Vec<u8>> {
        let Snapshot { cycle, time, inputs, ensemble, particles, memory, warned, journal, .. } = self.snapshot()?;
        let mut numbers = |(name, kept)| match kept {
            Kept::Numbers(values, _) => Ok((name, values)),
            Kept::Buffer(x) => Ok((name, numbers_of(self.export(x, 0..x.rows)?))),
        };
        let memory = memory.into_iter().map(&mut numbers).collect::<Result<_>>()?;
        let problem = self.problem();
        let prior = problem.settings.has_own_members.then(|| [problem.mean.clone(), problem.sd.clone()]);
        let outline = Outline {
            unknowns: unknowns(problem),
            seed: self.options.seed,
            smooth: self.options.smooth.map(|smooth| smooth.to_string()),
            members: problem.settings.members,
            cycle,
            time,
            warned,
            journal,
        };
        let contents = Contents {
            outline: serde_json::to_string(&outline).expect("the keys of its maps are all text"),
            inputs,
            ensemble: self.export(ensemble, 0..ensemble.rows)?,
            particles: [particles.values, particles.weights],
            state: self.state()?.into(),
            prior,
            memory,
        };
        let start = [&MAGIC[..], &FORMAT.to_le_bytes()].concat();
        let mut bytes = postcard::to_extend(&contents, start).expect("a vector takes any bytes");
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        Ok(bytes)
    }
}

/// As [`Kept::Buffer`] describes them.
fn numbers_of(stored: Stored) -> Vec<f64> {
    match stored {
        Stored::F64(values) => values,
        Stored::F32(values) => values.into_iter().map(f64::from).collect(),
        Stored::F16 { headers, offsets } => {
            offsets.into_iter().map(f64::from).chain(headers.into_iter().map(f64::from)).collect()
        }
    }
}

impl Loaded {
    pub fn new(bytes: &[u8]) -> Result<Self> {
        let damaged = || refuse("its bytes are cut short or damaged, or were not made by `Filter::save`");
        let (bytes, _) = bytes
            .split_last_chunk()
            .filter(|(bytes, crc)| crc32fast::hash(bytes).to_le_bytes() == **crc)
            .ok_or_else(damaged)?;
        let (format, rest) = bytes.strip_prefix(MAGIC).and_then(<[u8]>::split_first_chunk).ok_or_else(damaged)?;
        let format = u32::from_le_bytes(*format);
        if format != FORMAT {
            return Err(refuse(&format!(
                "it is of format {format}, and this unifilter reads {FORMAT}; use a newer one"
            )));
        }
        let contents: Contents = postcard::from_bytes(rest).map_err(|_| damaged())?;
        Ok(Self(serde_json::from_str(&contents.outline).map_err(|_| damaged())?, contents))
    }

    /// The given ones, with the seed and the smoothing that the filter had.
    pub fn options(&self, given: &Options) -> Result<Options> {
        Ok(Options { seed: self.0.seed, smooth: self.0.smooth.as_deref().map(str::parse).transpose()?, ..*given })
    }

    pub fn start(self, mut problem: Problem, options: &Options) -> Result<Filter> {
        let Self(Outline { unknowns: saved, members, cycle, time, warned, journal, .. }, contents) = self;
        let Contents { inputs, ensemble, particles: [values, weights], state, prior, memory, .. } = contents;
        let own = unknowns(&problem);
        if saved != own {
            let [saved, own] = [saved, own].map(|names| names.join(", "));
            return Err(refuse(&format!("it has {saved}, and the experiment {own}; give the experiment that it had")));
        }
        let has_lengths = |both: &[Vec<f64>; 2], rows| both.iter().all(|values| values.len() == rows);
        if !has_lengths(&state, problem.declared_rows())
            || prior.as_ref().is_some_and(|own| !has_lengths(own, problem.rows()))
        {
            return Err(misfit());
        }
        if let Some([mean, sd]) = prior {
            (problem.settings.members, problem.settings.has_own_members, problem.sd) = (members, true, sd);
            problem.set_mean(mean)?;
        }
        let mut filter = Filter::start(problem, options)?;
        let snapshot = Snapshot {
            cycle,
            time,
            inputs,
            ensemble: Box::new(ensemble) as Box<dyn SavedEnsemble>,
            particles: Particles { values, weights },
            memory: memory.into_iter().map(|(name, values)| (name, Box::new(values) as Box<dyn Saved>)).collect(),
            began_in_format_1: false,
            warned,
            journal,
        };
        // One that is still at the experiment's prior has just been made again.
        if cycle > 0 || filter.problem().settings.has_own_members {
            filter.restore(snapshot, state)?;
        }
        Ok(filter)
    }
}

impl SavedEnsemble for Stored {
    fn read(&self, rows: Range<usize>, x: Buffer) -> Result<Stored> {
        let part = rows.start * x.columns..rows.end * x.columns;
        Ok(match self {
            _ if self.len() != x.rows * x.columns => return Err(misfit()),
            Self::F64(values) => Self::F64(values[part].to_vec()),
            Self::F32(values) => Self::F32(values[part].to_vec()),
            Self::F16 { headers, offsets } => {
                Self::F16 { headers: headers.get(rows).ok_or_else(misfit)?.to_vec(), offsets: offsets[part].to_vec() }
            }
        })
    }
}

impl Saved for Vec<f64> {
    fn length(&self) -> Option<usize> {
        Some(self.len())
    }

    fn read(&self, _: &Layout, part: Option<Range<usize>>) -> Result<Vec<f64>> {
        self.get(part.unwrap_or(0..self.len())).map(<[f64]>::to_vec).ok_or_else(misfit)
    }
}
