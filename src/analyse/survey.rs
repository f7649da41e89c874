//! Finds each variable's grid, levels and mask: by the user's keys, or else a layout's, or else the conventions.

use std::collections::HashMap;
use std::sync::Arc;

use netcdf_reader::NcVariable;

use super::catalogue::{Catalogue, Entry};
use super::conventions::{self, coordinate, has_layers, horizontal, is_time, is_vertical};
use super::field::{Field, Recipe};
use super::horizontal::{Finder, Horizontal};
use super::keys::{Keys, Rule, ruling};
use super::source::Dimension;
use super::vertical::Vertical;
use crate::files::coding::text;
use crate::geometry::grid::{Axis, Grid, Role};
use crate::geometry::units::Measure;
use crate::names::{listed, quoted};

/// The keys that give levels, and what each measures.
const VERTICALS: [(&str, Option<Measure>); 4] = [
    ("thickness", None),
    ("depth", Some(Measure::Depth)),
    ("height", Some(Measure::Height)),
    ("pressure", Some(Measure::Pressure)),
];

/// Which cells of a variable are part of the model's domain.
#[derive(Clone)]
pub struct Mask {
    pub text: String,
    pub is_live: Arc<[bool]>,
}

pub struct Survey<'a, 'b> {
    finder: Finder<'a, 'b>,
    /// The user's, and then the layout's.
    keys: [&'b Keys; 2],
    /// Off the sphere, which coordinate of a point each dimension has been given.
    spaces: HashMap<String, usize>,
    recipes: HashMap<&'b str, Result<Recipe<'a>, String>>,
    /// With whether each is 1 on the sea.
    sea_masks: Vec<(Entry<'a>, bool)>,
}

fn key(rule: &Rule<Vec<String>>) -> String {
    quoted(&format!("state.{}.{}", rule.names, rule.property))
}

impl<'a, 'b> Survey<'a, 'b> {
    pub fn new(catalogue: &'b Catalogue<'a>, keys: [&'b Keys; 2]) -> Result<Self, String> {
        if let Some(absent) = keys[0].connectivity.iter().find(|name| catalogue.find(name).is_none()) {
            return Err(format!("`grid.connectivity` names {}, which no file has", quoted(absent)));
        }
        let connectivity =
            [keys[0].connectivity.clone(), conventions::connectivity(catalogue), keys[1].connectivity.clone()];
        let texts = keys.into_iter().flat_map(|keys| &keys.describing).flat_map(|rule| &rule.value);
        let recipes: HashMap<&str, _> = texts.map(|text| (text.as_str(), Recipe::parse(text, catalogue))).collect();
        for rule in &keys[0].describing {
            let mistakes: Vec<&String> = rule.value.iter().filter_map(|text| recipes[&**text].as_ref().err()).collect();
            if let Some(why) = mistakes.first().filter(|_| mistakes.len() == rule.value.len()) {
                return Err(format!(
                    "{} is no expression in the variables of the members and `grid.file`: {why}",
                    key(rule)
                ));
            }
        }
        Ok(Self {
            finder: Finder::new(catalogue, &connectivity.concat())?,
            keys,
            spaces: HashMap::new(),
            sea_masks: conventions::sea_masks(catalogue),
            recipes,
        })
    }

    pub fn catalogue(&self) -> &'b Catalogue<'a> {
        self.finder.catalogue
    }

    /// What decides a variable's grid. Variables that are alike in it share one.
    pub fn kind(&self, variable: &NcVariable) -> (Vec<Dimension>, Option<String>, Vec<bool>) {
        let rules = self.keys.iter().flat_map(|keys| &keys.describing);
        let applies = rules.map(|rule| super::keys::matches(&rule.names, &variable.name));
        (self.catalogue().dimensions(variable), text(variable, "coordinates"), applies.collect())
    }

    fn recipes(&self, rule: &Rule<Vec<String>>) -> impl Iterator<Item = Option<Recipe<'a>>> {
        rule.value.iter().map(|text| self.recipes[&**text].clone().ok())
    }

    /// The user's rule for one variable by name has to fit it.
    fn must_fit(&self, whose: usize, rule: &Rule<Vec<String>>, variable: &NcVariable) -> Result<(), String> {
        if whose > 0 || rule.names != variable.name || rule.value.is_empty() {
            return Ok(());
        }
        let dimensions: Vec<String> = self.catalogue().dimensions(variable).into_iter().map(|own| own.0).collect();
        Err(format!(
            "{} does not lie along that variable's dimensions, {}. If it is staggered, say how, as in \
             `grid.dimensions.x_u = \"x + 0.5\"`",
            key(rule),
            listed(&dimensions)
        ))
    }

    pub fn horizontal(&self, variable: &NcVariable) -> Result<Horizontal<'a>, String> {
        let target = self.catalogue().dimensions(variable);
        for (whose, keys) in self.keys.iter().enumerate().filter(|_| !target.is_empty()) {
            match ["latitude", "longitude"].map(|property| ruling(&keys.describing, &variable.name, property)) {
                [Some(north), Some(east)] => {
                    let pairs = self.recipes(north).zip(self.recipes(east)).filter_map(|(a, b)| Some([a?, b?]));
                    match self.finder.described(&pairs.collect::<Vec<_>>(), &target)? {
                        Some(found) => return Ok(found),
                        None => self.must_fit(whose, north, variable)?,
                    }
                }
                [Some(one), None] | [None, Some(one)] => {
                    return Err(format!(
                        "{} is set alone; give {} both a latitude and a longitude",
                        key(one),
                        quoted(&variable.name)
                    ));
                }
                [None, None] => {}
            }
        }
        Ok(self.finder.by_attributes(variable))
    }

    /// Whether a variable lies on a twin of another's grid, as its faces or edges do, and nothing says where.
    pub fn is_unplaced(&self, variable: &NcVariable, rank: usize, placed: &NcVariable, found: &Horizontal) -> bool {
        /// A mesh has at least so many nodes, and a list of parameters is taken to have fewer than half as many.
        const FEWEST_NODES: usize = 8;
        let catalogue = self.catalogue();
        let of_placed = catalogue.dimensions(placed);
        let is_timed = |own: &&Dimension| is_timelike(own, coordinate(catalogue, placed, own));
        let across: Vec<&Dimension> =
            found.axes().into_iter().map(|n| &of_placed[n]).filter(|own| !is_timed(own)).collect();
        let is_level = |own: &Dimension| {
            let coordinate = coordinate(catalogue, variable, own);
            coordinate.is_some_and(|own| is_vertical(own.variable))
                || is_timelike(own, coordinate)
                || (!across.contains(&own) && of_placed.iter().any(|other| catalogue.offset(other, own).is_some()))
        };
        let own: Vec<usize> =
            catalogue.dimensions(variable).iter().filter(|own| !is_level(own)).map(|own| own.1).collect();
        rank < found.rank()
            && match across[..] {
                [_, _] => {
                    own.iter().filter(|&&length| across.iter().any(|other| other.1.abs_diff(length) <= 1)).count() >= 2
                }
                [(_, nodes)] if found.rank() == 2 => {
                    own.iter().any(|length| *nodes >= FEWEST_NODES && 2 * length >= *nodes)
                }
                _ => false,
            }
    }

    /// `rank` is the greatest of the variables' [horizontal ranks](Horizontal::rank). Above 0, they are on the sphere.
    pub fn grid(
        &mut self,
        variable: &NcVariable,
        found: &Horizontal,
        rank: usize,
    ) -> Result<(Grid, Vec<Vertical>), String> {
        let catalogue = self.catalogue();
        let target = catalogue.dimensions(variable);
        let axis = |(n, (name, length)): (usize, &Dimension)| Axis {
            dimension: name.clone(),
            name: name.clone(),
            values: (0..*length).map(|n| n as f64).collect(),
            stride: target[n + 1..].iter().map(|later| later.1).product(),
            role: Role::Other,
            has_layers: false,
        };
        let mut grid = Grid { axes: target.iter().enumerate().map(axis).collect(), ..Grid::default() };
        // A zonal mean beside whole fields is near everything.
        if rank > 0 && found.rank() == rank {
            self.finder.put_on_sphere(variable, found, &mut grid)?;
        }
        let mut spatial = Vec::new();
        for (n, axis) in grid.axes.iter_mut().enumerate().filter(|(_, axis)| axis.role == Role::Other) {
            let coordinate = coordinate(catalogue, variable, &target[n]);
            if let Some(entry) = coordinate {
                let values = catalogue.coordinate_values(entry)?.to_vec();
                // Some models leave the coordinate of their levels unwritten, or have the same number for several.
                if is_in_order(&values) || self.keys[1].known_by.is_empty() {
                    (axis.name, axis.values) = (entry.variable.name.clone(), values);
                    axis.has_layers = has_layers(entry.variable);
                }
            }
            let is_across = rank > 0 && coordinate.and_then(|own| horizontal(own.variable)).is_some();
            if !is_timelike(&target[n], coordinate) && !is_across {
                spatial.push((n, coordinate.map(|own| own.variable)));
            }
        }
        if let Some(Axis { name, .. }) = grid.axes.iter().find(|axis| !is_in_order(&axis.values)) {
            let name = quoted(name);
            return Err(format!(
                "the coordinate {name} neither rises nor falls all along, or has missing values; sort the file by it"
            ));
        }
        let guess = spatial.iter().max_by_key(|(_, coordinate)| coordinate.is_some_and(is_vertical)).map(|own| own.0);
        let verticals = self.verticals(variable, &grid, &spatial.iter().map(|own| own.0).collect::<Vec<_>>(), guess)?;
        if rank == 0 {
            self.put_in_space(variable, &mut grid, &spatial)?;
        } else if let Some(n) = verticals.first().map(|vertical| vertical.axis).or(guess) {
            grid.axes[n].role = Role::Level;
        }
        Ok((grid, verticals))
    }

    /// At most one in metres, and one of pressures.
    fn verticals(
        &self,
        variable: &NcVariable,
        grid: &Grid,
        axes: &[usize],
        guess: Option<usize>,
    ) -> Result<Vec<Vertical>, String> {
        let catalogue = self.catalogue();
        let target = catalogue.dimensions(variable);
        let mut found: Vec<Vertical> = Vec::new();
        // Takes the best of some recipes, unless one of their kind was found before. Returns whether any fits.
        let mut take = |measure: Option<Measure>, recipes: Vec<Recipe>| {
            let is_pressure = measure == Some(Measure::Pressure);
            if axes.is_empty() || found.iter().any(|own| (own.measure == Measure::Pressure) == is_pressure) {
                return Ok(!axes.is_empty());
            }
            let mut fields = Vec::new();
            for recipe in &recipes {
                fields.extend(recipe.bind(catalogue, &target, guess, false)?.map(|field| (field, recipe)));
            }
            fields.sort_by_key(|(field, _)| axes.iter().any(|&axis| field.is_shifted_along(axis)));
            let vertical = |(field, recipe): (Field, &Recipe)| {
                let units = recipe.only().and_then(|entry| text(entry.variable, "units"));
                let unit = units.and_then(|units| measure.unwrap_or(Measure::Depth).in_unit(&units));
                Vertical::new(measure, field, unit, &recipe.text, grid, axes)
            };
            let best = fields.into_iter().find_map(vertical);
            Ok::<_, String>(best.map(|best| found.push(best)).is_some())
        };
        for (whose, keys) in self.keys.iter().enumerate() {
            for (property, measure) in VERTICALS {
                let Some(rule) = ruling(&keys.describing, &variable.name, property) else { continue };
                if !take(measure, self.recipes(rule).flatten().collect())? {
                    self.must_fit(whose, rule, variable)?;
                }
            }
        }
        let by_attributes = conventions::verticals(catalogue, variable);
        for alike in by_attributes.chunk_by(|a, b| a.0 == b.0) {
            take(Some(alike[0].0), alike.iter().map(|own| own.1.clone()).collect())?;
        }
        Ok(found)
    }

    /// The mask that the keys give.
    pub fn mask(&self, variable: &NcVariable, grid: &Grid) -> Result<Option<Mask>, String> {
        for (whose, keys) in self.keys.iter().enumerate() {
            let Some(rule) = ruling(&keys.describing, &variable.name, "mask") else { continue };
            let mut fields = Vec::new();
            for recipe in self.recipes(rule).flatten() {
                fields.extend(self.bind_mask(&recipe, variable, grid)?.map(|field| (field, recipe.text)));
            }
            match fields.into_iter().min_by_key(|(field, _)| field.shifts()) {
                Some((field, text)) => return Ok(Some(Mask { text, is_live: field.holds().into() })),
                None if rule.value.is_empty() => return Ok(None),
                None => self.must_fit(whose, rule, variable)?,
            }
        }
        Ok(None)
    }

    fn bind_mask(&self, recipe: &Recipe, variable: &NcVariable, grid: &Grid) -> Result<Option<Field>, String> {
        let level = grid.axes.iter().position(|axis| axis.role == Role::Level);
        let target = self.catalogue().dimensions(variable);
        if let own @ Some(_) = recipe.bind(self.catalogue(), &target, level, false)? {
            return Ok(own);
        }
        // A field without levels is masked where a whole column is. A mask that misses an axis is another grid's.
        let is_whole =
            |field: &Field| grid.axes.iter().enumerate().all(|(n, axis)| !axis.is_in_space() || field.varies_along(n));
        Ok(recipe.bind(self.catalogue(), &target, level, level.is_none())?.filter(is_whole))
    }

    /// CF's mask of the sea counts for a variable that has one filler on all the land. The air's variables do not.
    pub fn sea_mask(&self, variable: &NcVariable, grid: &Grid) -> Result<Option<Mask>, String> {
        let catalogue = self.catalogue();
        let is_unset = ruling(&self.keys[0].describing, &variable.name, "mask").is_none();
        for (entry, is_sea) in self.sea_masks.iter().copied().filter(|_| is_unset) {
            let recipe = Recipe::bare(entry);
            let Some(field) = self.bind_mask(&recipe, variable, grid)? else { continue };
            let is_live: Arc<[bool]> = field.holds().into_iter().map(|holds| holds == is_sea).collect();
            let own = catalogue.first.values(variable)?;
            let on = |sea: bool| {
                own.iter().zip(&*is_live).filter(move |cell| *cell.1 == sea && !cell.0.is_nan()).map(|cell| *cell.0)
            };
            // A value that the sea has too is no filler, as with rain or with a field that is the same all over.
            let is_filler = |&first: &f64| on(false).all(|x| x == first) && on(true).all(|x| x != first);
            if on(false).next().is_some_and(|first| is_filler(&first)) {
                return Ok(Some(Mask { text: recipe.text, is_live }));
            }
        }
        Ok(None)
    }

    /// A dimension keeps its direction in every variable. A new one, as on a staggered grid, goes by its coordinate's
    /// `axis`, or else by its position from the last.
    fn put_in_space(
        &mut self,
        variable: &NcVariable,
        grid: &mut Grid,
        spatial: &[(usize, Option<&NcVariable>)],
    ) -> Result<(), String> {
        let known = |&(n, _): &(usize, _)| self.spaces.get(&grid.axes[n].dimension).copied();
        let mut taken: Vec<usize> = spatial.iter().filter_map(known).collect();
        for (position, &(n, coordinate)) in spatial.iter().rev().enumerate() {
            let letter = coordinate.and_then(|c| text(c, "axis")).and_then(|axis| "XYZ".find(&axis.to_uppercase()));
            let free = letter.into_iter().chain([position, 0, 1, 2]).find(|space| *space < 3 && !taken.contains(space));
            let space = self.spaces.get(&grid.axes[n].dimension).copied().or(free).ok_or_else(|| {
                let names: Vec<&str> = spatial.iter().map(|&(n, _)| grid.axes[n].name.as_str()).collect();
                format!("{} has the axes {}, and at most three can be in space", quoted(&variable.name), listed(&names))
            })?;
            self.spaces.insert(grid.axes[n].dimension.clone(), space);
            taken.push(space);
            grid.axes[n].role = Role::Space(space);
        }
        Ok(())
    }
}

fn is_timelike(dimension: &Dimension, coordinate: Option<Entry>) -> bool {
    coordinate.is_some_and(|own| is_time(own.variable)) || super::times::is_called_time(&dimension.0)
}

fn is_in_order(values: &[f64]) -> bool {
    values.is_sorted_by(|a, b| a < b) || values.is_sorted_by(|a, b| a > b)
}
