//! Turns Ctrl-C and SIGTERM into a request to stop.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use signal_hook::{consts, flag};

use crate::error::{Error, Result};

/// A second Ctrl-C this soon is an echo: `timeout` and other wrappers pass one signal on twice.
const ECHO: Duration = Duration::from_millis(300);

pub struct Signals(Arc<AtomicBool>);

impl Signals {
    /// After the first signal, a later Ctrl-C ends the process at once.
    pub fn catch() -> Result<Self> {
        Self::register().map_err(|cause| Error::Device(format!("cannot listen for Ctrl-C: {cause}")))
    }

    fn register() -> std::io::Result<Self> {
        let stop = Arc::new(AtomicBool::new(false));
        let impatient = Arc::new(AtomicBool::new(false));
        flag::register_conditional_default(consts::SIGINT, impatient.clone())?;
        flag::register(consts::SIGINT, stop.clone())?;
        flag::register(consts::SIGTERM, stop.clone())?;
        // With this one caught, a file that reaches its size limit is an error that can be reported.
        #[cfg(unix)]
        flag::register(consts::SIGXFSZ, stop.clone())?;
        let watched = stop.clone();
        std::thread::Builder::new().spawn(move || {
            while !impatient.load(Relaxed) {
                let stopping = watched.load(Relaxed);
                std::thread::sleep(ECHO);
                impatient.store(stopping, Relaxed);
            }
        })?;
        Ok(Self(stop))
    }

    pub fn ask_to_stop(&self) -> bool {
        self.0.load(Relaxed)
    }
}

impl Drop for Signals {
    /// Ends the watching thread, and with that gives Ctrl-C its usual effect back.
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}
