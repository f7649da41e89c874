//! Files of each format, against the readings that they hold.
