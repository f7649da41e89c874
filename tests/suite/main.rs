//! The integration tests, as one binary so that they link once.

mod awkward;
mod baselines;
mod bench;
mod calibration;
mod check;
mod cli;
mod common;
mod compare;
mod devices;
mod exact;
mod forecast;
mod kalman;
mod layers;
mod library;
mod nested;
mod nested_readings;
mod release;
mod results;
mod resume;
mod smoothing;
mod steps;
mod survival;
mod trust;
mod tutorial;
mod united;
