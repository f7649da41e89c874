//! The integration tests, as one binary so that they link once.

mod awkward;
mod baselines;
mod bench;
mod check;
mod cli;
mod common;
mod compare;
mod devices;
mod kalman;
mod layers;
mod library;
mod release;
mod results;
mod resume;
mod steps;
mod survival;
mod tutorial;
mod united;
