//! The tile in plain Rust, for the compiler to vectorise on any CPU.

use super::operand::{Block, LANE, Lane};
use super::sweep::{Square, Tile};

#[derive(Clone, Copy, Debug)]
pub(super) struct Portable;

impl Tile for Portable {
    #[inline(always)]
    fn dots<const QUADS: usize>(
        self,
        strip: &[[Block; QUADS]],
        right: [&[Lane]; 4],
        _sums: &[i32; 4],
    ) -> [Square; QUADS] {
        let mut dots = [[0.0; 16]; QUADS];
        for (number, square) in dots.iter_mut().enumerate() {
            for (slot, code) in right.iter().enumerate() {
                let mut sums = [[0_i32; LANE / 2]; 4];
                for (blocks, lane) in strip.iter().zip(*code) {
                    for (sums, left) in sums.iter_mut().zip(&blocks[number].0) {
                        for (at, sum) in sums.iter_mut().enumerate() {
                            // Two products of codes fit in 16 bits, where multiplying is cheap.
                            let product = |at: usize| i16::from(left[at]).wrapping_mul(i16::from(lane[at]));
                            *sum = sum.wrapping_add(i32::from(product(at).wrapping_add(product(at + LANE / 2))));
                        }
                    }
                }
                for (row, sums) in sums.iter().enumerate() {
                    square[4 * row + slot] = sums.iter().sum::<i32>() as f32;
                }
            }
        }
        dots
    }
}
