//! What passes between the host and a device.

use std::ops::Sub;

/// Running totals. A backend that works in the host's memory leaves them at 0.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Traffic {
    pub submissions: u64,
    /// Of the kernels, without the one that counts the passes.
    pub dispatches: u64,
    pub workgroups: u64,
    /// How often the host blocked until the device had caught up.
    pub waits: u64,
    /// In those waits, and in handing work to the driver.
    pub seconds_waiting: f64,
    pub bytes_sent: u64,
    pub bytes_read_back: u64,
}

impl Sub for Traffic {
    type Output = Self;

    /// What has passed since `earlier`.
    fn sub(self, earlier: Self) -> Self {
        Self {
            submissions: self.submissions - earlier.submissions,
            dispatches: self.dispatches - earlier.dispatches,
            workgroups: self.workgroups - earlier.workgroups,
            waits: self.waits - earlier.waits,
            seconds_waiting: self.seconds_waiting - earlier.seconds_waiting,
            bytes_sent: self.bytes_sent - earlier.bytes_sent,
            bytes_read_back: self.bytes_read_back - earlier.bytes_read_back,
        }
    }
}
