//! The CF standard names that DART's types, JEDI's variables and Argo's parameters stand for.
//!
//! A name is split into words. Those that name a platform or a medium say where the reading is, and the rest must
//! spell a quantity exactly, so that a virtual or a brightness temperature is never taken for a temperature.

/// Words that put a reading in the sea.
const SEA: &str = "sea water ocean argo float drifter glider mooring bottle ctd tctd xctd std mbt xbt dbt apb adcp \
                   ferrybox hfradar insitu";
/// Words that put it in the air.
const AIR: &str = "air radiosonde dropsonde sonde aircraft acars airep amdar pilot profiler airs atov vadwnd cimms amv";
/// Words that put it in the air near the ground, below a model's lowest level.
const GROUND: &str = "land marine sfc metar mesonet synop";
/// Words that say nothing of what is read.
const IDLE: &str = "sat satellite microwave infrared blended oi component";

/// Each quantity's spellings, with its standard names in the air and in the sea.
const QUANTITIES: [(&str, &str, &str); 26] = [
    ("temperature|temp", "air_temperature", "sea_water_temperature sea_water_potential_temperature"),
    ("potential temperature|pot temp", "air_potential_temperature", "sea_water_potential_temperature"),
    ("conservative temperature", "", "sea_water_conservative_temperature"),
    ("virtual temperature", "virtual_temperature", ""),
    ("dewpoint|dewpoint temperature|dew point temperature", "dew_point_temperature", ""),
    ("specific humidity", "specific_humidity", ""),
    ("relative humidity", "relative_humidity", ""),
    ("humidity mixing ratio", "humidity_mixing_ratio", ""),
    ("u wind|eastward wind|wind eastward", "eastward_wind", ""),
    ("v wind|northward wind|wind northward", "northward_wind", ""),
    ("wind speed", "wind_speed", ""),
    ("wind direction|wind from direction", "wind_from_direction", ""),
    ("surface pressure|station pressure", "surface_air_pressure", ""),
    ("geopotential height|geopotential hgt", "geopotential_height", ""),
    ("salinity|salt|psal", "", "sea_water_salinity sea_water_practical_salinity"),
    ("practical salinity", "", "sea_water_practical_salinity sea_water_salinity"),
    ("u current|eastward velocity|zonal velocity", "", "eastward_sea_water_velocity"),
    ("v current|northward velocity|meridional velocity", "", "northward_sea_water_velocity"),
    ("w current|upward velocity", "", "upward_sea_water_velocity"),
    ("sst", "", "sea_surface_temperature sea_water_temperature sea_water_potential_temperature"),
    ("sss", "", "sea_surface_salinity sea_water_salinity sea_water_practical_salinity"),
    ("ssh|absolute dynamic topography", "", "sea_surface_height_above_geoid"),
    ("ice fraction|ice area fraction|seaice agreg concentr", "", "sea_ice_area_fraction"),
    ("ice thickness|seaice agreg thickness", "", "sea_ice_thickness"),
    ("doxy", "", "moles_of_oxygen_per_unit_mass_in_sea_water"),
    ("chla", "", "mass_concentration_of_chlorophyll_a_in_sea_water"),
];

/// What the table calls these, when the name also says that they are the sea's.
const OF_THE_SEA: [(&str, &str); 4] = [
    ("surface temperature", "sst"),
    ("surface salinity", "sss"),
    ("surface height", "ssh"),
    ("surface height above geoid", "ssh"),
];

/// The CF standard names that a quantity's name stands for, the exact one first. A name that does not say whether it
/// is of the air or of the sea gets those of both.
pub fn standard_names(name: &str) -> Vec<&'static str> {
    let (air, sea) = look_up(name);
    air.split_whitespace().chain(sea.split_whitespace()).collect()
}

/// Whether a name is that of something in the sea, and cannot be of the air.
pub fn is_of_sea(name: &str) -> bool {
    let (air, sea) = look_up(name);
    air.is_empty() && (!sea.is_empty() || words(name).iter().any(|word| word != "water" && has(SEA, word)))
}

pub fn is_of_air(name: &str) -> bool {
    !look_up(name).0.is_empty()
}

/// Whether a name is that of the top of a field which goes on below the sea's surface.
pub fn is_top_of_sea(name: &str) -> bool {
    look_up(name).1.split_once(' ').is_some_and(|(first, _)| first.starts_with("sea_surface"))
}

fn look_up(name: &str) -> (&'static str, &'static str) {
    let words = words(name);
    let any = |list| words.iter().any(|word| has(list, word));
    let (in_sea, on_ground, in_air) = (any(SEA), any(GROUND), any(AIR));
    let is_of_quantity = |word: &&str| ![SEA, AIR, GROUND, IDLE].iter().any(|list| has(list, word));
    let rest = words.iter().map(String::as_str).filter(is_of_quantity).collect::<Vec<_>>().join(" ");
    let rest = match OF_THE_SEA.iter().find(|own| in_sea && own.0 == rest) {
        Some((_, short)) => short,
        None if on_ground && rest == "pressure" => "surface pressure",
        None => &*rest,
    };
    match QUANTITIES.iter().find(|own| own.0.split('|').any(|spelling| spelling == rest)) {
        // A field on a model's levels does not reach down to a screen or a mast.
        Some(&(_, air, _)) if on_ground && !air.starts_with("surface") => ("", ""),
        Some(&(_, air, sea)) => (if in_sea && !in_air { "" } else { air }, if in_air { "" } else { sea }),
        None => ("", ""),
    }
}

pub fn has(list: &str, word: &str) -> bool {
    list.split(' ').any(|own| own == word)
}

/// The words of `RADIOSONDE_U_WIND` or `windEastward`, in lower case.
pub fn words(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    for (before, c) in std::iter::once(' ').chain(name.chars()).zip(name.chars()) {
        if before.is_lowercase() && c.is_uppercase() {
            spaced.push(' ');
        }
        spaced.push(if c.is_alphanumeric() { c.to_ascii_lowercase() } else { ' ' });
    }
    spaced.split_whitespace().map(String::from).collect()
}
