//! Rewrites `actual_range` in a classic file's header.

use std::fs::OpenOptions;
use std::io::{self, Read};
use std::path::Path;

use netcdf_reader::{NcAttrValue, NcAttribute, NcGroup};

use super::Header;
use crate::files::extent::Extent;
use crate::netcdf::ranges::NAME;

/// Each of the `ranges` has its variable's name, and the type of the old one.
pub fn set_ranges(path: &Path, root: &NcGroup, ranges: &[(&str, NcAttrValue)]) -> io::Result<()> {
    let file = OpenOptions::new().read(true).write(true).open(path)?;
    let mut header = Vec::new();
    let length = root.variables.iter().map(|variable| variable.data_offset).min().unwrap_or(0);
    (&file).take(length).read_to_end(&mut header)?;
    let wide = header.get(3) == Some(&5);
    let mut at = 0;
    // Each is found after the one before, since two variables may have the same range.
    for variable in &root.variables {
        let Some(old) = variable.attribute(NAME) else { continue };
        let entry = encoded(old, wide);
        let Some(found) = header[at..].windows(entry.len()).position(|bytes| bytes == entry) else { continue };
        if let Some((_, value)) = ranges.iter().find(|range| range.0 == variable.name) {
            let new = encoded(&NcAttribute { name: NAME.into(), value: value.clone() }, wide);
            Extent::WHOLE.write(&file, (at + found) as u64, &new)?;
        }
        at += found + entry.len();
    }
    Ok(())
}

/// An attribute as a header lists it.
fn encoded(attribute: &NcAttribute, wide: bool) -> Vec<u8> {
    let mut header = Header { bytes: Vec::new(), wide, length: 0 };
    header.attributes(std::slice::from_ref(attribute));
    // Without the list's tag and count.
    header.bytes.split_off(if wide { 12 } else { 8 })
}
