//! CF's discrete sampling geometries, Argo's profiles, and a plain table of `variable`, `value` and `sd` in NetCDF.
//!
//! The feature type is not needed: a quantity's coordinates are those that its [samples](super::samples) reach.

use std::collections::{HashMap, HashSet};

use netcdf_reader::NcVariable;

use super::places::{Role, lower};
use super::quantities::{has, is_of_sea, standard_names};
use super::samples::{Link, Samples, is_numeric, is_text};
use super::{Points, flags, require_room};
use crate::files::coding::text;
use crate::geometry::units::sea_depth;
use crate::names::{listed, quoted};
use crate::netcdf::NetCdf;

/// The endings that make a variable's name that of its sd, where no attribute says so.
const SDS: [&str; 4] = ["_error", "_sd", "_uncertainty", "_standard_error"];
/// Attributes of variables that only describe others.
const STRUCTURAL: [&str; 6] =
    ["cf_role", "sample_dimension", "instance_dimension", "flag_meanings", "flag_values", "grid_mapping_name"];
/// Units whose differences are all alike.
const KELVINS: &str = "k kelvin degk degc deg_c celsius degree_c degrees_c degree_celsius degrees_celsius";

/// The quantities come in the order of their variables' names, each in the order of its elements.
pub fn read(file: &NetCdf) -> Result<Points, String> {
    let mut variables: Vec<&NcVariable> = file.root.variables.iter().collect();
    variables.sort_by_key(|variable| &variable.name);
    let links = Link::all(file)?;
    let mut cf = Cf {
        named: variables.iter().map(|&own| (own.name.to_lowercase(), own)).collect(),
        coordinates: variables
            .iter()
            .filter(|own| is_numeric(own))
            .filter_map(|&own| Some((Role::of(own)?, own)))
            .collect(),
        file,
        points: Points { format: "CF points", ..Points::default() },
    };
    if let Some((value, names)) = cf.find("value").zip(cf.find("variable")) {
        return cf.table(&Samples::new(file, value, &links), names);
    }
    let serving = cf.serving();
    let mut unplaced = Vec::new();
    for variable in variables.into_iter().filter(|own| !serving.contains(&own.name.to_lowercase()) && is_quantity(own))
    {
        let samples = Samples::new(file, variable, &links);
        let places = cf.places(&samples, false);
        let has = |role| places.iter().any(|own| own.0 == role);
        let tells_apart = |axis: usize| {
            variable.dimensions[axis].size == 1 || places.iter().any(|own| samples.varies_along(own.1, axis))
        };
        if has(Role::Latitude) && has(Role::Longitude) && (0..variable.dimensions.len()).all(tells_apart) {
            cf.quantity(&samples, &places)?;
        } else if samples.count > 0 {
            unplaced.push(&variable.name);
        }
    }
    if cf.points.names.is_empty() {
        let found =
            if unplaced.is_empty() { String::new() } else { format!(" ({} cannot be placed)", listed(&unplaced)) };
        return Err(format!(
            "no readings are found in this NetCDF file{found}; give variables with `units` at a latitude and a \
             longitude, as CF's point data are, or the variables `variable`, `value` and `sd`, or IODA's groups"
        ));
    } else if !unplaced.is_empty() {
        cf.points.notice(format!("these have no place for each value, and are passed over: {}", listed(&unplaced)));
    }
    Ok(cf.points)
}

fn is_quantity(variable: &NcVariable) -> bool {
    let standard = lower(variable, "standard_name");
    let is_measured =
        !standard.is_empty() || (variable.attribute("units").is_some() && !variable.dimensions.is_empty());
    // A standard name with a modifier, such as `standard_error`, describes another variable.
    let describes = standard.contains(' ')
        || standard.ends_with("_id")
        || STRUCTURAL.iter().any(|name| variable.attribute(name).is_some());
    let is_place = Role::of(variable).is_some_and(|role| role != Role::Pressure || is_axis(variable));
    is_numeric(variable) && is_measured && !describes && !is_place && !variable.is_coordinate_variable()
}

