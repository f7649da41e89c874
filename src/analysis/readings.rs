//! Readings as columns: what each measures, where, and what became of it.

use rayon::prelude::*;

use super::formula::Formula;
use super::members::Variable;
use crate::geometry::place::Place;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Used,
    Missing,
    /// Its value is one that instruments write for none, and is far from the members.
    MissingCode,
    /// Its file's own quality control rejects it.
    Flagged,
    /// An earlier row says just the same.
    Duplicate,
    /// The members have nothing that it could measure.
    Unknown,
    OutOfWindow,
    Outside,
    Masked,
    /// Its formula has no value in some member.
    Undefined,
    GrossError,
}

/// What some readings measure.
pub struct Quantity {
    pub name: String,
    /// The operands.
    pub variables: Vec<usize>,
    /// Without one, it is its one variable.
    pub formula: Option<Formula>,
    /// The errors of its readings correlate as exp(−r² / 2ℓ²), with this ℓ.
    pub error_length: Option<f64>,
}

impl Quantity {
    pub fn new(name: String, variables: Vec<usize>, formula: Option<Formula>) -> Self {
        Self { name, variables, formula, error_length: None }
    }
}

/// A cell's part in the value of an operand.
#[derive(Clone, Copy)]
pub struct Tap {
    pub variable: usize,
    pub cell: usize,
    pub weight: f64,
    /// Where the members' levels differ: the start of a factor on the weight for each, among [`Readings::factors`].
    pub factors: Option<usize>,
}

impl Tap {
    pub fn new(variable: usize, cell: usize, weight: f64) -> Self {
        Self { variable, cell, weight, factors: None }
    }
}

#[derive(Default)]
pub struct Readings {
    pub quantities: Vec<Quantity>,
    pub quantity: Vec<usize>,
    pub value: Vec<f64>,
    pub sd: Vec<f64>,
    pub place: Vec<Place>,
    pub fate: Vec<Fate>,
    /// The mean and the sd of the members' predictions; NaN where there are none.
    pub prior: Vec<[f64; 2]>,
    pub posterior: Vec<[f64; 2]>,
    pub factors: Vec<f32>,
    /// If not empty, the members' own predictions of each reading in turn. Those of a reading with taps are NaN.
    pub given: Vec<f64>,
    /// The share of the likelihood that is taken, unless it is all of it.
    pub share: Option<f64>,
    /// The length after which each coordinate of a point comes round again, if it does. Its values start at 0.
    pub periods: [Option<f64>; 3],
    /// Where each reading's taps end.
    ends: Vec<usize>,
    taps: Vec<Tap>,
}

impl Readings {
    /// One without taps is outside the grid. One whose value is NaN is missing.
    pub fn push(&mut self, quantity: usize, value: f64, sd: f64, place: Place, taps: &[Tap]) {
        self.fate.push(match taps {
            _ if value.is_nan() => Fate::Missing,
            [] => Fate::Outside,
            _ => Fate::Used,
        });
        self.quantity.push(quantity);
        self.value.push(value);
        self.sd.push(sd);
        self.place.push(place);
        self.prior.push([f64::NAN; 2]);
        self.taps.extend(taps);
        self.ends.push(self.taps.len());
    }

    /// Adds those that were [pushed](Self::push) to `more`, which has the same quantities.
    pub fn append(&mut self, more: Self) {
        self.fate.extend(more.fate);
        self.quantity.extend(more.quantity);
        self.value.extend(more.value);
        self.sd.extend(more.sd);
        self.place.extend(more.place);
        self.prior.extend(more.prior);
        self.ends.extend(more.ends.into_iter().map(|end| self.taps.len() + end));
        self.taps.extend(more.taps);
    }

    /// Lets `change` give each reading another place and other taps, or a reason why it has none.
    pub fn move_taps(&mut self, mut change: impl FnMut(usize, &mut Place, &mut Vec<Tap>) -> Result<(), Fate>) {
        let old = std::mem::take(&mut self.taps);
        let (mut start, mut own) = (0, Vec::new());
        for (n, end) in self.ends.iter_mut().enumerate() {
            own.extend(&old[start..*end]);
            if let Err(fate) = change(n, &mut self.place[n], &mut own) {
                self.fate[n] = if self.fate[n] == Fate::Used { fate } else { self.fate[n] };
                own.clear();
            }
            self.taps.append(&mut own);
            start = std::mem::replace(end, self.taps.len());
        }
    }

