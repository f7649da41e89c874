//! Writes a twin out as data: its truth, its readings, and an experiment that reads them.

use std::path::Path;

use crate::error::{Error, Result};
use crate::experiment::{Arrival, Experiment};
use crate::filter::{Options, Problem};
use crate::model::{Anchor, Axis, Censoring, Model};
use crate::output::folder::{Claim, Command, EXPERIMENT, Earlier, Folder, OBSERVATIONS, TRUE_PARAMETERS, TRUTH};
use crate::output::stream::Stream;
use crate::output::tables;

/// Returns the number of cycles. `progress` gets the cycles done and the cycles in all.
/// The experiment file comes last, so a folder that has it is complete.
pub fn simulate(
    experiment: &Experiment,
    options: &Options,
    out: &Path,
    overwrite: bool,
    warn: impl Fn(&str),
    mut progress: impl FnMut(u64, u64),
) -> Result<u64> {
    if !experiment.is_twin() {
        return Err(Error::Input(format!(
            "`{}` has no truth to simulate; give it a `[twin]` with `cycles`, `interval` and the true `parameters`, in place of `observations.file`",
            experiment.title()
        )));
    }
    let (problem, mut source) = experiment.open(options)?;
    let companions = experiment.replay(&problem, OBSERVATIONS);
    let names = companions.iter().map(|(name, _)| name.as_str()).chain([OBSERVATIONS, TRUTH, TRUE_PARAMETERS]);
    let claim = Claim::new(out, Command::Simulate, Earlier::replaced_if(overwrite), &experiment.files());
    let folder = Folder::take(claim.writing(names), &problem.share.ranks)?;
    folder.clear(&[])?.iter().for_each(|remark| warn(remark));

    let table = |name: &str, header: &str| {
        let mut stream = Stream::create(&folder.file(name), folder.ranks())?;
        stream.write(header.as_bytes()).map(|()| stream)
    };
    let subject = if problem.model.subjects.is_empty() { "" } else { "subject," };
    let axes: String = named_axes(&problem.model).map(|(_, axis)| format!("{},", tables::cell(&axis.name))).collect();
    let mut tables = [
        table(OBSERVATIONS, &format!("time,{subject}channel,{axes}index,value\n"))?,
        table(TRUTH, tables::TRUTH_HEADER)?,
        table(TRUE_PARAMETERS, tables::TRUE_PARAMETERS_HEADER)?,
    ];
    let mut done = 0;
    let cycles = source.len() as u64;
    while let Some(arrival) = source.next()? {
        write_rows(&mut tables, &problem, &arrival)?;
        done += 1;
        progress(done, cycles);
    }
    tables.iter().try_for_each(|table| table.sync().map(drop))?;
    for (name, contents) in companions {
        match name.as_str() {
            EXPERIMENT => folder.seal(&contents)?,
            _ => folder.replace(&name, |stream| stream.write(&contents))?,
        }
    }
    Ok(done)
}

/// The axes that have a column of coordinates, with their positions.
fn named_axes(model: &Model) -> impl Iterator<Item = (usize, &Axis)> {
    model.axes.iter().enumerate().filter(|(_, axis)| axis.name != Axis::INDEX)
}

fn write_rows(streams: &mut [Stream; 3], problem: &Problem, Arrival { batch, truth }: &Arrival) -> Result<()> {
    let [readings, states, parameters] = streams;
    let model = &problem.model;
    let time = problem.axis.label(batch.time);
    let leading = |name: &str, n: usize, count: usize| match model.subject_of(name, n, count) {
        (Some(subject), name) => format!("{time},{},{},", tables::cell(subject), tables::cell(name)),
        (None, name) => format!("{time},{},", tables::cell(name)),
    };
    let channels: Vec<String> =
        model.channels.iter().enumerate().map(|(n, channel)| leading(&channel.name, n, model.channels.len())).collect();
    for reading in batch.readings.iter() {
        let n = reading.channel as usize;
        let channel = &model.channels[n];
        let place = reading.place();
        let index = (channel.anchor == Anchor::Indexed && !place.is_between()).then(|| channel.index_of(place.site));
        let coordinate = |(a, axis): (usize, &Axis)| match channel.placing_axes().any(|own| own == a) {
            true => format!("{},", axis.coordinate(place.indices(model.shape())[a])),
            false => ",".into(),
        };
        let leading = named_axes(model).map(coordinate).fold(channels[n].clone(), |all, cell| all + &cell);
        if reading.censoring == Censoring::None {
            tables::indexed_row(readings, &leading, index, [reading.value])?;
        } else {
            let index = index.map(|index| index.to_string()).unwrap_or_default();
            let side = if reading.censoring == Censoring::Below { '<' } else { '>' };
            readings.write(format!("{leading}{index},{side}{}\n", reading.value).as_bytes())?;
        }
    }
    for (n, (name, &value)) in model.inputs.iter().zip(&batch.inputs).enumerate() {
        let leading = leading(name, n, model.inputs.len()) + &",".repeat(named_axes(model).count());
        tables::indexed_row(readings, &leading, None, [value])?;
    }
    if let Some(truth) = truth {
        tables::state_rows(states, problem, &time, &[&truth.state])?;
        for (name, &value) in model.parameters.iter().zip(&truth.parameters) {
            tables::named_row(parameters, &time, name, [value])?;
        }
    }
    streams.iter_mut().try_for_each(|stream| stream.commit(1).map(drop))
}
