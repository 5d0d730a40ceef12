//! The kernels for AVX-512 with VNNI, of which one instruction multiplies and adds 64 pairs of bytes.

use std::arch::x86_64::*;
use std::mem::transmute;

use bytemuck::cast;

use super::avx2::Avx2;
use super::bits::Count;
use super::operand::{Block, Lane, Quad};
use super::shuffle::{Line, Shuffle};
use super::sweep::{Left, PLACES, Packed, Square, Tile, part_of};

/// Proof that the CPU has the instructions.
#[derive(Clone, Copy, Debug)]
pub(super) struct Avx512(pub Avx2);

impl Avx512 {
    pub fn detect() -> Option<Self> {
        let present = is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("avx512dq")
            && is_x86_feature_detected!("avx512vl")
            && is_x86_feature_detected!("avx512vnni");
        Avx2::detect().filter(|_| present).map(Self)
    }

    #[inline(always)]
    pub fn vectorised<T>(self, work: impl FnOnce() -> T) -> T {
        #[target_feature(enable = "avx512f,avx512bw,avx512dq,avx512vl,avx512vnni,bmi1,bmi2,popcnt")]
        fn run<T>(work: impl FnOnce() -> T) -> T {
            work()
        }
        // SAFETY: `self` proves that the CPU has these features.
        unsafe { run(work) }
    }
}

#[inline(always)]
fn floats(square: Square) -> __m512 {
    // SAFETY: both types are 64 bytes in which any bits are valid.
    unsafe { transmute::<Square, __m512>(square) }
}

#[inline(always)]
fn square(floats: __m512) -> Square {
    // SAFETY: as in `floats`.
    unsafe { transmute::<__m512, Square>(floats) }
}

#[inline(always)]
fn integers(numbers: [u32; 16]) -> __m512i {
    // SAFETY: as in `floats`.
    unsafe { transmute::<[u32; 16], __m512i>(numbers) }
}

#[inline(always)]
fn numbers(integers: __m512i) -> [u32; 16] {
    // SAFETY: as in `floats`.
    unsafe { transmute::<__m512i, [u32; 16]>(integers) }
}

impl Tile for Avx512 {
    /// VNNI wants one side unsigned, so left codes are raised by 128.
    #[inline(always)]
    fn block(self, lanes: [Lane; 4]) -> Block {
        // SAFETY: as in `dots`.
        Block(cast(numbers(unsafe {
            let [a, b, c, d] = lanes.map(cast);
            let all = _mm512_inserti64x4::<1>(
                _mm512_castsi256_si512(_mm256_set_m128i(b, a)),
                _mm256_set_m128i(d, c),
            );
            _mm512_xor_si512(all, _mm512_set1_epi8(-128))
        })))
    }

    #[inline(always)]
    fn dots<const QUADS: usize>(
        self,
        strip: Packed<QUADS>,
        right: [&[Lane]; 4],
        sums: &[i32; 4],
    ) -> [Square; QUADS] {
        // These sums have 32 bits, so all parts are taken as one.
        let (strip, right) = (strip.blocks, part_of(right, 0, strip.blocks.len()));
        // SAFETY: `self` proves that the CPU has the instructions, and none of them takes a pointer.
        unsafe {
            let mut partial = [[_mm512_setzero_si512(); 4]; QUADS];
            for (step, blocks) in strip.iter().enumerate() {
                for slot in 0..4 {
                    let lane = _mm512_broadcast_i32x4(cast(right[slot][step]));
                    for number in 0..QUADS {
                        partial[number][slot] = _mm512_dpbusd_epi32(
                            partial[number][slot],
                            integers(cast(blocks[number].0)),
                            lane,
                        );
                    }
                }
            }
            let raise = _mm512_slli_epi32::<7>(_mm512_broadcast_i32x4(cast(*sums)));
            let mut dots = [[0.0; 16]; QUADS];
            for (result, [a, b, c, d]) in dots.iter_mut().zip(partial) {
                let ab = _mm512_add_epi32(_mm512_unpacklo_epi32(a, b), _mm512_unpackhi_epi32(a, b));
                let cd = _mm512_add_epi32(_mm512_unpacklo_epi32(c, d), _mm512_unpackhi_epi32(c, d));
                let total =
                    _mm512_add_epi32(_mm512_unpacklo_epi64(ab, cd), _mm512_unpackhi_epi64(ab, cd));
                *result = square(_mm512_cvtepi32_ps(_mm512_sub_epi32(total, raise)));
            }
            dots
        }
    }

    #[inline(always)]
    fn by_right(self, numbers: &[f32; 4]) -> Square {
        // SAFETY: as in `dots`.
        square(unsafe { _mm512_broadcast_f32x4(cast(*numbers)) })
    }

