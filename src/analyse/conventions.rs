//! What the attributes of CF, UGRID and SGRID say of a file's variables.

use std::collections::{HashMap, HashSet};

use netcdf_reader::{NcGroup, NcVariable};

use super::catalogue::{Catalogue, Entry};
use super::expression::words;
use super::field::Recipe;
use super::keys::matches;
use crate::files::array::Kind;
use crate::files::coding::{is_packed, stored_as, text};
use crate::geometry::grid::Role;
use crate::geometry::units::{Measure, is_radian};
use crate::readings::arrays::since;

/// CF's appendix D, by the start of the standard name and a term that tells its forms apart.
const FORMULAS: [(&str, &str, Measure, &str); 13] = [
    ("atmosphere_ln_pressure", "", Measure::Pressure, "p0 * exp(-lev)"),
    ("atmosphere_sigma", "", Measure::Pressure, "ptop + sigma * (ps - ptop)"),
    ("atmosphere_hybrid_sigma_pressure", "ap", Measure::Pressure, "ap + b * ps"),
    ("atmosphere_hybrid_sigma_pressure", "", Measure::Pressure, "a * p0 + b * ps"),
    ("atmosphere_hybrid_height", "", Measure::Height, "a + b * orog"),
    ("atmosphere_sleve", "", Measure::Height, "a * ztop + b1 * zsurf1 + b2 * zsurf2"),
    ("ocean_s_coordinate_g1", "", Measure::Depth, "-eta - (depth_c * s + (depth - depth_c) * c) * (1 + eta / depth)"),
    (
        "ocean_s_coordinate_g2",
        "",
        Measure::Depth,
        "-eta - (eta + depth) * (depth_c * s + depth * c) / (depth_c + depth)",
    ),
    (
        "ocean_s_coordinate",
        "",
        Measure::Depth,
        "-eta * (1 + s) - depth_c * s - (depth - depth_c) * ((1 - b) * (exp(a * s) - exp(-a * s)) / (exp(a) - exp(-a)) \
         + b * (tanh(a * (s + 0.5)) / tanh(a / 2) - 1) / 2)",
    ),
    ("ocean_sigma_z", "nsigma", Measure::Depth, "-if(level < nsigma, eta + sigma * (min(depth_c, depth) + eta), zlev)"),
    ("ocean_sigma_z", "", Measure::Depth, "-if(abs(sigma) < 2, eta + sigma * (min(depth_c, depth) + eta), zlev)"),
    ("ocean_sigma", "", Measure::Depth, "-eta - sigma * (depth + eta)"),
    (
        "ocean_double_sigma",
        "",
        Measure::Depth,
        "abs((z1 + z2 + (z1 - z2) * tanh(2 * a * (depth - href) / (z1 - z2))) / 2 * if(level < k_c, sigma, 2 - sigma) \
         + if(level < k_c, 0, (sigma - 1) * depth))",
    ),
];
const IN_FORMULAS: [&str; 6] = ["exp", "tanh", "if", "min", "abs", "level"];

/// The standard names of what cannot be negative, and the words that make such a name a signed quantity's.
const AMOUNTS: &str = "*mass_fraction*|*mole_fraction*|*volume_fraction*|*area_fraction|*concentration_of*|*mixing_ratio|\
                       *specific_humidity|relative_humidity|*salinity|*_thickness|*_amount|*mass_content*|*wind_speed";
const SIGNED: &str = "*tendency*|*flux*|*anomaly*|*change*|*difference*|*transport*|*derivative*|*log10*|*evaporation*";

fn standard_name(variable: &NcVariable) -> String {
    text(variable, "standard_name").unwrap_or_default()
}

/// Whether a variable is a latitude or a longitude: its units are `degrees_north`, `degreeE` or the like.
pub fn horizontal(variable: &NcVariable) -> Option<Role> {
    let units = text(variable, "units")?.to_lowercase();
    // A grid whose own axes are in radians stays flat, since its half-width is in those units.
    let in_radians = is_radian(&units) && !variable.is_coordinate_variable();
    let direction = if in_radians { "" } else { units.strip_prefix("degree")? };
    match (direction.trim_start_matches(['s', '_', ' ']), standard_name(variable).as_str()) {
        ("north" | "n", _) | ("", "latitude") => Some(Role::Latitude),
        ("east" | "e", _) | ("", "longitude") => Some(Role::Longitude),
        _ => None,
    }
}

pub fn is_time(variable: &NcVariable) -> bool {
    text(variable, "units").is_some_and(|units| since(&units).is_some())
        || text(variable, "axis").is_some_and(|axis| axis == "T")
        || variable.name.eq_ignore_ascii_case("time")
}

