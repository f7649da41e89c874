//! Sums along an axis, and the evaluation of programs that read them.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::language::Graph;
use super::program::{Binary, Leaf, NodeId, Program};
use super::{AXES, Model};

/// A term added up over some cells of one axis. A sum over several axes is a chain of these, and a fixed
/// index, as in `u[i, 0]`, is a sum of one cell.
#[derive(Clone, Debug, Default)]
pub struct Sum {
    pub axis: usize,
    pub cells: Range<usize>,
    /// One output. It reads only earlier sums.
    pub term: Program,
    /// The axes along which the result varies.
    pub axes: [bool; AXES],
}

impl Model {
    /// The sums that a program reads, itself or through others, in an order in which they can be worked out.
    pub fn sums_of(&self, program: &Program) -> Vec<usize> {
        let read = |leaf| if let Leaf::Sum(n) = leaf { Some(n as usize) } else { None };
        let mut pending: BTreeSet<usize> = program.leaves().filter_map(read).collect();
        let mut found = Vec::new();
        while let Some(n) = pending.pop_last() {
            pending.extend(self.sums[n].term.leaves().filter_map(read));
            found.push(n);
        }
        found.reverse();
        found
    }

    /// The sums that a forecast works out: for its steps, or at its end.
    pub fn forecast_sums(&self) -> Vec<usize> {
        let all = [&self.dynamics, &self.derived].into_iter().flat_map(|program| self.sums_of(program));
        all.collect::<BTreeSet<_>>().into_iter().collect()
    }

    /// Every program that a forecast's kernels run.
    pub fn forecast_programs(&self) -> impl Iterator<Item = &Program> {
        let terms = self.forecast_sums().into_iter().map(|n| &self.sums[n].term);
        [&self.dynamics, &self.noise, &self.derived].into_iter().chain(terms)
    }

    /// A program with each sum as its term times an opaque weight. It has no value, but shows what
    /// depends on what, and whether linearly.
    pub fn outline<'a>(&self, program: &'a Program) -> Cow<'a, Program> {
        let sums = self.sums_of(program);
        if sums.is_empty() {
            return Cow::Borrowed(program);
        }
        let mut graph = Graph::default();
        let mut outlines = BTreeMap::new();
        let inline = |graph: &mut Graph, outlines: &BTreeMap<usize, NodeId>, program| {
            graph.inline(program, |graph, leaf| match leaf {
                Leaf::Sum(n) => outlines[&(n as usize)],
                _ => graph.leaf(leaf),
            })
        };
        for n in sums {
            let term = inline(&mut graph, &outlines, &self.sums[n].term)[0];
            let weight = graph.leaf(Leaf::Sum(n as u32));
            outlines.insert(n, graph.binary(Binary::Mul, weight, term));
        }
        let outputs = inline(&mut graph, &outlines, program);
        Cow::Owned(graph.program(&outputs))
    }

    /// The outline of what each variable is worked out from: its dynamics, or its formula if it is derived.
    pub fn couplings(&self) -> Cow<'_, Program> {
        if self.derived.outputs.is_empty() {
            return self.outline(&self.dynamics);
        }
        let mut graph = Graph::default();
        let mut outputs = graph.inline(&self.outline(&self.dynamics), Graph::leaf);
        outputs.truncate(self.declared().len());
        outputs.extend(graph.inline(&self.outline(&self.derived), Graph::leaf));
        Cow::Owned(graph.program(&outputs))
    }

    /// Evaluates a program at every site, and hands `each` the site and the outputs there.
    /// `leaves` gives a site's leaves, but for the sums.
    pub fn at_sites<L: Fn(Leaf) -> f64>(
        &self,
        program: &Program,
        leaves: impl Fn(usize) -> L,
        each: impl FnMut([usize; AXES], &mut dyn Iterator<Item = f64>),
    ) {
        self.at_some_sites(program, self.sites, leaves, each);
    }

    /// Adds the outputs of a program that is the same at every site to `values`.
    pub fn at_first_site<L: Fn(Leaf) -> f64>(
        &self,
        program: &Program,
        leaves: impl Fn(usize) -> L,
        values: &mut Vec<f64>,
    ) {
        self.at_some_sites(program, 1, leaves, |_, outputs| values.extend(outputs));
    }

    fn at_some_sites<L: Fn(Leaf) -> f64>(
        &self,
        program: &Program,
        sites: usize,
        leaves: impl Fn(usize) -> L,
        mut each: impl FnMut([usize; AXES], &mut dyn Iterator<Item = f64>),
    ) {
        let shape = self.shape();
        let mut scratch = Vec::with_capacity(program.nodes.len());
        let mut totals = BTreeMap::<usize, Vec<f64>>::new();
        let leaf = |totals: &BTreeMap<usize, Vec<f64>>, cell, others: &L, leaf| match leaf {
            Leaf::Sum(n) => totals[&(n as usize)][shape.only(self.sums[n as usize].axes).number(cell)],
            _ => others(leaf),
        };
        for n in self.sums_of(program) {
            let Sum { axis, cells, term, axes } = &self.sums[n];
            let own = shape.only(*axes);
            let mut values = vec![0.0; own.cells()];
            for (number, total) in values.iter_mut().enumerate() {
                let mut cell = own.cell(number);
                for index in cells.clone() {
                    cell[*axis] = index;
                    let others = leaves(shape.number(cell));
                    *total += term.evaluate(&mut scratch, |which| leaf(&totals, cell, &others, which)).sum::<f64>();
                }
            }
            totals.insert(n, values);
        }
        for site in 0..sites {
            let cell = shape.cell(site);
            let others = leaves(site);
            each(cell, &mut program.evaluate(&mut scratch, |which| leaf(&totals, cell, &others, which)));
        }
    }

    /// The value for each row, of a program with an output for each variable.
    pub fn at_rows<L: Fn(Leaf) -> f64>(&self, program: &Program, leaves: impl Fn(usize) -> L) -> Vec<f64> {
        let mut rows = vec![0.0; self.rows()];
        self.at_sites(program, leaves, |cell, outputs| {
            self.variables.iter().zip(outputs).for_each(|(variable, value)| rows[variable.row(cell)] = value);
        });
        rows
    }
}
