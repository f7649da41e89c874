//! A formula for each element of some vectors. Their parts pass through `work`, so that a formula
//! may have more operands than a shader has bindings.

use std::fmt::Write;
use std::ops::Range;

use super::array::{Array, gather};
use super::emit::operation;
use super::matrix::cut;
use super::queue::{Queue, Slot};
use super::shader::{Shader, args, shader};
use super::sum::{Terms, Total};
use crate::backend::formula::{Map, Mapped, Operand, operand};
use crate::error::Result;
use crate::geometry::regular::blocks::BLOCK;
use crate::model::Model;
use crate::model::program::Node;

args!(MapArgs { first_site: u32, count: u32, numbers: u32, terms_at: u32, shapes: u32 });

/// Some consecutive elements of one segment.
struct Piece {
    segment: usize,
    sites: Range<usize>,
    elements: Range<usize>,
}

pub fn map(q: &mut Queue, model: &Model, map: &Map) -> Result<Mapped> {
    let formula = map.formula;
    let length = map.segments.iter().sum();
    let results = formula.stored().iter().map(|_| Array::new(q, length)).collect::<Result<Vec<_>>>()?;
    let sums = Total::zeros(map.segments.len() * formula.summed().len());
    let shader = shader!("shared/cells", "shared/math", "map").count("BLOCK", BLOCK).with_own(evaluate(map));
    let longest = (q.tuning.window / (map.operands.len() + results.len() + formula.summed().len()).max(1)).max(1);

    let mut first = 0;
    for (segment, &size) in map.segments.iter().enumerate() {
        for sites in cut(0..size, longest) {
            let piece = Piece { segment, elements: first + sites.start..first + sites.end, sites };
            piece.run(q, model, map, &shader, &results, &sums)?;
        }
        first += size;
    }
    let vectors = results.into_iter().map(|array| array.into_vector(q, length)).collect::<Result<_>>()?;
    Ok(Mapped { vectors, sums: sums.pending(q, |sums| sums.into_iter().map(Into::into).collect()) })
}

/// How many of some operands have a number for each element.
fn vectors_among(operands: &[Operand]) -> usize {
    operands.iter().filter(|operand| matches!(operand, Operand::Each(_))).count()
}

impl Piece {
    fn run(
        &self,
        q: &mut Queue,
        model: &Model,
        map: &Map,
        shader: &Shader,
        results: &[Array],
        sums: &Total,
    ) -> Result<()> {
        let count = self.sites.len();
        let results_at = vectors_among(map.operands) * count;
        let terms = Terms { at: results_at + results.len() * count, rows: count, width: map.formula.summed().len() };
        // The blocks' values follow the terms: those of every block in the slabs that the piece meets.
        let by_block = map.operands.iter().filter(|operand| matches!(operand, Operand::ByBlock(_))).count();
        let blocks = model.blocks();
        let shape = if by_block > 0 { model.variables[self.segment].shape } else { model.shape() };
        let slab = |site: usize, rest: usize| blocks.of_cell([shape.cell(site)[0], rest, rest]);
        let met = slab(self.sites.start, 0)..slab(self.sites.end - 1, usize::MAX) + 1;
        let mut blocks_at = terms.end();
        let work = q.reserve(Slot::Work, blocks_at + by_block * met.len())?;

        let bits = |value: f64| (value as f32).to_bits();
        let mut numbers = Vec::new();
        for (n, operand) in map.operands.iter().enumerate() {
            let at = vectors_among(&map.operands[..n]) * count;
            numbers.push(match *operand {
                Operand::Each(vector) => gather(q, vector, self.elements.clone(), &work, at).map(|()| 0)?,
                Operand::ByBlock(vector) => {
                    gather(q, vector, met.clone(), &work, blocks_at)?;
                    blocks_at += met.len();
                    (blocks_at as u32).wrapping_sub(met.end as u32)
                }
                Operand::BySegment(values) => bits(values[self.segment]),
                Operand::Same(value) => bits(value),
            });
        }
        let shapes = [shape.0, blocks.counts.0].map(|sizes| sizes.map(|size| size as u32));
        let [numbers, shapes] = q.stage([&numbers, shapes.as_flattened()])?;
        let first_site = self.sites.start as u32;
        q.dispatch(
            shader,
            &MapArgs { first_site, count: count as u32, numbers, terms_at: terms.at as u32, shapes },
            &[],
            count,
        )?;

        terms.add_to(q, sums, self.segment * terms.width)?;
        for (n, result) in results.iter().enumerate() {
            let at = results_at + n * count;
            q.copy(&work, at..at + count, &result.buffer, self.elements.start)?;
        }
        Ok(())
    }
}

/// The formula as the function that `shaders/map.wgsl` calls for element n.
fn evaluate(map: &Map) -> String {
    let formula = map.formula;
    let mut text = "fn evaluate(n: u32) {\n".to_owned();
    for (id, &node) in formula.program.nodes.iter().enumerate() {
        let value = match node {
            Node::Leaf(leaf) => {
                let k = operand(leaf);
                let part = vectors_among(&map.operands[..k]);
                match map.operands[k] {
                    Operand::Each(_) => format!("work[part({part}u) + n]"),
                    Operand::ByBlock(_) => format!("work[data[args.numbers + {k}u] + block_of(n)]"),
                    Operand::BySegment(_) | Operand::Same(_) => format!("number(args.numbers + {k}u)"),
                }
            }
            _ => operation(node),
        };
        let _ = writeln!(text, "    let n{id} = {value};");
    }
    for (k, id) in formula.stored().iter().enumerate() {
        let _ = writeln!(text, "    work[part({}u) + n] = n{id};", vectors_among(map.operands) + k);
    }
    for (k, id) in formula.summed().iter().enumerate() {
        let _ = writeln!(text, "    work[args.terms_at + n * {}u + {k}u] = n{id};", formula.summed().len());
    }
    text + "}\n"
}
