//! Chooses the taper's half-widths from the ensemble.
//!
//! [`left_out`] follows the density of the readings on any geometry, and needs the members' predictions on the host.
//! [`correlations`] serves a sweep on a regular grid whose members stay on a backend, and reads back only a few numbers.

pub mod correlations;
pub mod left_out;
