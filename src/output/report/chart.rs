//! Charts as inline SVG.

use super::image::Map;
use super::page::{Figure, escape};
use super::series::finite;
use super::ticks::{Scale, Ticks};

/// The width of a character of a tick's label, with some to spare.
const CHARACTER: f64 = 6.8;

/// Dots are drawn smaller when there are more than this.
const FEW_DOTS: usize = 130;

/// What a mark stands for. The style sheet gives each its colour.
#[derive(Clone, Copy)]
pub enum Ink {
    Estimate,
    Smoothed,
    Forecast,
    Reading,
    Truth,
    Prior,
    Guide,
    /// One of several things compared.
    Entrant(usize),
}

impl Ink {
    fn class(self) -> &'static str {
        match self {
            Self::Estimate => "estimate",
            Self::Smoothed => "smoothed",
            Self::Forecast => "forecast",
            Self::Reading => "reading",
            Self::Truth => "truth",
            Self::Prior => "prior",
            Self::Guide => "guide",
            Self::Entrant(n) => ["estimate", "reading", "good", "forecast", "failure", "warning", "prior"][n % 7],
        }
    }
}

/// How a mark's points are joined.
#[derive(Clone, Copy, PartialEq)]
pub enum Shape {
    Line,
    Dots,
    /// The outline of a filled area.
    Band,
    /// A thick line.
    Bar,
}

struct Mark {
    ink: Ink,
    shape: Shape,
    label: String,
    points: Vec<[f64; 2]>,
}

pub struct Chart<'a> {
    title: String,
    detail: String,
    size: [f64; 2],
    scales: [Scale<'a>; 2],
    /// Whether the vertical axis has ticks.
    graded: bool,
    /// Ticks that replace those of the vertical scale.
    rows: Option<Ticks>,
    marks: Vec<Mark>,
    /// Dashed lines across the chart: the axis that they cross, and where.
    rules: Vec<(usize, f64, Ink)>,
    map: Option<Map>,
}

impl<'a> Chart<'a> {
    pub fn new(title: &str, detail: &str, x: Scale<'a>, y: Scale<'a>) -> Self {
        let title = escape(title);
        let detail = escape(detail);
        let scales = [x, y];
        let marks = Vec::new();
        let rules = Vec::new();
        Self { title, detail, size: [540.0, 220.0], scales, graded: true, rows: None, marks, rules, map: None }
    }

    pub fn sized(self, width: f64, height: f64) -> Self {
        Self { size: [width, height], ..self }
    }

    pub fn ungraded(self) -> Self {
        Self { graded: false, ..self }
    }

    /// Names the heights 0, -1, -2 and so on.
    pub fn rows(self, names: impl IntoIterator<Item = String>) -> Self {
        Self { rows: Some((0..).map(|n| f64::from(-n)).zip(names).collect()), ..self }
    }

    pub fn map(self, map: Map) -> Self {
        Self { map: Some(map), ..self }
    }

    /// Adds the points that are finite. A mark with a label appears in the legend.
    pub fn mark(mut self, ink: Ink, shape: Shape, label: &str, points: impl IntoIterator<Item = [f64; 2]>) -> Self {
        let points: Vec<_> =
            points.into_iter().filter(|p| p.iter().all(|x| x.is_finite())).map(|p| p.map(finite)).collect();
        // A line through one point would not show.
        let shape = if shape == Shape::Line && points.len() == 1 { Shape::Dots } else { shape };
        self.marks.extend((!points.is_empty()).then_some(Mark { ink, shape, label: escape(label), points }));
        self
    }

    /// The area between a low and a high value at each position.
    pub fn band(self, ink: Ink, spans: &[[f64; 3]]) -> Self {
        let outline = spans.iter().map(|s| [s[0], s[1]]).chain(spans.iter().rev().map(|s| [s[0], s[2]]));
        self.mark(ink, if spans.len() == 1 { Shape::Bar } else { Shape::Band }, "", outline)
    }

    pub fn vertical(mut self, ink: Ink, x: Option<f64>) -> Self {
        self.rules.extend(x.map(|x| (0, finite(x), ink)));
        self
    }

    pub fn horizontal(mut self, ink: Ink, y: f64) -> Self {
        self.rules.push((1, y, ink));
        self
    }

    /// What an axis spans: all that is drawn, and a margin.
    fn range(&self, axis: usize) -> [f64; 2] {
        if let Some(map) = &self.map {
            return map.extent[axis];
        }
        if let (1, Some(rows)) = (axis, &self.rows) {
            return [0.5 - rows.len() as f64, 0.5];
        }
        let rules = self.rules.iter().filter(|rule| rule.0 == axis).map(|rule| rule.1);
        let [low, high] = span(self.marks.iter().flat_map(|mark| &mark.points).map(|p| p[axis]).chain(rules));
        let margin = (high - low) * [0.02, 0.05][axis];
        [low - margin, high + margin]
    }

    pub fn unless_empty(self) -> Option<Figure> {
        (!self.marks.is_empty()).then(|| self.figure())
    }

