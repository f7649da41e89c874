//! A dry run: what is understood of the members and the readings. Nothing is written.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

use serde::Serialize;

use super::AnalyseOptions;
use super::keys::Keys;
use super::layout::Layout;
use super::listing::ReadingTable;
use super::source::Shelf;
use super::table::{REASONS, Table};
use crate::analysis::readings::Fate;
use crate::error::Result;
use crate::geometry::grid::Role;
use crate::names::listed;
use crate::ranks::Ranks;

/// What a dry run understood. It prints as `analyse --check` does.
#[derive(Serialize)]
pub struct Understood {
    format: u32,
    layout: Option<&'static str>,
    members: usize,
    /// The first and the last.
    times: Option<[String; 2]>,
    grids: Vec<OfGrid>,
    /// The variables that nothing places.
    unplaced: Vec<String>,
    /// For each quantity, how many of its readings are `inside`, and how many are left out for each reason.
    readings: BTreeMap<String, BTreeMap<&'static str, usize>>,
    warnings: Vec<String>,
    #[serde(skip)]
    table: Table,
}

#[derive(Serialize)]
struct OfGrid {
    dimensions: Vec<(String, usize)>,
    kind: &'static str,
    placed_by: String,
    levels: Vec<String>,
    mask: Option<String>,
    updated: Vec<String>,
    not_updated: Vec<String>,
    /// Those of the updated variables that have any.
    bounds: BTreeMap<String, [Option<f64>; 2]>,
}

impl Understood {
    pub(super) fn of(
        layout: &Layout,
        keys: &Keys,
        table: Option<&ReadingTable>,
        shelf: &dyn Shelf,
        options: &AnalyseOptions,
    ) -> Result<Self> {
        let read = |table| Table::read(table, layout, keys, shelf, options, &Ranks::default());
        let mut table = table.map(read).transpose()?.unwrap_or_default();
        let mut grids: Vec<OfGrid> = Vec::new();
        for (n, variable) in layout.variables.iter().enumerate() {
            let new = describe(layout, n);
            let is_alike = |own: &OfGrid| {
                (&own.dimensions, &own.placed_by, &own.levels, &own.mask)
                    == (&new.dimensions, &new.placed_by, &new.levels, &new.mask)
            };
            let at = grids.iter().position(is_alike).unwrap_or(grids.len());
            grids.extend((at == grids.len()).then_some(new));
            let own = &mut grids[at];
            if variable.update { &mut own.updated } else { &mut own.not_updated }.push(variable.name.clone());
            let bounds = variable.bounds.map(|bound| Some(bound).filter(|bound| bound.is_finite()));
            own.bounds.extend((variable.update && bounds != [None; 2]).then(|| (variable.name.clone(), bounds)));
        }
        find_masked(layout, &mut table, shelf)?;
        let mut readings = BTreeMap::<String, BTreeMap<_, usize>>::new();
        for (n, fate) in table.readings.fate.iter().enumerate() {
            let key = REASONS.iter().find(|reason| reason.0 == *fate).map_or("inside", |reason| reason.1);
            *readings.entry(table.readings.quantity_of(n).name.clone()).or_default().entry(key).or_default() += 1;
        }
        let read = table.readings.variables();
        Ok(Self {
            format: 1,
            layout: layout.model,
            members: shelf.count(),
            times: layout.times.as_ref().map(|times| times.span().map(|time| times.label(time))),
            grids,
            unplaced: layout.unplaced.iter().map(|own| own.0.clone()).collect(),
            readings,
            warnings: [table.warnings(), super::doubts::of_layout(layout, &read)].concat(),
            table,
        })
    }

    /// What the user should know.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// As `analyse --check --json` prints it.
    pub fn to_json(&self) -> serde_json::Value {
        serde_json::json!(self)
    }

    /// As `readings.csv` would have them, without the members' predictions.
    pub fn readings_csv(&self) -> String {
        self.table.csv()
    }
}

