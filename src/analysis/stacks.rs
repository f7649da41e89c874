//! Sorts the layers of the variables into those that one transform serves.

use super::members::Variable;
use crate::geometry::grid::Grid;
use crate::geometry::place::Place;

/// The most layers that are updated together. More would make a piece's reads short.
const MOST_LAYERS: usize = 64;

/// Its level, its variable, and its number there.
type Layer = (f64, usize, usize);

/// Some layers of one variable, in order.
pub struct Part {
    pub variable: usize,
    pub layers: Vec<usize>,
}

/// Layers whose cells in a column all lie at one place, as far as the taper can tell.
pub struct Stack {
    /// NaN if it does not matter, and `None` if its columns have levels of their own.
    pub level: Option<f64>,
    pub parts: Vec<Part>,
}

impl Stack {
    /// The place of its cells in a column. Where levels vary faster than columns, each is a column with its own level.
    pub fn place(&self, column: &Place) -> Place {
        Place { level: self.level.unwrap_or(column.level), ..*column }
    }

    /// For each of its layers, the number of its part and its position there.
    pub fn positions(&self) -> impl Iterator<Item = (usize, usize)> {
        self.parts.iter().enumerate().flat_map(|(p, part)| (0..part.layers.len()).map(move |n| (p, n)))
    }

    /// Where a variable's layer is among those, if it is.
    pub fn position(&self, variable: usize, layer: usize) -> Option<usize> {
        let part = self.parts.iter().position(|part| part.variable == variable)?;
        let before: usize = self.parts[..part].iter().map(|part| part.layers.len()).sum();
        Some(before + self.parts[part].layers.binary_search(&layer).ok()?)
    }

    pub fn layers(&self) -> usize {
        self.parts.iter().map(|part| part.layers.len()).sum()
    }
}

/// The grids with different columns, each with the stacks on it. `by_level` is for a vertical taper.
pub fn families(
    variables: &[Variable],
    which: impl Iterator<Item = usize>,
    by_level: bool,
) -> Vec<(&Grid, Vec<Stack>)> {
    let mut families: Vec<(&Grid, Vec<Layer>)> = Vec::new();
    for variable in which {
        let grid = &*variables[variable].grid;
        let family = families.iter().position(|family| family.0.shares_columns(grid)).unwrap_or_else(|| {
            families.push((grid, Vec::new()));
            families.len() - 1
        });
        let level = |layer: usize| if by_level { grid.level(layer * grid.columns()) } else { f64::NAN };
        families[family].1.extend((0..grid.cells() / grid.columns()).map(|layer| (level(layer), variable, layer)));
    }
    let stacks = |grid: &Grid, mut layers: Vec<Layer>| {
        let level = |own: f64| Some(own).filter(|_| !(by_level && grid.has_levels_in_columns()));
        layers.sort_by(|a, b| a.0.total_cmp(&b.0));
        let levels = layers.chunk_by(|a, b| a.0.total_cmp(&b.0).is_eq());
        let even = levels.flat_map(|level| level.chunks(level.len().div_ceil(level.len().div_ceil(MOST_LAYERS))));
        let part = |own: &[Layer]| Part { variable: own[0].1, layers: own.iter().map(|l| l.2).collect() };
        even.map(|own| Stack { level: level(own[0].0), parts: own.chunk_by(|a, b| a.1 == b.1).map(part).collect() })
            .collect()
    };
    families.into_iter().map(|(grid, layers)| (grid, stacks(grid, layers))).collect()
}
