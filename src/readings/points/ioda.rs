//! JEDI's IODA files. A variable is `Group/name`, or `name@Group` in the first version of the format.

use std::collections::{BTreeMap, HashSet};

use netcdf_reader::{NcGroup, NcVariable};

use super::places::Role;
use super::quantities::is_of_air;
use super::samples::{self, Samples, is_numeric, is_text};
use super::{Points, Predicted, require_room};
use crate::names::quoted;
use crate::netcdf::NetCdf;
use crate::readings::arrays::unix_time;

const VALUES: &str = "ObsValue";
/// Of each list, the first group that has a quantity is read. The effective ones are what JEDI's filters left.
const ERRORS: [&str; 3] = ["EffectiveError0", "EffectiveError", "ObsError"];
const OUTCOMES: [&str; 2] = ["EffectiveQC0", "EffectiveQC"];
const INCOMING: [&str; 2] = ["PreQC", "QualityMarker"];
/// What precedes a member's number in the group of its prior predictions.
const MEMBERS: [&str; 2] = ["hofx0_", "hofx_"];

/// The names of the coordinates in `MetaData`, the newest first.
const PLACES: [(Role, &[&str]); 5] = [
    (Role::Latitude, &["latitude"]),
    (Role::Longitude, &["longitude"]),
    (Role::Depth, &["depthBelowWaterSurface", "depth"]),
    (Role::Height, &["height", "altitude"]),
    (Role::Pressure, &["pressure", "air_pressure"]),
];

/// Moves the variables of an IODA file's groups into its root, under their paths.
pub fn lift_groups(root: &mut NcGroup) {
    if !root.groups.iter().any(|group| group.name.trim_start_matches('/') == VALUES) {
        return;
    }
    for group in std::mem::take(&mut root.groups) {
        let path = |own: NcVariable| NcVariable {
            name: format!("{}/{}", group.name.trim_start_matches('/'), own.name),
            ..own
        };
        root.variables.extend(group.variables.into_iter().map(path));
    }
}

pub fn is_ioda(file: &NetCdf) -> bool {
    file.root.variables.iter().any(|variable| parts(variable).0 == VALUES)
}

/// A variable's group and name.
fn parts(variable: &NcVariable) -> (&str, &str) {
    let old = || variable.name.rsplit_once('@').map(|(name, group)| (group, name));
    variable.name.split_once('/').or_else(old).unwrap_or(("", &variable.name))
}

/// The quantities come in the order of their names, each location by location, with its channels fastest.
pub fn read(file: &NetCdf) -> Result<Points, String> {
    let ioda = Ioda { file, variables: file.root.variables.iter().map(|own| (parts(own), own)).collect() };
    let is_read = |(key, own): (&(&str, &str), &&NcVariable)| key.0 == VALUES && is_numeric(own);
    let quantities: Vec<&NcVariable> = ioda.variables.iter().filter(|&own| is_read(own)).map(|own| *own.1).collect();
    let members = ioda.members()?;
    let count = quantities.iter().map(|own| samples::count(own)).fold(0, usize::saturating_add);
    require_room(count, members.len())?;
    let mut points = Points { format: "IODA", ..Points::default() };
    let mut predicted = Predicted { members: members.len(), values: vec![f64::NAN; count * members.len()] };
    for variable in quantities {
        let samples = Samples::new(file, variable, &[]);
        let first = points.value.len();
        for (member, group) in members.iter().enumerate() {
            let Some(own) = ioda.first(&[group], parts(variable).1) else { continue };
            let slots = predicted.values.iter_mut().skip(first * members.len() + member).step_by(members.len());
            slots.zip(samples.of(own)?).for_each(|(slot, x)| *slot = x);
        }
        ioda.add(&samples, &mut points)?;
    }
    points.predicted = (!members.is_empty()).then_some(predicted);
    Ok(points)
}

struct Ioda<'a> {
    file: &'a NetCdf,
    variables: BTreeMap<(&'a str, &'a str), &'a NcVariable>,
}

