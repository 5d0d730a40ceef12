//! The cost model: what each step of a join takes, in nanoseconds of one core.
//!
//! Costs choose the method and its settings, and so decide which pairs are missed. They are therefore the same on every
//! CPU, and only their ratios matter. Each constant names where to measure it:
//!
//! - *kernels*: `cargo bench -p vector-join-dev --bench kernels`.
//! - *phases*: the times of the phases that `vecjoin -v` logs, on the named data of `docs/performance.md`.

use std::fmt;
use std::iter::Sum;
use std::ops::{Add, Div, Mul};

use serde::{Deserialize, Serialize};

use crate::engine::vector::rotated_width;

/// Time on one core.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, Serialize, Deserialize)]
pub struct Nanos(pub f64);

/// Comparing two int8 codes in a tile, for each dimension (kernels).
const TILE_PAIR: Nanos = Nanos(0.008);
/// Estimating a pair from a sketch, for each kept dimension (kernels).
const SKETCH_PAIR: Nanos = Nanos(0.0035);
/// Counting the differing bits of two rows, for each 64 bits (kernels).
const BIT_PAIR: Nanos = Nanos(0.2);
/// Measuring a pair from its stored values, for each dimension (phases, text).
const RECHECK: Nanos = Nanos(0.35);
/// Decoding a row and making its code, for each dimension (phases, text).
const CODE_ROW: Nanos = Nanos(1.5);
/// Rotating a row and making the tables with which it scans sketches, for each dimension (phases, text).
const TABLE_ROW: Nanos = Nanos(6.0);
/// Projecting a row on the line between two centres, for each dimension (phases, sift).
const PROJECT_ROW: Nanos = Nanos(0.032);
/// The same with the row's sorting and picking, where the row sieve keeps some rows (phases, sift).
const SIEVE_ROW: Nanos = Nanos(0.096);
/// Loading a row on an executor, which reads it from a store that others read too, for each dimension (phases, sift).
const LOAD_ROW: Nanos = Nanos(3.2);
/// Checking a match and handing it on, for each dimension (phases, sift).
const MATCH: Nanos = Nanos(0.16);

/// Counting the differing bits of one stretch of two rows, in a tile of nibbles (phases, lines).
pub const STRETCH_PAIR: Nanos = Nanos(0.6);
/// Putting a row in one group or leaf, and in its tile (phases, lines).
pub const MEMBERSHIP: Nanos = Nanos(50.0);
/// Comparing all signs of a pair whose heads are near (phases, lines).
pub const NEAR_HEADS: Nanos = Nanos(12.0);
/// Keeping the list of one row of a nearest join, whatever its length (phases, sift).
pub const LINKED_ROW: Nanos = Nanos(5000.0);
/// Passing one pair through the operators that an executor runs above a join (phases, sift).
pub const PASSED_PAIR: Nanos = Nanos(7.0);
/// Setting one candidate aside and sorting it (phases, text).
pub const CANDIDATE: Nanos = Nanos(120.0);
/// Moving one byte to or from the disk (phases, lines).
pub const DISK_BYTE: Nanos = Nanos(2.0);
/// Rewriting one byte in another order, and reading it back (phases, hashes).
pub const REWRITTEN_BYTE: Nanos = Nanos(5.0);
/// Fetching a row of bits that has the key of another (phases, hashes).
pub const FETCHED_BITS: Nanos = Nanos(30.0);
/// Sorting a row of bits by its key, and making that key for each 64 bits (phases, hashes).
const KEYED_ROW: Nanos = Nanos(7.0);
const KEYED_WORD: Nanos = Nanos(0.7);
/// A key is made from at most this many words of a row.
const MOST_KEYED_WORDS: usize = 32;

/// The costs of the steps that grow with the vectors. For rows of bits, a dimension is a byte.
#[derive(Clone, Copy)]
pub struct CostModel {
    pub dimensions: usize,
}

impl CostModel {
    fn each_dimension(self, cost: Nanos) -> Nanos {
        cost * self.dimensions as f64
    }

    pub fn tile_pair(self) -> Nanos {
        self.each_dimension(TILE_PAIR)
    }

    pub fn sketch_pair(self) -> Nanos {
        SKETCH_PAIR * rotated_width(self.dimensions) as f64
    }

    pub fn bit_pair(self) -> Nanos {
        BIT_PAIR * self.dimensions.div_ceil(8) as f64
    }

    /// Values that are narrower than f32 cost less, since a recheck is bound by memory.
    pub fn recheck(self, value_bytes: usize) -> Nanos {
        self.each_dimension(RECHECK) * (value_bytes.min(4) as f64 / 4.0)
    }

    pub fn code_row(self) -> Nanos {
        self.each_dimension(CODE_ROW)
    }

    /// Finding a row's nearest centres among so many `cells`.
    pub fn locate_row(self, cells: usize) -> Nanos {
        self.each_dimension(TABLE_ROW) + self.sketch_pair() * cells as f64
    }

    pub fn project_row(self) -> Nanos {
        self.each_dimension(PROJECT_ROW)
    }

    pub fn sieve_row(self) -> Nanos {
        self.each_dimension(SIEVE_ROW)
    }

    pub fn load_row(self) -> Nanos {
        self.each_dimension(LOAD_ROW)
    }

    pub fn matching_pair(self) -> Nanos {
        self.each_dimension(MATCH)
    }

    pub fn keyed_row(self) -> Nanos {
        KEYED_ROW + KEYED_WORD * self.dimensions.div_ceil(8).min(MOST_KEYED_WORDS) as f64
    }
}

impl Nanos {
    pub const ZERO: Self = Self(0.0);

    pub fn min(self, other: Self) -> Self {
        Self(self.0.min(other.0))
    }
}

impl Add for Nanos {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }
}

impl Mul<f64> for Nanos {
    type Output = Self;

    fn mul(self, times: f64) -> Self {
        Self(self.0 * times)
    }
}

/// How many times the other cost fits in this one.
impl Div for Nanos {
    type Output = f64;

    fn div(self, other: Self) -> f64 {
        self.0 / other.0
    }
}

impl Sum for Nanos {
    fn sum<I: Iterator<Item = Self>>(costs: I) -> Self {
        costs.fold(Self::ZERO, Add::add)
    }
}

impl fmt::Display for Nanos {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:.3} s", self.0 / 1e9)
    }
}
