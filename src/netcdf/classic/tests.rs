//! Writes small files for the tests of what reads them.

use std::fs::File;
use std::io::Write;
use std::path::Path;

use super::*;
use crate::files::extent::Extent;

/// A variable of doubles: its name, its dimensions, its units and its values.
pub type Doubles<'a> = (&'a str, &'a [&'a str], &'a str, Vec<f64>);

/// The dimension `number` is the record dimension.
pub fn write_doubles(path: &Path, sizes: &[(&str, usize)], variables: &[Doubles]) {
    let dimension = |&(name, size): &(&str, usize)| NcDimension {
        name: name.into(),
        size: size as u64,
        is_unlimited: name == "number",
    };
    let dimensions: Vec<_> = sizes.iter().map(dimension).collect();
    let describe = |(name, own, units, _): &Doubles| {
        let own = own.iter().map(|own| dimensions.iter().find(|d| d.name == *own).unwrap().clone());
        let units = NcAttribute { name: "units".into(), value: NcAttrValue::Chars((*units).into()) };
        variable(name, NcType::Double, own.collect(), vec![units])
    };
    let described = variables.iter().map(describe).collect();
    let mut group = NcGroup { name: "/".into(), dimensions, variables: described, attributes: vec![], groups: vec![] };
    std::fs::create_dir_all(path.parent().unwrap()).unwrap();
    let mut file = File::create(path).unwrap();
    file.write_all(&Header::new(&mut group).bytes).unwrap();
    for (variable, (.., values)) in group.variables.iter().zip(variables) {
        let bytes: Vec<u8> = values.iter().flat_map(|x| x.to_be_bytes()).collect();
        Extent::of(&group, variable).write(&file, 0, &bytes).unwrap();
    }
}
