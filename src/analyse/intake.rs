//! Takes a listing's rows to readings: names each, places it, and leaves out those that cannot be used.

use std::ops::Range;

use rayon::prelude::*;
use rustc_hash::{FxHashMap as HashMap, FxHashSet as HashSet};

use super::AnalyseOptions;
use super::keys::{Keys, matches, ruling};
use super::layout::Layout;
use super::listing::{Listing, ReadingTable};
use super::placing::{Placer, Row};
use super::quantities::Quantities;
use super::source::Shelf;
use super::table::Table;
use crate::analysis::readings::{Fate, Quantity, Readings};
use crate::error::Result;
use crate::files::in_file;
use crate::geometry::place::Place;
use crate::names::{listed, quoted};
use crate::ranks::Ranks;

/// What a reading is called that came with its predictions and names nothing.
const UNNAMED: &str = "predicted";

/// The rows that are readings, each with the number of its quantity; and why a quantity stands for no variable.
struct Named {
    rows: Vec<(usize, usize)>,
    mistakes: HashMap<usize, String>,
}

/// The readings that a thread places at a time, and the runs of them that are held before they join the table.
const RUN: usize = 2048;
const RUNS: usize = 256;

/// What is needed to place any run of the readings.
struct Rows<'a, 'p> {
    listing: &'a Listing,
    named: &'a Named,
    quantities: &'a [Quantity],
    /// For each quantity, the sd of a reading that has none.
    sds: Vec<Option<f64>>,
    /// As [`Readings::given`].
    given: &'a [f64],
    placer: Placer<'p>,
}

/// A run of readings, of which some may be repeats.
struct Run<'a> {
    placer: Placer<'a>,
    readings: Readings,
    coordinates: Vec<f64>,
    /// Each reading that is used and has a place, with what it says.
    said: Vec<(usize, (u64, Option<u64>))>,
    /// The row and the column of each coordinate that is given to a reading whose variable does not have it.
    unused: Vec<(usize, usize)>,
}

impl<'p> Rows<'_, 'p> {
    fn place(&self, readings: Range<usize>) -> Result<Run<'p>, String> {
        let Self { listing, named, .. } = *self;
        let members = self.given.len() / named.rows.len();
        let (coordinates, said, unused) = Default::default();
        let mut run = Run { placer: self.placer.clone(), readings: Readings::default(), coordinates, said, unused };
        let placer = &mut run.placer;
        for (n, reading) in readings.enumerate() {
            let (row, quantity) = named.rows[reading];
            let first_given = self.given[reading * members..][..members].first();
            let is_given = first_given.is_some_and(|x| !x.is_nan());
            let is_unknown = match named.mistakes.get(&quantity).filter(|_| !is_given) {
                Some(why) if listing.is_table() => return Err(listing.at(row, None, why)),
                mistake => mistake.is_some(),
            };
            let [value, sd] = listing.reading(row, self.sds[quantity].or(is_unknown.then_some(1.0)))?;
            let variables = &self.quantities[quantity].variables;
            let is_required = listing.is_table() && !value.is_nan();
            let place = placer.place(Row { row, reading, variables, is_given, is_required })?;
            for &(at, _) in &placer.columns.read {
                run.coordinates.push(placer.cells[at]);
                let is_typed = || listing.is_table() && listing.coordinate(row, at).is_ok_and(|x| !x.is_nan());
                run.unused.extend((placer.cells[at].is_nan() && is_typed()).then_some((row, at)));
            }
            let fate = match place {
                _ if value.is_nan() => Fate::Missing,
                _ if listing.is_flagged(row) => Fate::Flagged,
                _ if is_unknown => Fate::Unknown,
                Err(fate) => fate,
                Ok(_) => Fate::Used,
            };
            // Replicates of a parameter may well be equal.
            if fate == Fate::Used && place.is_ok_and(|place| place.point.iter().any(|x| !x.is_nan())) {
                run.said.push((reading, (listing.fingerprint(row), first_given.map(|x| x.to_bits()))));
            }
            run.readings.push(quantity, value, sd, place.unwrap_or(Place::EVERYWHERE), &placer.taps);
            run.readings.fate[n] = fate;
        }
        Ok(run)
    }
}

