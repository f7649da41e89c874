//! A run's source of readings. Beside a device, a thread of its own makes the next batch while this one is taken in.

use std::sync::mpsc::{self, Receiver};
use std::thread::JoinHandle;

use crate::error::{Error, Result};
use crate::experiment::{Arrival, Source};

pub enum Arrivals {
    InTurn(Source),
    /// The thread ends at the first error, or with the batch that it is at when this is dropped.
    Ahead(Receiver<Result<Arrival>>, Option<JoinHandle<()>>),
}

impl Arrivals {
    pub fn ahead(mut source: Source) -> Result<Self> {
        let (sender, receiver) = mpsc::sync_channel(0);
        let make = move || {
            while let Some(arrival) = source.next().transpose() {
                let is_last = arrival.is_err();
                if sender.send(arrival).is_err() || is_last {
                    break;
                }
            }
        };
        let thread = std::thread::Builder::new().spawn(make);
        let thread = thread.map_err(|cause| Error::Device(format!("cannot start a thread: {cause}")))?;
        Ok(Self::Ahead(receiver, Some(thread)))
    }

    pub fn next(&mut self) -> Result<Option<Arrival>> {
        match self {
            Self::InTurn(source) => source.next(),
            Self::Ahead(receiver, thread) => {
                let arrival = receiver.recv().ok();
                // A thread that has died must not pass for the end of the readings.
                if let Some(Err(panic)) = thread.take_if(|_| arrival.is_none()).map(JoinHandle::join) {
                    std::panic::resume_unwind(panic);
                }
                arrival.transpose()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Experiment, Options};

    #[test]
    fn working_ahead_changes_no_arrival_and_no_error() {
        let text = "model.equations = 'next x = x * x'\nmodel.dt = 1\nstate.x = { mean = 3, sd = 0 }\n\
            observations.channels.y = { of = 'x', sd = 1 }\ntwin.interval = 1";
        for (cycles, ends_well) in [(4, true), (40, false)] {
            let experiment = Experiment::from_toml(&format!("{text}\ntwin.cycles = {cycles}")).unwrap();
            let source = || experiment.open(&Options::default()).unwrap().1;
            let [in_turn, ahead] = [Arrivals::InTurn(source()), Arrivals::ahead(source()).unwrap()].map(|mut own| {
                let mut all = vec![own.next().map_err(|error| error.to_string())];
                while let Some(Ok(Some(_))) = all.last() {
                    all.push(own.next().map_err(|error| error.to_string()));
                }
                all
            });
            assert_eq!(ahead, in_turn);
            assert!(ahead.len() > 4 && ahead[ahead.len() - 1].is_ok() == ends_well, "{ahead:?}");
        }
    }
}
