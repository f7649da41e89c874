//! The NetCDF formats, in both directions. What a variable means is for the callers to say.
//!
//! A [`NetCdf`] reads any of them. [`classic`] writes new files, and [`patch`] changes values in a copy of a NetCDF-4 one.

pub mod classic;
mod file;
mod hdf5;
pub mod patch;
pub mod ranges;

pub use file::{NetCdf, guarded};
