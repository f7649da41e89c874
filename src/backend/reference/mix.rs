//! Inflates and rotates the members, and moves columns along the probes' differences.

use super::{PlainMatrix, anomalies, dot, fold, mean};
use crate::backend::kernels::Mix;
use crate::model::Model;

pub fn mix(model: &Model, from: &PlainMatrix, to: &mut PlainMatrix, mix: &Mix) {
    let columns = to.columns;
    for v in &model.variables {
        for row in v.rows() {
            let (members, probes) = from[row].split_at(mix.members);
            let centre = mean(members);
            let mut a = anomalies(members);
            for mirror in mix.mirrors.chunks(mix.members) {
                let along = dot(&a, mirror);
                a.iter_mut().zip(mirror).for_each(|(a, m)| *a -= 2.0 * along * m);
            }
            let inflation = mix.inflation.map_or(1.0, |factors| factors.host()[row]);
            for (c, value) in to[row].iter_mut().enumerate() {
                let blend = mix.blend.chunks(columns).enumerate();
                let moved: f64 = blend.map(|(q, weights)| (probes[q + 1] - probes[0]) * weights[c]).sum();
                *value = centre + inflation * a.get(c).unwrap_or(&0.0) + moved;
            }
            let members = &mut to[row][..mix.members];
            if mix.clamp && v.is_field() {
                fold(members, v, !mix.mirrors.is_empty());
            } else if mix.clamp {
                members.iter_mut().for_each(|x| *x = v.clamp(*x));
            }
        }
    }
}
