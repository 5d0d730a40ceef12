//! Int8 distance tiles, with the instruction set chosen at run time.
//!
//! Every operation pairs left rows with right rows and computes
//!
//! ```text
//! value = left.term + right.term - 2 * left.scale * right.scale * (left.code . right.code)
//! ```
//!
//! With each row's squared norm as its term, that is a squared distance. Callers fold bounds and
//! offsets into the terms.
//!
//! Eight left rows at a time are interleaved into a strip, 16 bytes of each, and a tile pairs the
//! strip with four right rows. Right rows are read where they lie, so a scattered selection of
//! rows costs no copy.

#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod operand;
mod portable;
mod sweep;

use std::ops::Range;

pub use operand::{Hits, LANE, Lane, Operand, Picks, STRIP, Strip};

use crate::engine::job::Job;

/// An instruction set that this CPU is known to have.
#[derive(Clone, Copy, Debug)]
pub struct Kernel(Isa);

#[derive(Clone, Copy, Debug)]
enum Isa {
    #[cfg(target_arch = "x86_64")]
    Avx512(avx512::Avx512),
    #[cfg(target_arch = "x86_64")]
    Avx2(avx2::Avx2),
    Portable(portable::Portable),
}

/// Evaluates `$body` with `$isa` bound to the kernel's instruction set, compiled for that set.
macro_rules! dispatch {
    ($kernel:expr, $isa:ident => $body:expr) => {
        match $kernel.0 {
            #[cfg(target_arch = "x86_64")]
            Isa::Avx512($isa) => $isa.vectorised(
                #[inline(always)]
                || $body,
            ),
            #[cfg(target_arch = "x86_64")]
            Isa::Avx2($isa) => $isa.vectorised(
                #[inline(always)]
                || $body,
            ),
            Isa::Portable($isa) => $body,
        }
    };
}

impl Kernel {
    /// The kernels that this CPU can run, fastest first.
    pub fn available() -> impl Iterator<Item = Self> {
        let all = [
            #[cfg(target_arch = "x86_64")]
            avx512::Avx512::detect().map(Isa::Avx512),
            #[cfg(target_arch = "x86_64")]
            avx2::Avx2::detect().map(Isa::Avx2),
            Some(Isa::Portable(portable::Portable)),
        ];
        all.into_iter().flatten().map(Self)
    }

    /// The kernel called `name`, or the fastest.
    pub fn select(name: Option<&str>) -> Self {
        let wanted = |kernel: &Self| name.is_none_or(|name| name == kernel.name());
        Self::available().find(wanted).unwrap_or(Self(Isa::Portable(portable::Portable)))
    }

    pub fn for_job(job: &Job) -> Self {
        Self::select(job.tuning.kernel.as_deref())
    }

