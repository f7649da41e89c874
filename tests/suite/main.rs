//! The integration tests, as one binary so that they link once.

mod baselines;
mod check;
mod cli;
mod common;
mod compare;
mod devices;
mod library;
mod results;
mod resume;
mod survival;
mod tutorial;
