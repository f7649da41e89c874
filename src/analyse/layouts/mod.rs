//! The layouts of well-known models, each in the keys that a user could write.

use super::catalogue::Catalogue;
use super::keys::Keys;
use crate::error::suggestion;
use crate::names::{listed, quoted};

const LAYOUTS: [(&str, &str); 8] = [
    ("WRF", include_str!("wrf.toml")),
    ("ROMS", include_str!("roms.toml")),
    ("NEMO", include_str!("nemo.toml")),
    ("MOM6", include_str!("mom6.toml")),
    ("MPAS-Ocean", include_str!("mpas-ocean.toml")),
    ("MPAS", include_str!("mpas.toml")),
    ("ICON", include_str!("icon.toml")),
    ("FESOM", include_str!("fesom.toml")),
];

/// The layout that is `asked` for, or else the first for which the files have a name like each of its `grid.known_by`.
/// The members must have one of them, lest another model's grid file mislead.
pub fn choose(asked: Option<&str>, catalogue: &Catalogue) -> Result<Option<(&'static str, Keys)>, String> {
    for (name, text) in LAYOUTS {
        let keys = Keys::parse(text)?;
        let is_known = keys.known_by.iter().all(|names| catalogue.holders(names).next().is_some())
            && keys.known_by.iter().any(|names| catalogue.holders(names).any(|entry| entry.is_of_members));
        if asked.map_or(is_known, |asked| asked.eq_ignore_ascii_case(name)) {
            return Ok(Some((name, keys)));
        }
    }
    let names = LAYOUTS.map(|layout| layout.0);
    match asked {
        None | Some("none") => Ok(None),
        Some(asked) => Err(format!(
            "`grid.layout` is {}, and must be one of {} or `none`.{}",
            quoted(asked),
            listed(&names),
            suggestion(&asked.to_uppercase(), names)
        )),
    }
}