    pub fn name(self) -> &'static str {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Isa::Avx512(_) => "avx512-vnni",
            #[cfg(target_arch = "x86_64")]
            Isa::Avx2(_) => "avx2",
            Isa::Portable(_) => "portable",
        }
    }

    /// Runs plain Rust loops compiled for this instruction set. `work` and what it calls must be
    /// `#[inline(always)]`.
    #[inline(always)]
    pub fn vectorised<T>(self, work: impl FnOnce() -> T) -> T {
        dispatch!(self, _isa => work())
    }

    /// Finds the pairs of the left rows `first..first + STRIP` and the right rows in `span` whose
    /// value is not above zero. A NaN value is a hit. `first` is a multiple of [`STRIP`].
    pub fn matches(
        self,
        strip: &mut Strip,
        left: Operand,
        first: usize,
        right: Operand,
        span: Range<usize>,
        hits: &mut Hits,
    ) {
        dispatch!(self, isa => sweep::matches(isa, strip, left, first, right, span, hits));
    }

    /// Appends, for each left row, the position of the right row of least value, and that value.
    pub fn nearest(self, strip: &mut Strip, left: Operand, right: Operand, found: &mut Vec<(u32, f32)>) {
        dispatch!(self, isa => sweep::nearest(isa, strip, left, right, found));
    }

    /// Appends the scaled dot products of each left row with all right rows, without the terms.
    /// Each left row takes [`Picks::padded_len`] of the right rows as its number of places.
    pub fn products(self, strip: &mut Strip, left: Operand, right: Operand, products: &mut Vec<f32>) {
        dispatch!(self, isa => sweep::products(isa, strip, left, right, products));
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    struct Rows {
        lanes: Vec<Lane>,
        depth: usize,
        picks: Picks,
    }

    impl Rows {
        /// Rows picked in reverse, with scales and terms that keep every value an exact f32.
        fn random(random: &mut StdRng, rows: usize, depth: usize) -> Self {
            let mut code = || {
                if random.random_bool(0.3) {
                    127 - 254 * random.random_range(0..2)
                } else {
                    random.random_range(-127..=127)
                }
            };
            let lanes: Vec<Lane> = (0..rows * depth).map(|_| std::array::from_fn(|_| code() as i8)).collect();
            let mut picks = Picks::default();
            for row in (0..rows).rev() {
                let sum = lanes[row * depth..][..depth].as_flattened().iter().map(|&code| i32::from(code)).sum();
                picks.push(row as u32, [1.0, 2.0][row % 2], sum, random.random_range(-9000..9000) as f32 * 2.0);
            }
            Self { lanes, depth, picks }
        }

        fn operand(&self) -> Operand<'_> {
            Operand { lanes: &self.lanes, depth: self.depth, picks: &self.picks }
        }

        fn product(&self, at: usize, other: &Self, other_at: usize) -> f32 {
            let code =
                |rows: &Self, at| rows.lanes[rows.picks.row(at) * rows.depth..][..rows.depth].as_flattened().to_vec();
            let dot: i64 =
                code(self, at).iter().zip(code(other, other_at)).map(|(&a, b)| i64::from(a) * i64::from(b)).sum();
            dot as f32 * self.picks.scale(at) * other.picks.scale(other_at)
        }

        fn value(&self, at: usize, other: &Self, other_at: usize) -> f32 {
            self.picks.term(at) + other.picks.term(other_at) - 2.0 * self.product(at, other, other_at)
        }
    }

    #[test]
    fn every_kernel_equals_the_plain_formula() {
        let mut random = StdRng::seed_from_u64(1);
        let (mut strip, mut hits) = (Strip::default(), Hits::default());
        for kernel in Kernel::available() {
            for _ in 0..200 {
                let (lefts, rights, depth) =
                    (random.random_range(1..20), random.random_range(1..30), random.random_range(1..12));
                let (left, right) = (Rows::random(&mut random, lefts, depth), Rows::random(&mut random, rights, depth));
                let (mut products, mut nearest) = (Vec::new(), Vec::new());
                kernel.products(&mut strip, left.operand(), right.operand(), &mut products);
                kernel.nearest(&mut strip, left.operand(), right.operand(), &mut nearest);
                assert_eq!(nearest.len(), lefts);
                for i in 0..lefts {
                    for j in 0..rights {
                        assert_eq!(products[i * right.picks.padded_len() + j], left.product(i, &right, j));
                    }
                    let values = (0..rights).map(|j| (j as u32, left.value(i, &right, j)));
                    assert_eq!(Some(nearest[i]), values.min_by(|a, b| a.1.total_cmp(&b.1)));
                }
                for first in (0..lefts).step_by(STRIP) {
                    let start = random.random_range(0..rights);
                    let span = start..random.random_range(start..=rights);
                    kernel.matches(&mut strip, left.operand(), first, right.operand(), span.clone(), &mut hits);
                    let mut found: Vec<_> = hits.iter().collect();
                    found.sort_by_key(|&(i, j, _)| (i, j));
                    let pairs = (first..lefts.min(first + STRIP)).flat_map(|i| span.clone().map(move |j| (i, j)));
                    let expected: Vec<_> =
                        pairs.map(|(i, j)| (i, j, left.value(i, &right, j))).filter(|hit| hit.2 <= 0.0).collect();
                    assert_eq!(found, expected, "{}", kernel.name());
                }
            }
        }
    }

    #[test]
    fn the_longest_codes_do_not_overflow() {
        let depth = 131_072 / LANE;
        let mut picks = Picks::default();
        picks.push(0, 1.0, 127 * 131_072, 0.0);
        let operand = Operand { lanes: &vec![[127; LANE]; depth], depth, picks: &picks };
        for kernel in Kernel::available() {
            let mut products = Vec::new();
            kernel.products(&mut Strip::default(), operand, operand, &mut products);
            assert_eq!(products[0], 127.0 * 127.0 * 131_072.0);
        }
    }
}
