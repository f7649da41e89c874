//! Takes in the latest readings, and changes the inner filter when the present one will not do.

use super::audit::{Finding, audit};
use super::choice::{self, Kind};
use super::fault::Fault;
use super::inner::Inner;
use super::members;
use super::replayer::Replayer;
use super::sampler::{Sampler, Setback, Target};
use crate::backend::replay::BLOCK;
use crate::error::Result;
use crate::filter::Problem;
use crate::filter::archive::Archive;

/// Each audit waits until the record has grown by a factor: the second, once a member takes
/// more than `COSTLY` operations, or after an audit that found nothing.
const AUDIT_GROWTH: [f64; 2] = [1.4, 2.0];
const COSTLY: f64 = 5e4;
/// Particle filters are worth a replay of the first number of operations times the square of the
/// audit's severity, and at most the second.
const WORTH: [f64; 2] = [3e9, 4e9];
/// They are kept, needed or not, while it takes fewer than this.
const TRIFLING: f64 = 1e8;
/// The severity from which a normal filter's posterior is in doubt, tilt and all.
const DOUBTFUL: f64 = 2.5;
/// A model is wild if its severity is over the first, and its square over the second for each cycle.
/// A slight bias also adds up over a long record, but there the joint form would do worse.
const WILD: (f64, f64) = (2.0, 0.1);

/// When the next audit comes, and the members that it starts with.
pub struct NextAudit {
    cycle: usize,
    width: usize,
}

impl NextAudit {
    pub const FIRST: Self = Self { cycle: 5, width: BLOCK };
    const NEVER: Self = Self { cycle: u32::MAX as usize, width: BLOCK };

    pub fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        let mut numbers = [self.cycle as f64, self.width as f64];
        archive.fixed("next audit", &mut numbers)?;
        *self = Self { cycle: numbers[0] as usize, width: members::rounded(numbers[1]) };
        Ok(())
    }
}

pub struct Course<'a> {
    pub problem: &'a Problem,
    pub replayer: Replayer<'a>,
    pub sampler: &'a mut Sampler,
    pub next_audit: &'a mut NextAudit,
    /// Whether another form can take over.
    pub may_give_up: bool,
}

impl Course<'_> {
    /// After the latest cycle's forecast. Returns the setback that has no remedy, if there is one.
    pub fn update(&mut self) -> Result<Option<Setback>> {
        let latest = self.replayer.record.cycles() - 1;
        let mut setback = self.sampler.update(&mut self.replayer, latest, self.may_give_up)?;
        if setback.is_none() && self.is_audit_due() {
            setback = self.audit()?;
        }
        while let Some((inner, shape)) = setback.and_then(|setback| self.remedy(setback)) {
            setback = self.restart(inner, shape)?;
        }
        Ok(setback)
    }

    fn is_audit_due(&self) -> bool {
        let record = self.replayer.record;
        let system = &self.sampler.inner.system;
        record.is_whole
            && record.cycles() >= self.next_audit.cycle
            && !system.needs_particles()
            && system.exact_channels().next().is_none()
            && !record.actions.iter().all(|&action| system.is_exact(action))
    }

    /// Compares the two kinds of filter, and changes to the one that is worth its cost.
    fn audit(&mut self) -> Result<Option<Setback>> {
        let record = self.replayer.record;
        let system = self.sampler.inner.system.clone();
        let had_particles = self.sampler.inner.has_particles;
        let mut particle = self.sampler.inner.alike();
        let finding = audit(self.sampler, &mut self.replayer, &mut particle, &mut self.next_audit.width)?;
        let work = particle.work(&record.calls);
        let growth =
            AUDIT_GROWTH[usize::from(work > COSTLY || finding.as_ref().is_some_and(|found| found.severity == 0.0))];
        self.next_audit.cycle = (growth * record.cycles() as f64).ceil() as usize;
        let Some(Finding { severity, tilt, members }) = finding else {
            // The noise only grows with the record.
            if !had_particles {
                *self.next_audit = NextAudit::NEVER;
            }
            return Ok(None);
        };

        let [count, least] = choice::shape(self.problem, &particle);
        let most = members::most(&self.replayer, &mut particle, count);
        let width = members.max(least).min(most);
        let cost = (count * width) as f64 * work;
        // The margin favours the kind in use.
        let margin = if had_particles { 2.0 } else { 1.0 };
        let worth = (WORTH[0] * severity * severity).clamp(TRIFLING * f64::from(had_particles), WORTH[1]);
        let is_wild = self.may_give_up && severity > WILD.0.max((WILD.1 * record.cycles() as f64).sqrt());
        // Particle filters are worth all that they can have if the answer would otherwise be in doubt.
        let is_needed = !is_wild && severity > DOUBTFUL;
        if members <= 2 * most && (is_needed || cost <= margin * worth) {
            return if had_particles { Ok(None) } else { self.change(particle, [count, width]) };
        }
        if is_wild {
            return Ok(Some(Setback::Wild));
        }
        let mut setback = None;
        if had_particles {
            let normal = Inner::normal(system);
            let shape = choice::shape(self.problem, &normal);
            setback = self.change(normal, shape)?;
        }
        self.sampler.tilt = tilt;
        self.sampler.faults.extend((severity > DOUBTFUL).then_some(Fault::NotNormal));
        Ok(setback)
    }

    /// To another inner filter: by fresh draws near the present particles, or failing that from the prior.
    fn change(&mut self, inner: Inner, shape: [usize; 2]) -> Result<Option<Setback>> {
        let kind = Kind::of(&inner);
        let target = Target { cycle: self.replayer.record.cycles() - 1, share: 1.0 };
        if !self.sampler.redraw(&mut self.replayer, inner, shape, target)? {
            return self.restart(kind.inner(self.problem), shape);
        }
        self.sampler.mix(&mut self.replayer, target)?;
        Ok(None)
    }

    /// The inner filter, and the numbers of particles and members, with which to start again.
    fn remedy(&mut self, setback: Setback) -> Option<(Inner, [usize; 2])> {
        let present = &self.sampler.inner;
        let takes_particles = !present.system.is_deterministic() && present.system.exact_channels().next().is_none();
        if !self.replayer.record.is_whole || !takes_particles || setback == Setback::Wild {
            return None;
        }
        let mut inner = Kind::Particle.inner(self.problem);
        let [count, least] = choice::shape(self.problem, &inner);
        let width = match setback {
            Setback::Noisy(width) => width,
            Setback::Extinct if present.has_particles => {
                let width = self.sampler.filters.lanes.width;
                Some((4 * width).min(members::most(&self.replayer, &mut inner, count))).filter(|&more| more > width)?
            }
            _ => least,
        };
        Some((inner, [count, width]))
    }

    /// Goes through the whole record again, from the prior.
    fn restart(&mut self, inner: Inner, shape: [usize; 2]) -> Result<Option<Setback>> {
        self.sampler.filters = Default::default();
        *self.sampler = Sampler::at_prior(self.problem, &mut self.replayer, inner, shape)?;
        for cycle in 0..self.replayer.record.cycles() {
            self.sampler.steer_to(&mut self.replayer, cycle)?;
            self.sampler.forecast(&mut self.replayer, cycle)?;
            if let Some(setback) = self.sampler.update(&mut self.replayer, cycle, self.may_give_up)? {
                return Ok(Some(setback));
            }
        }
        Ok(None)
    }
}