    #[inline(always)]
    fn values(self, dots: &Square, left: &Left, right: &Quad) -> Square {
        // SAFETY: as in `dots`.
        unsafe {
            let terms = _mm512_add_ps(floats(left.terms), floats(self.by_right(&right.terms)));
            let scales = _mm512_mul_ps(floats(left.scales), floats(self.by_right(&right.scales)));
            square(_mm512_add_ps(terms, _mm512_mul_ps(scales, floats(*dots))))
        }
    }

    #[inline(always)]
    fn not_positive(self, values: &Square) -> u16 {
        // SAFETY: as in `dots`.
        unsafe { _mm512_cmp_ps_mask::<_CMP_NGT_UQ>(floats(*values), _mm512_setzero_ps()) }
    }

    #[inline(always)]
    fn keep_least(
        self,
        values: &Square,
        at: u32,
        least: &Square,
        least_at: &[u32; 16],
    ) -> (Square, [u32; 16]) {
        // SAFETY: as in `dots`.
        unsafe {
            let less = _mm512_cmp_ps_mask::<_CMP_LT_OQ>(floats(*values), floats(*least));
            (
                square(_mm512_min_ps(floats(*values), floats(*least))),
                numbers(_mm512_mask_set1_epi32(integers(*least_at), less, at as i32)),
            )
        }
    }

    #[inline(always)]
    fn compress(
        self,
        mask: u16,
        values: &Square,
        base: u32,
        places_out: &mut [u32],
        values_out: &mut [f32],
    ) {
        // SAFETY: as in `dots`.
        let (places, values): ([u32; 16], Square) = unsafe {
            let places = _mm512_add_epi32(integers(PLACES), _mm512_set1_epi32(base as i32));
            (
                numbers(_mm512_mask_compress_epi32(places, mask, places)),
                square(_mm512_mask_compress_ps(
                    floats(*values),
                    mask,
                    floats(*values),
                )),
            )
        };
        places_out.copy_from_slice(&places);
        values_out.copy_from_slice(&values);
    }
}

// SAFETY of all blocks below: as in `dots`.
#[allow(clippy::undocumented_unsafe_blocks)]
impl Shuffle for Avx512 {
    type Register = __m512i;
    const PER_LINE: usize = 1;

    #[inline(always)]
    fn load(self, line: &Line, _: usize) -> __m512i {
        integers(cast(line.0))
    }

    #[inline(always)]
    fn nibbles(self, bytes: __m512i) -> [__m512i; 2] {
        unsafe {
            let mask = _mm512_set1_epi8(0xf);
            [
                _mm512_and_si512(bytes, mask),
                _mm512_and_si512(_mm512_srli_epi16::<4>(bytes), mask),
            ]
        }
    }

    #[inline(always)]
    fn look_up(self, tables: __m512i, nibbles: __m512i) -> __m512i {
        unsafe { _mm512_shuffle_epi8(tables, nibbles) }
    }

    #[inline(always)]
    fn add_bytes(self, a: __m512i, b: __m512i) -> __m512i {
        unsafe { _mm512_add_epi8(a, b) }
    }

    #[inline(always)]
    fn add_words(self, [all, high]: [__m512i; 2], words: __m512i) -> [__m512i; 2] {
        unsafe {
            [
                _mm512_add_epi16(all, words),
                _mm512_add_epi16(high, _mm512_srli_epi16::<8>(words)),
            ]
        }
    }

    #[inline(always)]
    fn fold(self, [all, high]: [__m512i; 2]) -> [u16; 16] {
        self.0.fold(unsafe {
            [
                _mm256_add_epi16(
                    _mm512_castsi512_si256(all),
                    _mm512_extracti64x4_epi64::<1>(all),
                ),
                _mm256_add_epi16(
                    _mm512_castsi512_si256(high),
                    _mm512_extracti64x4_epi64::<1>(high),
                ),
            ]
        })
    }
}

// SAFETY of all blocks below: as in `dots`.
#[allow(clippy::undocumented_unsafe_blocks)]
impl Count for Avx512 {
    #[inline(always)]
    fn repeat(self, table: &[u8; 16]) -> __m512i {
        unsafe { _mm512_broadcast_i32x4(cast(*table)) }
    }

    #[inline(always)]
    fn store(self, register: __m512i, line: &mut Line, _: usize) {
        line.0 = cast(numbers(register));
    }

    #[inline(always)]
    fn marked(self, bytes: &Line) -> u64 {
        unsafe { _mm512_movepi8_mask(integers(cast(bytes.0))) }
    }

    #[inline(always)]
    fn differing(self, words: __m512i, word: u64) -> __m512i {
        self.ones(unsafe { _mm512_xor_si512(words, _mm512_set1_epi64(word as i64)) })
    }

    #[inline(always)]
    fn sum_bytes(self, bytes: __m512i) -> impl AsRef<[u64]> {
        cast::<_, [u64; 8]>(numbers(unsafe {
            _mm512_sad_epu8(bytes, _mm512_setzero_si512())
        }))
    }
}
