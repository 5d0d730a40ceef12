//! Choices of bits, under one of which the rows of a pair agree: for certain, or with a known chance.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::engine::job::mix;

/// For each word that has any of its bits: the word's place, those bits, and a factor for the key.
#[derive(Clone, Serialize, Deserialize)]
pub struct Mask(Vec<(usize, u64, u64)>);

impl Mask {
    /// The mask of these bits, which are given by their places in the words of a row.
    pub fn of(bits: impl Iterator<Item = usize>) -> Self {
        let mut words = std::collections::BTreeMap::new();
        for bit in bits {
            *words.entry(bit / 64).or_insert(0) |= 1 << (bit % 64);
        }
        Self(
            words
                .into_iter()
                .map(|(at, bits)| (at, bits, mix(at as u64 + 1) | 1))
                .collect(),
        )
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// A hash of the masked bits.
    #[inline(always)]
    pub fn key(&self, row: &[u64]) -> u64 {
        let add = |sum: u64, &(at, bits, factor): &(usize, u64, u64)| {
            let product = u128::from(row[at] & bits) * u128::from(factor);
            sum.wrapping_add(product as u64 ^ (product >> 64) as u64)
        };
        mix(self.0.iter().fold(0, add))
    }

    #[inline(always)]
    fn agrees(&self, x: &[u64], y: &[u64]) -> bool {
        self.0
            .iter()
            .all(|&(at, bits, _)| (x[at] ^ y[at]) & bits == 0)
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Masks {
    pub all: Vec<Mask>,
    /// The most bits in which a pair differs.
    pub radius: u32,
    /// The chance that a pair at the radius agrees under one.
    pub recall: f64,
    /// The pairs whose first mask has one of these numbers are wanted.
    pub used: Range<usize>,
}

impl Masks {
    /// Whether the mask with this number is the first under which two rows agree.
    #[inline(always)]
    pub fn is_first(&self, number: usize, x: &[u64], y: &[u64]) -> bool {
        self.all[..=number]
            .iter()
            .position(|mask| mask.agrees(x, y))
            == Some(number)
    }
}