impl Table {
    pub fn read(
        table: &ReadingTable,
        layout: &Layout,
        keys: &Keys,
        shelf: &dyn Shelf,
        options: &AnalyseOptions,
        ranks: &Ranks,
    ) -> Result<Self> {
        let mut listing = Listing::open(table, options.predicted.is_some())?;
        let mut parsed = Self::default();
        let named = in_file(&table.path, parsed.name(&listing, layout, keys))?;
        let members = shelf.count();
        let mut given = match (&options.predicted, listing.take_predicted()) {
            (Some(predicted), _) => predicted.read(named.rows.len(), shelf)?,
            (None, Some(own)) if own.members == members => own.values,
            (None, Some(own)) => {
                let counts = format!("are of {} members, and the ensemble has {members}", own.members);
                parsed.notices.push(format!("the file's own predictions are passed over: they {counts}"));
                Vec::new()
            }
            (None, None) => Vec::new(),
        };
        // A prediction that one member lacks leaves the reading undefined.
        for own in given.chunks_mut(members).filter(|own| own.iter().any(|x| !x.is_nan())) {
            own.iter_mut().filter(|x| x.is_nan()).for_each(|x| *x = f64::INFINITY);
        }
        let mut placer = in_file(&table.path, Placer::new(&listing, layout, keys))?;
        in_file(&table.path, parsed.place(&listing, &named, &given, &mut placer, keys))?;
        parsed.readings.given = given;
        super::soundings::resolve(&placer.soundings, &mut parsed.readings, layout, shelf, ranks, &options.progress)?;
        parsed.tell(&listing, &placer, layout);
        Ok(parsed)
    }

    fn name(&mut self, listing: &Listing, layout: &Layout, keys: &Keys) -> Result<Named, String> {
        let finder = Quantities::new(layout, keys);
        let quantities = &mut self.readings.quantities;
        let mut named = Named { rows: Vec::with_capacity(listing.rows()), mistakes: HashMap::default() };
        // Each quantity's number, by its name and by every spelling of it.
        let mut known = HashMap::<String, usize>::default();
        for row in 0..listing.rows() {
            let name = listing.name(row);
            let number = match known.get(name) {
                Some(number) if named.mistakes.contains_key(number) && listing.skips(row) => continue,
                Some(&number) => number,
                None => {
                    let quantity = match finder.find(name) {
                        Ok(quantity) => quantity,
                        Err(_) if listing.skips(row) => continue,
                        Err(why) if ruling(&keys.of, name, "of").is_some() => return Err(why),
                        Err(why) => {
                            named.mistakes.insert(quantities.len(), why);
                            Quantity::new(if name.is_empty() { UNNAMED } else { name }.into(), Vec::new(), None)
                        }
                    };
                    let number = if quantity.variables.is_empty() {
                        quantities.len()
                    } else {
                        *known.entry(quantity.name.clone()).or_insert(quantities.len())
                    };
                    let error_length = ruling(&keys.errors, &quantity.name, "error_length").map(|rule| rule.value);
                    quantities.extend((number == quantities.len()).then_some(Quantity { error_length, ..quantity }));
                    *known.entry(name.into()).or_insert(number)
                }
            };
            named.rows.push((row, number));
        }
        // One file of keys may serve days with other readings, so a name that is not read is no error.
        let names: Vec<&str> = quantities.iter().map(|quantity| &*quantity.name).collect();
        for rule in keys.errors.iter().filter(|rule| !names.iter().any(|name| matches(&rule.names, name))) {
            let key = quoted(&format!("observations.{}.{}", rule.names, rule.property));
            self.notices.push(format!("no reading has the name in {key}; they are of {}", listed(&names)));
        }
        Ok(named)
    }

