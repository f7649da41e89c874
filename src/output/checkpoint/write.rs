//! Writes a checkpoint.

use std::ops::Range;

use bytemuck::Pod;
use serde::Serialize;

use super::{FORMAT, MAGIC, Numbers, Outline, state_layout};
use crate::backend::{Buffer, Stored};
use crate::error::Result;
use crate::filter::{Filter, Kept, Problem, Snapshot, pieces};
use crate::output::report::Report;
use crate::output::stream::{Sink, Stream};
use crate::share::{Layout, Stretch};

/// With a filter comes the state's mean and sd at its last cycle.
pub fn write(
    stream: &mut Stream,
    ledger: &impl Serialize,
    report: &Report,
    filter: Option<(&mut Filter, [&[f64]; 2])>,
) -> Result<()> {
    stream.push(MAGIC);
    stream.push(&FORMAT.to_le_bytes());
    write_json(stream, ledger)?;
    write_json(stream, report)?;
    match filter {
        Some((filter, state)) => write_filter(stream, filter, state)?,
        None => write_json(stream, &None::<Outline>)?,
    }
    let crc = stream.commit(0)?.crc;
    stream.write(&crc.to_le_bytes())
}

fn write_filter(stream: &mut Stream, filter: &mut Filter, state: [&[f64]; 2]) -> Result<()> {
    let Snapshot { cycle, time, inputs, ensemble, particles, memory, began_in_format_1, warned, journal } =
        filter.snapshot()?;
    let numbers = numbers_of(filter, ensemble)?;
    let names = memory.keys().cloned().collect();
    write_json(stream, &Outline { cycle, time, warned, journal, ensemble: numbers, memory: names, began_in_format_1 })?;

    let as_stored = match numbers {
        Numbers::F64 => size_of::<f64>(),
        Numbers::F32 => size_of::<f32>(),
        Numbers::F16 => {
            write_buffer(stream, filter, ensemble, &[(size_of::<u32>(), headers_as_stored)])?;
            size_of::<half::f16>()
        }
    };
    write_buffer(stream, filter, ensemble, &[(as_stored * ensemble.columns, values_as_stored)])?;
    for values in [&inputs, &particles.values, &particles.weights] {
        write_array(stream, values, &Layout::default())?;
    }
    state.into_iter().try_for_each(|values| write_array(stream, values, &state_layout(filter.problem())))?;
    memory.into_values().try_for_each(|kept| match kept {
        Kept::Numbers(values, layout) => write_array(stream, &values, &layout),
        Kept::Buffer(x) => {
            let parts: [Part; 2] = [(size_of::<f64>() * x.columns, values_as_f64), (size_of::<f64>(), headers_as_f64)];
            let count = if numbers_of(filter, x)? == Numbers::F16 { 2 } else { 1 };
            write_buffer(stream, filter, x, &parts[..count])
        }
    })
}

fn numbers_of(filter: &mut Filter, x: Buffer) -> Result<Numbers> {
    Ok(match filter.export(x, 0..x.rows.min(1))? {
        Stored::F64(_) => Numbers::F64,
        Stored::F32(_) => Numbers::F32,
        Stored::F16 { .. } => Numbers::F16,
    })
}

/// So many bytes for each row of a buffer, and what writes those of some rows.
type Part = (usize, fn(&Stored, Sink) -> Result<()>);

fn values_as_stored(stored: &Stored, sink: Sink) -> Result<()> {
    sink(match stored {
        Stored::F64(values) => bytemuck::cast_slice(values),
        Stored::F32(values) => bytemuck::cast_slice(values),
        Stored::F16 { offsets, .. } => bytemuck::cast_slice(offsets),
    })
}

fn values_as_f64(stored: &Stored, sink: Sink) -> Result<()> {
    match stored {
        Stored::F64(values) => sink(bytemuck::cast_slice(values)),
        Stored::F32(values) => widened(values, sink),
        Stored::F16 { offsets, .. } => widened(offsets, sink),
    }
}

fn headers(stored: &Stored) -> &[u32] {
    if let Stored::F16 { headers, .. } = stored { headers } else { &[] }
}

fn headers_as_stored(stored: &Stored, sink: Sink) -> Result<()> {
    sink(bytemuck::cast_slice(headers(stored)))
}

fn headers_as_f64(stored: &Stored, sink: Sink) -> Result<()> {
    widened(headers(stored), sink)
}

fn widened<T: Copy + Into<f64>>(values: &[T], sink: Sink) -> Result<()> {
    sink(bytemuck::cast_slice(&values.iter().map(|&value| value.into()).collect::<Vec<f64>>()))
}

/// Writes one array, which has each of the parts in turn.
fn write_buffer(stream: &mut Stream, filter: &mut Filter, x: Buffer, parts: &[Part]) -> Result<()> {
    let Problem { share, model, .. } = filter.problem();
    let stretches = share.layout(&model.variables, 1).by_own_length(x.rows);
    let all_rows: usize = stretches.iter().map(|stretch| stretch.length).sum();
    write_length(stream, all_rows * parts.iter().map(|(bytes, _)| bytes).sum::<usize>());
    for &(bytes_a_row, write) in parts {
        write_stretches(stream, &stretches, bytes_a_row, |rows, sink| {
            pieces(rows, x.columns).try_for_each(|rows| write(&filter.export(x, rows)?, sink))
        })?;
    }
    Ok(())
}

fn write_json(stream: &mut Stream, value: &impl Serialize) -> Result<()> {
    write_array(stream, &serde_json::to_vec(value).expect("the keys of these maps are all text"), &Layout::default())
}

fn write_array<T: Pod>(stream: &mut Stream, values: &[T], layout: &Layout) -> Result<()> {
    let stretches = layout.by_own_length(values.len());
    write_length(stream, size_of::<T>() * stretches.iter().map(|stretch| stretch.length).sum::<usize>());
    write_stretches(stream, &stretches, size_of::<T>(), |part, sink| sink(bytemuck::cast_slice(&values[part])))
}

fn write_length(stream: &mut Stream, bytes: usize) {
    stream.push(&(bytes as u64).to_le_bytes());
}

/// `write` hands over some of this rank's items, each of so many `bytes`.
fn write_stretches(
    stream: &mut Stream,
    stretches: &[Stretch],
    bytes: usize,
    mut write: impl FnMut(Range<usize>, Sink) -> Result<()>,
) -> Result<()> {
    let mut done = 0;
    for stretch in stretches {
        let own = done..done + stretch.own.len();
        done = own.end;
        if stretch.is_common() {
            write(own, &mut |part| stream.write(part))?;
        } else {
            stream.write_share(bytes * own.len(), |sink| write(own, sink))?;
        }
    }
    Ok(())
}