    pub fn figure(self) -> Figure {
        let ranges = [self.range(0), self.range(1)];
        let [width, height] = self.size;
        let rows = match &self.rows {
            Some(rows) => rows.clone(),
            None if self.graded => self.scales[1].ticks(ranges[1], (height / 27.0) as usize),
            None => Vec::new(),
        };
        let left = widest(&rows).max(36.0) + 6.0;
        let right = width - if self.map.is_some() { 62.0 } else { 8.0 };
        let frame = Frame { ranges, ends: [[left, right], [height - 22.0, 6.0]] };
        // As many ticks as have room for their labels.
        let crowded = |ticks: &Ticks| {
            ticks.windows(2).any(|pair| frame.at(0, pair[1].0) - frame.at(0, pair[0].0) < widest(ticks) + 12.0)
        };
        let columns = (2..=8).rev().map(|most| self.scales[0].ticks(ranges[0], most)).find(|ticks| !crowded(ticks));

        let mut svg = frame.axes(&columns.unwrap_or_default(), &rows);
        svg.extend(self.map.iter().map(|map| map.svg(frame.ends)));
        let mut legend = String::new();
        for mark in &self.marks {
            let class = format!("{} {}", mark.shape.class(), mark.ink.class());
            let many = if mark.shape == Shape::Dots && mark.points.len() > FEW_DOTS { " many" } else { "" };
            svg += &format!("<path class=\"{class}{many}\" d=\"{}\"/>", frame.path(mark.shape, &mark.points));
            if !mark.label.is_empty() {
                legend += &format!("<span><i class=\"{class}\"></i>{}</span>", mark.label);
            }
        }
        for &(axis, at, ink) in &self.rules {
            svg += &format!("<path class=\"line {}\" d=\"{}\"/>", ink.class(), frame.across(axis, at));
        }
        let Self { title, detail, .. } = self;
        Figure(format!(
            "<figure><figcaption><b>{title} <small>{detail}</small></b>{legend}</figcaption>\
             <svg viewBox=\"0 0 {width} {height}\" role=\"img\" aria-label=\"{title} {detail}\">{svg}</svg></figure>\n"
        ))
    }
}

impl Shape {
    fn class(self) -> &'static str {
        match self {
            Self::Line => "line",
            Self::Dots => "dots",
            Self::Band => "band",
            Self::Bar => "bar",
        }
    }
}

/// The least and the greatest value, moved apart if they are too close to draw between.
pub fn span(values: impl IntoIterator<Item = f64>) -> [f64; 2] {
    let ends = values.into_iter().map(|x| [x, x]).reduce(|a, b| [a[0].min(b[0]), a[1].max(b[1])]);
    let [low, high] = ends.unwrap_or([0.0, 1.0]);
    let size = low.abs().max(high.abs());
    match high - low {
        _ if size < 1e-150 => [-1.0, 1.0],
        width if width < 1e-13 * size => [low - 0.05 * size, high + 0.05 * size],
        _ => [low, high],
    }
}

/// The outline of a histogram whose bins of this `width` start at `low`.
pub fn steps(low: f64, width: f64, heights: impl ExactSizeIterator<Item = f64>) -> Vec<[f64; 2]> {
    let high = low + width * heights.len() as f64;
    let tops = heights.enumerate().flat_map(|(n, y)| [n, n + 1].map(|edge| [low + edge as f64 * width, y]));
    [[low, 0.0]].into_iter().chain(tops).chain([[high, 0.0]]).collect()
}

fn widest(ticks: &Ticks) -> f64 {
    CHARACTER * ticks.iter().map(|tick| tick.1.chars().count()).max().unwrap_or(0) as f64
}

/// Takes values to the picture's coordinates.
struct Frame {
    ranges: [[f64; 2]; 2],
    /// Where the ends of each range are drawn.
    ends: [[f64; 2]; 2],
}

impl Frame {
    fn at(&self, axis: usize, value: f64) -> f64 {
        let [low, high] = self.ranges[axis];
        let [from, to] = self.ends[axis];
        from + (value - low) / (high - low) * (to - from)
    }

    fn path(&self, shape: Shape, points: &[[f64; 2]]) -> String {
        let step = |(n, &[x, y]): (usize, &[f64; 2])| {
            let x = self.at(0, x);
            let y = self.at(1, y);
            match shape {
                Shape::Dots => format!("M{x:.1} {y:.1}h0"),
                _ => format!("{}{x:.1} {y:.1}", if n == 0 { 'M' } else { ' ' }),
            }
        };
        points.iter().enumerate().map(step).collect()
    }

    /// The line across the frame on which `axis` has this value.
    fn across(&self, axis: usize, value: f64) -> String {
        let ends = self.ranges[1 - axis].map(|end| if axis == 0 { [value, end] } else { [end, value] });
        self.path(Shape::Line, &ends)
    }

    fn axes(&self, columns: &Ticks, rows: &Ticks) -> String {
        let mut grid = String::new();
        let mut labels = String::new();
        for (axis, ticks) in [columns, rows].into_iter().enumerate() {
            for (value, label) in ticks {
                let at = self.at(axis, *value);
                grid += &self.across(axis, *value);
                labels += &match axis {
                    0 => text(at, self.ends[1][0] + 15.0, "middle", label),
                    _ => text(self.ends[0][0] - 6.0, at + 4.0, "end", label),
                };
            }
        }
        format!("<path class=\"grid\" d=\"{grid}\"/>{labels}")
    }
}

pub fn text(x: f64, y: f64, anchor: &str, label: &str) -> String {
    format!("<text x=\"{x:.1}\" y=\"{y:.1}\" text-anchor=\"{anchor}\">{}</text>", escape(label))
}
