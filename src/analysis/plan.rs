//! Decides which readings go through the sweep and which through the transforms, by what each would cost.

use rayon::prelude::*;

use super::Analysis;
use super::inflation::Inflation;
use super::localization::{Localization, Stations};
use super::nodes::nodes_per_column;
use super::predictions::Rows;
use super::sweep::Sweep;
use crate::error::Result;
use crate::geometry::grid::{Grid, scattered};
use crate::geometry::place::Place;

/// The multiply-adds of a node's inverse and root, over J³: about 25 matrix products.
const SOLVE: f64 = 25.0;
/// What finding a reading near a place and weighing it costs, in multiply-adds of a kernel.
const SEARCH: f64 = 600.0;
/// So few multiply-adds take some hundredths of a second. Within them, every column gets a node of its own.
const CHEAP: f64 = 5e8;
/// The transforms are the more accurate under dense readings, and only they know the left-out error. So the sweep takes
/// over only if they cost this much, which is a second or two,
const DEAR: f64 = 2e10;
/// and so many times what it costs.
const ADVANTAGE: f64 = 4.0;
/// Without a taper each step of a sweep meets every other reading. Beyond so many such pairs, which take seconds,
/// curved readings go to the transform.
const MOST_PAIRS: usize = 1 << 24;
/// The columns at which the readings are counted.
const SAMPLE: usize = 32;

/// How some variables are updated: first by a sweep, and then by transforms.
pub struct Plan<'a> {
    pub localization: Localization,
    pub sweep: Option<Sweep<'a>>,
    /// Those left to the transforms, if the sweep takes some but not all.
    rest: Option<Stations<'a>>,
    pub all: &'a Stations<'a>,
    is_cheap: bool,
}

/// A variable without a place in space, such as a parameter, has a plan without a taper. A tapered sweep would count
/// its error anew in every region, and overshoot.
pub struct Plans<'a> {
    pub rows: &'a Rows<'a>,
    pub fields: Option<Plan<'a>>,
    pub placeless: Option<Plan<'a>>,
}

pub fn is_placeless(grid: &Grid) -> bool {
    grid.place(0).point.iter().all(|x| x.is_nan())
}

impl<'a> Plans<'a> {
    pub fn new(
        analysis: &Analysis,
        stations: &'a Stations,
        rows: &'a Rows,
        localization: &Localization,
        inflation: &Inflation,
    ) -> Result<Self> {
        let plan = |placeless: bool, localization: Localization| {
            let grids = analysis.drivers().iter().filter(|variable| variable.update).map(|variable| &*variable.grid);
            let grids: Vec<&Grid> = grids.filter(|grid| is_placeless(grid) == placeless).collect();
            (!grids.is_empty())
                .then(|| Plan::new(analysis, &grids, stations, rows, localization, inflation))
                .transpose()
        };
        let untapered = Localization::fixed(localization.sphere, f64::INFINITY, localization.levels);
        Ok(Self { rows, fields: plan(false, localization.clone())?, placeless: plan(true, untapered)? })
    }

    pub fn swept(&self) -> usize {
        let plan = self.fields.as_ref().or(self.placeless.as_ref());
        plan.and_then(|plan| plan.sweep.as_ref()).map_or(0, |sweep| sweep.own.chosen.len())
    }
}

/// In multiply-adds.
#[derive(Default)]
struct Costs {
    sweep: f64,
    lattices: f64,
    own_nodes: f64,
}

