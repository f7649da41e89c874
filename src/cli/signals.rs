//! Turns Ctrl-C and SIGTERM into a request to stop, and a file's size limit into an error.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use signal_hook::{consts, flag};

use crate::error::{Error, Result};

/// A second Ctrl-C this soon is an echo: `timeout` and other wrappers pass one signal on twice.
const ECHO: Duration = Duration::from_millis(300);
const LOOK_EVERY: Duration = Duration::from_millis(50);

/// With this signal caught, a write past the limit fails as one to a full disk does.
pub fn survive_size_limit() {
    #[cfg(unix)]
    let _ = flag::register(consts::SIGXFSZ, Arc::default());
}

#[derive(Default)]
pub struct Signals {
    stop: Arc<AtomicBool>,
    is_over: Arc<AtomicBool>,
}

impl Signals {
    /// From the first signal on, another thread keeps telling `waiting` how long ago that was, and a later Ctrl-C ends
    /// the process at once.
    pub fn catch(waiting: impl Fn(Duration) + Send + 'static) -> Result<Self> {
        Self::register(waiting).map_err(|cause| Error::Device(format!("cannot listen for Ctrl-C: {cause}")))
    }

    fn register(waiting: impl Fn(Duration) + Send + 'static) -> std::io::Result<Self> {
        let signals = Self::default();
        let (stop, is_over) = (signals.stop.clone(), signals.is_over.clone());
        let impatient = Arc::new(AtomicBool::new(false));
        flag::register_conditional_default(consts::SIGINT, impatient.clone())?;
        flag::register(consts::SIGINT, stop.clone())?;
        flag::register(consts::SIGTERM, stop.clone())?;
        let (starting, started) = mpsc::channel::<()>();
        std::thread::Builder::new().spawn(move || {
            drop(starting);
            let mut asked = None;
            while !is_over.load(Relaxed) {
                if stop.load(Relaxed) {
                    let waited = asked.get_or_insert_with(Instant::now).elapsed();
                    impatient.store(waited >= ECHO, Relaxed);
                    waiting(waited);
                }
                std::thread::sleep(LOOK_EVERY);
            }
            std::thread::sleep(ECHO);
            impatient.store(true, Relaxed);
        })?;
        // The check of the memory must see what the thread has taken.
        let _ = started.recv();
        Ok(signals)
    }

    pub fn ask_to_stop(&self) -> bool {
        self.stop.load(Relaxed)
    }
}

impl Drop for Signals {
    /// Ends the watching thread, and with that gives Ctrl-C its usual effect back.
    fn drop(&mut self) {
        self.is_over.store(true, Relaxed);
    }
}
