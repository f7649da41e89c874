//! One variable's way from a normal prior to its posterior, given one reading of a curved function.

use std::f64::consts::FRAC_PI_2;

use crate::backend::sweep::{FLOW_STEPS, MODE_STEPS, MODE_STRIDE};

/// The prior N(m, v), and a reading y of g with noise variance r.
pub struct Scalar {
    pub m: f64,
    pub v: f64,
    pub y: f64,
    pub r: f64,
}

/// The posterior if g were its tangent at some point.
pub struct Fit {
    pub centre: f64,
    pub slope: f64,
    /// The reading's miss from the tangent at m.
    pub miss: f64,
}

/// g and its slope at a point.
pub type Curve<'a> = &'a mut dyn FnMut(f64) -> (f64, f64);

impl Scalar {
    /// A Gauss-Newton step from x, given g and its slope there. Outside g's domain the reading
    /// says nothing.
    pub fn newton(&self, x: f64, (value, slope): (f64, f64)) -> Fit {
        if !(value.is_finite() && slope.is_finite()) {
            return Fit { centre: self.m, slope: 0.0, miss: 0.0 };
        }
        let miss = self.y - value + slope * (x - self.m);
        Fit { centre: self.m + self.v * slope * miss / (self.v * slope * slope + self.r), slope, miss }
    }

    /// The fit at the posterior's mode. The search starts at the first of the likeliest members, so
    /// a flat stretch of g at the mean does not hide the reading. Its steps are bounded and must
    /// gain, since they overshoot where g levels off.
    pub fn mode(&self, members: &[f64], g: &mut impl FnMut(f64) -> (f64, f64)) -> Fit {
        let mut visit = |x: f64| {
            let (value, slope) = g(x);
            // The negative log posterior, times 2v.
            let cost = (x - self.m).powi(2) + (self.y - value).powi(2) * self.v / self.r;
            (if cost.is_finite() && slope.is_finite() { cost } else { f64::MAX }, x, self.newton(x, (value, slope)))
        };
        let first = visit(members[0]);
        let (mut cost, mut x, mut fit) =
            members[1..].iter().map(|&x| visit(x)).fold(first, |best, next| if next.0 < best.0 { next } else { best });
        let mut stride = MODE_STRIDE * self.v.sqrt();
        for _ in 0..MODE_STEPS {
            let step = (fit.centre - x).max(-stride).min(stride);
            let tried = visit(x + step);
            if tried.0 <= cost * 1.0001 {
                (cost, x, fit) = tried;
            } else {
                stride = step.abs() / 4.0;
            }
        }
        Fit { centre: x + (fit.centre - x).max(-stride).min(stride), ..fit }
    }

    /// The variance of the reading's prediction, for the line of a fit.
    pub fn predicted(&self, fit: &Fit) -> f64 {
        self.v * fit.slope * fit.slope + self.r
    }

    /// What takes members with these `anomalies` to the posterior: the square-root filter's shift and shrinking, and
    /// the flow if g is a `curve`.
    pub fn increments(&self, anomalies: &[f64], fit: &Fit, mut curve: Option<Curve>) -> Vec<f64> {
        let kept = self.r / self.predicted(fit);
        let increment = |a: &f64| {
            let z = a / self.v.sqrt();
            let z = curve.as_mut().map_or(z, |g| self.flow(z, fit.centre, kept, g));
            (fit.centre - self.m) + (self.v * kept).sqrt() * z - a
        };
        if self.v > 0.0 { anomalies.iter().map(increment).collect() } else { vec![0.0; anomalies.len()] }
    }

    /// Carries a member's standard score along the reverse probability flow, from the prior at
    /// angle π/2 to the posterior at 0, with α = cos and β = sin. Its units are those of the fit
    /// at the mode, which keeps the share `kept` of the variance. The velocity is how far one
    /// Gauss-Newton step moves the denoised value from where a linear g would put it.
    fn flow(&self, mut z: f64, centre: f64, kept: f64, g: &mut impl FnMut(f64) -> (f64, f64)) -> f64 {
        let sd = (self.v * kept).sqrt();
        let mut velocity = |z: f64, angle: f64| {
            let alpha = angle.cos();
            let beta = angle.sin();
            // The prior, narrowed by what the noisy z says.
            let share = 1.0 / (kept * beta * beta + alpha * alpha);
            let m = centre + share * (kept * beta * beta * (self.m - centre) + alpha * sd * z);
            let given = Scalar { m, v: share * (beta * sd).powi(2), ..*self };
            let linear = centre + alpha * sd * z;
            ((linear - given.newton(linear, g(linear)).centre) / (sd * beta)).clamp(-1.0, 1.0)
        };
        let h = FRAC_PI_2 / FLOW_STEPS as f64;
        for step in 0..FLOW_STEPS {
            let angle = FRAC_PI_2 - step as f64 * h;
            // At π/2 the denoised value is the mode, so the velocity is 0.
            let half = if step == 0 { z } else { z - h / 2.0 * velocity(z, angle) };
            z -= h * velocity(half, angle - h / 2.0);
        }
        z
    }
}