impl<'a> Ioda<'a> {
    fn first(&self, groups: &[&str], name: &str) -> Option<&'a NcVariable> {
        groups.iter().find_map(|&group| self.variables.get(&(group, name)).copied())
    }

    fn about(&self, names: &[&str]) -> Option<&'a NcVariable> {
        names.iter().find_map(|name| self.first(&["MetaData"], name))
    }

    /// The groups of the members' predictions, in the members' order.
    fn members(&self) -> Result<Vec<&'a str>, String> {
        for prefix in MEMBERS {
            let numbered = |&(group, _): &(&'a str, &str)| Some((group.strip_prefix(prefix)?.parse().ok()?, group));
            let groups: BTreeMap<usize, &str> = self.variables.keys().filter_map(numbered).collect();
            let first = usize::from(!groups.contains_key(&0));
            if let Some(n) = (first..first + groups.len()).find(|n| !groups.contains_key(n)) {
                return Err(format!(
                    "there is no group `{prefix}{n}`, though later members have one; give every member's"
                ));
            } else if !groups.is_empty() {
                return Ok(groups.into_values().collect());
            }
        }
        Ok(Vec::new())
    }

    fn add(&self, samples: &Samples, points: &mut Points) -> Result<(), String> {
        let name = parts(samples.variable).1;
        if samples.count == 0 {
            return Ok(());
        }
        let first = points.names.len();
        points.names.extend(self.channels(samples)?);
        points.name.extend((first..points.names.len()).cycle().take(samples.count));
        points.value.extend(samples.of(samples.variable)?);
        if let Some(errors) = self.first(&ERRORS, name) {
            points.sd.extend(samples.of(errors)?);
        }
        points.sd.resize(points.value.len(), f64::NAN);
        self.flag(samples, points)?;
        for (role, names) in PLACES {
            // Some converters put a sounding's pressures among its values.
            let among_values = || self.first(&[VALUES], "pressure").filter(|_| role == Role::Pressure);
            let Some(variable) = self.about(names).or_else(among_values) else {
                if role.is_vertical() {
                    continue;
                }
                return Err(format!("there is no variable `MetaData/{}`; add it", names[0]));
            };
            if role.is_vertical() && !samples.reach(variable) {
                continue;
            }
            let mut values = samples.of(variable)?;
            role.convert(variable, &mut values, "pa")?;
            if role == Role::Depth {
                // Ocean models differ in its sign.
                values.iter_mut().for_each(|depth| *depth = depth.abs());
            }
            points.place_last(role.name(), &values);
        }
        if let Some(times) = self.times(samples)? {
            points.place_last("time", &times);
        }
        Ok(())
    }

    /// A quantity's name, or one for each of its channels, such as `brightnessTemperature_7`.
    fn channels(&self, samples: &Samples) -> Result<Vec<String>, String> {
        let name = parts(samples.variable).1;
        let channel = match &samples.variable.dimensions[..] {
            [] | [_] => return Ok(vec![name.into()]),
            [_, other] if other.size == 1 && !other.name.to_lowercase().contains("chan") => {
                return Ok(vec![name.into()]);
            }
            [_, channel] => channel,
            _ => {
                return Err(format!(
                    "the variable {} has over two dimensions; remove it",
                    quoted(&samples.variable.name)
                ));
            }
        };
        let labels = self.first(&[""], &channel.name).filter(|own| is_numeric(own));
        let mut labels = labels.map_or(Ok(Vec::new()), |own| samples::numbers(self.file, own))?;
        let distinct: HashSet<u64> = labels.iter().filter(|x| !x.is_nan()).map(|x| x.to_bits()).collect();
        if distinct.len() != labels.len() || labels.len() as u64 != channel.size {
            labels = (1..=channel.size).map(|n| n as f64).collect();
        }
        Ok(labels.iter().map(|label| format!("{name}_{label}")).collect())
    }

    fn flag(&self, samples: &Samples, points: &mut Points) -> Result<(), String> {
        let name = parts(samples.variable).1;
        if let Some(outcomes) = self.first(&OUTCOMES, name) {
            points.flagged.extend(samples.of(outcomes)?.iter().map(|&flag| flag != 0.0));
        } else if let Some(incoming) = self.first(&INCOMING, name) {
            // The format leaves the scale to the provider. Weather reports carry NCEP's marks, which are usable up
            // to 3. Elsewhere only 0 is, as in the default of JEDI's own filter.
            let worst = if is_of_air(name) { 3.0 } else { 0.0 };
            let flags = samples.of(incoming)?;
            points.flagged.extend(flags.iter().map(|&flag| flag < 0.0 || flag > worst));
            if flags.iter().any(|&flag| flag > 0.0) {
                points.notice(format!("a {} above {worst} is taken to reject a reading", quoted(&incoming.name)));
            }
        }
        points.flagged.resize(points.value.len(), false);
        Ok(())
    }

    fn times(&self, samples: &Samples) -> Result<Option<Vec<f64>>, String> {
        let parse = |date: &str| match date {
            "" => Ok(f64::NAN),
            _ => unix_time(date)
                .ok_or_else(|| format!("{} is no date; write it like 2024-01-31T06:00:00Z", quoted(date))),
        };
        match self.about(&["dateTime", "datetime"]) {
            Some(dates) if is_text(dates) => samples.of_text(dates, parse).map(Some),
            Some(counts) => {
                let mut times = samples.of(counts)?;
                Role::Time.convert(counts, &mut times, "").map(|()| Some(times))
            }
            // The oldest files count hours from an attribute such as 2018041500.
            None => {
                let stamp = self.file.root.attribute("date_time").and_then(|own| own.value.as_f64());
                let Some((hours, stamp)) = self.about(&["time"]).zip(stamp) else { return Ok(None) };
                let n = stamp as u64;
                let origin = parse(&format!("{}-{}-{} {}", n / 1_000_000, n / 10_000 % 100, n / 100 % 100, n % 100))?;
                Ok(Some(samples.of(hours)?.iter().map(|hours| origin + 3600.0 * hours).collect()))
            }
        }
    }
}
