//! Some columns of a stack, with every member, while they are in memory.
//!
//! All the threads share one piece. They read and write it by its layers, which makes the transfers long, and update it
//! by strips of its columns.

use std::ops::Range;

use rayon::prelude::*;

use super::members::{Members, Stage, Values, Written};
use super::stacks::Stack;
use crate::error::Result;

/// What one thread reads or writes at a time: some layers of a part, in some of the piece's columns.
struct Transfer {
    part: usize,
    /// Counted from the piece's first.
    columns: Range<usize>,
    /// The cells, layer by layer.
    spans: Vec<Range<usize>>,
}

#[derive(Default)]
pub struct Piece {
    pub columns: Range<usize>,
    /// The columns in a strip.
    strip: usize,
    /// By part, by layers and by columns, the last fastest.
    transfers: Vec<Transfer>,
    /// Those of each transfer. The next piece takes over their room.
    values: Vec<Values>,
}

/// One layer of a strip.
pub struct Layer<'a> {
    /// Each member's values.
    pub rows: Values<Vec<&'a mut [f32]>, Vec<&'a mut [f64]>>,
    /// How many values on a row's own is in the next layer, as a rule.
    pub ahead: usize,
}

pub struct Strip<'a> {
    pub columns: Range<usize>,
    /// In the order of [`Stack::positions`].
    pub layers: Vec<Layer<'a>>,
}

/// The work is cut into so many tasks for each thread, so that they end together.
pub fn tasks() -> usize {
    match rayon::current_num_threads() {
        1 => 1,
        threads => 4 * threads,
    }
}

impl Piece {
    /// Takes in the prior of these `columns`, of a grid that has `all` so many.
    pub fn read(
        &mut self,
        members: &dyn Members,
        stack: &Stack,
        columns: Range<usize>,
        all: usize,
        strip: usize,
    ) -> Result<()> {
        let layers = (stack.layers() / tasks()).max(1);
        let section = columns.len().div_ceil(tasks().div_ceil(stack.layers())).next_multiple_of(strip);
        self.transfers.clear();
        for (part, own) in stack.parts.iter().enumerate() {
            for layers in own.layers.chunks(layers) {
                for first in columns.clone().step_by(section) {
                    let end = columns.end.min(first + section);
                    let spans = layers.iter().map(|layer| layer * all + first..layer * all + end).collect();
                    self.transfers.push(Transfer { part, columns: first - columns.start..end - columns.start, spans });
                }
            }
        }
        (self.columns, self.strip) = (columns, strip);
        self.values.resize_with(self.transfers.len(), Values::default);
        self.transfers.par_iter().zip(&mut self.values).with_max_len(1).try_for_each(|(transfer, values)| {
            members.read(Stage::Prior, stack.parts[transfer.part].variable, &transfer.spans, values)
        })
    }

    /// Returns what became of each part.
    pub fn write(&self, members: &dyn Members, stack: &Stack) -> Result<Vec<Written>> {
        let write = |(transfer, values): (&Transfer, &Values)| {
            members.write(stack.parts[transfer.part].variable, &transfer.spans, values)
        };
        let each: Vec<_> = self.transfers.par_iter().zip(&self.values).with_max_len(1).map(write).collect();
        let mut parts = vec![Written::default(); stack.parts.len()];
        for (transfer, written) in self.transfers.iter().zip(each) {
            parts[transfer.part] += written?;
        }
        Ok(parts)
    }

