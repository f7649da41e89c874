//! Puts the levels of all the grids on one scale, for the vertical taper: the numbers of the largest set of levels.

use super::catalogue::Catalogue;
use super::source::Dimension;
use super::vertical::Vertical;
use crate::geometry::grid::{Grid, Role};

fn levels_of(grid: &Grid) -> Option<Dimension> {
    grid.axes.iter().find(|axis| axis.role == Role::Level).map(|axis| (axis.dimension.clone(), axis.values.len()))
}

/// Gives each grid its `level_numbers`. One whose levels cannot be compared with the largest set keeps its own.
pub fn compare(catalogue: &Catalogue, grids: &mut [(&mut Grid, &[Vertical])]) {
    // A grid without a coordinate may share its levels with one that has.
    let sets: Vec<(Dimension, Vec<Vertical>, usize)> =
        grids.iter().filter_map(|(grid, own)| Some((levels_of(grid)?, own.to_vec(), grid.cells()))).collect();
    let Some((main, ..)) = sets.iter().max_by_key(|set| (!set.1.is_empty(), set.2)) else { return };
    let verticals =
        |along: &Dimension| sets.iter().filter(|set| set.0 == *along).flat_map(|set| &set.1).collect::<Vec<_>>();
    let of_main = verticals(main);
    let surface = of_main.first().map(|vertical| vertical.surface() as f64);
    for (grid, _) in grids.iter_mut().filter(|grid| grid.0.is_on_sphere()) {
        let Some(own) = levels_of(grid) else {
            grid.level_numbers.extend(surface);
            continue;
        };
        let by_staggering = catalogue.offset(main, &own).map(|offset| (0..own.1).map(|n| n as f64 + offset).collect());
        let by_measure =
            || verticals(&own).into_iter().find_map(|own| of_main.iter().find_map(|main| among(own, main)));
        // Such as the soil's layers, which go on from the air's lowest.
        let beyond_surface = || {
            let (surface, top) = (surface?, verticals(&own).first()?.surface());
            let outwards = if surface > 0.0 { 1.0 } else { -1.0 };
            Some((0..own.1).map(|n| surface + outwards * (1 + n.abs_diff(top)) as f64).collect())
        };
        grid.level_numbers = by_staggering.or_else(by_measure).or_else(beyond_surface).unwrap_or_default();
    }
}

/// Where one set's typical levels lie among another's. Beyond its ends, its last step goes on.
fn among(own: &Vertical, main: &Vertical) -> Option<Vec<f64>> {
    let mut last = 0.0;
    let number = |&value: &f64| {
        // A level that no sampled column reaches goes with the one before it.
        last = main.among_typical(value).map_or(last, |(level, share)| level as f64 + share);
        last
    };
    (own.measure == main.measure).then(|| own.typical.iter().map(number).collect())
}
