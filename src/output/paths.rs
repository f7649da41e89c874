//! `paths.nc`: joint draws, as NetCDF in the classic format.

use netcdf_reader::{NcAttrValue, NcAttribute, NcDimension, NcGroup, NcType, NcVariable};

use super::state::{clock, on_clock, texts};
use super::stream::Stream;
use crate::error::Result;
use crate::filter::Problem;
use crate::filter::paths::{Paths, Pointwise};
use crate::model::Censoring;
use crate::netcdf::classic::{Header, variable};

/// The version of the layout.
const FORMAT: i32 = 1;
/// NetCDF's own mark of a missing double. It stands for a draw that is not finite.
const FILL: f64 = 9.969_209_968_386_869e36;
/// The names of the dimensions and of the readings' variables. A model's own name gives way to them.
const TAKEN: [&str; 10] = [
    "draw",
    "time",
    "subject",
    "forecast_time",
    "reading",
    "log_density",
    "reading_time",
    "reading_value",
    "reading_censoring",
    "reading_channel",
];

type Values<'a> = Box<dyn Iterator<Item = f64> + 'a>;

enum Data<'a> {
    Numbers(Values<'a>),
    Text(Vec<u8>),
}

#[derive(Default)]
struct File<'a> {
    dimensions: Vec<NcDimension>,
    variables: Vec<NcVariable>,
    data: Vec<Data<'a>>,
}

impl<'a> File<'a> {
    /// A dimension of no length cannot be stored, and is left out with all that lies along it.
    fn dimension(&mut self, name: &str, size: usize) -> Option<NcDimension> {
        let dimension = (size > 0).then(|| NcDimension { name: name.into(), size: size as u64, is_unlimited: false });
        self.dimensions.extend(dimension.clone());
        dimension
    }

    fn numbers(
        &mut self,
        name: &str,
        along: &[&NcDimension],
        attributes: Vec<NcAttribute>,
        values: impl Iterator<Item = f64> + 'a,
    ) {
        self.variables.push(variable(name, NcType::Double, along.iter().copied().cloned().collect(), attributes));
        self.data.push(Data::Numbers(Box::new(values)));
    }

    /// Draws of something that the model names, of the kind `role`.
    fn draws(&mut self, name: &str, role: &str, along: &[&NcDimension], values: impl Iterator<Item = f64> + 'a) {
        let mut name = name.replace(|c: char| c == '/' || c.is_control(), "_");
        name.insert_str(0, if name.starts_with(|c: char| c.is_alphanumeric() || c == '_') { "" } else { "_" });
        while TAKEN.contains(&&*name) || self.variables.iter().any(|known| known.name == name) {
            name.push('_');
        }
        let fill = NcAttribute { name: "_FillValue".into(), value: NcAttrValue::Doubles(vec![FILL]) };
        self.numbers(&name, along, [texts(&[("role", role)]), vec![fill]].concat(), values);
    }

    fn labels(&mut self, name: &str, along: &NcDimension, labels: &[&str]) {
        let width = labels.iter().map(|label| label.len()).max().unwrap_or(0).max(1).next_multiple_of(4);
        let dimensions = [along.clone()].into_iter().chain(self.dimension(&format!("{name} bytes"), width)).collect();
        self.variables.push(variable(name, NcType::Char, dimensions, texts(&[("_Encoding", "utf-8")])));
        let padded = labels.iter().flat_map(|label| label.bytes().chain(std::iter::repeat(0)).take(width));
        self.data.push(Data::Text(padded.collect()));
    }
}

/// From rows of draws at each time, those of every subject's nth of `size` rows: by draw, time and subject.
fn series(by_time: &[Vec<f64>], [draws, subjects, size]: [usize; 3], n: usize) -> impl Iterator<Item = f64> {
    let at = move |draw| {
        by_time.iter().flat_map(move |rows| (0..subjects).map(move |s| rows[(s * size + n) * draws + draw]))
    };
    (0..draws).flat_map(at)
}

