//! Values as colours: an embedded PNG and its colour bar.

use std::io::Write;

use base64::Engine;
use flate2::write::ZlibEncoder;

use super::chart::{span, text};
use super::ticks::Scale;

/// How many colours an image has.
const LEVELS: usize = 127;

/// This share of the values at either end may lie beyond the colour bar, so that a wild first
/// cycle does not wash out the rest.
const CLIPPED: f64 = 0.01;

#[derive(Clone, Copy, PartialEq)]
pub enum Palette {
    /// Dark to light, for a value.
    Level,
    /// Light to dark, for a size.
    Size,
    /// Blue through white at zero to red.
    Signed,
}

impl Palette {
    fn colours(self) -> Vec<u8> {
        let stops: [[u8; 3]; 5] = match self {
            Self::Level => [[38, 20, 84], [44, 84, 148], [32, 148, 144], [122, 202, 98], [250, 236, 110]],
            Self::Size => [[253, 247, 232], [247, 200, 128], [228, 128, 72], [166, 58, 78], [68, 22, 72]],
            Self::Signed => [[24, 70, 140], [112, 164, 208], [247, 247, 247], [228, 140, 112], [150, 28, 40]],
        };
        let colour = |level: usize| {
            let place = 4.0 * level as f64 / (LEVELS - 1) as f64;
            let below = (place as usize).min(3);
            let share = place - below as f64;
            [0, 1, 2]
                .map(|c| (f64::from(stops[below][c]) * (1.0 - share) + f64::from(stops[below + 1][c]) * share) as u8)
        };
        (0..LEVELS).flat_map(colour).collect()
    }
}

/// A picture that fills a chart.
pub struct Map {
    /// The values at its edges, along each axis.
    pub extent: [[f64; 2]; 2],
    /// Its columns from the left, each from the bottom. They are of one length, which is not 0. NaN is grey.
    pub columns: Vec<Vec<f32>>,
    pub palette: Palette,
}

impl Map {
    /// The values at the ends of the colour bar.
    fn range(&self) -> [f64; 2] {
        let mut values = self.columns.concat();
        values.retain(|x| x.is_finite());
        if values.is_empty() {
            return [-1.0, 1.0];
        }
        let (beyond, last) = ((CLIPPED * values.len() as f64) as usize, values.len() - 1);
        let mut ends = |skipped: usize| {
            [skipped, last - skipped].map(|rank| f64::from(*values.select_nth_unstable_by(rank, f32::total_cmp).1))
        };
        let [low, high] = Some(ends(beyond)).filter(|[low, high]| low < high).unwrap_or_else(|| ends(0));
        if self.palette == Palette::Signed { span([low, high, -low, -high]) } else { span([low, high]) }
    }

    /// The picture between the given coordinates, and its colour bar to the right.
    pub fn svg(&self, [[left, right], [bottom, top]]: [[f64; 2]; 2]) -> String {
        let [low, high] = self.range();
        let share = |x: f64| ((x - low) / (high - low)).clamp(0.0, 1.0);
        let level =
            |x: f32| if x.is_nan() { LEVELS as u8 } else { (share(f64::from(x)) * (LEVELS - 1) as f64).round() as u8 };
        let rows = (0..self.columns[0].len()).rev();
        let pixels: Vec<u8> = rows.flat_map(|row| self.columns.iter().map(move |column| level(column[row]))).collect();
        let bar: Vec<u8> = (0..LEVELS as u8).rev().collect();
        let image = |x: f64, width: f64, png: Vec<u8>| {
            format!(
                "<image x=\"{x:.1}\" y=\"{top}\" width=\"{width:.1}\" height=\"{}\" preserveAspectRatio=\"none\" \
                 href=\"data:image/png;base64,{}\"/>",
                bottom - top,
                base64::prelude::BASE64_STANDARD.encode(png)
            )
        };
        let mut svg = image(left, right - left, png(&pixels, self.columns.len(), self.palette));
        svg += &image(right + 8.0, 10.0, png(&bar, 1, self.palette));
        for (value, label) in Scale::Linear.ticks([low, high], 6) {
            svg += &text(right + 22.0, bottom + share(value) * (top - bottom) + 4.0, "start", &label);
        }
        svg
    }
}

/// An indexed-colour PNG of rows of `width` pixels.
fn png(pixels: &[u8], width: usize, palette: Palette) -> Vec<u8> {
    // Each row starts with its filter type, 0 for none.
    let rows: Vec<u8> = pixels.chunks(width).flat_map(|row| [&[0], row].concat()).collect();
    let mut encoder = ZlibEncoder::new(Vec::new(), flate2::Compression::default());
    let data = encoder.write_all(&rows).and_then(|()| encoder.finish()).expect("writing to memory cannot fail");
    let size = [width, pixels.len() / width].map(|n| (n as u32).to_be_bytes());
    let header = [size.as_flattened(), &[8, 3, 0, 0, 0]].concat();
    let mut file = b"\x89PNG\r\n\x1a\n".to_vec();
    // The colour after the last level is a faint grey.
    let colours = [palette.colours(), vec![128; 3]].concat();
    let opacities = [vec![255; LEVELS], vec![70]].concat();
    for (kind, body) in
        [(b"IHDR", header), (b"PLTE", colours), (b"tRNS", opacities), (b"IDAT", data), (b"IEND", Vec::new())]
    {
        let chunk = [kind, &body[..]].concat();
        file.extend((body.len() as u32).to_be_bytes());
        file.extend(&chunk);
        file.extend(crc32fast::hash(&chunk).to_be_bytes());
    }
    file
}
