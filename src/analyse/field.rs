//! An expression in the files' variables, such as a depth or a mask, at the cells of one variable.
//!
//! Each operand is interpolated to a cell along the dimensions in which it is staggered, and the expression is then
//! taken. So a pressure that is known at the cells' middles serves the winds on their faces too.

use std::sync::Arc;

use smallvec::{SmallVec, smallvec};

use super::catalogue::{Catalogue, Entry, Link};
use super::expression::{Expression, words};
use super::keys::shifted;
use super::source::{Dimension, Member, member_axis};
use crate::analysis::formula::Formula;
use crate::names::quoted;

/// In a mask, the number of a cell's level, from 0.
const LEVEL: &str = "level";

/// An expression whose operands are all in the files.
#[derive(Clone)]
pub struct Recipe<'a> {
    pub text: String,
    /// Without one, it is its one operand.
    pub expression: Option<Arc<Formula>>,
    /// `None` stands for the level's number.
    pub operands: Vec<Option<Entry<'a>>>,
    /// As in `@ x + 0.5`: the variable lies so far along a dimension from where the expression holds.
    pub shift: Option<(String, f64)>,
}

impl<'a> Recipe<'a> {
    pub fn bare(entry: Entry<'a>) -> Self {
        Self { text: entry.variable.name.clone(), expression: None, operands: vec![Some(entry)], shift: None }
    }

    pub fn parse(text: &str, catalogue: &Catalogue<'a>) -> Result<Self, String> {
        let (own, shift) = text.split_once('@').map_or((text, None), |(own, shift)| (own.trim(), Some(shifted(shift))));
        let recipe = match catalogue.find(own) {
            Some(entry) => Self::bare(entry),
            None => Self::with_terms(own, |name| catalogue.find(name))?,
        };
        Ok(Self { text: text.into(), shift: shift.map(|(along, by)| (along.into(), by)), ..recipe })
    }

    /// `term` gives the variable that a name stands for.
    pub fn with_terms(text: &str, term: impl Fn(&str) -> Option<Entry<'a>>) -> Result<Self, String> {
        let mut names = words(text);
        names.retain(|name| name == LEVEL || term(name).is_some());
        names.sort();
        names.dedup();
        let expression = Expression::compile(text, &names.iter().map(String::as_str).collect::<Vec<_>>())?.value;
        let operands = expression.operands.iter().map(|&n| term(&names[n])).collect();
        Ok(Self { text: text.into(), expression: Some(Arc::new(expression)), operands, shift: None })
    }

    /// The variable, if the expression is no more than that.
    pub fn only(&self) -> Option<Entry<'a>> {
        self.operands[0].filter(|_| self.expression.is_none())
    }

    /// Applies its `@`, and returns whether any of the links is then shifted.
    pub fn shift(&self, links: &mut [Link], target: &[Dimension]) -> bool {
        for link in links.iter_mut() {
            link.offset +=
                self.shift.iter().filter(|shift| shift.0 == target[link.axis].0).map(|shift| shift.1).sum::<f64>();
        }
        links.iter().any(|link| link.offset != 0.0)
    }

    /// At the cells of a variable, unless some operand does not lie along its dimensions. `level` is its axis of
    /// levels. With `lacks_levels`, an operand may have levels of its own, over which its greatest value is taken.
    pub fn bind(
        &self,
        catalogue: &Catalogue,
        target: &[Dimension],
        level: Option<usize>,
        lacks_levels: bool,
    ) -> Result<Option<Field>, String> {
        let mut all = Vec::new();
        for entry in &self.operands {
            let own = entry.map(|entry| (catalogue.dimensions(entry.variable), entry.is_of_members));
            let links = match (own, level) {
                (Some((own, is_of_members)), _) => catalogue.links(&own, is_of_members, target),
                (None, Some(axis)) => vec![Some(Link { axis, offset: 0.0, length: target[axis].1, stride: 1 })],
                (None, None) => return Ok(None),
            };
            let foreign = links.iter().filter(|link| link.is_none()).count();
            if foreign > usize::from(lacks_levels && links.len() > 1) {
                return Ok(None);
            }
            all.push(links);
        }
        let mut operands = Vec::new();
        for (entry, found) in self.operands.iter().zip(all) {
            let mut links: Vec<Link> = found.iter().flatten().copied().collect();
            self.shift(&mut links, target);
            let Some(entry) = entry else {
                operands.push(Operand {
                    values: (0..links[0].length).map(|n| n as f64).collect(),
                    links,
                    moving: None,
                });
                continue;
            };
            let mut values = catalogue.values(*entry)?;
            if let Some(foreign) = found.iter().position(Option::is_none) {
                values = greatest_along(&values, &catalogue.dimensions(entry.variable), foreign);
            }
            // What has no more than levels, such as ROMS's stretching, is the same in every member's file.
            let has_members = member_axis(entry.variable, catalogue.first.dimension).is_some();
            let moves = entry.is_of_members && (has_members || links.iter().any(|link| Some(link.axis) != level));
            operands.push(Operand { values, links, moving: moves.then(|| entry.variable.name.clone()) });
        }
        let shape = target.iter().map(|dimension| dimension.1).collect();
        Ok(Some(Field { shape, expression: self.expression.clone(), operands }))
    }
}

