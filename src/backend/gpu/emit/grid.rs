//! How the shaders of a model that is not a line find a site's cells, its arrays and its sums.

use std::collections::BTreeMap;
use std::fmt::Write;

use super::joined;
use crate::backend::Vector;
use crate::model::program::{Leaf, Node, Program, Tap};
use crate::model::{AXES, Boundary, CellDraw, Model, Shape, Variable};

/// What a forecast keeps in `work`: the tables, and after them rows that have a value for each column.
pub struct Layout {
    /// The arrays, and the bands of correlated noise.
    pub tables: Vector,
    /// Each array's position in them, and its shape.
    arrays: BTreeMap<u32, (usize, Shape)>,
    /// The first row of each sum.
    pub sums: BTreeMap<usize, usize>,
    /// For each variable with correlated noise, the first row of that and the positions of its bands.
    pub noises: BTreeMap<usize, (usize, [usize; AXES])>,
    pub rows: usize,
}

impl Layout {
    pub fn new(model: &Model) -> Self {
        let mut tables = Vec::new();
        let mut arrays = BTreeMap::new();
        for leaf in model.forecast_programs().flat_map(Program::leaves) {
            let Leaf::Array(n) = leaf else { continue };
            let array = &model.arrays[n as usize];
            arrays.entry(n).or_insert_with(|| {
                let shape = model.shape().only(std::array::from_fn(|a| array.walks.iter().any(|walk| walk.axis == a)));
                tables.extend((0..shape.cells()).map(|cell| array.at(model.whole_cell(shape.cell(cell)))));
                (tables.len() - shape.cells(), shape)
            });
        }
        let mut rows = 0;
        let mut take = |count: usize| {
            rows += count;
            rows - count
        };
        let of_sum = |n: usize| (n, take(model.shape().only(model.sums[n].axes).cells()));
        let sums = model.forecast_sums().into_iter().map(of_sum).collect();
        let mut noises = BTreeMap::new();
        for (v, variable) in model.variables.iter().enumerate().filter(|&(v, _)| model.noise.constant(v) != Some(0.0)) {
            let Some(correlation) = &variable.noise_correlation else { continue };
            let bands = correlation.bands().each_ref().map(|band| {
                let at = tables.len();
                for (first, weights) in band.cells() {
                    tables.push(first as f64);
                    tables.extend(weights.iter().copied().map(f64::from));
                }
                at
            });
            noises.insert(v, (take(variable.size), bands));
        }
        Self { tables: tables.into(), arrays, sums, noises, rows }
    }

    /// The functions `index_N`, `array_N` and `sum_N` of a site.
    pub(super) fn functions(&self, model: &Model) -> String {
        let shape = model.shape();
        let mut text = format!("const TABLES = {}u;\n", self.tables.len());
        text += include_str!("../../../../shaders/propagate/grid.wgsl");
        let mut define = |name: String, kind: &str, value: String| {
            let _ = writeln!(text, "fn {name}(site: i32) -> {kind} {{ return {value}; }}");
        };
        for axis in 0..AXES {
            define(format!("index_{axis}"), "i32", index(shape, "site", axis));
            define(format!("array_{}", model.arrays.len() + axis), "f32", format!("f32(index_{axis}(site))"));
        }
        for (n, &(at, own)) in &self.arrays {
            let value = format!("work[args.tables + {at}u + u32({})]", cell_of(model, own, "site"));
            define(format!("array_{n}"), "f32", value);
        }
        for (&n, first) in &self.sums {
            let cell = cell_of(model, shape.only(model.sums[n].axes), "site");
            define(format!("sum_{n}"), "f32", format!("beyond_tables({first} + {cell})"));
        }
        text
    }
}

/// A program that reads the site's indices as the three arrays past the model's own.
pub(super) fn with_indices_as_arrays(model: &Model, program: &Program) -> Program {
    let node = |&node: &Node| match node {
        Node::Leaf(Leaf::Site(axis)) => Node::Leaf(Leaf::Array((model.arrays.len() + axis) as u32)),
        other => other,
    };
    Program { nodes: program.nodes.iter().map(node).collect(), outputs: program.outputs.clone() }
}

/// The index along an axis, of the cell with this number in a shape.
fn index(shape: Shape, number: &str, axis: usize) -> String {
    match shape.strides()[axis] {
        0 => "0".into(),
        stride => format!("i32((u32({number}) / {stride}u) % {}u)", shape.0[axis]),
    }
}

/// The number in a shape of the cell with these indices.
fn number(shape: Shape, index: impl Fn(usize) -> String) -> String {
    let strides = shape.strides().into_iter().enumerate().filter(|&(_, stride)| stride > 0);
    let terms = strides.map(|(axis, stride)| format!("{} * {stride}", index(axis)));
    joined(terms.chain(["0".into()]), " + ")
}

/// The number of a site's cell in a shape.
pub(super) fn cell_of(model: &Model, shape: Shape, site: &str) -> String {
    if shape == model.shape() { site.into() } else { number(shape, |axis| format!("index_{axis}({site})")) }
}

