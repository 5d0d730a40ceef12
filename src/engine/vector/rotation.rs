//! A random rotation, which spreads any vector evenly over the dimensions.
//!
//! Each round flips signs at random, applies a Hadamard transform to each 64 values, and deals those
//! out again in eights. Of a long vector only the first values are kept, scaled to make up for the rest: they
//! tell near from far nearly as well, at a fraction of the work.
//!
//! Stores hold sketches of rotated rows, so the rotation of [`Rotation::STORED`] is part of their format.

use crate::engine::job::mix;
use crate::engine::kernel::{Kernel, TRANSFORM};

/// With 384, a join of 768 dimensions scans more sketches and rechecks more pairs, and is no faster.
const MOST_KEPT: usize = 768;

/// The values that are kept of a vector.
pub fn rotated_width(dimensions: usize) -> usize {
    dimensions.next_multiple_of(TRANSFORM).min(MOST_KEPT)
}

/// The first third or so of `width` kept values.
pub fn head_width(width: usize) -> usize {
    (width / 3).next_multiple_of(TRANSFORM)
}

/// The standard deviation of a squared distance that is judged by `used` rotated values, as a share of the true one.
pub fn distortion(used: usize, dimensions: usize) -> f32 {
    (2.0 / used as f32 - 2.0 / dimensions.next_multiple_of(TRANSFORM) as f32).sqrt()
}

#[derive(Debug)]
pub struct Rotation {
    width: usize,
    kept: usize,
    /// For each round and value, plus or minus an eighth, which keeps the length. The first round scales too.
    signs: Vec<f32>,
}

impl Rotation {
    /// The seed of the sketches that stores hold.
    pub const STORED: u64 = 0;

    pub fn new(dimensions: usize, seed: u64) -> Self {
        // This is 0 for the seed of stores, as their format needs.
        let salt = mix(seed) ^ mix(Self::STORED);
        let width = dimensions.next_multiple_of(TRANSFORM);
        // Each round spreads a value over eight times as many transforms. Two more even that out.
        let rounds = 3 + (width / TRANSFORM - 1).max(1).ilog(8) as usize;
        let sign = |at: usize| {
            if mix(at as u64 ^ salt) & 1 == 0 {
                0.125
            } else {
                -0.125
            }
        };
        let kept = rotated_width(dimensions);
        let mut signs = Vec::from_iter((0..rounds * width).map(sign));
        signs[..width]
            .iter_mut()
            .for_each(|sign| *sign *= (width as f32 / kept as f32).sqrt());
        Self { width, kept, signs }
    }

    /// Room for a vector, and for the steps of its rotation.
    pub fn scratch(&self) -> [Vec<f32>; 2] {
        [vec![0.0; self.width], vec![0.0; self.width]]
    }

    /// Rotates the first vector of [`Self::scratch`], which is padded with zeros. Returns the kept values.
    pub fn apply<'a>(&self, kernel: Kernel, [values, spare]: &'a mut [Vec<f32>; 2]) -> &'a [f32] {
        for signs in self.signs.chunks_exact(self.width) {
            kernel.mix(values, signs, spare);
            std::mem::swap(values, spare);
        }
        &values[..self.kept]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_keeps_lengths_and_spreads_even_a_single_value_like_a_normal_distribution() {
        for dimensions in [192, 200, 384, 512, 576, 768, 1536, 3072, 4097] {
            let rotation = Rotation::new(dimensions, dimensions as u64 % 3);
            let mut agreement = 0.0;
            let mut error = 0.0;
            for place in 0..100 {
                let mut scratch = rotation.scratch();
                scratch[0][place * dimensions / 100] = 1.0;
                let kept = rotation.apply(Kernel::select(None), &mut scratch);
                let square: f32 = kept.iter().map(|value| value * value).sum();
                agreement += kept.iter().map(|value| value.abs()).sum::<f32>()
                    / (kept.len() as f32 * square).sqrt()
                    / 100.0;
                error += (square - 1.0).powi(2) / 100.0;
            }
            assert!(
                (agreement - std::f32::consts::FRAC_2_PI.sqrt()).abs() < 0.02,
                "{dimensions}: {agreement}"
            );
            assert!(
                error.sqrt() <= 1.25 * distortion(rotated_width(dimensions), dimensions) + 1e-4,
                "{dimensions}: {error}"
            );
        }
    }
}
