//! The rows of the CSV results. Numbers have the fewest digits that read back exactly.

use std::borrow::Cow;

use super::stream::Stream;
use crate::error::Result;
use crate::filter::{ChannelForecast, ParameterEstimate, Problem};

pub const STATE_HEADER: &str = "time,variable,index,mean,sd\n";
pub const PARAMETERS_HEADER: &str = "time,parameter,mean,sd,q05,q95\n";
pub const FORECAST_HEADER: &str = "time,variable,index,mean,sd,q05,q95\n";
pub const READINGS_FORECAST_HEADER: &str = "time,channel,index,mean,sd,q05,q95\n";
pub const TRUTH_HEADER: &str = "time,variable,index,value\n";
pub const TRUE_PARAMETERS_HEADER: &str = "time,parameter,value\n";

/// A user's text as a cell: quoted if need be, and behind a `'` if a spreadsheet would run it as a formula.
pub fn cell(text: &str) -> Cow<'_, str> {
    let formula = text.starts_with(['\t', '\r', '\'']) || text.trim_start().starts_with(['=', '+', '-', '@']);
    if !formula && !text.contains([',', ';', '\t', '"', '\n', '\r']) {
        return text.into();
    }
    format!("\"{}{}\"", if formula { "'" } else { "" }, text.replace('"', "\"\"")).into()
}

/// Adds a row: the leading cells, which come with their commas, then an index or a blank, then the numbers.
pub fn indexed_row(
    stream: &mut Stream,
    leading: &str,
    index: Option<usize>,
    numbers: impl IntoIterator<Item = f64>,
) -> Result<()> {
    stream.push(leading.as_bytes());
    if let Some(index) = index {
        stream.push(itoa::Buffer::new().format(index).as_bytes());
    }
    end_row(stream, numbers)
}

/// Adds a row for a named thing at a time.
pub fn named_row(stream: &mut Stream, time: &str, name: &str, numbers: impl IntoIterator<Item = f64>) -> Result<()> {
    stream.push(format!("{time},{}", cell(name)).as_bytes());
    end_row(stream, numbers)
}

/// NaN is left blank.
fn end_row(stream: &mut Stream, numbers: impl IntoIterator<Item = f64>) -> Result<()> {
    let mut digits = zmij::Buffer::new();
    for number in numbers {
        stream.push(b",");
        if !number.is_nan() {
            stream.push(digits.format(number).as_bytes());
        }
    }
    stream.push(b"\n");
    stream.spill()
}

/// Adds `time,variable,index` and a number from each column, for every state value.
pub fn state_rows(stream: &mut Stream, problem: &Problem, time: &str, columns: &[&[f64]]) -> Result<()> {
    let Problem { model, share, .. } = problem;
    for (variable, rows) in share.variables(model.declared()) {
        let leading = format!("{time},{},", cell(&variable.name));
        stream.add_shares(variable.is_field(), |stream| {
            share.cells(variable).zip(rows).try_for_each(|(index, row)| {
                let index = variable.is_field().then_some(index);
                indexed_row(stream, &leading, index, columns.iter().map(|column| column[row]))
            })
        })?;
    }
    Ok(())
}

/// Adds a row as [`state_rows`] does for each derived quantity, with so many of its mean, sd, q05 and q95.
pub fn derived_rows(stream: &mut Stream, time: &str, derived: &[ParameterEstimate], statistics: usize) -> Result<()> {
    derived.iter().try_for_each(|ParameterEstimate { name, mean, sd, q05, q95 }| {
        indexed_row(
            stream,
            &format!("{time},{},", cell(name)),
            None,
            [*mean, *sd, *q05, *q95].into_iter().take(statistics),
        )
    })
}

pub fn reading_rows(stream: &mut Stream, time: &str, channels: &[ChannelForecast]) -> Result<()> {
    for ChannelForecast { name, is_field, mean, sd, q05, q95, .. } in channels {
        let leading = format!("{time},{},", cell(name));
        for n in 0..mean.len() {
            indexed_row(stream, &leading, is_field.then_some(n), [mean[n], sd[n], q05[n], q95[n]])?;
        }
    }
    Ok(())
}

pub fn parameter_rows(stream: &mut Stream, time: &str, parameters: &[ParameterEstimate]) -> Result<()> {
    parameters.iter().try_for_each(|p| named_row(stream, time, &p.name, [p.mean, p.sd, p.q05, p.q95]))
}

/// Adds a header of names, and under each its column of numbers.
pub fn wide(stream: &mut Stream, names: &[String], columns: &[Vec<f64>]) -> Result<()> {
    let Some((first, others)) = columns.split_first() else { return Ok(()) };
    stream.write((names.iter().map(|name| cell(name)).collect::<Vec<_>>().join(",") + "\n").as_bytes())?;
    first.iter().enumerate().try_for_each(|(row, &number)| {
        stream.push(zmij::Buffer::new().format(number).as_bytes());
        end_row(stream, others.iter().map(|column| column[row]))
    })
}

#[cfg(test)]
mod tests {
    use super::cell;

    #[test]
    fn text_stays_text() {
        assert_eq!(cell("β_1"), "β_1");
        assert_eq!(cell("in \"bed\", ill"), "\"in \"\"bed\"\", ill\"");
        assert_eq!(cell("a;=1"), "\"a;=1\"");
        for formula in ["=1+1", "+1", "-x", "@SUM(A1)", " =1", "\tx"] {
            assert_eq!(cell(formula), format!("\"'{formula}\""));
        }
    }
}
