//! The variables of the first member and of the grid's files, and how their dimensions lie along each other.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use netcdf_reader::{NcDimension, NcVariable};

use super::keys::matches;
use super::source::{Dimension, Member, Source, dimensions};
use crate::files::coding::stored_as;
use crate::names::quoted;

pub struct Catalogue<'a> {
    pub first: Member<'a>,
    grids: &'a [&'a dyn Source],
    /// For a dimension, the one that it lies along, and by how many cells it is shifted.
    relations: HashMap<String, (String, f64)>,
    loaded: RefCell<HashMap<*const NcVariable, Arc<[f64]>>>,
    /// The members' own coordinates that were read, which the other files must share.
    pub coordinates: RefCell<BTreeSet<String>>,
}

#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub variable: &'a NcVariable,
    source: &'a dyn Source,
    pub is_of_members: bool,
}

/// How one dimension of an array lies along an axis of a variable.
#[derive(Clone, Copy, Debug)]
pub struct Link {
    pub axis: usize,
    /// Position i on the axis is position i + offset in the array.
    pub offset: f64,
    /// Of the dimension in the array.
    pub length: usize,
    pub stride: usize,
}

impl<'a> Catalogue<'a> {
    pub fn new(first: Member<'a>, grids: &'a [&'a dyn Source]) -> Self {
        Self { first, grids, relations: HashMap::new(), loaded: RefCell::default(), coordinates: RefCell::default() }
    }

    /// A later relation of a dimension replaces an earlier one.
    pub fn relate(&mut self, relations: impl IntoIterator<Item = (String, String, f64)>) {
        self.relations.extend(relations.into_iter().map(|(own, along, shift)| (own, (along, shift))));
    }

    /// The members' own come first.
    pub fn entries(&self) -> impl Iterator<Item = Entry<'a>> + use<'a> {
        let sources = std::iter::once(self.first.source).chain(self.grids.iter().copied()).enumerate();
        sources.flat_map(|(n, source)| {
            source.root().variables.iter().map(move |variable| Entry { variable, source, is_of_members: n == 0 })
        })
    }

    /// A variable of numbers.
    pub fn find(&self, name: &str) -> Option<Entry<'a>> {
        self.entries().find(|entry| entry.variable.name == name && stored_as(entry.variable).is_some())
    }

    /// The variables that have one of some [names](matches()), or a dimension that has.
    pub fn holders(&self, names: &str) -> impl Iterator<Item = Entry<'a>> {
        let is_named = |v: &NcVariable| matches(names, &v.name) || v.dimensions.iter().any(|d| matches(names, &d.name));
        self.entries().filter(move |entry| is_named(entry.variable))
    }

    /// The number of a grid file of which nothing was read, and what tells it from the members.
    pub fn idle_file(&self) -> Option<(usize, String)> {
        let is_read = |variable: &NcVariable| self.loaded.borrow().contains_key(&std::ptr::from_ref(variable));
        let n = self.grids.iter().position(|grid| !grid.root().variables.iter().any(is_read))?;
        let differs = |own: &NcDimension| {
            let other = self
                .first
                .source
                .root()
                .dimension(&own.name)
                .filter(|other| other.size != own.size && !own.is_unlimited)?;
            Some(format!("its {} has {} cells, and the members' has {}", quoted(&own.name), own.size, other.size))
        };
        let is_copy = |v: &NcVariable| {
            self.first
                .source
                .root()
                .variable(&v.name)
                .is_some_and(|own| own.shape().ends_with(&v.shape()) && is_read(own))
        };
        match self.grids[n].root().dimensions.iter().find_map(differs) {
            None if self.grids[n].root().variables.iter().any(is_copy) => None,
            why => Some((n, why.unwrap_or("it has no coordinate or mask that is known and fits them".into()))),
        }
    }

    pub fn dimensions(&self, variable: &NcVariable) -> Vec<Dimension> {
        dimensions(variable, self.first.dimension)
    }

    /// Those of the first member, or of another in its file.
    pub fn values_of(&self, entry: Entry, index: usize) -> Result<Vec<f64>, String> {
        Member { source: entry.source, index, ..self.first }.values(entry.variable)
    }

    /// Those of the first member. They are read once.
    pub fn values(&self, entry: Entry) -> Result<Arc<[f64]>, String> {
        let key = std::ptr::from_ref(entry.variable);
        if let Some(values) = self.loaded.borrow().get(&key) {
            return Ok(values.clone());
        }
        let values: Arc<[f64]> = self.values_of(entry, 0)?.into();
        Ok(self.loaded.borrow_mut().entry(key).or_insert(values).clone())
    }

    /// The same, for what must not differ among the members' files.
    pub fn coordinate_values(&self, entry: Entry) -> Result<Arc<[f64]>, String> {
        if entry.is_of_members && !self.dimensions(entry.variable).is_empty() {
            self.coordinates.borrow_mut().insert(entry.variable.name.clone());
        }
        self.values(entry)
    }

    /// The dimension at the end of a chain of relations, and the shift from it.
    fn base<'n>(&'n self, name: &'n str) -> (&'n str, f64) {
        let step = |&(name, shift): &(&str, f64)| self.relations.get(name).map(|(next, more)| (&**next, shift + more));
        std::iter::successors(Some((name, 0.0)), step).take(self.relations.len() + 1).last().unwrap_or((name, 0.0))
    }

    /// The position along `own` of the first cell of `other`, if they lie along each other. Where staggered ones differ
    /// in length, that decides: the longer has a cell outside each end of the shorter.
    pub fn offset(&self, own: &Dimension, other: &Dimension) -> Option<f64> {
        let ((base, shift), (other_base, other_shift)) = (self.base(&own.0), self.base(&other.0));
        let is_staggered = (other_shift - shift).fract() != 0.0;
        match other.1 as i64 - own.1 as i64 {
            _ if base != other_base => None,
            0 => Some(other_shift - shift),
            1 if is_staggered => Some(-0.5),
            -1 if is_staggered => Some(0.5),
            _ => None,
        }
    }

    /// For each of an array's dimensions, how it lies along a variable's, if it does.
    ///
    /// A grid file often has names of its own. One that the members lack goes by its length and its order.
    pub fn links(&self, own: &[Dimension], is_of_members: bool, target: &[Dimension]) -> Vec<Option<Link>> {
        let related = |own| target.iter().enumerate().find_map(|(axis, other)| Some((axis, self.offset(own, other)?)));
        let mut found: Vec<Option<(usize, f64)>> = own.iter().map(related).collect();
        let in_members = |name: &str| {
            let all = &self.first.source.root().dimensions;
            all.iter().any(|dimension| self.base(&dimension.name).0 == self.base(name).0)
        };
        for (n, (name, length)) in own.iter().enumerate().rev() {
            if found[n].is_none() && !is_of_members && !in_members(name) {
                let is_free = |axis: usize| found.iter().flatten().all(|link| link.0 != axis);
                let axis = (0..target.len()).rfind(|&axis| target[axis].1 == *length && is_free(axis));
                found[n] = axis.map(|axis| (axis, 0.0));
            }
        }
        let link = |(n, found): (usize, Option<(usize, f64)>)| {
            let stride = own[n + 1..].iter().map(|dimension| dimension.1).product();
            found.map(|(axis, offset)| Link { axis, offset, length: own[n].1, stride })
        };
        found.into_iter().enumerate().map(link).collect()
    }
}