    /// Those that are read, each once.
    pub fn variables(&self) -> Vec<usize> {
        let all = self.quantities.iter().flat_map(|quantity| quantity.variables.iter().copied());
        all.collect::<std::collections::BTreeSet<_>>().into_iter().collect()
    }

    pub fn count(&self) -> usize {
        self.ends.len()
    }

    pub fn taps(&self, n: usize) -> &[Tap] {
        &self.taps[n.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[n]]
    }

    pub fn quantity_of(&self, n: usize) -> &Quantity {
        &self.quantities[self.quantity[n]]
    }

    /// The members' own predictions of a reading, if it came with them.
    pub fn given(&self, n: usize) -> Option<&[f64]> {
        let members = self.given.len() / self.count();
        Some(&self.given[n * members..][..members]).filter(|own| own.first().is_some_and(|first| !first.is_nan()))
    }

    /// The formula, if the score flow can take the reading: a curved function of one variable, with an error of its own.
    pub fn curve(&self, n: usize) -> Option<&Formula> {
        let quantity = self.quantity_of(n);
        let can_flow = quantity.variables.len() == 1 && quantity.error_length.is_none() && self.given(n).is_none();
        quantity.formula.as_ref().filter(|formula| can_flow && !formula.is_linear)
    }

    pub fn with(&self, fate: Fate) -> impl Iterator<Item = usize> {
        (0..self.count()).filter(move |&n| self.fate[n] == fate)
    }

    fn tempered_sd(&self, n: usize) -> f64 {
        self.share.map_or(self.sd[n], |share| self.sd[n] / share.sqrt())
    }

    /// The variance of a reading's noise. It is held to 10⁻¹⁰ of the members', which leaves f64 six digits.
    pub fn noise_variance(&self, n: usize, prior_variance: f64) -> f64 {
        self.tempered_sd(n).powi(2).max(1e-10 * prior_variance).max(f64::MIN_POSITIVE)
    }

    /// How far a reading is from the prior, in sds of that miss.
    pub fn miss(&self, n: usize) -> f64 {
        (self.value[n] - self.prior[n][0]) / self.prior[n][1].hypot(self.sd[n])
    }

    /// The share of its prediction's variance that a reading would remove by itself.
    pub fn gain(&self, n: usize) -> f64 {
        (self.prior[n][1] / self.prior[n][1].hypot(self.tempered_sd(n))).powi(2)
    }

    /// How many of those that are used say just what the one before them in the [`order`](Self::order) says.
    pub fn repeats(&self, order: &[usize]) -> usize {
        let said = |n: usize| (self.value[n], self.quantity[n], self.source(n), self.place[n].bits());
        let is_repeat = |pair: &&[usize]| self.fate[pair[1]] == Fate::Used && said(pair[0]) == said(pair[1]);
        order.windows(2).filter(is_repeat).count()
    }

    /// Tells apart readings that are predicted differently.
    fn source(&self, n: usize) -> [u64; 2] {
        match (self.taps(n), self.given(n)) {
            ([tap, ..], _) => [tap.cell as u64, tap.weight.to_bits()],
            (_, Some(&[first, second, ..])) => [first, second].map(f64::to_bits),
            _ => [0; 2],
        }
    }

    /// The variable of its first tap, and that tap's column among so many `columns` of that variable. One without taps
    /// comes after all others.
    pub fn column(&self, n: usize, columns: impl Fn(usize) -> usize) -> (usize, usize) {
        self.taps(n).first().map_or((usize::MAX, 0), |tap| (tap.variable, tap.cell % columns(tap.variable)))
    }

    /// Those that can be predicted, column by column, in an order that the table's has no part in.
    pub fn order(&self, variables: &[Variable]) -> Vec<usize> {
        let columns: Vec<usize> = variables.iter().map(|variable| variable.grid.columns()).collect();
        let can_be_predicted = |&n: &usize| !self.taps(n).is_empty() || self.given(n).is_some();
        let key = |n: usize| (self.column(n, |variable| columns[variable]), n);
        let rest = |n: usize| {
            let cell = self.taps(n).first().map(|tap| tap.cell);
            let numbers = [self.value[n], self.sd[n]].map(f64::to_bits);
            (cell, self.place[n].bits(), numbers, self.source(n), &self.quantity_of(n).name, self.fate[n] as u8)
        };
        let mut order: Vec<_> = (0..self.count()).filter(can_be_predicted).map(key).collect();
        order.par_sort_by(|a, b| a.0.cmp(&b.0).then_with(|| rest(a.1).cmp(&rest(b.1))));
        order.into_iter().map(|(_, n)| n).collect()
    }
}
