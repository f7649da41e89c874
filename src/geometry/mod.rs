//! Where things are: the grids of variables, the places of cells and readings, and the taper between two places.

pub mod grid;
pub mod lattice;
pub mod mesh;
pub mod place;
pub mod regular;
pub mod taper;
pub mod tree;
pub mod triangles;
pub mod units;
