//! Readings at points, in the formats of other assimilation systems and of archives.
//!
//! [`obs_seq`], [`ioda`] and [`cf`] each read one format into [`Points`]. The two in NetCDF look their variables up
//! through [`samples`].

mod cf;
mod flags;
mod ioda;
mod obs_seq;
mod places;
mod predicted;
mod quantities;
mod samples;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::Arc;

pub use predicted::read_predicted;
pub use quantities::standard_names;

use crate::error::Result;
use crate::files::source::{Format, Source};
use crate::files::{in_file, limits};
use crate::netcdf::NetCdf;

/// The readings of one file. Each vector but `names` and `notices` has an entry for each reading.
#[derive(Debug, Default)]
pub struct Points {
    /// "IODA", "obs_seq" or "CF points". The tests check which reader took a file.
    #[cfg_attr(not(test), allow(dead_code))]
    pub format: &'static str,
    /// The distinct quantities, as the file names them.
    pub names: Vec<String>,
    /// Each reading's, as an index into `names`.
    pub name: Vec<usize>,
    /// NaN if it is missing.
    pub value: Vec<f64>,
    /// NaN if the file gives none.
    pub sd: Vec<f64>,
    /// Those that the file has, of `latitude` and `longitude` (degrees), `depth` and `height` (m), `pressure` (hPa),
    /// `level` (from 0), `time` (seconds since 1970 UTC) and `x` (DART's `loc1d`). NaN where a reading lacks it.
    pub coordinates: Vec<(&'static str, Vec<f64>)>,
    /// Whether the file's own quality flag rejects it.
    pub flagged: Vec<bool>,
    /// The members' prior predictions, if the file has them.
    pub predicted: Option<Predicted>,
    pub notices: Vec<String>,
}

/// Each member's own prediction of each reading.
#[derive(Debug, Default)]
pub struct Predicted {
    pub members: usize,
    /// Of shape (readings, members), members fastest. NaN where there is none.
    pub values: Vec<f64>,
}

/// `None` if the source is in none of the formats, and so is a table. With its `contents`, the path only names it.
pub fn read_points(path: &Path, contents: Option<Arc<[u8]>>) -> Result<Option<Points>> {
    let source = match contents {
        Some(bytes) => Ok(Source::Memory(bytes)),
        // A pipe can be read only once, so it is left to the reader of tables.
        None if !path.is_file() => return Ok(None),
        None => Source::at(path, u64::MAX),
    };
    let read = |source: Source| match source.format()? {
        Format::Text => obs_seq::read(&source),
        Format::NetCdf => {
            let file = open(&source)?;
            if ioda::is_ioda(&file) { ioda::read(&file) } else { cf::read(&file) }.map(Some)
        }
        Format::Workbook | Format::Npy => Ok(None),
    };
    let mut points = in_file(path, source.and_then(read))?;
    if let Some(points) = &mut points {
        points.put_at_sea_surface();
        points.coordinates.retain(|(_, values)| values.iter().any(|x| !x.is_nan()));
        points.notices.iter_mut().for_each(|notice| *notice = format!("{}: {notice}", path.display()));
    }
    Ok(points)
}

fn open(source: &Source) -> Result<NetCdf, String> {
    NetCdf::open_after(source, false, ioda::lift_groups)
}

impl Points {
    /// The index of a quantity's name, which is added if it is new.
    fn name_index(&mut self, name: &str) -> usize {
        self.names.iter().position(|own| own == name).unwrap_or_else(|| {
            self.names.push(name.into());
            self.names.len() - 1
        })
    }

    /// Gives the last readings a coordinate. Those before them that had none get NaN.
    fn place_last(&mut self, name: &'static str, values: &[f64]) {
        let before = self.value.len() - values.len();
        let n = self.coordinates.iter().position(|own| own.0 == name).unwrap_or_else(|| {
            self.coordinates.push((name, Vec::new()));
            self.coordinates.len() - 1
        });
        self.coordinates[n].1.resize(before, f64::NAN);
        self.coordinates[n].1.extend(values);
    }

    /// Pads the coordinates to the last reading, and gives a depth of 0 to the sea's surface temperature and salinity.
    fn put_at_sea_surface(&mut self) {
        let count = self.value.len();
        self.place_last("depth", &[]);
        let at_surface: Vec<bool> = self.names.iter().map(|name| quantities::is_top_of_sea(name)).collect();
        for (name, values) in &mut self.coordinates {
            values.resize(count, f64::NAN);
            if *name == "depth" {
                let lacking = values.iter_mut().zip(&self.name).filter(|(depth, n)| depth.is_nan() && at_surface[**n]);
                lacking.for_each(|(depth, _)| *depth = 0.0);
            }
        }
    }

    fn notice(&mut self, notice: String) {
        if !self.notices.contains(&notice) {
            self.notices.push(notice);
        }
    }
}

/// Refuses more readings, or more predictions of them, than may be held.
fn require_room(readings: usize, members: usize) -> Result<(), String> {
    if readings > limits::POINTS {
        return Err(format!("there are more readings than the limit of {}; thin or split them", limits::POINTS));
    }
    let bytes = (readings as u64).saturating_mul(members as u64).saturating_mul(8);
    limits::within("the array of the members' predictions", bytes, limits::ARRAY_BYTES)
}