/// The values, each replaced by the greatest along one dimension.
fn greatest_along(values: &[f64], dimensions: &[Dimension], along: usize) -> Arc<[f64]> {
    let stride: usize = dimensions[along + 1..].iter().map(|dimension| dimension.1).product();
    let mut values = values.to_vec();
    for block in values.chunks_mut(stride * dimensions[along].1) {
        (stride..block.len()).for_each(|n| block[n % stride] = block[n % stride].max(block[n]));
    }
    values.into()
}

#[derive(Clone)]
struct Operand {
    values: Arc<[f64]>,
    links: Vec<Link>,
    /// Its name, if the members may differ in it.
    moving: Option<String>,
}

#[derive(Clone)]
pub struct Field {
    /// Of the variable.
    shape: Vec<usize>,
    expression: Option<Arc<Formula>>,
    operands: Vec<Operand>,
}

/// Positions in an operand, with their weights.
type Taps = SmallVec<[(usize, f64); 4]>;

/// Where a field is wanted along one axis: for each operand, its positions and weights off that axis.
pub struct Line {
    axis: usize,
    taps: SmallVec<[Taps; 4]>,
}

impl Link {
    /// The array's positions around one of the axis. Past its ends it is extrapolated.
    fn around(&self, index: usize) -> impl Iterator<Item = (usize, f64)> + use<> {
        let position = index as f64 + self.offset;
        let low = (position as usize).min(self.length.saturating_sub(2));
        let share = position - low as f64;
        [(low * self.stride, 1.0 - share), ((low + 1) * self.stride, share)].into_iter().filter(|tap| tap.1 != 0.0)
    }
}

impl Field {
    pub fn of(values: Arc<[f64]>, links: Vec<Link>, shape: Vec<usize>) -> Self {
        Self { shape, expression: None, operands: vec![Operand { values, links, moving: None }] }
    }

    fn links(&self) -> impl Iterator<Item = &Link> {
        self.operands.iter().flat_map(|operand| &operand.links)
    }

    pub fn varies_along(&self, axis: usize) -> bool {
        self.links().any(|link| link.axis == axis)
    }

    /// In how many of its operands' dimensions it is staggered.
    pub fn shifts(&self) -> usize {
        self.links().filter(|link| link.offset != 0.0).count()
    }

    pub fn is_shifted_along(&self, axis: usize) -> bool {
        self.links().any(|link| link.axis == axis && link.offset != 0.0)
    }

    pub fn may_move(&self) -> bool {
        self.operands.iter().any(|operand| operand.moving.is_some())
    }

    /// With another member's operands, unless they are the same.
    pub fn of_member(&self, member: Member) -> Result<Option<Self>, String> {
        let mut own = self.clone();
        let mut differs = false;
        for Operand { values, moving, .. } in &mut own.operands {
            let Some(name) = moving else { continue };
            let variable = member.source.root().variable(name);
            let new =
                variable.map(|variable| member.values(variable)).transpose()?.filter(|new| new.len() == values.len());
            let new = new
                .ok_or_else(|| format!("{} is missing, or has another shape than in the first member", quoted(name)))?;
            if bytemuck::cast_slice::<f64, u64>(&new) != bytemuck::cast_slice::<f64, u64>(values) {
                (*values, differs) = (new.into(), true);
            }
        }
        Ok(differs.then_some(own))
    }

    fn stride(&self, axis: usize) -> usize {
        self.shape[axis + 1..].iter().product()
    }

