//! The kernels for NEON, which every 64-bit ARM processor has.

use std::arch::aarch64::*;

use bytemuck::cast;

use super::bits::Count;
use super::operand::{Lane, PART};
use super::shuffle::{Line, Shuffle};
use super::sweep::{Packed, Square, Tile, part_of};

#[derive(Clone, Copy, Debug)]
pub(super) struct Neon;

impl Tile for Neon {
    /// Each 16-bit sum takes half of a strand.
    #[inline(always)]
    fn dots<const QUADS: usize>(
        self,
        strip: Packed<QUADS>,
        right: [&[Lane]; 4],
        _: &[i32; 4],
    ) -> [Square; QUADS] {
        let mut dots = [[0.0; 16]; QUADS];
        // One quad at a time: its sixteen sums take half of the registers.
        for (quad, square) in dots.iter_mut().enumerate() {
            // SAFETY: this module is built only for targets with NEON, and no instruction takes a pointer.
            unsafe {
                let mut totals = [vdupq_n_s32(0); 4];
                for (number, part) in strip.blocks.chunks(PART).enumerate() {
                    let right = part_of(right, number, part.len());
                    let mut sums = [[vdupq_n_s16(0); 4]; 4];
                    for (step, blocks) in part.iter().enumerate() {
                        for (sums, left) in sums
                            .iter_mut()
                            .zip(cast::<_, [int8x16_t; 4]>(blocks[quad].0))
                        {
                            for slot in 0..4 {
                                let lane: int8x16_t = cast(right[slot][step]);
                                sums[slot] = vmlal_high_s8(
                                    vmlal_s8(sums[slot], vget_low_s8(left), vget_low_s8(lane)),
                                    left,
                                    lane,
                                );
                            }
                        }
                    }
                    for (total, [a, b, c, d]) in totals.iter_mut().zip(sums) {
                        let ab = vpaddq_s32(vpaddlq_s16(a), vpaddlq_s16(b));
                        let cd = vpaddq_s32(vpaddlq_s16(c), vpaddlq_s16(d));
                        *total = vaddq_s32(*total, vpaddq_s32(ab, cd));
                    }
                }
                *square = cast(totals.map(|total| vcvtq_f32_s32(total)));
            }
        }
        dots
    }

    #[inline(always)]
    fn not_positive(self, values: &Square) -> u16 {
        let mut positive = 0;
        for (row, four) in cast::<_, [float32x4_t; 4]>(*values).into_iter().enumerate() {
            // SAFETY: as in `dots`.
            positive |= unsafe { vaddvq_u32(vandq_u32(vcgtzq_f32(four), cast([1_u32, 2, 4, 8]))) }
                << (4 * row);
        }
        !positive as u16
    }
}

// SAFETY of all blocks below: as in `dots`.
#[allow(clippy::undocumented_unsafe_blocks)]
impl Shuffle for Neon {
    type Register = uint8x16_t;
    const PER_LINE: usize = 4;

    #[inline(always)]
    fn load(self, line: &Line, at: usize) -> uint8x16_t {
        cast(line.0.as_chunks::<16>().0[at])
    }

    #[inline(always)]
    fn nibbles(self, bytes: uint8x16_t) -> [uint8x16_t; 2] {
        unsafe { [vandq_u8(bytes, vdupq_n_u8(0xf)), vshrq_n_u8::<4>(bytes)] }
    }

    #[inline(always)]
    fn look_up(self, tables: uint8x16_t, nibbles: uint8x16_t) -> uint8x16_t {
        unsafe { vqtbl1q_u8(tables, nibbles) }
    }

    #[inline(always)]
    fn add_bytes(self, a: uint8x16_t, b: uint8x16_t) -> uint8x16_t {
        unsafe { vaddq_u8(a, b) }
    }

    #[inline(always)]
    fn add_words(self, [all, high]: [uint8x16_t; 2], words: uint8x16_t) -> [uint8x16_t; 2] {
        unsafe {
            [
                cast(vaddq_u16(cast(all), cast(words))),
                cast(vsraq_n_u16::<8>(cast(high), cast(words))),
            ]
        }
    }

    #[inline(always)]
    fn fold(self, [all, high]: [uint8x16_t; 2]) -> [u16; 16] {
        cast::<[uint16x8_t; 2], _>([
            unsafe { vsubq_u16(cast(all), vshlq_n_u16::<8>(cast(high))) },
            cast(high),
        ])
    }
}

// SAFETY of all blocks below: as in `dots`.
#[allow(clippy::undocumented_unsafe_blocks)]
impl Count for Neon {
    #[inline(always)]
    fn repeat(self, table: &[u8; 16]) -> uint8x16_t {
        cast(*table)
    }

    #[inline(always)]
    fn store(self, register: uint8x16_t, line: &mut Line, at: usize) {
        line.0.as_chunks_mut::<16>().0[at] = cast(register);
    }

    #[inline(always)]
    fn differing(self, words: uint8x16_t, word: u64) -> uint8x16_t {
        unsafe { vcntq_u8(veorq_u8(words, cast([word; 2]))) }
    }

    #[inline(always)]
    fn sum_bytes(self, bytes: uint8x16_t) -> impl AsRef<[u64]> {
        cast::<_, [u64; 2]>(unsafe { vpaddlq_u32(vpaddlq_u16(vpaddlq_u8(bytes))) })
    }
}
