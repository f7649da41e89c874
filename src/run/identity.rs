//! All that must stay the same between the pieces of a run, in words that can name a difference.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use toml::Value;

use crate::error::Result;
use crate::experiment::Experiment;
use crate::filter::{Options, Problem};
use crate::ranks::Ranks;
use crate::readings::TableSpec;

/// An array longer than this is known by its checksum.
const LONGEST_ARRAY: usize = 8;

/// How many differences a message names.
const NAMED: usize = 4;

/// Each setting's value. How a file is laid out, where it lies and how many readings it has are no part of it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Identity(BTreeMap<String, String>);

impl Identity {
    pub fn of(experiment: &Experiment, options: &Options) -> Result<Self> {
        let mut identity = Self::default();
        let problem @ Problem { model, share, .. } = experiment.problem();
        experiment.document().iter().for_each(|(key, value)| identity.add(&[key], value));
        for (variable, rows) in share.variables(&model.variables) {
            for (key, values) in [("mean", &problem.mean), ("sd", &problem.sd)] {
                let key = format!("`state.{}.{key}`", variable.name);
                if let Some(text) = identity.0.get_mut(&key).filter(|text| *text == FROM_FILE) {
                    let own = share.counts(variable).then(|| &values[rows.clone()]);
                    *text = checksum_among(&share.ranks, own)?;
                }
            }
        }
        for (name, values) in experiment.array_constants() {
            let own = values.pieces(share.ranks.part_of(values.len()));
            identity.0.insert(format!("`model.constants.{name}`"), checksum_among(&share.ranks, own)?);
        }
        let listed = |names: Vec<&str>| format!("({})", names.join(", "));
        let derived = [
            ("the seed", options.seed.to_string()),
            ("`filter.method`", problem.settings.method.name().into()),
            ("the list of variables", listed(model.variables.iter().map(|v| v.name.as_str()).collect())),
            ("the list of parameters", listed(model.parameters.iter().map(String::as_str).collect())),
            ("the list of channels", listed(model.channels.iter().map(|c| c.name.as_str()).collect())),
        ];
        identity.0.extend(derived.map(|(key, value)| (key.to_owned(), value)));
        identity.0.extend(options.smooth.map(|smoothing| ("`--smooth`".into(), smoothing.to_string())));
        Ok(identity)
    }

    fn add(&mut self, path: &[&str], value: &Value) {
        let text = match (path, value) {
            (["format" | "title"] | ["twin", "cycles"], _) => return,
            // These may grow, as the readings do. The ledger has a digest of their past.
            (["events"], _) => return,
            (["inputs", _, key], _) if *key != "interpolate" => return,
            (["observations", key], _) if TableSpec::KEYS.contains(key) => return,
            // These too say how a table is read.
            (["observations", "reset_at"] | ["grid", _, "longitude"], _) => return,
            // Its values stand for it.
            (["model", "constants", _, "values" | "file" | "variable"], _) => return,
            (["model", "equations"], Value::String(text)) => return self.add_equations(text),
            ([.., "mean" | "sd"], Value::Table(table)) if table.contains_key("file") => FROM_FILE.into(),
            (_, Value::Table(table)) => {
                return table.iter().for_each(|(key, value)| self.add(&[path, &[key.as_str()]].concat(), value));
            }
            _ => plain(value),
        };
        self.0.insert(format!("`{}`", path.join(".")), text);
    }

    fn add_equations(&mut self, text: &str) {
        let mut key = "`model.equations`".to_owned();
        for line in text.lines().map(|line| squeezed(line.split('#').next().unwrap_or_default())) {
            let right = line.split_once('=').map_or(line.as_str(), |(left, right)| {
                key = format!("the equation for `{left}`");
                right
            });
            if !right.is_empty() {
                self.0.entry(key.clone()).or_default().push_str(right);
            }
        }
    }

    /// How `now` differs from this.
    pub fn difference(&self, now: &Self) -> Option<String> {
        let keys: BTreeSet<&String> = self.0.keys().chain(now.0.keys()).collect();
        let describe = |key: &String| {
            let [was, is] = [self, now].map(|identity| identity.0.get(key).map_or("not set", String::as_str));
            (was != is).then(|| format!("{key} was {was} and is now {is}"))
        };
        let mut differences: Vec<String> = keys.into_iter().filter_map(describe).collect();
        if let more @ 1.. = differences.len().saturating_sub(NAMED) {
            differences.splice(NAMED.., [format!("and {more} more")]);
        }
        (!differences.is_empty()).then(|| differences.join("; "))
    }
}

const FROM_FILE: &str = "read from a file";

/// A value in one spelling: 1 is 1.0, and spaces do not count.
fn plain(value: &Value) -> String {
    let number = |item: &Value| item.as_float().or(item.as_integer().map(|n| n as f64));
    match value {
        Value::String(text) => squeezed(text),
        Value::Float(x) => x.to_string(),
        Value::Array(items) => match items.iter().map(number).collect::<Option<Vec<f64>>>() {
            Some(numbers) if numbers.len() > LONGEST_ARRAY => {
                checksum(numbers.len() as u64, crc32fast::hash(bytemuck::cast_slice(&numbers)))
            }
            _ => format!("[{}]", items.iter().map(plain).collect::<Vec<_>>().join(", ")),
        },
        Value::Table(table) => {
            let entries: BTreeSet<String> = table.iter().map(|(key, v)| format!("{key} = {}", plain(v))).collect();
            format!("{{{}}}", Vec::from_iter(entries).join(", "))
        }
        other => other.to_string(),
    }
}

fn squeezed(text: &str) -> String {
    text.split_whitespace().collect()
}

fn checksum(count: u64, crc: u32) -> String {
    format!("{count} values with checksum {crc:08x}")
}

/// Of an array whose pieces the ranks have in turn.
fn checksum_among(ranks: &Ranks, pieces: impl IntoIterator<Item = impl AsRef<[f64]>>) -> Result<String> {
    let mut hasher = crc32fast::Hasher::new();
    let mut bytes = 0;
    for piece in pieces {
        hasher.update(bytemuck::cast_slice(piece.as_ref()));
        bytes += size_of_val(piece.as_ref()) as u64;
    }
    let (crc, bytes) = ranks.checksum((hasher.finalize(), bytes))?;
    Ok(checksum(bytes / size_of::<f64>() as u64, crc))
}
