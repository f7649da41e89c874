//! The parameters beside a field.
//!
//! A few extra columns, the [`probes`], and whole [`replicas`] of the ensemble show how the readings depend on them. Each
//! sweep's [`response`] gives a [`likelihood`], and the [`direct`] filter carries the particles to the posterior.

pub mod coefficients;
pub mod direct;
pub mod likelihood;
pub mod misfit;
pub mod moves;
pub mod probes;
pub mod region;
pub mod replicas;
pub mod response;
pub mod roles;
pub mod sensitivity;
pub mod space;
pub mod tangents;
