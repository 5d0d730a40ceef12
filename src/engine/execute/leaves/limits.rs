//! In how many signs two rows may differ, and still be a candidate.
//!
//! Each of B signs differs with the chance p = angle / π. Then 2√B asin √(share that differ) is about normal, with a
//! standard deviation of 1, whatever p is. That value is called a *score* here, and margins are added to it.

use std::f64::consts::{FRAC_PI_2, PI};

use serde::{Deserialize, Serialize};

use crate::engine::execute::survey::tail;
use crate::engine::kernel::{COUNTED_BITS, differing_bits};
use crate::engine::vector::{Record, Space};

/// The limit for heads is listed for this many steps of the radius over a point's length.
const HEAD_STEPS: usize = 512;
/// The lengths in records are off by less than this share.
const LENGTH_ERROR: f32 = 1e-5;

/// The settings of the limits.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Tolerance {
    /// How far apart the points of a pair can be, or in how many bits.
    pub radius: f32,
    pub margin: f32,
    pub head_margin: f32,
}

impl Tolerance {
    /// Heads get this much more margin than whole signs do, so that they lose only a few more pairs.
    const MORE_FOR_HEADS: f32 = 0.5;

    pub fn with_margin(radius: f32, margin: f32) -> Self {
        Self {
            radius,
            margin,
            head_margin: margin + Self::MORE_FOR_HEADS,
        }
    }

    /// At most the chance that a pair with this `slack` is no candidate. Its rows have so many signs.
    pub fn loss(self, slack: f32, signs: usize) -> f64 {
        let head_slack = slack * (COUNTED_BITS as f32 / signs as f32).sqrt();
        tail(self.margin + slack) + tail(self.head_margin + head_slack)
    }
}

pub(super) struct Limits {
    radius: f32,
    bits: usize,
    /// The most signs in which the heads of a pair differ, for each step. Rows of bits have only one.
    heads: Vec<u16>,
    /// For each number of differing signs, one less the cosine of the least angle that it may stand for.
    /// Rows of bits have none.
    versines: Vec<f32>,
}

fn score(share: f64, bits: usize) -> f64 {
    2.0 * (bits as f64).sqrt() * libm::asin(share.clamp(0.0, 1.0).sqrt())
}

fn share_at(score: f64, bits: usize) -> f64 {
    libm::sin((score / 2.0 / (bits as f64).sqrt()).clamp(0.0, FRAC_PI_2)).powi(2)
}

/// A count stands for all values that round to it, and this is the score of the lowest.
fn score_of_count(count: usize, bits: usize) -> f64 {
    score((count as f64 - 0.5) / bits as f64, bits)
}

/// The angle between two points that lie `apart`, over π. `None` if one of them lies at the origin.
fn share_of_angle(x: Record, y: Record, apart: f32) -> Option<f64> {
    let [x, y, apart] = [x.length(), y.length(), apart].map(f64::from);
    let versine = (apart * apart - (x - y).powi(2)) / (2.0 * x * y);
    (x * y > 0.0).then(|| libm::acos((1.0 - versine).clamp(-1.0, 1.0)) / PI)
}

impl Limits {
    pub fn new(space: &Space, tolerance: Tolerance) -> Self {
        let Tolerance {
            radius,
            margin,
            head_margin,
        } = tolerance;
        let head = |share: f64, bits: usize| {
            let most = share_at(score(share, bits) + f64::from(head_margin), bits);
            (most * bits as f64).round() as u16
        };
        if space.metric.counts_bits() {
            let likely = head(
                f64::from(radius) / space.length as f64,
                space.length.min(COUNTED_BITS),
            );
            return Self {
                radius,
                bits: space.length,
                heads: vec![likely.min(radius as u16)],
                versines: Vec::new(),
            };
        }
        // Seen from the origin, a ball around a point spans the angle whose sine is its radius over the point's length.
        let of_step = |step: usize| {
            head(
                libm::asin((step + 1) as f64 / HEAD_STEPS as f64) / PI,
                COUNTED_BITS,
            )
        };
        let bits = 64 * (Record::width(space) - 1);
        let versine = |count: usize| {
            let least_share = share_at(score_of_count(count, bits) - f64::from(margin), bits);
            (1.0 - libm::cos(least_share * PI)) as f32
        };
        Self {
            radius,
            bits,
            heads: (0..HEAD_STEPS)
                .map(of_step)
                .chain([COUNTED_BITS as u16])
                .collect(),
            versines: (0..=bits).map(versine).collect(),
        }
    }