/// Whether a site is the one that writes its cell of a shape: the first along each axis that the shape lacks.
pub(super) fn is_writer(model: &Model, shape: Shape, site: &str) -> String {
    let lacking = (0..AXES).filter(|&axis| shape.0[axis] < model.shape().0[axis]);
    joined(lacking.map(|axis| format!("index_{axis}({site}) == 0")).chain(["true".into()]), " && ")
}

/// An index moved by `offset`. Under a zero boundary it is only kept within the axis.
fn moved(index: String, offset: i32, boundary: Option<Boundary>, size: usize) -> String {
    // A step forward of less than a period needs no division.
    let forward =
        |period: usize| format!("once_round({index} + {}, {period})", i64::from(offset).rem_euclid(period as i64));
    match boundary.filter(|_| offset != 0) {
        None => index,
        Some(Boundary::Periodic) => forward(size),
        Some(Boundary::Reflect) => format!("folded({}, {size})", forward(2 * size)),
        Some(Boundary::Zero) => format!("clamp({index} + {offset}, 0, {})", size - 1),
    }
}

/// What a tap reads from `place`.
pub(super) fn tapped(model: &Model, tap: Tap) -> String {
    let variable = &model.variables[tap.variable as usize];
    let Shape(sizes) = variable.shape;
    let cell = match tap.offset {
        [0, 0, 0] => cell_of(model, variable.shape, "place.site"),
        offset => number(variable.shape, |a| {
            moved(format!("index_{a}(place.site)"), offset[a], variable.boundaries[a], sizes[a])
        }),
    };
    within_zeros(model, tap, "place.site", format!("current({} + {cell})", variable.first_row))
}

/// A tap's value, or 0 if from this site it lies beyond a boundary of zeros.
fn within_zeros(model: &Model, tap: Tap, site: &str, value: String) -> String {
    let Variable { shape, boundaries, .. } = &model.variables[tap.variable as usize];
    let ends = (0..AXES).filter(|&a| tap.offset[a] != 0 && boundaries[a] == Some(Boundary::Zero));
    ends.fold(value, |value, a| {
        format!("select(0f, {value}, u32(index_{a}({site}) + {}) < {}u)", tap.offset[a], shape.0[a])
    })
}

/// Whether a model is a plane whose equations read no further than the next cells.
pub(super) fn suits_squares(model: &Model) -> bool {
    let is_near = |tap: Tap| tap.offset.iter().all(|offset| offset.abs() <= 1);
    model.axes.len() == 2 && model.dynamics.taps().all(is_near) && model.sums_of(&model.dynamics).is_empty()
}

/// What a tap reads in `shaders/propagate/tiled.wgsl`, where every axis wraps round.
pub(super) fn tapped_in_square(model: &Model, tap: Tap) -> String {
    let Variable { shape, boundaries, .. } = &model.variables[tap.variable as usize];
    let step = |a: usize| match boundaries[a].filter(|_| tap.offset[a] != 0) {
        None => "0".into(),
        Some(Boundary::Reflect) => {
            let index = format!("index_{a}(e.site)");
            format!("{} - {index}", moved(index.clone(), tap.offset[a], boundaries[a], shape.0[a]))
        }
        Some(Boundary::Periodic | Boundary::Zero) => tap.offset[a].to_string(),
    };
    match tap.offset {
        [0, 0, 0] => format!("e.now[{}]", tap.variable),
        _ => within_zeros(model, tap, "e.site", format!("nearby({}u, at, {}, {})", tap.variable, step(0), step(1))),
    }
}

/// `Model::whole_site`.
pub(super) fn whole_site(model: &Model, site: &str) -> String {
    if model.is_cut() {
        format!("i32((u32({site}) + {}u) % {}u)", model.whole_site(0), model.whole().sites)
    } else {
        site.into()
    }
}

/// The number of a site's cell in a shape on the whole grid.
pub(super) fn whole_cell_of(model: &Model, shape: Shape, site: &str) -> String {
    number(shape, |axis| index(model.whole().shape(), &whole_site(model, site), axis))
}

/// `Model::draw_row` of `site`.
pub(super) fn draw_row(model: &Model, n: u32) -> String {
    let site = &whole_site(model, "site");
    let model = model.whole();
    let Some(&CellDraw { source, offset, axes }) = model.cell_draws.get(&n) else {
        return format!("{}", model.draw_row(n, 0) as i32);
    };
    let shape = model.shape().only(axes);
    let cell =
        number(shape, |a| moved(index(model.shape(), site, a), offset[a], Some(model.draw_boundary(a)), shape.0[a]));
    format!("{} + {cell}", (model.rows() + source as usize * model.sites) as i32)
}

/// The site of a sum's term, from the `cell` of the result and the `index` along the sum's axis.
pub(super) fn summed_site(model: &Model, n: usize) -> String {
    let sum = &model.sums[n];
    let own = model.shape().only(sum.axes);
    number(model.shape(), |axis| if axis == sum.axis { "index".into() } else { index(own, "cell", axis) })
}
