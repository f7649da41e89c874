//! Copies a NetCDF-4 file that cannot be patched in a classic format, a slab at a time.

use std::fs::File;
use std::io::Write;
use std::path::Path;

use netcdf_reader::{NcAttrValue, NcAttribute, NcDimension, NcGroup, NcType, NcVariable};

use super::{Header, variable};
use crate::error::Result;
use crate::files::coding::stored_as;
use crate::files::extent::Extent;
use crate::files::{cannot_write, in_file};
use crate::names::quoted;
use crate::netcdf::NetCdf;
use crate::progress::Progress;

/// The most values that are converted at a time.
const SLAB_VALUES: usize = 1 << 22;
/// The largest variable, in bytes.
const LARGEST: u64 = 1 << 38;

/// `source` is the file `from`, and `why` the reason. Returns the name of the copy's format.
pub fn convert(source: &NetCdf, from: &Path, to: &Path, why: &str, progress: &Progress) -> Result<&'static str> {
    let failed = cannot_write(to);
    let mut file = File::create(to).map_err(&failed)?;
    let mut group = in_file(from, flattened(source, why))?;
    let header = Header::new(&mut group);
    file.write_all(&header.bytes).and_then(|()| file.set_len(header.length)).map_err(&failed)?;
    for (old, new) in source.root.variables.iter().zip(&group.variables).filter(|(old, _)| !old.shape().contains(&0)) {
        let extent = Extent::of(&group, new);
        let Some(scalar) = stored_as(old) else {
            let (bytes, _) = in_file(from, source.characters(old))?;
            extent.write(&file, 0, &bytes).map_err(&failed)?;
            continue;
        };
        // A part passes through f64, which cannot hold every integer of 64 bits.
        let whole = old.ndim() == 0 || matches!(old.dtype, NcType::Int64 | NcType::UInt64);
        let count = old.shape().iter().product::<u64>() as usize;
        for first in (0..count).step_by(if whole { count } else { SLAB_VALUES }) {
            progress.check()?;
            let part = first..count.min(first + SLAB_VALUES);
            let mut bytes =
                in_file(from, if whole { source.bytes(old, scalar) } else { source.part(old, scalar, part) })?;
            if !scalar.big_endian {
                bytes.chunks_exact_mut(scalar.bytes).for_each(<[u8]>::reverse);
            }
            extent.write(&file, (first * scalar.bytes) as u64, &bytes).map_err(&failed)?;
        }
    }
    Ok(if header.wide { "CDF-5" } else { "CDF-2" })
}

/// A NetCDF-4 file's contents in the classic model: one unlimited dimension at most, and characters for strings.
fn flattened(source: &NetCdf, reason: &str) -> Result<NcGroup, String> {
    let root = &source.root;
    let refuse = |what: &str, name: &str, why: &str| {
        format!(
            "it cannot be written back as NetCDF-4 ({reason}), nor as classic NetCDF (the {what} {} {why}); rewrite it \
             with `nccopy -d 4`",
            quoted(name)
        )
    };
    if let Some(group) = root.groups.first() {
        return Err(refuse("group", &group.name, "is a group within the file"));
    }
    let mut attributes = root.variables.iter().flat_map(|variable| &variable.attributes).chain(&root.attributes);
    if let Some(attribute) = attributes.find(|a| matches!(a.value, NcAttrValue::UserDefined { .. })) {
        return Err(refuse("attribute", &attribute.name, "has a type of the file's own"));
    }
    let leads =
        |d: &&NcDimension| root.variables.iter().all(|v| v.dimensions.iter().skip(1).all(|own| own.name != d.name));
    let record = root.dimensions.iter().filter(|d| d.is_unlimited).filter(leads).min_by_key(|d| d.size);
    let classic = |d: &NcDimension| NcDimension { is_unlimited: record.is_some_and(|r| r.name == d.name), ..d.clone() };
    let mut dimensions: Vec<NcDimension> = root.dimensions.iter().map(classic).collect();
    if let Some(empty) = dimensions.iter().find(|d| d.size == 0 && !d.is_unlimited) {
        return Err(refuse("dimension", &empty.name, "is empty"));
    }
    let mut convert = |old: &NcVariable| {
        let mut own: Vec<NcDimension> = old.dimensions.iter().map(classic).collect();
        let mut attributes = old.attributes.clone();
        if old.num_elements().map_or(true, |count| count > LARGEST / 8) {
            return Err(refuse("variable", &old.name, "is larger than the limit of 256 GiB"));
        } else if old.dtype.classic_type_code().is_some() {
            return Ok(variable(&old.name, old.dtype.clone(), own, attributes));
        } else if old.dtype != NcType::String {
            return Err(refuse("variable", &old.name, "has a type of the file's own"));
        }
        let size = source.characters(old)?.1 as u64;
        own.push(NcDimension { name: format!("{}_characters", old.name), size, is_unlimited: false });
        dimensions.extend(own.last().cloned());
        attributes.retain(|attribute| !["_Encoding", "_FillValue"].contains(&attribute.name.as_str()));
        attributes.push(NcAttribute { name: "_Encoding".into(), value: NcAttrValue::Chars("utf-8".into()) });
        Ok(variable(&old.name, NcType::Char, own, attributes))
    };
    let variables = root.variables.iter().map(&mut convert).collect::<Result<_, _>>()?;
    Ok(NcGroup {
        name: root.name.clone(),
        dimensions,
        variables,
        attributes: root.attributes.clone(),
        groups: Vec::new(),
    })
}