impl Costs {
    fn of(grids: &[&Grid], stations: &Stations, localization: &Localization, members: f64) -> Self {
        let mut costs = Self::default();
        let is_layered = localization.levels.is_finite();
        // Each place's rung, and how many readings count there.
        let neighbourhoods = |places: Vec<Place>| {
            let rungs = places.par_iter().map(|place| (place, localization.rung_at(stations, place)));
            rungs.map(|(place, rung)| (rung, localization.near(stations, place, rung).len() as f64)).collect::<Vec<_>>()
        };
        for (n, grid) in grids.iter().enumerate() {
            let is_first = !grids[..n].iter().any(|earlier| earlier.shares_columns(grid));
            let sets = if is_layered && !grid.has_levels_in_columns() { grid.levels() as f64 } else { 1.0 };
            let layers = (grid.cells() / grid.columns()) as f64;
            let spacings = grid.spacings();
            let sample: Vec<usize> = scattered(grid.cells(), SAMPLE).collect();
            let columns = grid.columns() as f64 / sample.len() as f64;
            let places = sample.iter().map(|&cell| grid.place(cell)).filter(|place| !place.is_nowhere());
            for (rung, near) in neighbourhoods(places.collect()) {
                let reached = columns * near.min(1.0);
                costs.sweep += reached * layers * near * 2.0 * members;
                costs.lattices += reached * layers * members * members;
                if is_first {
                    let node = near * (members * members + SEARCH) + SOLVE * members.powi(3);
                    let nodes = nodes_per_column(localization.taper(rung).half_width, &spacings).min(1.0);
                    costs.sweep += reached * sets * near * SEARCH;
                    costs.lattices += reached * sets * (4.0 * members * members + nodes.max(1.0 / columns) * node);
                    costs.own_nodes += reached * sets * node;
                }
            }
        }
        // The sweep over the readings themselves is serial and in f64.
        let sample = scattered(stations.chosen.len(), SAMPLE).map(|n| *stations.place(stations.chosen[n]));
        let near: f64 = neighbourhoods(sample.collect()).iter().map(|own| own.1).sum();
        let share = stations.chosen.len() as f64 / stations.chosen.len().clamp(1, SAMPLE) as f64;
        costs.sweep += share * near * (8.0 * members + SEARCH);
        costs
    }
}

impl<'a> Plan<'a> {
    fn new(
        analysis: &Analysis,
        grids: &[&Grid],
        all: &'a Stations,
        rows: &Rows,
        localization: Localization,
        inflation: &Inflation,
    ) -> Result<Self> {
        let costs = Costs::of(grids, all, &localization, rows.members as f64);
        // Correlated errors are made independent for one taper, and a sweep's reading acts under many.
        let are_independent = all.readings.quantities.iter().all(|quantity| quantity.error_length.is_none());
        let sweeps_all = are_independent && costs.lattices > DEAR.max(ADVANTAGE * costs.sweep);
        let is_curved = |&station: &usize| all.readings.curve(all.order[station]).is_some();
        let pairs = all.chosen.iter().filter(|station| is_curved(station)).count() * all.chosen.len();
        let flows = localization.ladder[0].is_finite() || pairs <= MOST_PAIRS;
        let is_swept = |station: &usize| sweeps_all || (flows && is_curved(station));
        let (swept, rest): (Vec<usize>, Vec<usize>) = all.chosen.iter().copied().partition(is_swept);
        let rest = (!swept.is_empty()).then(|| all.only(rest));
        let run = || Sweep::run(analysis, all, swept, rows, localization.clone(), &inflation.factors);
        let sweep = rest.is_some().then(run).transpose()?;
        Ok(Self { localization, sweep, rest, all, is_cheap: costs.own_nodes <= CHEAP })
    }

    /// The stations that the transforms take.
    pub fn transformed(&self) -> &Stations<'a> {
        self.rest.as_ref().unwrap_or(self.all)
    }

    /// Their rows, as the sweep leaves them.
    pub fn rows_after_sweep<'b>(&'b self, rows: &'b Rows) -> Option<Rows<'b>> {
        let sweep = self.sweep.as_ref()?;
        let members = rows.members;
        Some(rows.changed(members, move |station, row| {
            sweep.replay(&mut row[..members], self.all.place(station));
            row[members] -= super::members::centre(&mut row[..members])[0];
        }))
    }

    /// The first rung whose lattice has fewer nodes than a grid has columns.
    pub fn first_lattice(&self, grid: &Grid) -> usize {
        let spacings = grid.spacings();
        let has_own = |rung: &usize| {
            let half_width = self.localization.taper(*rung).half_width;
            half_width.is_finite() && (self.is_cheap || nodes_per_column(half_width, &spacings) >= 1.0)
        };
        (0..self.localization.ladder.len()).take_while(has_own).count()
    }
}
