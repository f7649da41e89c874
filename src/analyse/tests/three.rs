//! An ensemble of three members, whose update is known by heart.

use super::*;

pub type Coordinate<'a> = (&'a str, &'a [&'a str], &'a [f64], &'a str);

pub const NORTH: &str = "units=degrees_north";
pub const EAST: &str = "units=degrees_east";
pub const PLANE: [Coordinate; 2] = [("lat", &["lat"], &[0.0, 1.0], NORTH), ("lon", &["lon"], &[0.0, 1.0, 2.0], EAST)];

pub struct Found {
    /// Each field's mean at each cell.
    pub means: Vec<Vec<f64>>,
    pub summary: AnalysisSummary,
    /// Each reading's mean prediction, and that one's sd.
    pub priors: Vec<[f64; 2]>,
}

impl Found {
    pub fn warns(&self, words: &str) -> bool {
        self.summary.warnings.iter().any(|warning| warning.contains(words))
    }
}

/// Three members, which are a field's values less 1, plus 0 and plus 1, except where those are 0. A reading with an
/// sd of 1 then moves all the cells halfway. Attributes are given as `name=text`, with spaces between them,
/// and `~` for a space within.
pub fn analysed(
    sizes: &[(&str, usize)],
    coordinates: &[Coordinate],
    fields: &[Coordinate],
    table: &str,
    settings: &str,
) -> Result<Found> {
    let shifted =
        |values: &[f64], by: f64| values.iter().map(|&x| if x == 0.0 { x } else { x + by }).collect::<Vec<_>>();
    let mut arrays: Vec<Vec<f64>> =
        fields.iter().map(|field| [-1.0, 0.0, 1.0].map(|by| shifted(field.2, by)).concat()).collect();
    let analysed = {
        let mut ensemble = Ensemble::new(&[&[("member", 3)], sizes].concat())?;
        for &(name, along, values, _) in coordinates {
            ensemble.add_coordinate(name, along, values)?;
        }
        for (&(name, along, ..), array) in fields.iter().zip(&mut arrays) {
            ensemble.add_f64(name, &[&["member"], along].concat(), array)?;
        }
        for &(name, .., attributes) in coordinates.iter().chain(fields) {
            for (attribute, text) in attributes.split_whitespace().filter_map(|pair| pair.split_once('=')) {
                ensemble.set_attribute(name, attribute, &text.replace('~', " "))?;
            }
        }
        let options = options(&format!("filter.inflation=1 {settings}"));
        ensemble.analyse(&ReadingTable::bytes(table), None, &options)?
    };
    let means =
        |array: &Vec<f64>| (0..array.len() / 3).map(|n| of_members(&cell(array, array.len() / 3, n))[0]).collect();
    let csv = analysed.readings_csv();
    let prior = |row: &str| [5, 4].map(|back| row.rsplit(',').nth(back).unwrap().parse().unwrap_or(f64::NAN));
    let priors = csv.lines().skip(1).map(prior).collect();
    Ok(Found { means: arrays.iter().map(means).collect(), summary: analysed.summary, priors })
}

pub const UNTAPERED: &str = "filter.localization=none";

#[track_caller]
pub fn assert_near(found: f64, expected: f64) {
    assert!((found - expected).abs() < 1e-6, "{found} is not {expected}");
}