    /// The heads of a pair differ in no more signs than this, for either of its rows.
    #[inline(always)]
    pub fn head(&self, row: Record) -> u16 {
        let step = (HEAD_STEPS as f32 * self.radius / row.length().max(f32::MIN_POSITIVE)) as usize;
        self.heads[step.min(self.heads.len() - 1)]
    }

    /// Whether two rows whose heads are near enough are a candidate.
    #[inline(always)]
    pub fn admit(&self, x: Record, y: Record) -> bool {
        let count = differing_bits(x.signs(), y.signs());
        let Some(versine) = self.versines.get(count as usize) else {
            return count <= self.radius as u32;
        };
        let [x, y] = [x.length(), y.length()];
        let radius = self.radius + LENGTH_ERROR * (x + y);
        (x - y).powi(2) + 2.0 * x * y * versine <= radius * radius
    }

    /// The least margin at which two rows are a candidate. Rows of bits need none.
    pub fn margin_needed(&self, x: Record, y: Record) -> f32 {
        let count = differing_bits(x.signs(), y.signs()) as usize;
        let widest = share_of_angle(x, y, self.radius).filter(|_| !self.versines.is_empty());
        widest.map_or(f32::MIN, |widest| {
            (score_of_count(count, self.bits) - score(widest, self.bits)) as f32
        })
    }

    /// By how many standard deviations a pair that lies so far `apart` is within the radius.
    pub fn slack(&self, x: Record, y: Record, apart: f32) -> f32 {
        let [widest, own] =
            [self.radius, apart.min(self.radius)].map(|apart| share_of_angle(x, y, apart));
        let slack = |(widest, own)| (score(widest, self.bits) - score(own, self.bits)) as f32;
        widest.zip(own).map_or(f32::MAX, slack)
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;
    use crate::engine::kernel::{Kernel, stretch_distance};
    use crate::engine::vector::{Metric, Row, Signer};

    #[test]
    fn a_margin_loses_no_more_pairs_at_the_threshold_than_a_normal_error_would() {
        let mut random = StdRng::seed_from_u64(1);
        let space = Space::new(Metric::L2, 768, 1.0, Kernel::select(None));
        let signer = Signer::new(&space, &[0.0; 768], 0);
        // A row is about 16 long.
        for radius in [0.0, 0.1, 2.0, 8.0, 15.0, 40.0] {
            let limits = Limits::new(
                &space,
                Tolerance {
                    radius,
                    margin: 1.75,
                    head_margin: 2.0,
                },
            );
            let [mut lost, mut heads_lost] = [0.0; 2];
            for _ in 0..1000 {
                let [x, step] = [(); 2]
                    .map(|()| Vec::from_iter((0..768).map(|_| random.random_range(-1.0_f32..1.0))));
                let scale = radius / step.iter().map(|step| step * step).sum::<f32>().sqrt();
                let y = Vec::from_iter(x.iter().zip(&step).map(|(x, step)| x + scale * step));
                let words = signer.records([Row::of(&x), Row::of(&y)].into_iter());
                let (x, y) = words.split_at(signer.width());
                let [x, y] = [x, y].map(Record);
                lost += f64::from(!limits.admit(x, y));
                heads_lost += f64::from(
                    stretch_distance(x.head(), y.head())
                        > limits.head(x).min(limits.head(y)).into(),
                );
                let needed = limits.margin_needed(x, y);
                assert!(limits.admit(x, y) == (needed <= 1.75) || (needed - 1.75).abs() < 0.1);
            }
            assert!(
                lost <= 1300.0 * tail(1.75) && heads_lost <= 1300.0 * tail(2.0),
                "{radius}: {lost}, {heads_lost}"
            );
            assert!(lost > 0.0 || radius != 8.0);
        }
    }
}