pub fn is_vertical(coordinate: &NcVariable) -> bool {
    coordinate.attribute("positive").is_some() || text(coordinate, "axis").is_some_and(|axis| axis == "Z")
}

/// Pressure levels are no layers, and 0 is no surface there.
pub fn has_layers(coordinate: &NcVariable) -> bool {
    let is_pressure = text(coordinate, "units").and_then(|units| Measure::Pressure.in_unit(&units)).is_some();
    (is_vertical(coordinate) || coordinate.name.eq_ignore_ascii_case("depth")) && !is_pressure
}

pub fn is_amount(variable: &NcVariable) -> bool {
    matches(AMOUNTS, &standard_name(variable)) && !matches(SIGNED, &standard_name(variable))
}

pub fn is_in_degrees(units: &str) -> bool {
    ["degree", "degrees", "degree_true", "degrees_true"].contains(&&*units.to_lowercase())
}

/// The period of a variable that is a direction or a phase.
pub fn period(variable: &NcVariable) -> Option<f64> {
    let names = format!("{} {}", standard_name(variable), text(variable, "long_name").unwrap_or_default());
    let units = text(variable, "units").filter(|_| matches("*direction*|*phase*", &names.to_lowercase()))?;
    is_in_degrees(&units).then_some(360.0).or(is_radian(&units).then_some(std::f64::consts::TAU))
}

/// The variables that an attribute lists.
pub fn named_in(variable: &NcVariable, attribute: &str) -> Vec<String> {
    text(variable, attribute).unwrap_or_default().split_whitespace().map(str::to_owned).collect()
}

/// The variables that may be analysed: floats and packed integers that describe no grid and no time.
pub fn data_variables(file: &NcGroup) -> impl Iterator<Item = &NcVariable> {
    let all = &file.variables;
    let attributes = ["coordinates", "bounds", "climatology", "grid_mapping"];
    let describing: HashSet<String> = all.iter().flat_map(|v| attributes.map(|a| named_in(v, a))).flatten().collect();
    all.iter().filter(move |variable| {
        stored_as(variable).is_some_and(|scalar| scalar.kind == Kind::Float || is_packed(variable))
            && !(variable.is_coordinate_variable() || describing.contains(&variable.name))
            && !(horizontal(variable).is_some() || is_time(variable))
    })
}

/// The variable of a dimension's name, or else one along it that `variable` lists among its coordinates.
pub fn coordinate<'a>(catalogue: &Catalogue<'a>, variable: &NcVariable, along: &(String, usize)) -> Option<Entry<'a>> {
    let find = |name: &str| catalogue.find(name).filter(|c| catalogue.dimensions(c.variable) == [along.clone()]);
    find(&along.0).or_else(|| named_in(variable, "coordinates").iter().find_map(|name| find(name)))
}

/// The units of each variable that is a coordinate.
pub fn coordinate_units(catalogue: &Catalogue) -> HashMap<String, String> {
    let named: HashSet<String> =
        catalogue.entries().flat_map(|entry| named_in(entry.variable, "coordinates")).collect();
    let is_coordinate =
        |v: &&NcVariable| v.is_coordinate_variable() || named.contains(&v.name) || horizontal(v).is_some();
    let coordinates = catalogue.entries().map(|entry| entry.variable).filter(is_coordinate);
    coordinates.map(|v| (v.name.clone(), text(v, "units").unwrap_or_default())).collect()
}

/// What may give a variable's levels in metres or as pressures, the best first.
pub fn verticals<'a>(catalogue: &Catalogue<'a>, variable: &NcVariable) -> Vec<(Measure, Recipe<'a>)> {
    let named = named_in(variable, "coordinates");
    let (mut formulas, mut plain) = (Vec::new(), Vec::new());
    for entry in catalogue.entries().filter(|entry| stored_as(entry.variable).is_some()) {
        let own = entry.variable;
        // The values of such a coordinate are only nominal.
        if own.attribute("formula_terms").is_some() {
            formulas.extend(formula(catalogue, own).map(|formula| (!named.contains(&own.name), formula)));
            continue;
        }
        let is_coordinate = own.is_coordinate_variable() || named.contains(&own.name);
        plain.extend(measure(own, is_coordinate).map(|measure| (!is_coordinate, (measure, Recipe::bare(entry)))));
    }
    formulas.sort_by_key(|found| found.0);
    plain.sort_by_key(|found| found.0);
    formulas.into_iter().chain(plain).map(|found| found.1).collect()
}

