//! NONMEM's columns, which say whether a row is a dose or a reading, and of which compartment.

use crate::readings::TableSpec;

/// The column of the doses' amounts, and that of the readings.
pub const AMOUNT: &str = "AMT";
pub const READING: &str = "DV";

/// What a table of doses may say of each, beside its amount. A column that is left out or blank is 0.
pub const DOSE_COLUMNS: [&str; 6] = ["EVID", "CMT", "RATE", "ADDL", "II", "SS"];

/// The columns that decide what a row is.
pub const MARKS: [&str; 4] = [AMOUNT, "EVID", "MDV", "CMT"];

/// A row's cells in those columns; NaN for one that is blank or left out.
#[derive(Clone, Copy)]
pub struct Marks {
    pub amount: f64,
    pub evid: f64,
    pub mdv: f64,
    pub compartment: f64,
}

fn is_set(cell: f64) -> bool {
    cell != 0.0 && !cell.is_nan()
}

impl Marks {
    /// EVID is 1 for a dose, 3 for a reset and 4 for both. Without it, a dose is a row with an amount.
    pub fn is_event(self) -> bool {
        if self.evid.is_nan() { is_set(self.amount) } else { [1.0, 3.0, 4.0].contains(&self.evid) }
    }

    pub fn resets(self) -> bool {
        self.evid >= 3.0
    }

    /// Whether the row's cell of a channel holds a reading. An amount alone speaks only for the column `DV`.
    pub fn has_reading(self, in_dv: bool) -> bool {
        !(is_set(self.evid) || is_set(self.mdv) || (in_dv && self.is_event()))
    }

    /// Why the cells cannot stand together, and in which of [`MARKS`].
    pub fn fault(self) -> Option<(usize, &'static str)> {
        let is_among = |cell: f64, known: &[f64]| cell.is_nan() || known.contains(&cell);
        match () {
            () if !is_among(self.evid, &[0.0, 1.0, 2.0, 3.0, 4.0]) => {
                Some((1, "it must be 0 for a reading, 1 for a dose, 2 for neither, 3 for a reset or 4 for both"))
            }
            () if !is_among(self.mdv, &[0.0, 1.0]) => Some((2, "it must be 0 for a reading, or 1 for none")),
            () if self.evid == 0.0 && is_set(self.amount) => {
                Some((0, "the row has an amount, and its `EVID` is 0; give the dose a row of its own, with `EVID` 1"))
            }
            () => None,
        }
    }
}

/// What a subject's rows so far have shown.
#[derive(Clone, Copy, Default)]
pub struct Course {
    latest: Option<f64>,
    last_event: Option<f64>,
}

impl Course {
    /// The time at which a row is taken. A reading that is listed after a dose of its time follows that dose, by a
    /// `moment`.
    pub fn time(&mut self, marks: Marks, time: f64, moment: f64) -> Result<f64, String> {
        if marks.resets() && self.latest.is_some_and(|latest| time < latest) {
            return Err("the time starts again at a reset; let it run on, or give each occasion its own subject".into());
        }
        self.latest = Some(self.latest.map_or(time, |latest| latest.max(time)));
        if marks.is_event() {
            self.last_event = Some(time);
        }
        Ok(if !marks.is_event() && self.last_event == Some(time) { time + moment } else { time })
    }
}

/// Checks that the readings of `DV` go to the channel of their compartment.
#[derive(Default)]
pub struct Compartments {
    first: Option<f64>,
}

impl Compartments {
    pub fn check(&mut self, spec: &TableSpec, compartment: f64) -> Result<(), String> {
        if spec.compartments.iter().any(Option::is_some) {
            let lacking = || format!("no channel has `cmt = {compartment}`; add one, or set the row's `MDV` to 1");
            return if spec.compartments.contains(&Some(compartment)) { Ok(()) } else { Err(lacking()) };
        }
        match is_set(compartment).then(|| *self.first.get_or_insert(compartment)) {
            Some(first) if first != compartment => Err(format!(
                "`{READING}` has readings of the compartments {first} and {compartment}; give each a channel, as in \
                 `effect = {{ cmt = {compartment}, of = …, sd = … }}`, or list `CMT` in `observations.ignore`"
            )),
            _ => Ok(()),
        }
    }
}
