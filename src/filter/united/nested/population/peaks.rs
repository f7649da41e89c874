//! The normals that are fitted about the peaks of a subject's random effects.

/// The most random effects of a subject.
pub const MOST_EFFECTS: usize = 12;

/// Normals about peaks: for each its centre, and the lower triangle of the Cholesky factor L of its precision.
#[derive(Clone)]
pub struct Peaks {
    pub size: usize,
    pub values: Vec<f64>,
}

impl Peaks {
    fn stride(&self) -> usize {
        self.size * (self.size + 3) / 2
    }

    pub fn count(&self) -> usize {
        self.values.len() / self.stride()
    }

    pub fn get(&self, n: usize) -> Peak<'_> {
        let (centre, root) = self.values[n * self.stride()..][..self.stride()].split_at(self.size);
        Peak { centre, root }
    }

    pub fn get_mut(&mut self, n: usize) -> (&mut [f64], &mut [f64]) {
        let stride = self.stride();
        self.values[n * stride..][..stride].split_at_mut(self.size)
    }

    pub fn push(&mut self, peak: Peak) {
        self.values.extend(peak.centre.iter().chain(peak.root));
    }
}

#[derive(Clone, Copy)]
pub struct Peak<'a> {
    pub centre: &'a [f64],
    pub root: &'a [f64],
}

/// For a few terms, where the partial sums of `linear::dot` cost more than they save.
#[inline(always)]
pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    let mut sum = 0.0;
    for i in 0..a.len().min(b.len()) {
        sum += a[i] * b[i];
    }
    sum
}

/// The place of row i and column j in a lower triangle.
pub fn lower(i: usize, j: usize) -> usize {
    i * (i + 1) / 2 + j
}

impl Peak<'_> {
    /// Makes z into L⁻ᵀ z.
    #[inline(always)]
    pub fn colour(&self, z: &mut [f64]) {
        for i in (0..z.len()).rev() {
            let row = &self.root[lower(i, 0)..][..=i];
            z[i] /= row[i];
            for j in 0..i {
                z[j] -= row[j] * z[i];
            }
        }
    }

    /// |Lᵀ (x − centre)|².
    pub fn squared_distance(&self, x: &[f64]) -> f64 {
        let row = |i: usize| (i..x.len()).map(|k| self.root[lower(k, i)] * (x[k] - self.centre[k])).sum::<f64>();
        (0..x.len()).map(|i| row(i).powi(2)).sum()
    }

    /// Columns B with B Bᵀ the normal's covariance, of which the first is its shortest axis.
    pub fn axes(&self, axes: &mut Vec<f64>) {
        let size = self.centre.len();
        // That axis is L⁻ᵀ w for the first eigenvector w of Lᵀ L. Power iteration starts from the longest row of L.
        let row = |i: usize| &self.root[lower(i, 0)..][..=i];
        let longest = (0..size).map(row).max_by(|a, b| dot(a, a).total_cmp(&dot(b, b))).unwrap_or_default();
        let mut w = [0.0; MOST_EFFECTS];
        w[..longest.len()].copy_from_slice(longest);
        for _ in 0..2 {
            let before = std::mem::take(&mut w);
            for row in (0..size).map(row) {
                let product = dot(row, &before);
                w.iter_mut().zip(row).for_each(|(w, entry)| *w += product * entry);
            }
        }
        // Householder's mirror takes the first coordinate to ±w.
        let w = &mut w[..size];
        w[0] += dot(w, w).sqrt().copysign(w[0]);
        let factor = 2.0 / dot(w, w);
        for j in 0..size {
            let first = axes.len();
            axes.extend((0..size).map(|i| f64::from(i == j) - factor * w[i] * w[j]));
            self.colour(&mut axes[first..]);
        }
    }

    pub fn log_determinant(&self) -> f64 {
        (0..self.centre.len()).map(|i| self.root[lower(i, i)]).product::<f64>().ln()
    }
}