    /// Along an axis, through a weighted mean of some of the variable's cells.
    pub fn line(&self, cells: &[(usize, f64)], axis: usize) -> Line {
        let of = |operand: &Operand| {
            let mut taps: Taps = SmallVec::new();
            for &(cell, weight) in cells {
                let mut own: Taps = smallvec![(0, weight)];
                for link in operand.links.iter().filter(|link| link.axis != axis) {
                    let index = cell / self.stride(link.axis) % self.shape[link.axis];
                    let with = |(at, a): (usize, f64)| link.around(index).map(move |(step, b)| (at + step, a * b));
                    own = own.into_iter().flat_map(with).collect();
                }
                for (at, weight) in own {
                    match taps.iter_mut().find(|tap| tap.0 == at) {
                        Some(tap) => tap.1 += weight,
                        None => taps.push((at, weight)),
                    }
                }
            }
            taps
        };
        Line { axis, taps: self.operands.iter().map(of).collect() }
    }

    /// At a position on a line. An operand's missing values leave their weight to the others.
    pub fn at(&self, line: &Line, index: usize) -> f64 {
        let operand = |(operand, taps): (&Operand, &Taps)| {
            let [mut sum, mut total] = [0.0; 2];
            let mut add = |step: usize, share: f64| {
                for &(at, weight) in taps {
                    let x = operand.values[at + step];
                    if !x.is_nan() {
                        [sum, total] = [sum + share * weight * x, total + share * weight];
                    }
                }
            };
            match operand.links.iter().find(|link| link.axis == line.axis) {
                Some(link) => link.around(index).for_each(|(step, share)| add(step, share)),
                None => add(0, 1.0),
            }
            if total > 0.0 { sum / total } else { f64::NAN }
        };
        let operands: SmallVec<[f64; 8]> = self.operands.iter().zip(&line.taps).map(operand).collect();
        self.expression.as_ref().map_or(operands[0], |expression| expression.evaluate(&operands).0)
    }

    /// Its values, and their links, along the axes on which it varies.
    pub fn tabulated(&self) -> (Vec<f64>, Vec<Link>) {
        let axes: Vec<usize> = (0..self.shape.len()).filter(|&axis| self.varies_along(axis)).collect();
        let stride = |n: usize| axes[n + 1..].iter().map(|&axis| self.shape[axis]).product();
        let link =
            |(n, &axis): (usize, &usize)| Link { axis, offset: 0.0, length: self.shape[axis], stride: stride(n) };
        let (&last, outer) = axes.split_last().unwrap_or((&usize::MAX, &[]));
        let spread = |cells: Vec<usize>, &axis: &usize| {
            let stride = self.stride(axis);
            cells.into_iter().flat_map(|cell| (0..self.shape[axis]).map(move |n| cell + n * stride)).collect()
        };
        let mut values = Vec::new();
        for start in outer.iter().fold(vec![0], spread) {
            let line = self.line(&[(start, 1.0)], last);
            values.extend((0..self.shape.get(last).copied().unwrap_or(1)).map(|index| self.at(&line, index)));
        }
        (values, axes.iter().enumerate().map(link).collect())
    }

    /// Whether it is above a half at each of the variable's cells.
    pub fn holds(&self) -> Vec<bool> {
        let (values, links) = self.tabulated();
        let mut holds: Vec<bool> = values.iter().map(|&value| value > 0.5).collect();
        for axis in (0..self.shape.len()).rev().filter(|&axis| links.iter().all(|link| link.axis != axis)) {
            holds = holds.chunks(self.stride(axis)).flat_map(|block| block.repeat(self.shape[axis])).collect();
        }
        holds
    }

    /// Of layers' thicknesses, from the first down: the depths of their middles.
    pub fn summed_along(&self, axis: usize) -> Self {
        let (mut values, links) = self.tabulated();
        for link in links.iter().filter(|link| link.axis == axis) {
            for block in values.chunks_mut(link.stride * link.length) {
                let mut tops = vec![0.0; link.stride];
                for layer in block.chunks_mut(link.stride) {
                    for (value, top) in layer.iter_mut().zip(&mut tops) {
                        // Some models fill the layers below the floor with a large negative number.
                        let thickness = if *value >= 0.0 { *value } else { f64::NAN };
                        (*value, *top) = (*top + thickness / 2.0, *top + thickness);
                    }
                }
            }
        }
        Self::of(values.into(), links, self.shape.clone())
    }
}