    pub fn strips(&mut self, members: usize) -> Vec<Strip<'_>> {
        /// The rows of one layer's `columns`, strip by strip.
        fn cut<T>(layer: &mut [T], columns: usize, strip: usize) -> impl Iterator<Item = Vec<&mut [T]>> {
            let mut rows: Vec<_> = layer.chunks_mut(columns).map(|row| row.chunks_mut(strip)).collect();
            (0..columns.div_ceil(strip)).map(move |_| rows.iter_mut().filter_map(Iterator::next).collect())
        }
        let Self { columns: Range { start, end }, strip, .. } = *self;
        let empty = |first: usize| Strip { columns: first..end.min(first + strip), layers: Vec::new() };
        let mut strips: Vec<Strip> = (start..end).step_by(strip).map(empty).collect();
        for (Transfer { columns, .. }, values) in self.transfers.iter().zip(&mut self.values) {
            let ahead = members * columns.len();
            let rows: Vec<_> = match values {
                Values::Single(values) => values
                    .chunks_mut(ahead)
                    .flat_map(|all| cut(all, columns.len(), strip))
                    .map(Values::Single)
                    .collect(),
                Values::Double(values) => values
                    .chunks_mut(ahead)
                    .flat_map(|all| cut(all, columns.len(), strip))
                    .map(Values::Double)
                    .collect(),
            };
            for (rows, n) in rows.into_iter().zip((columns.start / strip..columns.end.div_ceil(strip)).cycle()) {
                strips[n].layers.push(Layer { rows, ahead });
            }
        }
        strips
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Mutex;

    use super::*;
    use crate::analysis::members::with_vector;
    use crate::analysis::stacks::Part;

    const MEMBERS: usize = 3;

    fn code(variable: usize, cell: usize, member: usize) -> f64 {
        (10 * (10 * cell + variable) + member) as f64
    }

    /// Each value is its own code. The second variable is in f64. It keeps what is written, beside its code.
    #[derive(Default)]
    struct Coded(Mutex<Vec<[f64; 2]>>);

    fn codes(variable: usize, spans: &[Range<usize>]) -> impl Iterator<Item = f64> {
        let rows = spans.iter().flat_map(|span| (0..MEMBERS).map(move |member| (span.clone(), member)));
        rows.flat_map(move |(span, member)| span.map(move |cell| code(variable, cell, member)))
    }

    impl Members for Coded {
        fn count(&self) -> usize {
            MEMBERS
        }

        fn read(&self, _: Stage, variable: usize, spans: &[Range<usize>], into: &mut Values) -> Result<()> {
            *into = match variable {
                0 => Values::Single(codes(variable, spans).map(|x| x as f32).collect()),
                _ => Values::Double(codes(variable, spans).collect()),
            };
            Ok(())
        }

        fn write(&self, variable: usize, spans: &[Range<usize>], values: &Values) -> Result<Written> {
            let values: Vec<f64> = with_vector!(values, own => own.iter().map(|&x| Into::into(x)).collect());
            self.0.lock().unwrap().extend(codes(variable, spans).zip(values).map(<[f64; 2]>::from));
            Ok(Written::default())
        }
    }

    #[test]
    fn the_strips_hold_every_value_once_and_in_its_place() {
        let (all, columns) = (400, 32..395);
        for (threads, layers) in [(1, vec![1, 2, 4]), (3, vec![1, 2, 4]), (2, (0..20).collect())] {
            let stack =
                Stack { level: None, parts: vec![Part { variable: 0, layers }, Part { variable: 1, layers: vec![3] }] };
            let (members, mut piece) = (Coded::default(), Piece::default());
            let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
            pool.install(|| piece.read(&members, &stack, columns.clone(), all, 48)).unwrap();
            for strip in piece.strips(MEMBERS) {
                for ((part, n), mut layer) in stack.positions().zip(strip.layers) {
                    let Part { variable, layers } = &stack.parts[part];
                    with_vector!(&mut layer.rows, rows => for (member, row) in rows.iter_mut().enumerate() {
                        let expected = strip.columns.clone().map(|column| code(*variable, layers[n] * all + column, member));
                        assert!(row.iter().map(|&x| Into::<f64>::into(x)).eq(expected));
                        row.iter_mut().for_each(|x| *x = -*x);
                    });
                }
            }
            piece.write(&members, &stack).unwrap();
            let written = members.0.into_inner().unwrap();
            assert_eq!(written.len(), stack.layers() * columns.len() * MEMBERS);
            assert!(written.iter().all(|[code, value]| *value == -code));
        }
    }
}