fn describe(layout: &Layout, n: usize) -> OfGrid {
    let (grid, details) = (&layout.variables[n].grid, &layout.details[n]);
    let kind = match grid.axes.iter().filter(|axis| axis.role == Role::Mesh).count() {
        2 if grid.moving.is_some() => "curvilinear and moving",
        2 => "curvilinear",
        1 => "unstructured",
        _ if grid.is_on_sphere() => "regular",
        _ if grid.columns() > 1 => "flat",
        _ => "without a place",
    };
    let levels = details
        .verticals
        .iter()
        .map(|own| format!("{} from {}, typically {}", own.measure.name(), own.text, own.span()));
    OfGrid {
        dimensions: grid.axes.iter().map(|axis| (axis.dimension.clone(), axis.values.len())).collect(),
        kind,
        placed_by: if grid.is_on_sphere() { details.placed_by.clone() } else { String::new() },
        levels: levels.collect(),
        mask: details.mask.as_ref().map(|mask| {
            format!(
                "{}, which leaves out {} cells",
                mask.text,
                mask.is_live.iter().filter(|is_live| !**is_live).count()
            )
        }),
        updated: Vec::new(),
        not_updated: Vec::new(),
        bounds: BTreeMap::new(),
    }
}

/// By the first member alone.
fn find_masked(layout: &Layout, table: &mut Table, shelf: &dyn Shelf) -> Result<()> {
    let readings = &mut table.readings;
    readings.posterior = readings.prior.clone();
    for n in readings.variables() {
        let mut values = Vec::new();
        shelf.open(0, &mut |member| {
            let variable =
                member.source.root().variable(&layout.variables[n].name).ok_or("the file changed while it was read")?;
            member.values(variable).map(|own| values = own)
        })?;
        let is_masked = |cell: usize| {
            values[cell].is_nan() || layout.details[n].mask.as_ref().is_some_and(|mask| !mask.is_live[cell])
        };
        for reading in readings.with(Fate::Used).collect::<Vec<_>>() {
            let masked = readings.taps(reading).iter().filter(|tap| tap.variable == n && is_masked(tap.cell));
            if 1.0 - masked.map(|tap| tap.weight).sum::<f64>() < crate::analysis::LEAST_WEIGHT {
                readings.fate[reading] = Fate::Masked;
            }
        }
    }
    Ok(())
}

impl Display for Understood {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let mut lines = vec![format!("{} members", self.members)];
        lines[0].extend(self.layout.map(|model| format!(", in {model}'s layout")));
        lines[0].extend(
            self.times
                .as_ref()
                .map(|[a, b]| if a == b { format!(", at the time {a}") } else { format!(", at the times {a} to {b}") }),
        );
        for grid in &self.grids {
            let dimensions: Vec<String> =
                grid.dimensions.iter().map(|(name, length)| format!("{name} {length}")).collect();
            let heading = if dimensions.is_empty() {
                "Single numbers".into()
            } else {
                format!("({}): {}", dimensions.join(", "), grid.kind)
            };
            lines.extend([String::new(), heading]);
            let mut add =
                |label: &str, text: String| lines.extend((!text.is_empty()).then(|| format!("  {label:<12} {text}")));
            add("placed by", grid.placed_by.clone());
            grid.levels.iter().for_each(|levels| add("levels", levels.clone()));
            add("mask", grid.mask.clone().unwrap_or_default());
            let bounded = |name: &String| {
                let ends = grid.bounds.get(name).into_iter().flat_map(|bounds| ["≥", "≤"].into_iter().zip(*bounds));
                ends.fold(name.clone(), |text, (sign, end)| {
                    end.map_or(text.clone(), |end| format!("{text} {sign} {end}"))
                })
            };
            add("updated", grid.updated.iter().map(bounded).collect::<Vec<_>>().join(", "));
            add("not updated", listed(&grid.not_updated).replace('`', ""));
        }
        if !self.unplaced.is_empty() {
            lines.extend([String::new(), format!("Not placed, and so not updated: {}", listed(&self.unplaced))]);
        }
        lines.extend((!self.readings.is_empty()).then(String::new));
        for (name, counts) in &self.readings {
            let counts: Vec<String> =
                counts.iter().map(|(fate, count)| format!("{count} {}", fate.replace('_', " "))).collect();
            lines.push(format!("Readings of {name}: {}", counts.join(", ")));
        }
        // A file's names stay text in a terminal.
        let safe = |line: &String| line.replace(char::is_control, "\u{fffd}");
        out.write_str(&lines.iter().map(safe).collect::<Vec<_>>().join("\n"))
    }
}
