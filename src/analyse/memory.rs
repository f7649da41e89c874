//! An ensemble in the caller's own arrays.

use std::ops::Range;
use std::path::Path;
use std::sync::RwLock;
use std::time::Instant;

use netcdf_reader::{NcAttrValue, NcAttribute, NcDimension, NcGroup, NcType, NcVariable};

use super::AnalyseOptions;
use super::check::Understood;
use super::codec::Codec;
use super::doubts::Stamps;
use super::keys::Keys;
use super::layout::{Layout, check_members};
use super::listing::ReadingTable;
use super::results::{Analysed, Prepared, claim};
use super::source::{Member, Shelf, Source};
use super::store::{Holder, Medium, Store};
use crate::error::{Error, Result};
use crate::files::in_file;
use crate::names::{listed, quoted};
use crate::netcdf::classic::{self, Header};
use crate::output::folder::Folder;
use crate::output::stream::{Draft, Stream};
use crate::ranks::Ranks;

const FILE: &str = "ensemble.nc";
/// What messages call it.
const NAME: &str = "ensemble";

/// An ensemble that is analysed where it is, with no file. It is described as a NetCDF file would be: by named
/// dimensions, arrays along them with the last fastest, and attributes. `docs/library.md` has an example.
pub struct Ensemble<'a> {
    root: NcGroup,
    arrays: Vec<Bytes<'a>>,
}

enum Bytes<'a> {
    Lent(&'a mut [u8]),
    Copied(Vec<u8>),
}

impl Bytes<'_> {
    fn get(&self) -> &[u8] {
        match self {
            Self::Lent(bytes) => bytes,
            Self::Copied(bytes) => bytes,
        }
    }
}

impl Source for Ensemble<'_> {
    fn root(&self) -> &NcGroup {
        &self.root
    }

    fn numbers(&self, variable: &NcVariable, positions: Option<Range<usize>>) -> Result<Vec<u8>, String> {
        let bytes = self.arrays[self.position(&variable.name).map_err(|why| why.to_string())?].get();
        let size = if variable.dtype == NcType::Float { 4 } else { 8 };
        Ok(positions.map_or(bytes, |positions| &bytes[size * positions.start..size * positions.end]).to_vec())
    }
}

/// An ensemble's members.
struct Held<'a> {
    source: &'a Ensemble<'a>,
    dimension: Option<String>,
    count: usize,
}

impl Shelf for Held<'_> {
    fn count(&self) -> usize {
        self.count
    }

    fn name(&self, member: usize) -> String {
        format!("{NAME}, member {member}")
    }

    fn open(&self, index: usize, work: &mut dyn FnMut(Member) -> Result<(), String>) -> Result<()> {
        in_file(Path::new(NAME), work(Member { source: self.source, dimension: self.dimension.as_deref(), index }))
    }
}

impl<'a> Ensemble<'a> {
    /// With these dimensions and their lengths, the members' among them.
    pub fn new(dimensions: &[(&str, usize)]) -> Result<Self> {
        let mut root =
            NcGroup { name: "/".into(), dimensions: vec![], variables: vec![], attributes: vec![], groups: vec![] };
        for &(name, size) in dimensions {
            if size == 0 || root.dimension(name).is_some() {
                return Err(Error::Input(format!("the dimension {} is empty, or is given twice", quoted(name))));
            }
            root.dimensions.push(NcDimension { name: name.into(), size: size as u64, is_unlimited: false });
        }
        Ok(Self { root, arrays: Vec::new() })
    }

    /// Adds a variable of the members, which the analysis updates in place. NaN is a masked cell.
    pub fn add_f32(&mut self, name: &str, dimensions: &[&str], values: &'a mut [f32]) -> Result<&mut Self> {
        self.add(name, dimensions, NcType::Float, values.len(), Bytes::Lent(bytemuck::cast_slice_mut(values)))
    }

    /// The same, in double precision.
    pub fn add_f64(&mut self, name: &str, dimensions: &[&str], values: &'a mut [f64]) -> Result<&mut Self> {
        self.add(name, dimensions, NcType::Double, values.len(), Bytes::Lent(bytemuck::cast_slice_mut(values)))
    }

    /// Adds a coordinate. One with its dimension's name needs no attribute, off the sphere.
    pub fn add_coordinate(&mut self, name: &str, dimensions: &[&str], values: &[f64]) -> Result<&mut Self> {
        self.add(name, dimensions, NcType::Double, values.len(), Bytes::Copied(bytemuck::cast_slice(values).to_vec()))
    }

    /// Gives a variable or a coordinate an attribute, such as `units`. Numbers are given as their text, with commas
    /// between several.
    pub fn set_attribute(&mut self, name: &str, attribute: &str, text: &str) -> Result<&mut Self> {
        let position = self.position(name)?;
        let variable = &mut self.root.variables[position];
        let is_numeric =
            ["_FillValue", "missing_value", "valid_min", "valid_max", "valid_range", "scale_factor", "add_offset"];
        let value = match text.split(',').map(|number| number.trim().parse()).collect::<Result<Vec<f64>, _>>() {
            _ if !is_numeric.contains(&attribute) => NcAttrValue::Chars(text.into()),
            Ok(numbers) if variable.dtype == NcType::Float => {
                NcAttrValue::Floats(numbers.into_iter().map(|number| number as f32).collect())
            }
            Ok(numbers) => NcAttrValue::Doubles(numbers),
            Err(_) => return Err(Error::Input(format!("the `{attribute}` of {} must be a number", quoted(name)))),
        };
        variable.attributes.retain(|own| own.name != attribute);
        variable.attributes.push(NcAttribute { name: attribute.into(), value });
        Ok(self)
    }

