//! Counts the bits in which rows differ.
//!
//! The loops are laid out so that the compiler can give each instruction set its own count of bits: that of
//! the sketches' byte shuffle for AVX2 and AVX-512, and `cnt` for NEON.

/// The rows that are counted side by side.
const LANES: usize = 16;

#[inline(always)]
pub fn differing_bits(x: &[u64], y: &[u64]) -> u32 {
    x.iter().zip(y).map(|(x, y)| (x ^ y).count_ones()).sum()
}

#[inline(always)]
pub fn differing_bytes(x: &[u8], y: &[u8]) -> u32 {
    let ((x_words, x_rest), (y_words, y_rest)) = (x.as_chunks(), y.as_chunks());
    let words =
        x_words.iter().zip(y_words).map(|(&x, &y)| (u64::from_ne_bytes(x) ^ u64::from_ne_bytes(y)).count_ones());
    words.sum::<u32>() + x_rest.iter().zip(y_rest).map(|(x, y)| (x ^ y).count_ones()).sum::<u32>()
}

/// Rows in blocks of [`LANES`]. A block has their first words, then their second words, and so on.
#[derive(Default)]
pub struct BitTile {
    lanes: Vec<[u64; LANES]>,
    len: usize,
}

impl BitTile {
    /// So many rows stay in the CPU's first cache, unless they are very long.
    pub const ROWS: usize = 256;

    pub fn fill<'a>(&mut self, words: usize, rows: impl ExactSizeIterator<Item = &'a [u64]>) {
        self.len = rows.len();
        self.lanes.resize(self.len.div_ceil(LANES) * words, [0; LANES]);
        for (at, row) in rows.enumerate() {
            self.lanes[at / LANES * words..].iter_mut().zip(row).for_each(|(lanes, &word)| lanes[at % LANES] = word);
        }
    }

    /// The distances of `row` to the rows of one block.
    #[inline(always)]
    fn counts(block: &[[u64; LANES]], row: &[u64]) -> [u64; LANES] {
        let mut counts = [0; LANES];
        for (lanes, word) in block.iter().zip(row) {
            for (count, other) in counts.iter_mut().zip(lanes) {
                *count += u64::from((word ^ other).count_ones());
            }
        }
        counts
    }

    #[inline(always)]
    pub(super) fn distances(&self, row: &[u64], distances: &mut Vec<i32>) {
        distances.resize(self.len.next_multiple_of(LANES), 0);
        for (block, own) in self.lanes.chunks_exact(row.len()).zip(distances.as_chunks_mut::<LANES>().0) {
            own.iter_mut().zip(Self::counts(block, row)).for_each(|(own, count)| *own = count as i32);
        }
        distances.truncate(self.len);
    }

    #[inline(always)]
    pub(super) fn near(&self, first: usize, row: &[u64], most: u32, found: &mut Vec<(u32, u32)>) {
        for (number, block) in self.lanes.chunks_exact(row.len()).enumerate().skip(first / LANES) {
            let counts = Self::counts(block, row);
            // A count of at most `most` sets the top bit.
            if counts.iter().fold(0, |any, count| any | count.wrapping_sub(u64::from(most) + 1)) >> 63 == 1 {
                let places = (number * LANES..self.len).zip(counts);
                found.extend(
                    places
                        .filter(|&(at, count)| at >= first && count <= most.into())
                        .map(|(at, count)| (at as u32, count as u32)),
                );
            }
        }
    }
}
