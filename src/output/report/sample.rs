//! The few rows of a state that the report draws, wherever they are.

use std::borrow::Cow;
use std::ops::Index;

use crate::error::Result;
use crate::filter::{Problem, Wanted};
use crate::readings::Batch;
use crate::share::Picks;

/// What a report takes of one time.
pub struct Sample<'a> {
    /// This rank's readings, and those of any rank that are drawn over a chart.
    pub(super) own: &'a Batch,
    pub(super) drawn: Cow<'a, Batch>,
    /// The rows, in order, unless the whole state is at hand.
    picked: Option<(Vec<usize>, Picks)>,
    /// Whether no other rows come from the backend.
    lean: bool,
}

impl<'a> Sample<'a> {
    pub(super) fn new(
        Problem { share, model, .. }: &Problem,
        own: &'a Batch,
        drawn: Cow<'a, Batch>,
        lean: bool,
        rows: impl FnOnce(&Batch) -> Vec<usize>,
    ) -> Self {
        let picked = (lean || share.is_split()).then(|| {
            let rows = rows(&drawn);
            let picks = share.picks(model, &rows);
            (rows, picks)
        });
        Self { own, drawn, picked, lean }
    }

    pub fn wanted(&self) -> Wanted<'_> {
        self.picked.as_ref().filter(|_| self.lean).map_or(Wanted::All, |(_, picks)| Wanted::Rows(&picks.rows))
    }

    /// From each rank's numbers for the [wanted](Self::wanted) rows, which may be none at all.
    pub(super) fn column(&'a self, values: &'a [f64]) -> Result<Column<'a>> {
        let Some((rows, picks)) = &self.picked else { return Ok(Column { rows: None, values: values.into() }) };
        let values = if self.lean || values.is_empty() { picks.gather(values.to_vec()) } else { picks.of(values) }?;
        Ok(Column { rows: Some(rows), values: values.into() })
    }
}

/// A number for each drawn row, under that row's number in the whole state.
pub struct Column<'a> {
    rows: Option<&'a [usize]>,
    values: Cow<'a, [f64]>,
}

impl Column<'_> {
    pub fn get(&self, row: usize) -> Option<&f64> {
        self.values.get(self.rows.map_or(Some(row), |rows| rows.binary_search(&row).ok())?)
    }

    pub fn is_empty(&self) -> bool {
        self.values.is_empty()
    }
}

impl Index<usize> for Column<'_> {
    type Output = f64;
    fn index(&self, row: usize) -> &f64 {
        self.get(row).unwrap_or(&f64::NAN)
    }
}

/// An estimate of the drawn rows.
pub struct State<'a> {
    pub time: f64,
    pub mean: Column<'a>,
    pub sd: Column<'a>,
}

impl<'a> State<'a> {
    pub fn new(sample: &'a Sample, time: f64, mean: &'a [f64], sd: &'a [f64]) -> Result<Self> {
        Ok(Self { time, mean: sample.column(mean)?, sd: sample.column(sd)? })
    }
}
