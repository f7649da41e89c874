//! The readings of the next analysis, which come a variable at a time.

use std::iter::repeat_n;

use unifilter::{Error, ReadingTable, Result};

#[derive(Default)]
pub struct Readings {
    /// Each batch's variable, and its count.
    batches: Vec<(String, usize)>,
    /// A column is blank for the batches that were not given it.
    columns: Vec<(String, Vec<f64>)>,
    count: usize,
}

impl Readings {
    pub fn is_empty(&self) -> bool {
        self.batches.is_empty()
    }

    pub fn add(&mut self, variable: &str, values: &[f64]) {
        self.batches.push((variable.into(), values.len()));
        self.count += values.len();
        self.last("value", values.len()).copy_from_slice(values);
    }

    /// The last cells of a column.
    fn last(&mut self, name: &str, count: usize) -> &mut [f64] {
        let n = self.columns.iter().position(|column| column.0 == name).unwrap_or(self.columns.len());
        self.columns.resize_with(self.columns.len().max(n + 1), || (name.into(), Vec::new()));
        self.columns[n].1.resize(self.count, f64::NAN);
        &mut self.columns[n].1[self.count - count..]
    }

    pub fn set_column(&mut self, name: &str, values: &[f64]) -> Result<()> {
        let refuse = |why| Err(Error::Input(format!("the column `{name}` has {why}")));
        match (self.batches.last().map(|batch| batch.1), values) {
            (None, _) => return refuse("no readings; add them first".into()),
            (Some(count), &[value]) => self.last(name, count).fill(value),
            (Some(count), _) if count == values.len() => self.last(name, count).copy_from_slice(values),
            (Some(count), _) => {
                return refuse(format!("{} values for {count} readings; give one each, or one for all", values.len()));
            }
        }
        Ok(())
    }

    pub fn table(mut self) -> Result<ReadingTable> {
        for needed in ["value", "sd"] {
            self.last(needed, 0);
        }
        self.columns.iter_mut().for_each(|column| column.1.resize(self.count, f64::NAN));
        let variables: Vec<&str> = self.batches.iter().flat_map(|(name, count)| repeat_n(&**name, *count)).collect();
        let columns: Vec<(&str, &[f64])> = self.columns.iter().map(|(name, values)| (&**name, &**values)).collect();
        ReadingTable::columns(&variables, &columns)
    }
}