pub fn write(stream: &mut Stream, problem: &Problem, title: &str, paths: &Paths) -> Result<()> {
    let Paths { draws, parameters, course, forecast_readings } = paths;
    let (draws, model) = (*draws, &*problem.model);
    let one = model.population.as_ref().map_or(model, |population| &population.common);
    let subjects = model.subjects.len().max(1);
    let mut file = File::default();
    let Some((draw, time)) = file.dimension("draw", draws).zip(file.dimension("time", course.times.len())) else {
        return Ok(());
    };
    let times = |times: &[f64]| times.iter().map(|&time| on_clock(problem, time)).collect::<Vec<_>>().into_iter();
    file.numbers("time", &[&time], clock(problem), times(&course.times));
    let subject = file.dimension("subject", model.subjects.len());
    if let Some(subject) = &subject {
        file.labels("subject", subject, &model.subjects.iter().map(String::as_str).collect::<Vec<_>>());
    }
    for (name, row) in model.parameters.iter().chain(&model.reported.of_parameters.names).zip(parameters.chunks(draws))
    {
        file.draws(name, "parameter", &[&draw], row.iter().copied());
    }
    let along: Vec<&NcDimension> = [&draw, &time].into_iter().chain(&subject).collect();
    for (n, own) in one.declared().iter().enumerate() {
        file.draws(&own.name, "state", &along, series(&course.states, [draws, subjects, one.declared().len()], n));
    }
    let names = &one.reported.of_state.names;
    for (n, name) in names.iter().enumerate() {
        file.draws(name, "state", &along, series(&course.quantities, [draws, subjects, names.len()], n));
    }
    if let Some(ahead) = file.dimension("forecast_time", forecast_readings.len()) {
        file.numbers(
            "forecast_time",
            &[&ahead],
            clock(problem),
            times(&course.times[course.times.len() - forecast_readings.len()..]),
        );
        let along: Vec<&NcDimension> = [&draw, &ahead].into_iter().chain(&subject).collect();
        for (n, channel) in one.channels.iter().enumerate() {
            let values = series(forecast_readings, [draws, subjects, one.channels.len()], n);
            file.draws(&format!("{}_reading", channel.name), "forecast", &along, values);
        }
    }
    if let Some(reading) = file.dimension("reading", course.readings.len()) {
        let each = || course.readings.iter();
        let side = |own: &Pointwise| match own.reading.censoring {
            Censoring::None => 0.0,
            Censoring::Below => -1.0,
            Censoring::Above => 1.0,
        };
        let described = |text| texts(&[("long_name", text)]);
        let channels: Vec<&str> = each().map(|own| &*model.channels[own.reading.channel as usize].name).collect();
        file.labels("reading_channel", &reading, &channels);
        file.numbers("reading_time", &[&reading], clock(problem), each().map(|own| on_clock(problem, own.time)));
        file.numbers(
            "reading_value",
            &[&reading],
            described("the reading, or its limit"),
            each().map(|own| own.reading.value),
        );
        file.numbers(
            "reading_censoring",
            &[&reading],
            described("-1 below its limit, 1 above it, else 0"),
            each().map(side),
        );
        let logs = (0..draws).flat_map(move |n| course.readings.iter().map(move |own| own.log_densities[n]));
        file.numbers(
            "log_density",
            &[&draw, &reading],
            described("given the draw's parameters and the earlier readings"),
            logs,
        );
    }

    let File { dimensions, variables, data } = file;
    let format = NcAttribute { name: "format".into(), value: NcAttrValue::Ints(vec![FORMAT]) };
    let attributes = [texts(&[("title", title), ("source", "unifilter")]), vec![format]].concat();
    stream.write(
        &Header::new(&mut NcGroup { name: "/".into(), dimensions, variables, attributes, groups: Vec::new() }).bytes,
    )?;
    data.into_iter().try_for_each(|data| match data {
        Data::Text(bytes) => stream.write(&bytes),
        Data::Numbers(mut values) => {
            values.try_for_each(|x| stream.write(&if x.is_finite() { x } else { FILL }.to_be_bytes()))
        }
    })
}
