//! The kernels for AVX2.
//!
//! A register of the tile holds 8 values of each of four left rows, and so one 16-bit sum for each of
//! their strands. The multiply wants one side unsigned, so codes are stored raised. The left rows are
//! lowered again, and their sums start from minus what the raise adds. A sum may wrap around on its way.

use std::arch::x86_64::*;

use bytemuck::cast;

use super::bits::Count;
use super::operand::{Block, LARGEST_VALUE, Lane, PART, Quad};
use super::prepare::Prepare;
use super::shuffle::{Line, MIDDLE_ENTRY, Shuffle};
use super::sweep::{Left, PLACES, Packed, Square, Tile, part_of};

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

/// For each byte, the places of its set bits, a byte each.
static SET_BITS: [u64; 256] = {
    let mut table = [0; 256];
    let mut mask = 1_usize;
    while mask < 256 {
        table[mask] = table[mask & (mask - 1)] << 8 | mask.trailing_zeros() as u64;
        mask += 1;
    }
    table
};

impl Tile for Avx2 {
    /// The rows lie in the order 0, 2, 1, 3, which the widening in `dots` puts right.
    #[inline(always)]
    fn block(self, [a, b, c, d]: [Lane; 4]) -> Block {
        // SAFETY: as in `dots`.
        unsafe {
            let raise = _mm256_set1_epi8(LARGEST_VALUE);
            let ab = _mm256_sub_epi8(cast([a, b]), raise);
            let cd = _mm256_sub_epi8(cast([c, d]), raise);
            Block(cast([
                _mm256_unpacklo_epi64(ab, cd),
                _mm256_unpackhi_epi64(ab, cd),
            ]))
        }
    }

    #[inline(always)]
    fn start<const QUADS: usize>(self, part: &[[Block; QUADS]]) -> [Block; QUADS] {
        // SAFETY: as in `dots`.
        unsafe {
            let mut sums = [_mm256_setzero_si256(); QUADS];
            for blocks in part {
                for (sum, block) in sums.iter_mut().zip(blocks) {
                    for half in cast::<_, [__m256i; 2]>(block.0) {
                        *sum = _mm256_sub_epi16(
                            *sum,
                            _mm256_maddubs_epi16(_mm256_set1_epi8(LARGEST_VALUE), half),
                        );
                    }
                }
            }
            sums.map(|sum| Block(cast([sum; 2])))
        }
    }

    #[inline(always)]
    fn dots<const QUADS: usize>(
        self,
        strip: Packed<QUADS>,
        right: [&[Lane]; 4],
        _: &[i32; 4],
    ) -> [Square; QUADS] {
        // SAFETY: `self` proves that the CPU has the instructions, and none of them takes a pointer.
        unsafe {
            let mut totals = [[_mm256_setzero_si256(); 2]; QUADS];
            for (number, (part, start)) in strip.blocks.chunks(PART).zip(strip.starts).enumerate() {
                let right = part_of(right, number, part.len());
                let mut sums = [[_mm256_setzero_si256(); 4]; QUADS];
                for quad in 0..QUADS {
                    sums[quad] = [cast::<_, [__m256i; 2]>(start[quad].0)[0]; 4];
                }
                for (step, blocks) in part.iter().enumerate() {
                    for half in 0..2 {
                        for slot in 0..4 {
                            let eight = _mm256_set1_epi64x(cast(
                                right[slot][step].as_chunks::<8>().0[half],
                            ));
                            for quad in 0..QUADS {
                                let products = _mm256_maddubs_epi16(
                                    eight,
                                    cast::<_, [__m256i; 2]>(blocks[quad].0)[half],
                                );
                                sums[quad][slot] = _mm256_add_epi16(sums[quad][slot], products);
                            }
                        }
                    }
                }
                let ones = _mm256_set1_epi16(1);
                for ([low, high], [a, b, c, d]) in totals.iter_mut().zip(sums) {
                    let ab = cast(_mm256_hadd_epi32(
                        _mm256_madd_epi16(a, ones),
                        _mm256_madd_epi16(b, ones),
                    ));
                    let cd = cast(_mm256_hadd_epi32(
                        _mm256_madd_epi16(c, ones),
                        _mm256_madd_epi16(d, ones),
                    ));
                    *low = _mm256_add_epi32(*low, cast(_mm256_shuffle_ps::<0b10_00_10_00>(ab, cd)));
                    *high =
                        _mm256_add_epi32(*high, cast(_mm256_shuffle_ps::<0b11_01_11_01>(ab, cd)));
                }
            }
            let mut dots = [[0.0; 16]; QUADS];
            for (square, [low, high]) in dots.iter_mut().zip(totals) {
                *square = cast([_mm256_cvtepi32_ps(low), _mm256_cvtepi32_ps(high)]);
            }
            dots
        }
    }