/// What a variable measures, if it gives levels. One that is no coordinate must say so by its standard name.
fn measure(variable: &NcVariable, is_coordinate: bool) -> Option<Measure> {
    let positive = text(variable, "positive").filter(|_| is_coordinate).unwrap_or_default().to_lowercase();
    let units = text(variable, "units");
    let measure = match (positive.as_str(), standard_name(variable).as_str()) {
        _ if is_coordinate && units.as_ref().is_some_and(|units| Measure::Pressure.in_unit(units).is_some()) => {
            Measure::Pressure
        }
        ("down", _) | ("", "depth" | "depth_below_geoid") => Measure::Depth,
        ("up", _) | ("", "height" | "altitude" | "height_above_mean_sea_level" | "geopotential_height") => {
            Measure::Height
        }
        (_, "air_pressure") => Measure::Pressure,
        _ if is_coordinate && variable.name.eq_ignore_ascii_case("depth") && units.is_none() => {
            return Some(Measure::Depth);
        }
        _ => Measure::ALL.into_iter().find(|own| is_coordinate && variable.name.eq_ignore_ascii_case(own.name()))?,
    };
    measure.in_unit(&units?).map(|_| measure)
}

/// A coordinate's `formula_terms`, in m or hPa. A term that it does not list is 0.
fn formula<'a>(catalogue: &Catalogue<'a>, coordinate: &NcVariable) -> Option<(Measure, Recipe<'a>)> {
    let listed = text(coordinate, "formula_terms")?.replace(':', " ");
    let listed: Vec<&str> = listed.split_whitespace().collect();
    let term = |pair: &[&str]| Some((pair[0].to_lowercase(), catalogue.find(pair[1])?));
    let terms: HashMap<String, Entry> = listed.chunks_exact(2).map(term).collect::<Option<_>>()?;
    let name = standard_name(coordinate);
    let &(.., measure, formula) =
        FORMULAS.iter().find(|own| name.starts_with(own.0) && (own.1.is_empty() || terms.contains_key(own.1)))?;
    let spelled = |word: String| match terms.get(&word) {
        Some(entry) => {
            let unit = text(entry.variable, "units").and_then(|units| measure.in_unit(&units));
            unit.filter(|&unit| unit != 1.0).map_or(word.clone(), |unit| format!("({word} * {unit})"))
        }
        None if word.starts_with(char::is_alphabetic) && !IN_FORMULAS.contains(&&*word) => "0".into(),
        None => word,
    };
    let formula: String = words(formula).into_iter().map(spelled).collect();
    let recipe = Recipe::with_terms(&formula, |name| terms.get(name).copied()).ok()?;
    Some((measure, Recipe { text: format!("the formula_terms of {}", coordinate.name), ..recipe }))
}

/// The variables that tell the sea from the land, with whether they are 1 on the sea.
pub fn sea_masks<'a>(catalogue: &Catalogue<'a>) -> Vec<(Entry<'a>, bool)> {
    let of = |entry: Entry<'a>| match standard_name(entry.variable).as_str() {
        "sea_binary_mask" => Some((entry, true)),
        "land_binary_mask" => Some((entry, false)),
        _ => None,
    };
    catalogue.entries().filter_map(of).collect()
}

/// UGRID's tables of the nodes of each face and of each edge.
pub fn connectivity(catalogue: &Catalogue) -> Vec<String> {
    let roles = ["face_node_connectivity", "edge_node_connectivity"];
    let of = |entry: Entry| {
        let is_one = text(entry.variable, "cf_role").is_some_and(|role| roles.contains(&&*role));
        [
            roles.map(|role| named_in(entry.variable, role)).concat(),
            Vec::from_iter(is_one.then(|| entry.variable.name.clone())),
        ]
    };
    catalogue.entries().flat_map(of).flatten().collect()
}

/// SGRID's dimensions, each with the one that it lies along and its shift, from entries such as
/// `xi_rho: xi_psi (padding: both)`.
pub fn staggering(catalogue: &Catalogue) -> Vec<(String, String, f64)> {
    let attributes = ["face", "edge1", "edge2", "edge3", "face1", "face2", "face3", "volume", "vertical"];
    let is_topology = |entry: &Entry| text(entry.variable, "cf_role").is_some_and(|role| role == "grid_topology");
    let mut relations: Vec<(String, String, f64)> = Vec::new();
    for entry in catalogue.entries().filter(is_topology) {
        for list in attributes.iter().filter_map(|kind| text(entry.variable, &format!("{kind}_dimensions"))) {
            let list = list.replace(':', ": ").replace(['(', ')'], " ");
            let words: Vec<&str> = list.split_whitespace().collect();
            for pair in words.windows(2) {
                match (pair[0].strip_suffix(':'), relations.last_mut()) {
                    (Some("padding"), Some(last)) => {
                        last.2 = if ["low", "both"].contains(&pair[1]) { -0.5 } else { 0.5 }
                    }
                    (Some(own), _) => relations.push((own.into(), pair[1].into(), 0.0)),
                    _ => {}
                }
            }
        }
    }
    relations
}
