//! Evenly spaced grids of one to three axes, on which equations run. Distances are counted in cells, so a taper is a
//! table, and a kernel needs no search for a reading's neighbours.

pub mod axes;
pub mod blocks;
pub mod half_widths;
pub mod partition;
pub mod place;
pub mod taper;