    #[inline(always)]
    fn values(self, dots: &Square, left: &Left, right: &Quad) -> Square {
        let right_terms: __m256 = cast([right.terms; 2]);
        let right_scales: __m256 = cast([right.scales; 2]);
        let mut values = halves(dots);
        for (half, value) in values.iter_mut().enumerate() {
            // SAFETY: as in `dots`.
            unsafe {
                let terms = _mm256_add_ps(halves(&left.terms)[half], right_terms);
                *value = _mm256_add_ps(
                    terms,
                    _mm256_mul_ps(
                        _mm256_mul_ps(halves(&left.scales)[half], right_scales),
                        *value,
                    ),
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

    /// A loop over the bits would be mispredicted where hits are many.
    #[inline(always)]
    fn compress(
        self,
        mask: u16,
        values: &Square,
        base: u32,
        places_out: &mut [u32],
        values_out: &mut [f32],
    ) {
        let mut len = 0;
        let places: [__m256i; 2] = cast(PLACES);
        for (half, mask) in mask.to_le_bytes().into_iter().enumerate() {
            // SAFETY: as in `dots`.
            let (places, values): ([u32; 8], [f32; 8]) = unsafe {
                let order = _mm256_cvtepu8_epi32(cast([SET_BITS[usize::from(mask)], 0]));
                let places = _mm256_add_epi32(
                    _mm256_permutevar8x32_epi32(places[half], order),
                    _mm256_set1_epi32(base as i32),
                );
                (
                    cast(places),
                    cast(_mm256_permutevar8x32_ps(halves(values)[half], order)),
                )
            };
            places_out[len..][..8].copy_from_slice(&places);
            values_out[len..][..8].copy_from_slice(&values);
            len += mask.count_ones() as usize;
        }
    }
}

// SAFETY of all blocks below: as in `dots`.
#[allow(clippy::undocumented_unsafe_blocks)]
impl Shuffle for Avx2 {
    type Register = __m256i;
    const PER_LINE: usize = 2;

    #[inline(always)]
    fn load(self, line: &Line, at: usize) -> __m256i {
        cast(line.0.as_chunks::<32>().0[at])
    }

    #[inline(always)]
    fn nibbles(self, bytes: __m256i) -> [__m256i; 2] {
        unsafe {
            let mask = _mm256_set1_epi8(0xf);
            [
                _mm256_and_si256(bytes, mask),
                _mm256_and_si256(_mm256_srli_epi16::<4>(bytes), mask),
            ]
        }
    }

    #[inline(always)]
    fn look_up(self, tables: __m256i, nibbles: __m256i) -> __m256i {
        unsafe { _mm256_shuffle_epi8(tables, nibbles) }
    }

    #[inline(always)]
    fn add_bytes(self, a: __m256i, b: __m256i) -> __m256i {
        unsafe { _mm256_add_epi8(a, b) }
    }

    /// A shift would wait for the same ports as the shuffles, and a multiply does not.
    #[inline(always)]
    fn add_words(self, [all, high]: [__m256i; 2], words: __m256i) -> [__m256i; 2] {
        unsafe {
            [
                _mm256_add_epi16(all, words),
                _mm256_add_epi16(high, _mm256_maddubs_epi16(words, _mm256_set1_epi16(0x100))),
            ]
        }
    }

    #[inline(always)]
    fn fold(self, [all, high]: [__m256i; 2]) -> [u16; 16] {
        unsafe {
            let low = _mm256_sub_epi16(all, _mm256_slli_epi16::<8>(high));
            cast(_mm256_add_epi16(
                _mm256_blend_epi32::<0xf0>(low, high),
                _mm256_permute2x128_si256::<0x21>(low, high),
            ))
        }
    }
}

// SAFETY of all blocks below: as in `dots`.
#[allow(clippy::undocumented_unsafe_blocks)]
impl Count for Avx2 {
    #[inline(always)]
    fn repeat(self, table: &[u8; 16]) -> __m256i {
        unsafe { _mm256_broadcastsi128_si256(cast(*table)) }
    }

    #[inline(always)]
    fn store(self, register: __m256i, line: &mut Line, at: usize) {
        line.0.as_chunks_mut::<32>().0[at] = cast(register);
    }

    #[inline(always)]
    fn marked(self, bytes: &Line) -> u64 {
        let [low, high]: [__m256i; 2] = cast(bytes.0);
        unsafe { cast([_mm256_movemask_epi8(low), _mm256_movemask_epi8(high)]) }
    }

    #[inline(always)]
    fn differing(self, words: __m256i, word: u64) -> __m256i {
        self.ones(unsafe { _mm256_xor_si256(words, cast([word; 4])) })
    }

    #[inline(always)]
    fn sum_bytes(self, bytes: __m256i) -> impl AsRef<[u64]> {
        cast::<_, [u64; 4]>(unsafe { _mm256_sad_epu8(bytes, _mm256_setzero_si256()) })
    }
}

// SAFETY of all blocks below: as in `dots`.
#[allow(clippy::undocumented_unsafe_blocks)]
impl Prepare for Avx2 {
    type Eight = __m256;

    #[inline(always)]
    fn load(self, values: &[f32; 8]) -> __m256 {
        cast(*values)
    }

    #[inline(always)]
    fn store(self, eight: __m256) -> [f32; 8] {
        cast(eight)
    }

    #[inline(always)]
    fn add(self, a: __m256, b: __m256) -> __m256 {
        unsafe { _mm256_add_ps(a, b) }
    }

    #[inline(always)]
    fn sub(self, a: __m256, b: __m256) -> __m256 {
        unsafe { _mm256_sub_ps(a, b) }
    }

    #[inline(always)]
    fn mul(self, a: __m256, b: __m256) -> __m256 {
        unsafe { _mm256_mul_ps(a, b) }
    }

    #[inline(always)]
    fn widest(self, a: __m256, b: __m256) -> __m256 {
        unsafe { _mm256_max_ps(a, _mm256_andnot_ps(_mm256_set1_ps(-0.0), b)) }
    }

    #[inline(always)]
    fn exchange<const BIT: usize>(self, eight: __m256) -> __m256 {
        unsafe {
            match BIT {
                0 => _mm256_permute_ps::<0b10_11_00_01>(eight),
                1 => _mm256_permute_ps::<0b01_00_11_10>(eight),
                _ => _mm256_permute2f128_ps::<1>(eight, eight),
            }
        }
    }

    #[inline(always)]
    fn to_bytes(self, eights: [__m256; 4]) -> [u8; 32] {
        let [a, b, c, d] = eights;
        unsafe {
            let ab = _mm256_packs_epi32(_mm256_cvtps_epi32(a), _mm256_cvtps_epi32(b));
            let cd = _mm256_packs_epi32(_mm256_cvtps_epi32(c), _mm256_cvtps_epi32(d));
            // Packing works within each half of a register.
            let bytes = _mm256_permutevar8x32_epi32(
                _mm256_packs_epi16(ab, cd),
                cast([0, 4, 1, 5, 2, 6, 3, 7]),
            );
            cast(_mm256_add_epi8(bytes, _mm256_set1_epi8(MIDDLE_ENTRY as i8)))
        }
    }
}
