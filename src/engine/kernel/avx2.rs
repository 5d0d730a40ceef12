//! The tile for AVX2.

use std::arch::x86_64::*;

use bytemuck::cast;

use super::operand::{Block, Lane, Quad};
use super::sweep::{Left, Square, Tile};

/// Proof that the CPU has the instructions.
#[derive(Clone, Copy, Debug)]
pub(super) struct Avx2(());

impl Avx2 {
    pub fn detect() -> Option<Self> {
        let present = is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("fma")
            && is_x86_feature_detected!("f16c")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("popcnt");
        present.then_some(Self(()))
    }

    #[inline(always)]
    pub fn vectorised<T>(self, work: impl FnOnce() -> T) -> T {
        #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
        fn run<T>(work: impl FnOnce() -> T) -> T {
            work()
        }
        // SAFETY: `self` proves that the CPU has these features.
        unsafe { run(work) }
    }
}

#[inline(always)]
fn halves(square: &Square) -> [__m256; 2] {
    cast(*square)
}

impl Tile for Avx2 {
    #[inline(always)]
    fn dots<const QUADS: usize>(
        self,
        strip: &[[Block; QUADS]],
        right: [&[Lane]; 4],
        _sums: &[i32; 4],
    ) -> [Square; QUADS] {
        let right =
            [&right[0][..strip.len()], &right[1][..strip.len()], &right[2][..strip.len()], &right[3][..strip.len()]];
        let mut dots = [[0.0; 16]; QUADS];
        // One quad at a time: its eight sums take half of the registers.
        for (number, square) in dots.iter_mut().enumerate() {
            // SAFETY: `self` proves that the CPU has the instructions, and none of them takes a pointer.
            unsafe {
                let mut partial = [[_mm256_setzero_si256(); 4]; 2];
                for (step, blocks) in strip.iter().enumerate() {
                    let left: [__m256i; 2] = cast(blocks[number].0);
                    for slot in 0..4 {
                        // The multiply wants one side unsigned, so the signs move to the other.
                        let lane = _mm256_broadcastsi128_si256(cast(right[slot][step]));
                        let magnitudes = _mm256_abs_epi8(lane);
                        for half in 0..2 {
                            let products = _mm256_maddubs_epi16(magnitudes, _mm256_sign_epi8(left[half], lane));
                            partial[half][slot] = _mm256_add_epi32(
                                partial[half][slot],
                                _mm256_madd_epi16(products, _mm256_set1_epi16(1)),
                            );
                        }
                    }
                }
                let mut totals = [_mm256_setzero_ps(); 2];
                for (total, [a, b, c, d]) in totals.iter_mut().zip(partial) {
                    *total = _mm256_cvtepi32_ps(_mm256_hadd_epi32(_mm256_hadd_epi32(a, b), _mm256_hadd_epi32(c, d)));
                }
                *square = cast(totals);
            }
        }
        dots
    }

    #[inline(always)]
    fn values(self, dots: &Square, left: &Left, right: &Quad) -> Square {
        let (right_terms, right_scales): (__m256, __m256) = (cast([right.terms; 2]), cast([right.scales; 2]));
        let mut values = halves(dots);
        for (half, value) in values.iter_mut().enumerate() {
            // SAFETY: as in `dots`.
            unsafe {
                let terms = _mm256_add_ps(halves(&left.terms)[half], right_terms);
                *value = _mm256_add_ps(
                    terms,
                    _mm256_mul_ps(_mm256_mul_ps(halves(&left.scales)[half], right_scales), *value),
                );
            }
        }
        cast(values)
    }

    #[inline(always)]
    fn not_positive(self, values: &Square) -> u16 {
        let [low, high] = halves(values);
        // SAFETY: as in `dots`.
        unsafe {
            let low = _mm256_movemask_ps(_mm256_cmp_ps::<_CMP_NGT_UQ>(low, _mm256_setzero_ps()));
            let high = _mm256_movemask_ps(_mm256_cmp_ps::<_CMP_NGT_UQ>(high, _mm256_setzero_ps()));
            (low | high << 8) as u16
        }
    }
}