    fn position(&self, name: &str) -> Result<usize> {
        let position = self.root.variables.iter().position(|variable| variable.name == name);
        position.ok_or_else(|| Error::Input(format!("there is no variable {}; add it first", quoted(name))))
    }

    fn add(&mut self, name: &str, along: &[&str], dtype: NcType, count: usize, bytes: Bytes<'a>) -> Result<&mut Self> {
        let refuse = |why: String| Error::Input(format!("cannot add {}: {why}", quoted(name)));
        let dimension = |(n, own): (usize, &&str)| {
            let found = self.root.dimension(own).filter(|_| !along[..n].contains(own));
            found.cloned().ok_or_else(|| refuse(format!("{} is no dimension, or is given twice", quoted(own))))
        };
        let dimensions = along.iter().enumerate().map(dimension).collect::<Result<Vec<_>>>()?;
        let needed = dimensions.iter().fold(1_u64, |product, dimension| product.saturating_mul(dimension.size));
        if needed != count as u64 {
            return Err(refuse(format!("it has {count} values, and its dimensions ({}) need {needed}", listed(along))));
        } else if self.position(name).is_ok() {
            return Err(refuse("there is a variable of that name already".into()));
        }
        self.root.variables.push(classic::variable(name, dtype, dimensions, Vec::new()));
        self.arrays.push(bytes);
        Ok(self)
    }

    fn survey(&self, keys: &Keys, options: &AnalyseOptions) -> Result<(Layout, Held<'_>)> {
        let mut layout = super::inputs::survey(self, Path::new(NAME), options.member_dim.as_deref(), 1, keys)?;
        let held = Held { source: self, dimension: layout.member.clone(), count: layout.members(&self.root) };
        in_file(Path::new(NAME), check_members(held.count()))?;
        let mut times = Stamps::default();
        times.note(NAME, self, &layout);
        layout.doubts.extend(times.doubt());
        Ok((layout, held))
    }

    /// A dry run, as `analyse --check`. Nothing is changed.
    pub fn check(&self, table: Option<&ReadingTable>, options: &AnalyseOptions) -> Result<Understood> {
        let keys = Keys::of(options)?;
        let (layout, held) = self.survey(&keys, options)?;
        Ranks::default().pool(options.threads)?.install(|| Understood::of(&layout, &keys, table, &held, options))
    }

    /// Updates the arrays as [`analyse`](crate::analyse()) would their file. With `out`, that folder gets them as
    /// `ensemble.nc`, beside the readings, the summary and the report.
    ///
    /// Bad input is refused before anything changes. After another error, or a stop, some cells may be updated.
    pub fn analyse(&mut self, table: &ReadingTable, out: Option<&Path>, options: &AnalyseOptions) -> Result<Analysed> {
        let began = Instant::now();
        let ranks = Ranks::default();
        let keys = Keys::of(options)?;
        let (layout, held) = self.survey(&keys, options)?;
        let members = held.count();
        let pool = ranks.pool(options.threads)?;
        let prepared = pool.install(|| Prepared::new(layout, keys, table, &held, options, &ranks))?;
        let mut inputs = prepared.inputs();
        inputs.extend(table.contents.is_none().then(|| table.path.clone()));
        let take = |out| Folder::take(claim(out, &inputs, options.overwrite).writing([FILE]), &ranks);
        let folder = out.map(take).transpose()?;

        let names = prepared.layout.names();
        let mut variables = Vec::new();
        for (variable, bytes) in self.root.variables.iter().zip(&mut self.arrays) {
            let Some(codec) = Codec::of(variable, cfg!(target_endian = "big")) else { continue };
            let bytes = match bytes {
                Bytes::Lent(bytes) => &mut **bytes,
                Bytes::Copied(bytes) => bytes,
            };
            variables.extend(names.contains(&&*variable.name).then(|| (codec, Medium::Memory(RwLock::new(bytes)))));
        }
        let store = Store::new(vec![Holder { members, variables }], &prepared.layout);
        let mut analysed = pool.install(|| prepared.analyse(&store, out.is_some()))?;
        analysed.summary.seconds = began.elapsed().as_secs_f64();
        analysed.summary.files = vec![FILE.into()];
        if let Some(folder) = folder {
            let draft = Draft::write(&folder.file(FILE), &ranks, |stream| self.write(stream))?;
            pool.install(|| analysed.save(&folder, analysed.render(&ranks), || draft.publish()))?;
        }
        Ok(analysed)
    }

    /// As a classic NetCDF file, whose variables follow each other without padding, since they are floats.
    fn write(&self, stream: &mut Stream) -> Result<()> {
        stream.write(&Header::new(&mut self.root.clone()).bytes)?;
        for (variable, bytes) in self.root.variables.iter().zip(&self.arrays) {
            for mut part in bytes.get().chunks(1 << 16).map(<[u8]>::to_vec) {
                if cfg!(target_endian = "little") {
                    part.chunks_mut(if variable.dtype == NcType::Float { 4 } else { 8 }).for_each(<[u8]>::reverse);
                }
                stream.write(&part)?;
            }
        }
        Ok(())
    }
}
