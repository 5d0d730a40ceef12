//! The kernels in plain Rust, for the compiler to vectorise on any CPU.

use std::array::from_fn;

use bytemuck::cast;

use super::bits::Count;
use super::operand::{LANE, Lane, PART};
use super::prepare::{Prepare, ROUND};
use super::shuffle::{Line, MIDDLE_ENTRY, Shuffle};
use super::sweep::{Packed, Square, Tile, part_of};

#[derive(Clone, Copy, Debug)]
pub(super) struct Portable;

impl Tile for Portable {
    /// Each 16-bit sum takes half of a strand.
    #[inline(always)]
    fn dots<const QUADS: usize>(
        self,
        strip: Packed<QUADS>,
        right: [&[Lane]; 4],
        _: &[i32; 4],
    ) -> [Square; QUADS] {
        let mut totals = [[0_i32; 16]; QUADS];
        for (number, part) in strip.blocks.chunks(PART).enumerate() {
            for (quad, totals) in totals.iter_mut().enumerate() {
                for (slot, code) in part_of(right, number, part.len()).into_iter().enumerate() {
                    let mut sums = [[0_i16; LANE / 2]; 4];
                    for (blocks, lane) in part.iter().zip(code) {
                        for (sums, left) in sums.iter_mut().zip(&blocks[quad].0) {
                            for (at, sum) in sums.iter_mut().enumerate() {
                                let product = |at: usize| {
                                    i16::from(left[at]).wrapping_mul(i16::from(lane[at]))
                                };
                                *sum = sum
                                    .wrapping_add(product(at))
                                    .wrapping_add(product(at + LANE / 2));
                            }
                        }
                    }
                    for (row, sums) in sums.iter().enumerate() {
                        totals[4 * row + slot] +=
                            sums.iter().map(|&sum| i32::from(sum)).sum::<i32>();
                    }
                }
            }
        }
        totals.map(|totals| totals.map(|total| total as f32))
    }
}

impl Shuffle for Portable {
    type Register = [u8; 16];
    const PER_LINE: usize = 4;

    #[inline(always)]
    fn load(self, line: &Line, at: usize) -> [u8; 16] {
        line.0.as_chunks().0[at]
    }

    #[inline(always)]
    fn nibbles(self, bytes: [u8; 16]) -> [[u8; 16]; 2] {
        [bytes.map(|byte| byte & 0xf), bytes.map(|byte| byte >> 4)]
    }

    #[inline(always)]
    fn look_up(self, tables: [u8; 16], nibbles: [u8; 16]) -> [u8; 16] {
        nibbles.map(|nibble| tables[usize::from(nibble % 16)])
    }

    #[inline(always)]
    fn add_bytes(self, a: [u8; 16], b: [u8; 16]) -> [u8; 16] {
        from_fn(|at| a[at].wrapping_add(b[at]))
    }

    #[inline(always)]
    fn add_words(self, [all, high]: [[u8; 16]; 2], words: [u8; 16]) -> [[u8; 16]; 2] {
        let [all, high, words]: [[u16; 8]; 3] = cast([all, high, words]);
        cast::<[[u16; 8]; 2], _>([
            from_fn(|at| all[at].wrapping_add(words[at])),
            from_fn(|at| high[at].wrapping_add(words[at] >> 8)),
        ])
    }

    #[inline(always)]
    fn fold(self, [all, high]: [[u8; 16]; 2]) -> [u16; 16] {
        let [all, high]: [[u16; 8]; 2] = cast([all, high]);
        cast([from_fn(|at| all[at].wrapping_sub(high[at] << 8)), high])
    }
}

impl Count for Portable {
    #[inline(always)]
    fn repeat(self, table: &[u8; 16]) -> [u8; 16] {
        *table
    }

    #[inline(always)]
    fn store(self, register: [u8; 16], line: &mut Line, at: usize) {
        line.0.as_chunks_mut().0[at] = register;
    }

    #[inline(always)]
    fn differing(self, words: [u8; 16], word: u64) -> [u8; 16] {
        let word: [u8; 16] = cast([word; 2]);
        from_fn(|at| (words[at] ^ word[at]).count_ones() as u8)
    }

    #[inline(always)]
    fn sum_bytes(self, bytes: [u8; 16]) -> impl AsRef<[u64]> {
        cast::<_, [[u8; 8]; 2]>(bytes).map(|word| word.into_iter().map(u64::from).sum::<u64>())
    }
}

impl Prepare for Portable {
    type Eight = [f32; 8];

    #[inline(always)]
    fn load(self, values: &[f32; 8]) -> [f32; 8] {
        *values
    }

    #[inline(always)]
    fn store(self, eight: [f32; 8]) -> [f32; 8] {
        eight
    }

    #[inline(always)]
    fn add(self, a: [f32; 8], b: [f32; 8]) -> [f32; 8] {
        from_fn(|at| a[at] + b[at])
    }

    #[inline(always)]
    fn sub(self, a: [f32; 8], b: [f32; 8]) -> [f32; 8] {
        from_fn(|at| a[at] - b[at])
    }

    #[inline(always)]
    fn mul(self, a: [f32; 8], b: [f32; 8]) -> [f32; 8] {
        from_fn(|at| a[at] * b[at])
    }

    #[inline(always)]
    fn widest(self, a: [f32; 8], b: [f32; 8]) -> [f32; 8] {
        from_fn(|at| a[at].max(b[at].abs()))
    }

    #[inline(always)]
    fn exchange<const BIT: usize>(self, eight: [f32; 8]) -> [f32; 8] {
        from_fn(|at| eight[at ^ 1 << BIT])
    }

    #[inline(always)]
    fn to_bytes(self, eights: [[f32; 8]; 4]) -> [u8; 32] {
        from_fn(|at| ((eights[at / 8][at % 8] + ROUND).to_bits() as u8).wrapping_add(MIDDLE_ENTRY))
    }
}
