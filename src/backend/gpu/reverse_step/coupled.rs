//! One pseudo-step at a time, for operators that read several state values.

use super::{Lists, Reverse};
use crate::backend::gpu::array::{Array, resident};
use crate::backend::gpu::queue::{Queue, Slot, floats};
use crate::backend::gpu::readings::{Format, Readings, cached, first_rows, in_order_of_site};
use crate::backend::gpu::shader::{args, shader};
use crate::backend::gpu::window::{self, Window};
use crate::backend::kernels::Scheme;
use crate::error::Result;
use crate::geometry::regular::partition::Halo;
use crate::model::Reading;

/// The most terms of one row's likelihood in one dispatch.
const MOST_TERMS: usize = 4096;

args!(CoupledArgs {
    step: [f32; 8],
    key: [u32; 2],
    step_number: u32,
    columns: u32,
    first_listed: u32,
    listed_count: u32,
    terms: u32,
    first_term: u32,
    term_count: u32,
    first_fresh: u32,
    first_rows: u32,
    origin: i32,
    sites: i32,
    state_rows: u32,
    parameters: u32,
    given: u32,
});

/// The lists of `shaders/reverse_step/coupled.wgsl`, for one window.
struct Coupling {
    lists: Array,
    listed_count: usize,
    /// The most terms of one row.
    longest: usize,
}

impl Reverse<'_> {
    pub(super) fn coupled(self, q: &mut Queue, step: usize, readings: &Readings) -> Result<()> {
        let Self { model, operators, z, denoised, diffusion } = self;
        if diffusion.scheme == Scheme::Exact {
            self.paired(q, step..step + 1, readings, None)?;
        }
        let shader = shader!(
            "shared/math",
            "shared/random",
            "shared/readings",
            "shared/taps",
            "shared/pseudo_step",
            "reverse_step/coupled"
        );
        let shader = self.complete(shader, &operators.gradient, readings);
        let gather = shader.clone().flag("MOVE", false);
        let apply = shader.flag("MOVE", true);
        let parameters = floats(diffusion.parameters);
        let given = operators.given(model, &diffusion.observed);
        let centre = resident(q, diffusion.centre)?;
        let state_rows = first_rows(model, &Window::whole(model));
        let scalars = model.variables.len() - window::fields(model);

        let format = Format::of(model, diffusion.observed.readings);
        let reads = if format.corners > 1 { format.taps * format.corners } else { 1 };
        let most_terms = (MOST_TERMS / reads).max(1);

        // A row feels readings within the operators' reach, and they read as far again.
        let reach = window::sites_spanned(model, diffusion.observed.readings.reach(model));
        window::update(q, model, z, Halo::both_ways(2 * reach), |q, window, samples| {
            let means = window.load(q, denoised, Slot::B)?;
            let coupling =
                cached(q, diffusion.observed.readings, (&window.own, window.span), |q| self.coupling(q, window))?;
            let Coupling { ref lists, listed_count, longest } = *coupling;
            let gather = gather.clone().effort(longest.min(most_terms) * reads).looks_up(&lists.buffer);
            let [first_rows, state_rows, parameters, given] =
                q.stage([&first_rows(model, window), &state_rows, &parameters, &given])?;
            // The scalars' sums are carried from window to window, so `work` must not grow on the
            // way. No window owns more sites than the first.
            q.reserve(Slot::Work, 2 * listed_count * z.columns)?;
            let args = CoupledArgs {
                step: self.step(step),
                key: diffusion.key.0,
                step_number: step as u32,
                columns: z.columns as u32,
                first_listed: 0,
                listed_count: listed_count as u32,
                terms: 3 * (listed_count as u32 + 1),
                first_term: 0,
                term_count: most_terms as u32,
                first_fresh: if window.own.start == 0 { 0 } else { scalars as u32 },
                first_rows,
                origin: window.origin as i32,
                sites: model.sites as i32,
                state_rows,
                parameters,
                given,
            };
            q.dispatch(&gather, &args, &[&samples, &centre], listed_count * z.columns)?;
            for first_term in (most_terms..longest).step_by(most_terms) {
                let more = CoupledArgs { first_term: first_term as u32, first_fresh: u32::MAX, ..args };
                q.dispatch(&gather, &more, &[&samples, &centre], listed_count * z.columns)?;
            }
            let first = if window.is_last() { 0 } else { scalars };
            let args = CoupledArgs { first_listed: first as u32, ..args };
            q.dispatch(
                &apply.clone().looks_up(&lists.buffer),
                &args,
                &[&samples, &means],
                (listed_count - first) * z.columns,
            )?;
            Ok(samples)
        })
    }

    /// Lists the scalars and then a window's own rows, each with the readings that it feels.
    fn coupling(self, q: &mut Queue, window: &Window) -> Result<Coupling> {
        let model = self.model;
        let own = &window.own;
        let set = self.diffusion.observed.readings;
        let reach = window::sites_spanned(model, set.reach(model));
        let corners = Format::of(model, set).corners;
        let mut places = Vec::new();
        let mut first_listed = vec![0; model.variables.len()];
        for v in in_order_of_site(model) {
            let variable = &model.variables[v];
            first_listed[v] = places.len();
            let rows = if variable.is_field() { own.start..own.end.min(variable.size) } else { 0..1 }
                .map(|site| variable.first_row + site);
            places.extend(rows.map(|row| [window.row(v, row) as u32, model.whole_row(row) as u32]));
        }

        let is_near =
            |r: &Reading| (r.site as usize + model.sites + reach - own.start) % model.sites < own.len() + 2 * reach;
        let mut terms = Vec::new();
        for (reading, n) in set.iter().zip(0..).filter(|(reading, _)| is_near(reading)) {
            let site = reading.site as usize;
            let taps = &model.channels[reading.channel as usize].taps;
            for ((tap, corner), k) in taps.iter().flat_map(|&tap| (0..corners).map(move |c| (tap, c))).zip(0..) {
                let row = reading.place().corner(model.shape(), corner).and_then(|(site, _)| model.row(tap, site));
                let (v, Some(row)) = (tap.variable as usize, row) else { continue };
                let variable = &model.variables[v];
                let first = first_listed[v];
                // A scalar feels a reading in the one window that owns the reading's site.
                let cell = if variable.is_field() { row - variable.first_row } else { site };
                if own.contains(&cell) {
                    terms.push((first + if variable.is_field() { cell - own.start } else { 0 }, [n, k]));
                }
            }
        }
        let terms = Lists::new(places.len(), terms.iter().copied());
        let listed_count = places.len();
        places.push([0, 0]);
        let listed = places.iter().zip(&terms.starts).flat_map(|(&[here, there], &start)| [here, there, start]);
        let lists: Vec<u32> = listed.chain(terms.items.as_flattened().iter().copied()).collect();
        Ok(Coupling { lists: Array::of(q, &lists)?, listed_count, longest: terms.longest() })
    }
}