    fn place(
        &mut self,
        listing: &Listing,
        named: &Named,
        given: &[f64],
        placer: &mut Placer,
        keys: &Keys,
    ) -> Result<(), String> {
        let quantities = std::mem::take(&mut self.readings.quantities);
        let sds = quantities.iter().map(|own| ruling(&keys.errors, &own.name, "sd").map(|rule| rule.value)).collect();
        let rows = Rows { listing, named, quantities: &quantities, sds, given, placer: placer.clone() };
        let count = named.rows.len();
        let runs: Vec<Range<usize>> = (0..count).step_by(RUN).map(|first| first..count.min(first + RUN)).collect();
        let mut seen = HashSet::with_capacity_and_hasher(count, Default::default());
        let mut unused = (0, None);
        for runs in runs.chunks(RUNS) {
            for run in runs.par_iter().map(|run| rows.place(run.clone())).collect::<Vec<_>>() {
                let run = run?;
                placer.merge(run.placer);
                self.readings.append(run.readings);
                self.coordinates.extend(run.coordinates);
                unused = (unused.0 + run.unused.len(), unused.1.or(run.unused.first().copied()));
                let repeats = run.said.into_iter().filter(|own| !keys.keeps_repeats && !seen.insert(own.1));
                repeats.for_each(|(reading, _)| self.readings.fate[reading] = Fate::Duplicate);
            }
        }
        self.readings.quantities = quantities;
        if let (count, Some((row, at))) = unused {
            let why = format!("this is ignored, since its variable has no such coordinate ({count} such cells in all)");
            self.notices.push(listing.at(row, Some(at), &why));
        }
        Ok(())
    }

    /// Notes what the user should know of how the readings were read.
    fn tell(&mut self, listing: &Listing, placer: &Placer, layout: &Layout) {
        let read = &placer.columns.read;
        let time = read.iter().position(|column| Some(column.0) == placer.columns.time && placer.has_dates);
        self.dates = time.zip(layout.times.as_ref().and_then(|times| times.clock));
        self.is_table = listing.is_table();
        self.names = read.iter().map(|column| column.1.clone()).collect();
        let is_ignored =
            |at: usize| listing.is_table() && !listing.is_needed(at) && read.iter().all(|column| column.0 != at);
        let others = listing.columns().iter().enumerate().filter(|&(at, name)| is_ignored(at) && !name.is_empty());
        self.ignored = others.map(|(_, name)| name.clone()).collect();
        self.notices.extend(placer.columns.notices.iter().cloned());
        if placer.late > 0 {
            self.notices.push(format!(
                "some readings ({} in all) are over 12 hours from the members' time, and are taken as if at that time; `observations.window` leaves such out",
                placer.late
            ));
        }
        if placer.placeless > 0
            && layout.variables.iter().any(|variable| variable.update && variable.grid.columns() > 1)
        {
            self.notices.push(format!(
                "some predicted readings ({} in all) have no place, and so act on every cell without a taper",
                placer.placeless
            ));
        }
        self.notices.extend(self.beyond_levels(placer, layout));
        self.notices.extend(listing.notices());
    }

    /// If most of the readings that are placed by their levels lie outside, their units are likely wrong.
    fn beyond_levels(&self, placer: &Placer, layout: &Layout) -> Option<String> {
        let outside = || placer.soundings.iter().filter(|own| self.readings.fate[own.reading] == Fate::Outside);
        let first = outside().next().filter(|_| 2 * outside().count() > placer.soundings.len())?;
        let vertical = &layout.details[first.variables[0]].verticals[first.vertical];
        let (measure, unit) = (vertical.measure.name(), vertical.measure.unit());
        Some(format!(
            "most readings are beyond the levels, which are typically at {}: one has a {measure} of {} {unit}. A header \
             can give other units, as in `pressure (Pa)`",
            vertical.span(),
            first.value as f32
        ))
    }
}
