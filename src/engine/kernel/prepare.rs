//! What a row goes through before it meets sketches: the rounds of its rotation, and the making of its tables.
//!
//! All instruction sets do the same operations in the same order, so their results agree to the bit.

use super::{Line, MIDDLE_ENTRY};

/// The values of one Hadamard transform. A rotated vector has a multiple of this many.
pub const TRANSFORM: usize = 64;
/// Adding 1.5 * 2^23 rounds to a whole number, and leaves that in the low bits. Unlike `as`, it vectorises.
pub const ROUND: f32 = 12_582_912.0;

pub(super) trait Prepare: Copy {
    /// Eight floats.
    type Eight: Copy;

    fn load(self, values: &[f32; 8]) -> Self::Eight;
    fn store(self, eight: Self::Eight) -> [f32; 8];
    fn add(self, a: Self::Eight, b: Self::Eight) -> Self::Eight;
    fn sub(self, a: Self::Eight, b: Self::Eight) -> Self::Eight;
    fn mul(self, a: Self::Eight, b: Self::Eight) -> Self::Eight;

    /// The larger of `a` and the magnitude of `b`.
    fn widest(self, a: Self::Eight, b: Self::Eight) -> Self::Eight;

    /// Exchanges each two values that lie `2^BIT` apart.
    fn exchange<const BIT: usize>(self, eight: Self::Eight) -> Self::Eight;

    /// Rounds 32 small numbers to the nearest, ties to even, and adds [`MIDDLE_ENTRY`].
    fn to_bytes(self, eights: [Self::Eight; 4]) -> [u8; 32];
}

/// For each of the three bits of a place, -1 where it is set and 1 where not.
const SIGNS: [[f32; 8]; 3] = [
    [1.0, -1.0, 1.0, -1.0, 1.0, -1.0, 1.0, -1.0],
    [1.0, 1.0, -1.0, -1.0, 1.0, 1.0, -1.0, -1.0],
    [1.0, 1.0, 1.0, 1.0, -1.0, -1.0, -1.0, -1.0],
];

#[inline(always)]
pub(super) fn mix<P: Prepare>(isa: P, values: &[f32], factors: &[f32], mixed: &mut [f32]) {
    let values = values.as_chunks::<8>().0.as_chunks::<8>().0;
    let factors = factors.as_chunks::<8>().0.as_chunks::<8>().0;
    let mixed = mixed.as_chunks_mut::<8>().0;
    let signs = [
        isa.load(&SIGNS[0]),
        isa.load(&SIGNS[1]),
        isa.load(&SIGNS[2]),
    ];
    for (number, (own, factors)) in values.iter().zip(factors).enumerate() {
        let mut eights = [signs[0]; 8];
        for at in 0..8 {
            let eight = isa.mul(isa.load(&own[at]), isa.load(&factors[at]));
            let eight = isa.add(isa.exchange::<0>(eight), isa.mul(eight, signs[0]));
            let eight = isa.add(isa.exchange::<1>(eight), isa.mul(eight, signs[1]));
            eights[at] = isa.add(isa.exchange::<2>(eight), isa.mul(eight, signs[2]));
        }
        for (gap, lows) in [(1, [0, 2, 4, 6]), (2, [0, 1, 4, 5]), (4, [0, 1, 2, 3])] {
            for low in lows {
                let a = eights[low];
                let b = eights[low + gap];
                (eights[low], eights[low + gap]) = (isa.add(a, b), isa.sub(a, b));
            }
        }
        for at in 0..8 {
            mixed[at * values.len() + number] = isa.store(eights[at]);
        }
    }
}

#[inline(always)]
pub(super) fn make_tables<P: Prepare>(isa: P, values: &[f32], lines: &mut Vec<Line>) -> f32 {
    let zero = isa.load(&[0.0; 8]);
    let mut widest = isa.load(&[1e-30; 8]);
    for eight in values.as_chunks::<8>().0 {
        let sizes = isa.widest(zero, isa.load(eight));
        let twos = isa.add(sizes, isa.exchange::<0>(sizes));
        widest = isa.widest(widest, isa.add(twos, isa.exchange::<1>(twos)));
    }
    let step = isa.store(widest)[0].max(isa.store(widest)[4]) / f32::from(MIDDLE_ENTRY);
    let factor = step.recip();
    let signs = SIGNS.map(|signs| signs.map(|sign| sign * factor));
    let factors = isa.load(&[factor; 8]);
    let signs = [
        isa.load(&signs[0]),
        isa.load(&signs[1]),
        isa.load(&signs[2]),
    ];
    for sixteen in values.as_chunks::<4>().0.as_chunks::<4>().0 {
        let mut sums = [factors; 8];
        for (at, &[a, b, c, d]) in sixteen.iter().enumerate() {
            let two = isa.add(
                isa.mul(isa.load(&[a; 8]), signs[0]),
                isa.mul(isa.load(&[b; 8]), signs[1]),
            );
            let three = isa.add(two, isa.mul(isa.load(&[c; 8]), signs[2]));
            let last = isa.mul(isa.load(&[d; 8]), factors);
            (sums[2 * at], sums[2 * at + 1]) = (isa.add(three, last), isa.sub(three, last));
        }
        let [a, b, c, d, e, f, g, h] = sums;
        lines.push(Line(bytemuck::cast([
            isa.to_bytes([a, b, c, d]),
            isa.to_bytes([e, f, g, h]),
        ])));
    }
    step
}