/// A pressure may be what a station reads, so it is a coordinate only where the file says so.
fn is_axis(variable: &NcVariable) -> bool {
    variable.is_coordinate_variable() || lower(variable, "axis") == "z" || variable.attribute("positive").is_some()
}

/// A variable's own name, unless its standard name says more or says otherwise.
fn name_of(variable: &NcVariable) -> String {
    let standard = text(variable, "standard_name").unwrap_or_default();
    let is_telling = !standard.is_empty() && standard_names(&standard) != standard_names(&variable.name);
    if is_telling { standard } else { variable.name.clone() }
}

struct Cf<'a> {
    file: &'a NetCdf,
    /// By their names in lower case.
    named: HashMap<String, &'a NcVariable>,
    coordinates: Vec<(Role, &'a NcVariable)>,
    points: Points,
}

/// What a variable holds for each reading.
struct Column {
    values: Vec<f64>,
    sd: Vec<f64>,
    flagged: Vec<bool>,
}

impl<'a> Cf<'a> {
    fn find(&self, name: &str) -> Option<&'a NcVariable> {
        self.file.root.variable(name).or_else(|| self.named.get(&name.to_lowercase()).copied())
    }

    /// The variables that one of a variable's attributes names.
    fn listed_in(&self, variable: &NcVariable, attribute: &str) -> Vec<&'a NcVariable> {
        text(variable, attribute).unwrap_or_default().split([' ', ',']).filter_map(|name| self.find(name)).collect()
    }

    /// The names, in lower case, that are or would be those of other variables' coordinates, errors and flags.
    fn serving(&self) -> HashSet<String> {
        let mut serving = HashSet::new();
        for variable in &self.file.root.variables {
            let name = variable.name.to_lowercase();
            let others = ["coordinates", "bounds", "ancillary_variables"].map(|list| self.listed_in(variable, list));
            // A quantity may be listed as ancillary to one that is derived from it.
            let is_own = |other: &NcVariable| !standard_names(&lower(other, "standard_name")).is_empty();
            let others = others.into_iter().flatten().filter(|other| other.name != variable.name && !is_own(other));
            serving.extend(others.map(|other| other.name.to_lowercase()));
            serving.extend(SDS.iter().chain(&["_qc", "_adjusted", "_dpres"]).map(|ending| format!("{name}{ending}")));
        }
        serving
    }

    /// For each role, the coordinate that the readings name, or else the one that is plainest and varies most.
    fn places(&self, samples: &Samples, in_table: bool) -> Vec<(Role, &'a NcVariable)> {
        let listed = self.listed_in(samples.variable, "coordinates");
        let is_listed = |own: &NcVariable| {
            let is_dimension = samples.variable.dimensions.iter().any(|dimension| dimension.name == own.name);
            is_dimension || listed.iter().any(|other| other.name == own.name)
        };
        let best = |role: Role| {
            let is_implied = |own| in_table || (listed.is_empty() && (role != Role::Pressure || is_axis(own)));
            let applies = |own| samples.reach(own) && (!role.is_vertical() || is_listed(own) || is_implied(own));
            let rank = |own: &&NcVariable| {
                let is_plain = lower(own, "standard_name") == role.name() || own.name.eq_ignore_ascii_case(role.name());
                (is_listed(own), is_plain, own.num_elements().unwrap_or(0), own.attribute("axis").is_some())
            };
            let own = self.coordinates.iter().rev().filter(|own| own.0 == role && applies(own.1));
            own.map(|own| own.1).max_by_key(rank).map(|variable| (role, variable))
        };
        let mut places: Vec<_> = Role::ALL.into_iter().filter_map(best).collect();
        if places.iter().any(|own| own.0 == Role::Depth) {
            places.retain(|own| own.0 != Role::SeaPressure);
        }
        places
    }

    fn quantity(&mut self, samples: &Samples, places: &[(Role, &NcVariable)]) -> Result<(), String> {
        require_room(self.points.value.len().saturating_add(samples.count), 0)?;
        let name = name_of(samples.variable);
        let mut column = self.column(samples, samples.variable, true)?;
        let mut places = self.locate(samples, places, &mut column.flagged)?;
        if is_of_sea(&name) && places.iter().all(|own| own.0 != "depth") {
            for (role, heights) in places.iter_mut().filter(|own| own.0 == "height") {
                *role = "depth";
                heights.iter_mut().for_each(|z| *z = 0.0 - *z);
            }
        }
        // What pads an incomplete array has neither a value nor all of its coordinates.
        let is_reading = |&n: &usize| !column.values[n].is_nan() || places.iter().all(|own| !own.1[n].is_nan());
        let kept: Vec<usize> = (0..samples.count).filter(is_reading).collect();
        let keep = |values: &[f64]| kept.iter().map(|&n| values[n]).collect::<Vec<_>>();
        let name = self.points.name_index(&name);
        self.points.name.extend(kept.iter().map(|_| name));
        self.points.value.extend(keep(&column.values));
        self.points.sd.extend(keep(&column.sd));
        self.points.flagged.extend(kept.iter().map(|&n| column.flagged[n]));
        places.iter().for_each(|(name, values)| self.points.place_last(name, &keep(values)));
        Ok(())
    }

    /// Every row of a plain table is a reading.
    fn table(mut self, samples: &Samples, names: &NcVariable) -> Result<Points, String> {
        require_room(samples.count, 0)?;
        let mut indices = HashMap::new();
        let index = |name: &str| {
            Ok(*indices.entry(name.to_owned()).or_insert_with(|| {
                self.points.names.push(name.into());
                (self.points.names.len() - 1) as f64
            }))
        };
        let indices = samples.of_text(names, index)?;
        if indices.iter().any(|n| n.is_nan()) {
            return Err("some values have no `variable`; give each one".into());
        }
        let Column { values, sd, mut flagged } = self.column(samples, samples.variable, true)?;
        let places = self.places(samples, true);
        let mut coordinates = self.locate(samples, &places, &mut flagged)?;
        for (name, variable) in ["level", "x"].into_iter().filter_map(|name| Some((name, self.find(name)?))) {
            if places.iter().all(|own| own.1.name != variable.name) {
                coordinates.push((name, samples.of(variable)?));
            }
        }
        let serving = self.serving();
        let is_unread = |own: &&NcVariable| {
            let name = own.name.to_lowercase();
            let is_known =
                has("variable value sd level x", &name) || places.iter().any(|place| place.1.name == own.name);
            let is_ancillary = serving.contains(&name) && !lower(samples.variable, "coordinates").contains(&name);
            !is_known && !is_ancillary && !is_text(own) && !own.is_coordinate_variable()
        };
        let unread: Vec<&String> = self.file.root.variables.iter().filter(is_unread).map(|own| &own.name).collect();
        if !unread.is_empty() {
            self.points.notice(format!("{} are not read; other coordinates need a table of text", listed(&unread)));
        }
        let sd = self.find("sd").map_or(Ok(sd), |own| samples.of(own))?;
        let name = indices.into_iter().map(|n| n as usize).collect();
        Ok(Points { name, value: values, sd, flagged, coordinates, ..self.points })
    }

    /// The readings' coordinates. A reading whose coordinate is flagged is `flagged` too.
    fn locate(
        &mut self,
        samples: &Samples,
        places: &[(Role, &NcVariable)],
        flagged: &mut [bool],
    ) -> Result<Vec<(&'static str, Vec<f64>)>, String> {
        let mut located: Vec<(&str, Vec<f64>)> = Vec::new();
        for &(role, variable) in places {
            let mut column = self.column(samples, variable, false)?;
            role.convert(variable, &mut column.values, "hpa")?;
            if role == Role::SeaPressure {
                let latitudes = located.iter().find(|own| own.0 == "latitude");
                let (_, latitudes) =
                    latitudes.ok_or("a pressure in the sea needs a latitude; add one, or give a depth")?;
                column.values.iter_mut().zip(latitudes).for_each(|(p, &latitude)| *p = sea_depth(*p, latitude));
            } else if lower(variable, "standard_name") == "height" {
                let name = quoted(&variable.name);
                self.points.notice(format!("{name} is a height above the ground, and is taken as one above the sea"));
            }
            flagged.iter_mut().zip(column.flagged).for_each(|(flagged, own)| *flagged |= own);
            located.push((role.name(), column.values));
        }
        Ok(located)
    }

    /// Argo's adjusted values replace the raw ones wherever they have a value or a flag.
    fn column(&mut self, samples: &Samples, variable: &NcVariable, with_sd: bool) -> Result<Column, String> {
        let mut column = self.plain_column(samples, variable, with_sd)?;
        let Some(adjusted) = self.find(&format!("{}_ADJUSTED", variable.name)) else { return Ok(column) };
        let better = self.plain_column(samples, adjusted, with_sd)?;
        for n in (0..samples.count).filter(|&n| !better.values[n].is_nan() || better.flagged[n]) {
            (column.values[n], column.sd[n], column.flagged[n]) = (better.values[n], better.sd[n], better.flagged[n]);
        }
        if with_sd && better.sd.iter().any(|sd| !sd.is_nan()) {
            let why = "are the instruments' errors, and leave out what the model cannot resolve";
            self.points.notice(format!("the sds of the adjusted values {why}"));
        }
        Ok(column)
    }

    fn plain_column(&mut self, samples: &Samples, variable: &NcVariable, with_sd: bool) -> Result<Column, String> {
        let mut column = Column {
            values: samples.of(variable)?,
            sd: vec![f64::NAN; samples.count],
            flagged: vec![false; samples.count],
        };
        let mut ancillary = self.listed_in(variable, "ancillary_variables");
        ancillary.retain(|own| samples.reach(own));
        if let Some(sd) = self.sd_of(variable, &ancillary).filter(|own| with_sd && samples.reach(own)) {
            let [theirs, ours] = [sd, variable].map(|own| lower(own, "units"));
            if theirs == ours || theirs.is_empty() || (has(KELVINS, &theirs) && has(KELVINS, &ours)) {
                let multiplier = sd.attribute("standard_error_multiplier").and_then(|own| own.value.as_f64());
                column.sd = samples.of(sd)?.iter().map(|sd| sd / multiplier.unwrap_or(1.0)).collect();
            } else {
                let [sd, name] = [sd, variable].map(|own| quoted(&own.name));
                self.points.notice(format!("{sd} is in other units than {name}, and is not read; convert it"));
            }
        }
        let is_position = matches!(Role::of(variable), Some(Role::Latitude));
        let by_name = [self.find(&format!("{}_QC", variable.name)), self.find("POSITION_QC").filter(|_| is_position)];
        ancillary
            .retain(|own| own.attribute("flag_meanings").is_some() || lower(own, "standard_name").ends_with("_flag"));
        ancillary.extend(by_name.into_iter().flatten().filter(|own| samples.reach(own)));
        for flag in ancillary {
            match flags::rejected(samples, flag)? {
                Some(rejected) => column.flagged.iter_mut().zip(rejected).for_each(|(flagged, own)| *flagged |= own),
                None => self.points.notice(format!(
                    "the flag {} is not heeded, since its `flag_meanings` name no value as bad",
                    quoted(&flag.name)
                )),
            }
        }
        Ok(column)
    }

    fn sd_of(&self, variable: &NcVariable, ancillary: &[&'a NcVariable]) -> Option<&'a NcVariable> {
        let is_error = |own: &&NcVariable| lower(own, "standard_name").ends_with("standard_error");
        let by_name = || SDS.iter().find_map(|ending| self.find(&format!("{}{ending}", variable.name)));
        ancillary.iter().copied().find(is_error).or_else(by_name).filter(|own| is_numeric(own))
    }
}
