//! Experiment files: TOML in, a validated [`Experiment`] out.
