//! A fixed random rotation, which spreads any vector evenly over the dimensions.
//!
//! Each round flips signs at random, applies a Hadamard transform to each 64 values, and deals those
//! out again in eights. Stores hold sketches of rotated rows, so all of this is part of their format.

use crate::engine::job::mix;
use crate::engine::kernel::{Kernel, TRANSFORM};

#[derive(Debug)]
pub struct Rotation {
    width: usize,
    /// For each round and value, plus or minus an eighth, which keeps the length.
    signs: Vec<f32>,
}

impl Rotation {
    pub fn new(dimensions: usize) -> Self {
        let width = dimensions.next_multiple_of(TRANSFORM);
        // Each round spreads a value over eight times as many transforms. Two more even that out.
        let rounds = 3 + (width / TRANSFORM - 1).max(1).ilog(8) as usize;
        let sign = |at: usize| if mix(at as u64) & 1 == 0 { 0.125 } else { -0.125 };
        Self { width, signs: (0..rounds * width).map(sign).collect() }
    }

    pub fn width(&self) -> usize {
        self.width
    }

    /// Rotates `values`. They and `spare` have [`Self::width`] places, and may swap.
    pub fn apply(&self, kernel: Kernel, values: &mut Vec<f32>, spare: &mut Vec<f32>) {
        for signs in self.signs.chunks_exact(self.width) {
            kernel.mix(values, signs, spare);
            std::mem::swap(values, spare);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_keeps_lengths_and_spreads_even_a_single_value_like_a_normal_distribution() {
        for dimensions in [192, 200, 384, 512, 576, 1536, 4097] {
            let rotation = Rotation::new(dimensions);
            let agreement = |place: usize| {
                let (mut values, mut spare) = (vec![0.0; rotation.width], vec![0.0; rotation.width]);
                values[place * dimensions / 50] = 1.0;
                rotation.apply(Kernel::select(None), &mut values, &mut spare);
                assert!((values.iter().map(|value| value * value).sum::<f32>() - 1.0).abs() < 1e-4);
                values.iter().map(|value| value.abs()).sum::<f32>() / (rotation.width as f32).sqrt()
            };
            let mean = (0..50).map(agreement).sum::<f32>() / 50.0;
            assert!((mean - std::f32::consts::FRAC_2_PI.sqrt()).abs() < 0.02, "{dimensions}: {mean}");
        }
    }
}
