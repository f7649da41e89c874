//! The caller's arrays. They are borrowed only for the time of an analysis, so the model may change them in between.

use std::collections::BTreeMap;
use std::ops::Range;
use std::ptr::NonNull;

use unifilter::{Ensemble, Error, Result};

pub enum Values {
    Single(NonNull<[f32]>),
    Double(NonNull<[f64]>),
    Coordinate(Vec<f64>),
}

impl Values {
    /// The addresses of what is lent.
    fn lent(&self) -> Range<usize> {
        let (start, bytes) = match self {
            Self::Single(values) => (values.addr().get(), values.len() * size_of::<f32>()),
            Self::Double(values) => (values.addr().get(), values.len() * size_of::<f64>()),
            Self::Coordinate(_) => (0, 0),
        };
        start..start.saturating_add(bytes)
    }
}

struct Array {
    name: String,
    dimensions: Vec<(String, usize)>,
    attributes: BTreeMap<String, String>,
    values: Values,
}

#[derive(Default)]
pub struct Arrays(Vec<Array>);

impl Arrays {
    /// It takes the place of one with its name, and keeps that one's attributes.
    pub fn add(&mut self, name: &str, dimensions: Vec<(String, usize)>, values: Values) -> Result<()> {
        let refuse = |why| Err(Error::Input(why));
        if let Some(n) = (0..dimensions.len()).find(|&n| dimensions[..n].iter().any(|own| own.0 == dimensions[n].0)) {
            return refuse(format!("the dimension `{}` is given twice", dimensions[n].0));
        }
        for other in self.0.iter().filter(|other| other.name != name) {
            let (a, b) = (values.lent(), other.values.lent());
            if a.start < b.end && b.start < a.end {
                return refuse(format!("its values overlap those of `{}`", other.name));
            }
            for (dimension, length) in &dimensions {
                if let Some((_, known)) = other.dimensions.iter().find(|own| own.0 == *dimension && own.1 != *length) {
                    return refuse(format!("`{dimension}` has the length {length}, and {known} in `{}`", other.name));
                }
            }
        }
        match self.0.iter_mut().find(|old| old.name == name) {
            Some(old) => (old.dimensions, old.values) = (dimensions, values),
            None => self.0.push(Array { name: name.into(), dimensions, attributes: BTreeMap::new(), values }),
        }
        Ok(())
    }

    pub fn set_attribute(&mut self, variable: &str, name: &str, text: &str) -> Result<()> {
        // A stand-in refuses what the analysis would.
        let mut stand_in = Ensemble::new(&[])?;
        let array = self.0.iter_mut().find(|array| array.name == variable);
        if array.is_some() {
            stand_in.add_coordinate(variable, &[], &[0.0])?;
        }
        stand_in.set_attribute(variable, name, text)?;
        array.map(|array| array.attributes.insert(name.into(), text.into()));
        Ok(())
    }

    /// What is lent must still be there, and nothing else may use it while the ensemble lasts.
    pub unsafe fn ensemble(&mut self) -> Result<Ensemble<'_>> {
        let mut sizes: Vec<(&str, usize)> = Vec::new();
        for (name, length) in self.0.iter().flat_map(|array| &array.dimensions) {
            sizes.extend(Some((name.as_str(), *length)).filter(|size| !sizes.contains(size)));
        }
        let mut ensemble = Ensemble::new(&sizes)?;
        for Array { name, dimensions, attributes, values } in &mut self.0 {
            let along: Vec<&str> = dimensions.iter().map(|own| own.0.as_str()).collect();
            // No two of them overlap.
            match values {
                Values::Single(values) => ensemble.add_f32(name, &along, unsafe { values.as_mut() })?,
                Values::Double(values) => ensemble.add_f64(name, &along, unsafe { values.as_mut() })?,
                Values::Coordinate(values) => ensemble.add_coordinate(name, &along, values)?,
            };
            attributes.iter().try_for_each(|(key, text)| ensemble.set_attribute(name, key, text).map(drop))?;
        }
        Ok(ensemble)
    }
}
